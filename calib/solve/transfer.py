"""Measures a board's internal loads through a calibration at the connector, to make transfer standards."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from calib.arrays import Complexes, Reals, median
from calib.capture import DARK, Capture
from calib.errors import CalibrationError
from calib.kit.ring import SMALLEST_RING, Ring, turns_clockwise
from calib.kit.sufficiency import shortfall
from calib.kit.transfer import Transfer, TransferStandard
from calib.measure.agreement import decline
from calib.measure.calibration import Calibration
from calib.measure.junction import monomials
from calib.measure.result import Quality
from calib.statistics import U95_PER_SIGMA

_LEAST_SEPARATION = 0.5  # in Γ. The closer two standards are, the more their errors are magnified elsewhere
# Every flag but two: a load at the rim may read just outside it, and a wide u95 is carried into the standard.
_FAULTS = ~(Quality.NOT_PASSIVE | Quality.UNCERTAIN).value
_MARGIN = 1.2  # on the trial's u95, since a later recalibration has other noise
_MOST_FLAGGED = 0.25  # of the readings of the loads on the connector
_OFF_CIRCLE_SIGMAS = 5.0  # for the standards to rule out a mirror image, with room for their noise
_MIRRORED_BY = 0.1  # in Γ: several times what warming does to a junction
# The centre, and every 30° at half the radius and at the rim.
_CHART = np.concatenate([[0], np.outer([0.5, 1], np.exp(2j * np.pi * np.arange(12) / 12)).ravel()])
_RIDGE = 1e-4  # keeps the leverage finite where the loads leave a direction undetermined


def measure_transfer(
    calibration: Calibration, capture: Capture, names: Mapping[str, str], ring: Sequence[str]
) -> Transfer:
    """Makes transfer standards of the internal loads, or raises if they are too few at every frequency.

    `names` maps the capture's name of each internal load to the board's. `ring` is the board's, in order.
    """
    measured = {name: _measure(calibration, capture, label) for label, name in names.items()}
    usable = {name: load for name, load in measured.items() if load}
    return _beside_ring(calibration, usable, ring) or _without_ring(calibration, usable)


def _beside_ring(
    calibration: Calibration, usable: Mapping[str, TransferStandard], ring: Sequence[str]
) -> Transfer | None:
    """Lays the loads out as a ring and three standards, one inside it. Returns None if they do not allow it.

    The other loads verify. As standards they would average errors that are in truth common to all, since they
    come from the one calibration, and so understate u95.
    """
    gamma = {
        name: np.array([load.gamma_at(freq_hz) for freq_hz in calibration.frequencies])
        for name, load in usable.items()
    }
    circle = np.array([gamma[name] for name in ring if name in usable])
    if len(circle) < SMALLEST_RING:
        return None
    others = {name: load for name, load in usable.items() if name not in ring}
    inside = {name for name in others if (abs(gamma[name]) < abs(circle).min(axis=0)).all()}

    def separation(trio: tuple[str, ...]) -> float:
        return float(min(abs(gamma[one] - gamma[other]).min() for one, other in combinations(trio, 2)))

    best = max(filter(inside.intersection, combinations(others, 3)), key=separation, default=None)
    if best is None or separation(best) < _LEAST_SEPARATION:
        return None
    standards = {name: others.pop(name) for name in best}
    return Transfer(
        calibration.id, calibration.z0, standards, others, Ring(tuple(ring), turns_clockwise(circle[:, 0]))
    )


def _widening(count: int) -> float:
    """Returns the factor √(n/3) on the u95 of n standards, so that together they count as only three."""
    return math.sqrt(count / 3)


def _without_ring(calibration: Calibration, usable: Mapping[str, TransferStandard]) -> Transfer:
    """Makes every load a standard. Raises CalibrationError if they fix the junction at no frequency."""
    wider = _widening(len(usable))
    standards = {
        name: TransferStandard(
            {freq_hz: (re, im, wider * u95) for freq_hz, (re, im, u95) in load.points.items()}
        )
        for name, load in usable.items()
    }
    transfer = Transfer(calibration.id, calibration.z0, standards, {}, Ring(()))
    frequencies = calibration.frequencies
    if all(shortfall(_ideals(transfer, freq_hz), 0, 0, calibration.detectors) for freq_hz in frequencies):
        raise CalibrationError(
            f"the {len(usable)} internal loads that read well cannot fix the junction: "
            f"{advice(transfer, frequencies[len(frequencies) // 2], calibration.detectors)}"
        )
    return transfer


def _measure(calibration: Calibration, capture: Capture, label: str) -> TransferStandard | None:
    """Measures one internal load at every calibrated frequency. Returns None if any is missing or faulty."""
    points, own = {}, capture.only(capture.load == label)
    usual = own.at_usual_level()
    for freq_hz in calibration.frequencies:
        rows = usual & (own.freq_hz == freq_hz)
        result = calibration.measure(freq_hz, own.values[rows], linear=own.linear)
        if not rows.any() or (result.quality & _FAULTS).any():
            return None
        gamma = complex(result.gamma.mean())
        points[freq_hz] = (gamma.real, gamma.imag, float(np.mean(result.u95)))
    return TransferStandard(points)


def _ideals(transfer: Transfer, freq_hz: int) -> Complexes:
    """Returns the Γ of each transfer standard at this frequency."""
    return np.array([load.gamma_at(freq_hz) for load in transfer.standards.values()], dtype=complex)


def internal_part(capture: Capture, names: Mapping[str, str], frequencies: Sequence[int]) -> Capture:
    """Returns the rows that a recalibration would read again, under the board's names for its loads."""
    lit = np.isin(capture.load, list(names)) & np.isin(capture.freq_hz, frequencies)
    part = capture.only(lit | (capture.load == DARK))
    return replace(part, load=np.array([names.get(label, label) for label in part.load.tolist()]))


