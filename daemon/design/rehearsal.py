"""Calibrates and reads a simulated junction or board, as its builder would the real one."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from calib import (
    IDEAL_KIT,
    Calibration,
    CalibrationError,
    Capture,
    Kit,
    Linearization,
    Measurement,
    Tracker,
    calibrate,
)
from calib.arrays import Complexes, Integers, Reals
from calib.formats.detectors import DetectorSettings
from calib.formats.kit import read_kit
from calib.measure.tracking.tracker import Verdict
from daemon.jobs.acquisition import Steps, in_turn
from daemon.jobs.curves import Curves, choose_curves
from daemon.jobs.job import JobError
from daemon.jobs.plan import Plan, plan_calibration
from daemon.measuring.loads import DEVICE, LoadRequest, capture_of
from daemon.measuring.rounds import Rounds
from hw import Sample
from sim import Board, BoardConfig
from sim.detector import nominal_log_law
from sim.loads import beyond

NOISE = 0.001  # of a bare junction's detectors, relative
REPEATS = 4
_RING = 0.5 * np.exp(-2j * np.pi * np.arange(8) / 8)
_LOADS = {"open": 1, "short": -1, "match": 0} | {f"ring{k}": gamma for k, gamma in enumerate(_RING, 1)}
_ROUNDS_S = (0.0, 60.0, 120.0)
_READING_S = 0.01  # only the order of the visits matters, since nothing drifts


class Readings(NamedTuple):
    values: Reals  # (loads, detectors)
    flags: Integers


Meter = Callable[[int, Complexes], Measurement]  # at a frequency, measures each of these loads once


class Rehearsal(Protocol):
    """A simulated junction or board that can be calibrated and read. Each call draws new noise."""

    board: Board
    basis: str  # what is simulated, in a sentence or two

    def calibrate(self, frequencies: Sequence[int]) -> Calibration:
        """Makes the first calibration, or raises CalibrationError."""

    def read(self, freq_hz: int, gamma: Complexes) -> Readings:
        """Reads each of these loads on the connector once."""

    def meter(self, calibration: Calibration) -> Meter:
        """Returns a function that reads loads of given Γ, and measures them with this calibration."""

    def ring(self, freq_hz: int) -> Complexes:
        """Returns the calibration's ring as Γ on the connector, in order. It is empty if there is none."""


def _cores() -> int:
    return len(os.sched_getaffinity(0))


def _caution(board: Board) -> str:
    """Returns a sentence of warning for a five-port that is calibrated with a ring, and otherwise ""."""
    if board.junction.detectors == 4 or board.config.loads == "ringless":
        return ""
    return " A five-port relies on its ring: pads that differ by ±0.1 dB add an error of about 0.01."


class JunctionRehearsal:
    """A bare junction, with linear detectors, an ideal open, short and match, and a ring of eight."""

    def __init__(self, board: Board) -> None:
        self.board = board
        self.basis = (
            f"This is a simulation in {board.config.z0:g} Ω, of linear detectors with {NOISE:.1%} of noise, "
            f"an ideal open, short and match, and a ring of eight at 0.5.{_caution(board)}"
        )
        self._rng = np.random.default_rng(abs(board.config.seed))

    def calibrate(self, frequencies: Sequence[int]) -> Calibration:
        names, gamma = np.repeat(list(_LOADS), REPEATS), np.repeat(list(_LOADS.values()), REPEATS)
        values = np.concatenate([self.read(freq_hz, gamma).values for freq_hz in frequencies], dtype=float)
        rows = np.repeat(frequencies, len(names)), np.tile(names, len(frequencies))
        return calibrate(Capture(*rows, values, linear=True), IDEAL_KIT, workers=_cores())

    def read(self, freq_hz: int, gamma: Complexes) -> Readings:
        powers = np.array([self.board.junction.powers(freq_hz, one) for one in gamma.tolist()])
        return Readings(powers * self._rng.normal(1, NOISE, powers.shape), np.zeros(len(gamma), np.int64))

    def meter(self, calibration: Calibration) -> Meter:
        return lambda freq_hz, gamma: calibration.measure(
            freq_hz, self.read(freq_hz, gamma).values, linear=True
        )

    def ring(self, freq_hz: int) -> Complexes:
        return np.asarray(_RING)


class Made(NamedTuple):
    """A calibration, with the capture that it was solved from and the plan that gave that capture."""

    calibration: Calibration
    capture: Capture
    plan: Plan


def declared_detectors(config: BoardConfig) -> DetectorSettings:
    """Returns the daemon's `[detectors]`, as the board's builder would fill it in from the data sheets."""
    if config.law != "log":
        return DetectorSettings(law="square") if config.law == "square" else DetectorSettings()
    slope, intercept = nominal_log_law(config)
    if adc := config.adc:  # bias + gain·slope·(dBm − intercept), in the same form
        slope *= adc.gain
        intercept -= adc.bias_v / slope
    return DetectorSettings(law="log", slope_v_per_db=slope, intercept_dbm=intercept)


