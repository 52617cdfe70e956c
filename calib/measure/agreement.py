"""Checks that a recalibration from a board's own loads gives the same Γ as the calibration before it.

A fit takes its standards as exact, so one that has changed moves every Γ and leaves no misfit. Two things
can show it. The old calibration, tracked to the present, reads the same volts differently. And the board's
other loads, the witnesses, seem to have moved together since the first calibration at this plane.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from calib.arrays import Complexes, Integers, Reals, groups_of, median
from calib.capture import DARK, Capture
from calib.kit import Standard
from calib.measure.calibration import Calibration, references_of, widening_for
from calib.measure.plane import Lineage, Witnesses
from calib.measure.result import Measurement
from calib.measure.tracking.tracker import LOAD_U95, Tracker
from calib.measure.verification import COVERAGE, LEAST_LIMIT

_MOST_FREQUENCIES = 8  # a changed load shows across the band, so a few spread over it will do
_SHARP = 0.05  # a comparison with a wider limit could miss a change of plane, and so confirms nothing
_TERMS = 3  # of the change that the witnesses have in common
_FEWEST_WITNESSES = _TERMS + 2  # so that their scatter shows
_MOST_LEFT_OUT = 1 / 3  # of the witnesses, so that what is fitted is still what most of them show
_SCATTER_SIGMAS = 4.0  # added to a limit, since that scatter is known from only a few
_MOST_LEVERAGE = 0.99  # keeps 1 − h above 0
_CHECK_EACH_OTHER = 5  # standards: with so many, one that has changed shows as a misfit
_WIDEST = 3.0  # times the old u95. A choice: a lower one would refuse more recalibrations
_WEAKEST = 0.4  # of the old level. A level sweep ends about that far above the level at which it was made


class Agreement(NamedTuple):
    """The outcome of `compare`. `objection` is None also where there was nothing to compare."""

    objection: str | None
    confirmed: bool  # both read the same volts alike, and sharply enough to show another plane
    lineage: Lineage  # for the new calibration, if it is taken to be at the old one's plane


class _Difference(NamedTuple):
    """How far one load's Γ has moved at one frequency (`size`), and how far it may (`limit`)."""

    load: str
    freq_hz: int
    size: float
    limit: float
    blurred: bool = False  # the witnesses scatter by more than their u95 explains


def compare(
    old: Calibration,
    new: Calibration,
    capture: Capture,
    standards: Collection[str],
    *,
    suspects: Collection[str] = (),
    load_u95: float = LOAD_U95,
) -> Agreement:
    """Checks whether `new` agrees with `old`, by the two tests that the module describes.

    `new` was solved from `capture` with these `standards`. `suspects` are loads known to have changed.
    """
    frequencies = _frequencies_to_compare(old, new)
    inherited = old.lineage.witnesses if old.lineage else {}
    kept = {freq_hz: loads for freq_hz, loads in inherited.items() if freq_hz in new.points}
    then = kept or _loads_as_calibrated(old, frequencies)
    lineage = Lineage(old.plane.standards, then)
    if not frequencies:
        return Agreement(f"{min(suspects)} has changed" if suspects else None, False, lineage)

    shifts = list(_common_shifts(then, _loads_as_calibrated(new, then), standards))
    read = capture.only(capture.at_usual_level() & np.isin(capture.freq_hz, frequencies))
    tracker = Tracker(old, load_u95=load_u95)
    verdict = tracker.learn(_as_round(read, capture), 0.0, average=new.average)
    if verdict.accepted:
        before = tracker.measure(read.freq_hz, read.values, average=new.average, pooled=False)
    elif shifts:
        # Drift would widen u95, and so excuse the very difference that witnesses could not rule out.
        before = _unwidened(old.measure(read.freq_hz, read.values, average=new.average))
    else:
        before = tracker.measure(read.freq_hz, read.values, temp_c=read.temp_c, average=new.average)
    differences = list(_differences(read, before, new.measure(read.freq_hz, read.values), suspects))
    reading = _objection(differences)
    confirmed = not reading and bool(median([one.limit for one in differences]) <= _SHARP)

    # An old calibration that has lost the board is wrong itself, and is overruled if other loads can check.
    if shifts:
        overruled = not verdict.accepted and not any(shift.blurred for shift in shifts)
    else:
        overruled = not verdict.accepted and len(standards) >= _CHECK_EACH_OTHER and verdict.lost
    objection = reading if reading and not overruled else _objection(shifts)
    return Agreement(objection, confirmed and not objection, lineage)


