"""The job that takes a probe's references: a person shorts it, and holds it in air and in water."""

from dataclasses import dataclass

import numpy as np

from calib import Measurement, Quality, Ring
from calib.arrays import Complexes
from calib.measure.fixture import Fixture
from calib.measure.plane import Plane
from calib.sensing.permittivity import REFERENCES, ProbeReferences
from calib.sensing.sweep import Sweep
from daemon.conditions import Use
from daemon.jobs.acquisition import Acquisition, Rows
from daemon.jobs.claims import Expectations
from daemon.jobs.guide import Guide
from daemon.jobs.job import Conclusion, Data, Job, JobError
from daemon.jobs.looks import Lens, spread_over
from daemon.jobs.plan import Plan
from daemon.measuring.converter import Converter
from daemon.measuring.instrument import Instrument
from daemon.measuring.loads import DEVICE, LoadRequest
from daemon.measuring.poller import Poller
from daemon.runtime.clock import Clock, rfc3339
from daemon.settings import Settings
from daemon.storage.connector import Connector, Known
from daemon.storage.probe import ProbeStore

_DISAGREEING = 2.5  # a residual that one sound reading in eighty has
_INSTRUCTIONS = {
    "short": "Press the probe's face firmly on the short",
    "air": "Hold the probe, clean and dry, in air",
    "water": "Dip the probe, free of bubbles, in pure water",
    DEVICE: "Put the probe in its place again",
}


@dataclass(frozen=True)
class ReferenceTaker:
    """Takes a liquid probe's references, or goes back to the previous ones."""

    settings: Settings
    poller: Poller
    instrument: Instrument
    connector: Connector
    store: ProbeStore
    clock: Clock

    def take(self, job: Job, *, temp_c: float) -> Conclusion:
        """Leads a person through short, air and water, and returns the conclusion that stores the references.

        `temp_c` is the water's temperature. Raises JobError at once if the readings are flagged.
        """
        board, frequencies = self.poller.await_board(), sorted(self.poller.plan.frequencies_hz)
        converter, plane = self.instrument.converter_snapshot(), self.instrument.plane
        for condition, cause in self.instrument.conditions(board, frequencies).items():
            if condition.use < Use.ALL:
                raise JobError(cause)
        if not (converter and plane) or self.instrument.flags(self.clock.monotonic()):
            raise JobError("the readings are flagged: see to the alarms first")
        requests = [
            LoadRequest(freq_hz, DEVICE, self.settings.calibration.repeats) for freq_hz in frequencies
        ]
        plan = Plan(dict.fromkeys(REFERENCES, requests), {}, frozenset(), Ring(()), at_connector=True)
        acquisition, sweeps = Acquisition(job, self.poller, board), {}

        def objection(rows: Rows) -> str | None:
            """Keeps one reference's sweep, or says what is wrong while the step can still be redone."""
            (name,) = rows
            measured = self._measured(acquisition, converter, rows)
            if flags := int(np.bitwise_or.reduce(measured.quality)):
                return f"the readings are flagged {str(Quality(flags).name).lower()}"
            if np.mean(measured.residual > _DISAGREEING) > 0.5:  # too little for a flag, but it would stay
                return "the detectors disagree, as when the probe picks up a foreign wave"
            sweeps[name] = _mean(frequencies, measured)
            return None

        lens = Lens.of(self.instrument, board, self.poller.plan.average, self.clock.monotonic())
        few = spread_over(frequencies)
        guide = Guide(
            acquisition,
            plan,
            self.settings.calibration.manual_timeout_s,
            _INSTRUCTIONS,
            objection,
            expected=Expectations(lens, self._known(converter, plane, few, temp_c), frequencies=few),
            connector=self.connector,
        )
        guide.run(1.0, self.connector.device_removed)
        self.connector.device_back()
        references = ProbeReferences(sweeps["short"], sweeps["air"], sweeps["water"], temp_c)

        def store() -> Data:
            self.store.replace(references, plane, rfc3339(self.clock.wall()))
            return {"frequencies_hz": frequencies, "temp_c": temp_c, "warnings": guide.claims.overruled}

        return store

    def undo(self) -> Data:
        """Puts the previous references back in use, and returns the reply's data."""
        references = self.store.undo(self.instrument.plane)
        frequencies = [round(freq_hz) for freq_hz in references.short.freq_hz.tolist()]
        return {"frequencies_hz": frequencies, "temp_c": references.temp_c, "time": self.store.created}

    def _known(self, converter: Converter, plane: Plane, frequencies: list[int], temp_c: float) -> Known:
        """Predicts from the references in use how the new ones will read, at the near end of the fixture.

        The result is empty if there are none that hold at this plane and these frequencies.
        """
        old = self.store.references
        if old is None or not (covered := [hz for hz in frequencies if not self.store.problem(plane, [hz])]):
            return {}
        freq_hz = np.array(covered, dtype=float)
        short, air, _ = old.at(freq_hz)
        known: Known = {}
        for name, far in zip(
            REFERENCES, (short.gamma, air.gamma, old.water_at(freq_hz, temp_c)), strict=True
        ):
            near = _embedded(converter.fixture, covered, far)
            known[name] = {hz: (one.real, one.imag, 0.0) for hz, one in zip(covered, near, strict=True)}
        return known

    def _measured(self, acquisition: Acquisition, converter: Converter, rows: Rows) -> Measurement:
        """Converts the readings of a reference to Γ as it is published, at the far end of the fixture."""
        capture = acquisition.capture(rows)
        assert capture.visit_s is not None
        result = converter.tracker.measure(
            capture.freq_hz,
            capture.values,
            capture.visit_s,
            temp_c=capture.temp_c,
            flags=capture.flags,
            average=self.poller.plan.average,
            pooled=False,
            foreign=converter.foreign,
        )
        return converter.as_published(capture.freq_hz, result)


def _embedded(fixture: Fixture | None, frequencies: list[int], far: Complexes) -> list[complex]:
    """Moves Γ from the fixture's far end to its near end: S11 + S21·S12·Γ / (1 − S22·Γ)."""
    terms = (fixture.terms_at(freq_hz) if fixture else (0, 1, 0) for freq_hz in frequencies)
    return [
        s11 + round_trip * gamma / (1 - s22 * gamma)
        for (s11, round_trip, s22), gamma in zip(terms, far.tolist(), strict=True)
    ]


def _mean(frequencies: list[int], measured: Measurement) -> Sweep:
    """Averages the repeats at each frequency into one sweep.

    u95 stays that of one reading, since the repeats have the calibration's error in common.
    """
    gamma, u95, shared = (
        np.reshape(column, (len(frequencies), -1)).mean(axis=1)
        for column in (measured.gamma, measured.u95, np.asarray(measured.shared))
    )
    return Sweep.of(frequencies, gamma, u95, u95 * np.sqrt(np.maximum(shared, 0)))