class BoardRehearsal:
    """A whole board, calibrated by the daemon's own plan. It stays at one temperature, and in a quiet place.

    The standards go on the connector by hand, unless the internal ones are the kit's and lie at that plane.
    """

    def __init__(self, board: Board, average: int) -> None:
        self.board, self.average = board, average
        board.seconds, board.foreign = lambda: 0.0, None
        self.identity = board.identity
        if board.config.protocol == "lines":  # it takes no requests
            self.identity = replace(self.identity, loads=(DEVICE,), levels=1, has_step=False)
        self.detectors = declared_detectors(board.config)
        with tempfile.TemporaryDirectory() as folder:
            self.kit = read_kit(board.write_kit(Path(folder)))
        self._by_hand = board.config.has_own_loads or board.config.path is not None
        self._readings = 0
        self.basis = (
            f"This is a simulation in {board.config.z0:g} Ω, of one board at a steady temperature, with "
            f"exactly known standards and an average of {average}. The q-points are those at the connector. "
            f"The errors of real standards, the parts' tolerances and drift come on top.{_caution(board)}"
        )

    def curves(self, stored: Linearization | None = None) -> Curves:
        """Chooses, as the daemon does, between a level sweep and declared or `stored` detectors' curves.

        Raises `CalibrationError` if none will do.
        """
        try:
            return choose_curves(self.identity, self.detectors.linearization(), stored)
        except JobError as error:
            raise CalibrationError(error) from None

    def calibrate(self, frequencies: Sequence[int]) -> Calibration:
        return self.first_calibration(frequencies).calibration

    def first_calibration(self, frequencies: Sequence[int]) -> Made:
        """Calibrates a new board with its kit, by hand if it needs that. Raises `CalibrationError`."""
        return self.make(frequencies, self.kit, self.curves(), by_hand=self._by_hand)

    def make(self, frequencies: Sequence[int], kit: Kit, curves: Curves, *, by_hand: bool = False) -> Made:
        """Plans a calibration, reads its loads from the simulated board, and solves it."""
        needs = {"sweep": curves.sweep, "needs_dark": self.detectors.has_offsets, "manual": by_hand}
        plan = plan_calibration(self.identity, kit, frequencies, REPEATS, **needs)
        capture = capture_of(self.identity, self._follow(plan))
        return Made(replace(self.solve(capture, kit, curves.law), by_hand=plan.at_connector), capture, plan)

    def solve(self, capture: Capture, kit: Kit, law: Linearization | None) -> Calibration:
        return calibrate(capture, kit, linearization=law, average=self.average, workers=_cores())

    def _follow(self, plan: Plan) -> Iterator[tuple[str, LoadRequest, Sample]]:
        """Carries out a plan, the loads by hand first. Yields each reading's name, request and sample."""
        for index, (name, requests) in enumerate(plan.by_hand.items()):
            self.board.connect(name)
            yield from self._visit(in_turn({name: requests, **({} if index else plan.with_first)}))
        self.board.connect(DEVICE)
        yield from self._visit(plan.passes())

    def _visit(self, steps: Steps) -> Iterator[tuple[str, LoadRequest, Sample]]:
        """Reads these steps, on a simulated clock. Yields each reading's name, request and sample."""
        for name, request in steps:
            self._readings += request.repeats
            made = replace(request, made_s=self._readings * _READING_S)
            read = partial(self.board.measure, level=made.level, step=made.step, average=self.average)
            for _ in range(made.repeats):
                yield name, made, read(made.freq_hz, made.load)

    def read(self, freq_hz: int, gamma: Complexes) -> Readings:
        """Reads each of these Γ once on the simulated board, and leaves the last as its device."""
        samples = []
        for self.board.dut in gamma.tolist():
            if len(self.identity.loads) > 1:  # so that each reading has a contact of its own
                self.board.switch.select(self.identity.loads[-1])
            samples.append(self.board.measure(freq_hz, average=self.average))
        return Readings(np.array([one.volts for one in samples]), np.array([one.flags for one in samples]))

    def tracked(self, calibration: Calibration) -> tuple[Tracker, Verdict | None]:
        """Makes a tracker, and gives it the daemon's first rounds. Returns it and the last round's verdict.

        The verdict is None if the board lacks the loads for a round.
        """
        tracker, verdict, rounds = Tracker(calibration), None, Rounds(0)
        rounds.calibration = calibration
        for now_s in _ROUNDS_S:
            rounds.begin_afresh()
            rounds.begin_if_due(self.identity, calibration.frequencies, now_s)
            while request := rounds.next:
                sample = self.board.measure(request.freq_hz, request.load, average=self.average)
                if (taken := rounds.record(sample, now_s - _READING_S, now_s)) and taken.capture:
                    verdict = tracker.learn(taken.capture, now_s)
        return tracker, verdict

    def meter(self, calibration: Calibration) -> Meter:
        """Returns a meter that measures through a tracker, as the daemon does, since rounds add noise too."""
        tracker, config = self.tracked(calibration)[0], self.board.config
        measure = partial(
            tracker.measure, temp_c=self.board.temp_c if config.thermometer else None, pooled=False
        )

        def meter(freq_hz: int, gamma: Complexes) -> Measurement:
            volts, flags = self.read(freq_hz, gamma)
            return measure(freq_hz, volts, _ROUNDS_S[-1], flags=flags)

        return meter

    def ring(self, freq_hz: int) -> Complexes:
        """Returns the ring's true Γ as seen at the connector, and leaves the device connected."""
        gamma, path = [], self.board.config.path
        for name in self.kit.ring_among(self.identity.loads).loads:
            self.board.connect(name)
            inside = name in self.identity.loads
            true = self.board.true_gamma(name if inside else DEVICE, freq_hz)
            gamma.append(beyond(path, freq_hz, true) if inside and path else true)
        self.board.connect(DEVICE)
        return np.array(gamma, dtype=complex)