def redefined(old: Calibration, new: Calibration, standards: Mapping[str, Standard]) -> set[str]:
    """Returns the standards to which the kit now gives another value than `old` took them to have.

    A standard that cannot be compared counts as redefined.
    """
    seen = _loads_as_calibrated(old, _frequencies_to_compare(old, new))

    def is_as_it_was(name: str, freq_hz: int) -> bool:
        re, im, u95 = seen[freq_hz].get(name, (math.nan,) * 3)
        return abs(standards[name].gamma_at(freq_hz) - complex(re, im)) <= u95

    return {name for name in standards if not seen or not all(is_as_it_was(name, f) for f in seen)}


def decline(old: Calibration, new: Calibration, capture: Capture) -> str | None:
    """Says how `new` is much poorer than `old`, in u95 or in signal level, or returns None if it is not.

    A usual cause is a source that was weak while `capture`, from which `new` was solved, was taken.
    """
    frequencies = _frequencies_to_compare(old, new)
    if not frequencies:
        return None
    before, now = (
        float(median([one.points[freq_hz].figures["u95_typical"] for freq_hz in frequencies]))
        for one in (old, new)
    )
    if now > max(_WIDEST * before, LEAST_LIMIT):
        return f"its u95 is {now:.3f}, against {before:.3f}"
    # In the old calibration's units, since each linearization has a scale of its own.
    again = references_of(old, capture.only(np.isin(capture.freq_hz, frequencies)))
    if not (old.references and again):
        return None
    with np.errstate(all="ignore"):
        ratios = [
            again.powers[freq_hz][row] / old.references.powers[freq_hz][old.references.loads.index(load)]
            for freq_hz in set(again.powers) & set(old.references.powers)
            for row, load in enumerate(again.loads)
            if load in old.references.loads
        ]
    known = np.ravel(ratios)[np.isfinite(np.ravel(ratios))]
    level = float(median(known))
    if 0 < level < _WEAKEST:
        return f"the signals are {-10 * math.log10(level):.0f} dB weaker than before"
    return None


def _frequencies_to_compare(old: Calibration, new: Calibration) -> list[int]:
    return spread_over(set(old.points) & set(new.points))


def spread_over(frequencies: Iterable[int]) -> list[int]:
    """Picks a few of the frequencies, evenly over the band, in rising order."""
    ordered = sorted(set(frequencies))
    places = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_FREQUENCIES))
    return [ordered[round(place)] for place in places]


def _objection(differences: list[_Difference]) -> str | None:
    """Describes the difference that most exceeds its limit, or returns None if all are within theirs."""
    worst = max(differences, key=lambda difference: difference.size / difference.limit, default=None)
    if worst is None or worst.size <= worst.limit:
        return None
    return f"{worst.load} would move by {worst.size:.3f} at {worst.freq_hz} Hz"


def _as_round(read: Capture, whole: Capture) -> Capture:
    """Makes a round for the tracker: a row of `read` for each load and frequency, and a dark row."""
    firsts = np.unique(groups_of(read.load, read.freq_hz), return_index=True)[1]
    dark = np.flatnonzero(whole.load == DARK)[:1]
    columns = (
        np.concatenate([getattr(read, name)[firsts], getattr(whole, name)[dark]])
        for name in ("freq_hz", "load", "values")
    )
    return Capture(*columns)


def _unwidened(result: Measurement) -> Measurement:
    """Undoes the widening of u95 that a large residual has caused."""
    u95 = result.u95 / widening_for(result.residual)
    return Measurement(result.gamma, u95, result.residual, result.quality)