def as_yardstick(calibration: Calibration) -> Calibration:
    """Returns a calibration by hand with its typical u95 raised, for comparison with a recalibration.

    That figure leaves out the errors of the detectors' law, which the transfer standards carry and pass on to
    a recalibration. A calibration that is not by hand, or has no transfer, is returned as it is.
    """
    if not (calibration.by_hand and (transfer := calibration.transfer)):
        return calibration
    loads = transfer.standards.values()

    def with_law(freq_hz: int, u95: float) -> float:
        return max(u95, float(median([load.u95_at(freq_hz) for load in loads])) / _widening(len(loads)))

    return _with_typical_u95(calibration, with_law)


def _with_typical_u95(calibration: Calibration, changed: Callable[[int, float], float]) -> Calibration:
    """Returns the calibration with each point's typical u95 passed through `changed`, as its only figure."""
    points = {
        freq_hz: replace(point, figures={"u95_typical": changed(freq_hz, point.figures["u95_typical"])})
        for freq_hz, point in calibration.points.items()
    }
    return replace(calibration, points=points)


def weakness(by_hand: Calibration, transfer: Transfer, trial: Calibration, connected: Capture) -> str | None:
    """Says where the transfer standards fix the junction poorly and which load to add, or returns None.

    `trial` is a recalibration from them, and `connected` has the readings of loads on the connector.
    """
    causes = {}
    cautious = _with_typical_u95(trial, lambda _, u95: _MARGIN * u95)
    if decline(as_yardstick(replace(by_hand, transfer=transfer, references=None)), cautious, connected):
        before, now = (
            {f: one.points[f].figures["u95_typical"] for f in trial.points} for one in (by_hand, trial)
        )
        worst = max(now, key=lambda freq_hz: now[freq_hz] / before[freq_hz])
        causes[worst] = f"a recalibration would widen u95 from {before[worst]:.3f} to {now[worst]:.3f}"
    read = connected.only(connected.at_usual_level())
    was_good, is_good = (one.measure(read.freq_hz, read.values).quality == 0 for one in (by_hand, trial))
    for freq_hz in by_hand.frequencies:
        own = read.freq_hz == freq_hz
        if freq_hz not in trial.points:
            causes[freq_hz] = "a recalibration would be refused"
        elif _off_circle_sigmas(transfer, freq_hz) < _OFF_CIRCLE_SIGMAS:
            causes[freq_hz] = "they lie too near one circle to tell Γ from its mirror image"
        elif (was_good & ~is_good)[own].sum() > _MOST_FLAGGED * own.sum():
            causes[freq_hz] = "a recalibration would have many readings flagged"
    if not causes:
        return None
    first, *more = causes
    where = f"{first} Hz" + (f" and {len(more)} more" if more else "")
    return (
        f"the internal loads cannot fix the junction well at {where}, where {causes[first]}: "
        f"{advice(transfer, first, by_hand.detectors)}"
    )


def _off_circle_sigmas(transfer: Transfer, freq_hz: int) -> float:
    """Returns how far the standards are from lying on one circle or line, in standard deviations.

    That is the root of Σ (d/σ)², where d is each standard's distance from the circle that fits best. A circle
    is n·m = 0, for m = (1, |Γ|², Re Γ, Im Γ). Near it, d = n·m / √(n₂² + n₃² − 4·n₀·n₁).
    """
    sigma = np.array([load.u95_at(freq_hz) for load in transfer.standards.values()]) / U95_PER_SIGMA
    _, sizes, axes = np.linalg.svd(monomials(_ideals(transfer, freq_hz)) / sigma[:, None])
    n = axes[-1]
    return float(sizes[-1] / np.sqrt(abs(n[2] ** 2 + n[3] ** 2 - 4 * n[0] * n[1])))


def mirrored_at(old: Calibration, new: Calibration, transfer: Transfer) -> int | None:
    """Finds a frequency at which standards near one circle have led `new` to another junction than `old`.

    The standards themselves read alike through both, so the rest of the chart is compared, with each
    detector's change of gain taken out. Returns None if there is no such frequency.
    """
    for freq_hz in sorted(set(old.points) & set(new.points)):
        if transfer.ring.loads or _off_circle_sigmas(transfer, freq_hz) >= _OFF_CIRCLE_SIGMAS:
            continue
        before, now, loads = old.points[freq_hz], new.points[freq_hz], monomials(_ideals(transfer, freq_hz))
        gains = (now.matrix @ loads.mean(axis=0)) / (before.matrix @ loads.mean(axis=0))
        read = new.gamma_of_powers(np.full(len(_CHART), freq_hz), monomials(_CHART) @ before.matrix.T * gains)
        if not np.abs(read - _CHART).max() < _MIRRORED_BY:
            return freq_hz
    return None


def advice(transfer: Transfer, freq_hz: int, detectors: int) -> str:
    """Names the load to add: the one whose powers the present loads predict worst.

    Powers are linear in m = (1, |Γ|², Re Γ, Im Γ). With the loads' m as the rows of M, that load has the
    greatest leverage mᵀ·(Mᵀ·M)⁻¹·m. The present load with the least is the one that can be spared.
    """
    names, ideals = list(transfer.standards), _ideals(transfer, freq_hz)
    if not names:
        return "mend them"
    terms = monomials(ideals)
    inverse = np.linalg.inv(terms.T @ terms + _RIDGE * np.eye(4))

    def leverage(gamma: Complexes) -> Reals:
        return np.asarray((monomials(gamma) @ inverse * monomials(gamma)).sum(axis=1))

    load = "a match"
    if best := _CHART[leverage(_CHART).argmax()]:
        # The path to the connector turns all loads alike, so a phase is given against one of them.
        largest = int(np.abs(ideals).argmax())
        phase = 10 * round(np.angle(best * ideals[largest].conjugate(), deg=True) / 10)
        behind = "a line" if abs(best) > 0.9 else "a 3 dB attenuator and a line"
        load = f"a short behind {behind}, whose phase at {freq_hz} Hz is {phase:+d}° from {names[largest]}'s"
    # Each load gives d − 1 equations, and 3·d are needed: see `shortfall`.
    if (lacking := math.ceil(3 * detectors / (detectors - 1)) - len(names)) > 0:
        return f"add {load}" + (f", and {lacking - 1} more" if lacking > 1 else "")
    return f"add {load}; if no port is free, in place of {names[leverage(ideals).argmin()]}"