def _differences(
    read: Capture, before: Measurement, after: Measurement, suspects: Collection[str]
) -> Iterator[_Difference]:
    """Yields, by load and frequency, the mean distance between two calibrations' Γ for the same volts.

    A load among the `suspects` gets no leeway beyond u95.
    """
    group, change = groups_of(read.load, read.freq_hz), after.gamma - before.gamma
    for number in sorted(set(group[np.isfinite(change)].tolist())):
        rows = np.flatnonzero((group == number) & np.isfinite(change))
        load, u95 = str(read.load[rows[0]]), float(median(np.hypot(before.u95, after.u95)[rows]))
        limit = u95 if load in suspects else max(LEAST_LIMIT, COVERAGE * u95)
        yield _Difference(load, int(read.freq_hz[rows[0]]), float(abs(change[rows].mean())), limit)


def _loads_as_calibrated(calibration: Calibration, frequencies: Collection[int]) -> Witnesses:
    """Returns each load's Γ and u95, by frequency, from the powers that the calibration stored of it."""
    if (references := calibration.references) is None:
        return {}
    seen = {}
    for freq_hz in set(frequencies) & set(references.powers):
        powers = references.powers[freq_hz]
        with np.errstate(all="ignore"):  # a load that was not read well has powers of 0
            gamma = calibration.gamma_of_powers(np.full(len(powers), freq_hz), powers)
            u95 = np.hypot(calibration.points[freq_hz].u95_over(gamma), 2 * calibration.switch_scatter)
        seen[freq_hz] = {
            name: (round(value.real, 6), round(value.imag, 6), round(radius, 6))
            for name, value, radius in zip(references.loads, gamma.tolist(), u95.tolist(), strict=True)
            if math.isfinite(abs(value) + radius)
        }
    return dict(sorted(seen.items()))


def _common_shifts(then: Witnesses, now: Witnesses, standards: Collection[str]) -> Iterator[_Difference]:
    """Yields how far each load has moved, at each frequency, by the change that the witnesses share.

    A frequency with too few witnesses is skipped.
    """
    for freq_hz in now:
        names = sorted(set(then[freq_hz]) & set(now[freq_hz]))
        witness = np.array([name not in standards for name in names], dtype=bool)
        if witness.sum() < _FEWEST_WITNESSES:
            continue
        (gamma, u95), (gamma_now, u95_now) = (_columns(seen[freq_hz], names) for seen in (then, now))
        shift, sigma = _smooth_part(gamma, gamma_now - gamma, np.flatnonzero(witness))
        stated, scatter = np.maximum(LEAST_LIMIT, COVERAGE * np.hypot(u95, u95_now)), _SCATTER_SIGMAS * sigma
        blurred = bool(median(scatter / stated) > 1)
        for name, size, limit in zip(names, np.abs(shift).tolist(), (stated + scatter).tolist(), strict=True):
            yield _Difference(name, freq_hz, size, limit, blurred)


def _columns(loads: Mapping[str, tuple[float, float, float]], names: list[str]) -> tuple[Complexes, Reals]:
    """Returns the Γ and the u95 of the named loads, as two arrays."""
    re, im, u95 = np.array([loads[name] for name in names]).T
    return re + 1j * im, u95


def _smooth_part(gamma: Complexes, moved: Complexes, used: Integers) -> tuple[Complexes, Reals]:
    """Fits δ(Γ) = a + b·Γ + c·Γ² to how the loads `used` have `moved`. Returns δ and its sigma at each Γ.

    That is the form of a small change in a bilinear map, such as a changed standard or plane makes. A
    witness that has itself changed does not follow it, so those that fit worst are left out.
    """
    design = np.vander(gamma, _TERMS)
    fewest = max(_FEWEST_WITNESSES, math.ceil(len(used) * (1 - _MOST_LEFT_OUT)))
    while True:
        hat = design @ np.linalg.pinv(design[used])
        misfit = np.abs(moved - hat @ moved[used])[used]
        if len(used) <= fewest or misfit.max() < LEAST_LIMIT / 2:
            scatter = math.sqrt(np.sum(misfit**2) / (len(used) - _TERMS))
            return hat @ moved[used], scatter * np.linalg.norm(hat, axis=1)
        # r / √(1 − h), since a lone witness at the rim pulls the fit to itself.
        leverage = np.minimum(hat[used].diagonal().real, _MOST_LEVERAGE)
        used = np.delete(used, np.argmax(misfit / np.sqrt(1 - leverage)))
