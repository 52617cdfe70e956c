"""What can make a frequency unusable, each with its remedy, and how to tell which it is.

The trials decide whether a frequency is usable. The truth of the simulation then names the cause.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calib import Quality
from calib.arrays import Complexes, Reals
from calib.capture import CLIPPED_BITS
from calib.kit.ring import SMALLEST_RING, turns_clockwise, widest_gap
from calib.kit.sufficiency import count_distinct
from calib.measure.geometry import ambiguous_share, is_degenerate, mirrored_share
from calib.measure.junction import Junction
from daemon.design.rehearsal import BoardRehearsal, Rehearsal
from daemon.design.trials import CHART, Outcome

U95_PER_ERROR = 2.5  # the limit on u95 over that on the RMS error; noise alone gives 1.8
_MOST_FLAGGED = 0.1  # of the chart's readings
_POOR_NOISE_GAIN = 4.0  # three q-points at radius 1.5 and a reference have 1.3
_BUNCHED = np.radians(150)  # a gap in the ring; the solver refuses one of 200°
_RIM = np.exp(2j * np.pi * np.arange(16) / 16)
_OTHER_POWER = 10.0  # the factor by which the power is changed, to see whether that would help
_HELPS = 1.5  # the factor by which the noise must then fall
_NOISE_EXPLAINS = 2.5  # times the noise of one reading, since the calibration's readings are noisy too
_BLIND = 1000  # a q-point's radius, beyond which no load changes the power by more than the noise
_NUDGE = 1.25  # a change of power from which a detector's slope is taken


class Limit(Enum):
    """A cause that makes a frequency unusable. `text` says what is wrong, and `remedy` what to do."""

    DEAD = (
        "a detector gets no power",
        "Check which port is which, and that the file has the paths to that detector.",
    )
    ORDER = (
        "a detector that sees none of the reflection is not the last",
        "Only the reference may be blind to the device, and it must come last. Say which port is which, "
        "with --ports or junction_ports.",
    )
    MIRROR = (
        "the q-points lie on a circle or line that cuts the chart, so two passive loads read alike",
        "Move one q-point off that circle, by changing a line or a coupling. Or move all of them out, with a "
        "pad before the device's port, until their circle surrounds the chart.",
    )
    CROWDED = (
        "the q-points crowd together or line up, which magnifies the noise",
        "Spread the q-points round the chart, a third or a quarter of a turn apart: change the phase between "
        "the source's wave and the reflected one at a detector, or choose hybrids for this band. If they "
        "coincide, check which port is which.",
    )
    FAR = (
        "the q-points lie too far out, so the detectors see little of the reflection",
        "Bring them to a radius of 1.5 to 2: lose less between the junction and the device, or attenuate the "
        "wave that goes straight from the source to the detectors.",
    )
    CLIPPED = (
        "a detector is clipped",
        "Lower the source's power, put a pad before that detector, or give the converter a wider range. "
        "If it clips at 0 V, add a bias.",
    )
    COMPRESSED = (
        "a detector is overdriven",
        "Lower the source's power, or put a pad before that detector.",
    )
    STARVED = (
        "a detector is starved",
        "Give it more power, with a stronger source or less loss before it; or amplify its voltage.",
    )
    RING = (
        "the ring bunches, or turns the other way",
        "Change the lengths of the ring's lines, as --switch-ports proposes them for this band.",
    )
    UNEVEN = (
        "the ring's loads differ in size, which a five-port takes for a property of the junction",
        "Match the ring's pads more closely, and lessen any mismatch between the ring and the connector. Or "
        "calibrate with known loads and no ring, or add a fourth detector.",
    )
    NOISE = (
        "noise blurs the readings and the calibration",
        "Average more conversions, since four times as many halve the noise. Or use quieter detectors, a "
        "finer converter, a steadier switch, or more loads.",
    )
    CURVES = (
        "the calibration leaves the detectors' curves uncertain",
        "Give the source more levels, add loads, or narrow the band: the curves are swept in its middle, "
        "and a logarithmic detector's moves with frequency.",
    )
    MISFIT = (
        "the readings do not fit a six-port's model",
        "Filter the source's harmonics, keep the detectors and the converter in their linear range, and let "
        "each reading settle.",
    )
    FLAGGED = (
        "many readings would be flagged",
        "If they are out_of_range, give the source more levels or wider steps, so that the sweep covers all "
        "the powers that a load can cause. If they are weak, give the detectors more power.",
    )
    REFUSED = (
        "the calibration is refused",
        "Mend the cause that the solver names.",
    )

    def __init__(self, text: str, remedy: str) -> None:
        self.text, self.remedy = text, remedy


class Problem(NamedTuple):
    """The limit that one frequency meets, with any detail, such as which detector."""

    limit: Limit
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.limit.text} ({self.detail})" if self.detail else self.limit.text


def noise_gain(q: Complexes) -> float:
    """Returns the RMS error of Γ over the chart for a unit of relative noise, given a perfect calibration.

    ln P_k = ln |Γ − q_k|² + level, whose slopes by Re Γ, Im Γ and the level make the rows of D. The
    covariance of those three is (Dᵀ·D)⁻¹.
    """
    slope = 2 / (CHART[:, None] - q)
    rows = np.stack([slope.real, -slope.imag, np.ones(slope.shape)], axis=2)
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    variances = (axes[..., :2] / np.maximum(sizes, 1e-9)[..., None]) ** 2
    return float(np.sqrt(variances.sum(axis=(1, 2)).mean()))


def matrix_of(q: Complexes) -> Reals:
    """Returns the matrix of a junction that has these q-points."""
    scale = 1 / np.sqrt(1 + np.abs(q) ** 2) + 0j
    return Junction(scale, -q * scale).matrix()


def _geometry_problem(q: Complexes) -> Problem | None:
    """Returns the problem if the q-points are too far out, ambiguous or crowded, and otherwise None."""
    gain, matrix = noise_gain(q), matrix_of(q)
    magnified = f"{gain:.0f} times" if gain < 1000 else "without bound"
    # The same q-points drawn in, so that the middle one is at the usual radius.
    nearer = q * min(1, 1.5 / max(np.sort(np.abs(q))[1], 1e-9))
    if gain > _POOR_NOISE_GAIN and noise_gain(nearer) < min(gain / 2, _POOR_NOISE_GAIN):
        return Problem(Limit.FAR, f"the nearest is at {np.abs(q).min():.3g}")
    distinct = count_distinct(q / np.maximum(1, np.abs(q) ** 2)) >= 3
    with np.errstate(all="ignore"):
        if distinct and is_degenerate(matrix) and (share := mirrored_share(matrix)):
            return Problem(Limit.MIRROR, f"over {share:.0%} of the chart")
    return Problem(Limit.CROWDED, magnified) if gain > _POOR_NOISE_GAIN else None


def _ring_problem(rehearsal: Rehearsal, freq_hz: int) -> Problem | None:
    """Returns the problem if the ring bunches or has changed its sense at this frequency, else None."""
    if not len(ring := rehearsal.ring(freq_hz)):
        return None
    if (distinct := count_distinct(ring)) < SMALLEST_RING:
        return Problem(Limit.RING, f"only {distinct} of its loads differ")
    if (gap := widest_gap(ring)) > _BUNCHED:
        return Problem(Limit.RING, f"it has a gap of {np.degrees(gap):.0f}°")
    if turns_clockwise(ring) != turns_clockwise(rehearsal.ring(sum(rehearsal.board.band_hz) // 2)):
        return Problem(Limit.RING, "its sense is not that of the middle of the band")
    return None


def _numbered(detectors: ArrayLike) -> str:
    """Names the detectors that a mask marks, counted from 1, as in "detectors 1, 3"."""
    numbers = [str(index + 1) for index in np.flatnonzero(detectors)]
    return f"detector{'s' * (len(numbers) > 1)} {', '.join(numbers)}"


def _clipping_problem(rehearsal: Rehearsal, freq_hz: int) -> Problem | None:
    """Returns the problem if a detector clips on the chart's rim, where its power is extreme, else None."""
    flags = np.bitwise_or.reduce(rehearsal.read(freq_hz, _RIM).flags) & CLIPPED_BITS
    return Problem(Limit.CLIPPED, _numbered(flags >> np.arange(4) & 1)) if flags else None


def _relative_noise(rehearsal: BoardRehearsal, freq_hz: int, gain: float) -> Reals:
    """Returns each detector's noise as a share of its power, if it got `gain` times as much."""
    board, readings = rehearsal.board, []
    for factor in (gain, gain, gain * _NUDGE):
        board.gains = [factor] * 4
        rehearsal.read(freq_hz, CHART[-3:])  # so that a board that settles slowly has the same past each time
        readings.append(rehearsal.read(freq_hz, CHART).values)
    board.gains = [1.0] * 4
    first, again, nudged = readings
    slope = np.abs(np.median(nudged - first, axis=0)) / np.log(_NUDGE)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.abs(again - first).mean(axis=0) / slope, nan=np.inf))


def _power_problem(rehearsal: BoardRehearsal, freq_hz: int) -> Problem | None:
    """Returns the problem if a detector would be clearly less noisy with more or less power, else None."""
    now = _relative_noise(rehearsal, freq_hz, 1)
    for limit, gain in ((Limit.STARVED, _OTHER_POWER), (Limit.COMPRESSED, 1 / _OTHER_POWER)):
        if (helped := _HELPS * _relative_noise(rehearsal, freq_hz, gain) < now).any():
            return Problem(limit, _numbered(helped))
    return None


def _is_accurate(outcome: Outcome, most_error: float) -> bool:
    """Checks that the trials' RMS error is within `most_error`, and that their u95 is small to match.

    u95 counts too, since a few calibrations that could be far off may all happen not to be.
    """
    error, u95 = outcome.rms_error, outcome.u95
    return error is not None and u95 is not None and error <= most_error and u95 <= U95_PER_ERROR * most_error


def _readings_problem(rehearsal: Rehearsal, freq_hz: int, outcome: Outcome, most_error: float) -> Problem:
    """Tells what spoils the readings at a frequency that was calibrated."""
    assert outcome.rms_error is not None and outcome.meter
    if _is_accurate(outcome, most_error):
        flag = max(Quality, key=lambda one: sum(bool(one & flags) for flags in outcome.flags))
        return Problem(Limit.FLAGGED, f"{outcome.flagged_share:.0%}, mostly as {str(flag.name).lower()}")
    first, again = (outcome.meter(freq_hz, CHART) for _ in range(2))
    noise = np.sqrt(np.mean(np.nan_to_num(np.abs(first.gamma - again.gamma), nan=1) ** 2) / 2)
    if max(outcome.rms_error, np.median(first.u95) / U95_PER_ERROR) < _NOISE_EXPLAINS * noise:
        of_switch = rehearsal.board.config.switch_scatter > noise / np.sqrt(2)
        return Problem(Limit.NOISE, "mostly the switch's, which averaging does not lessen" * bool(of_switch))
    # A five-port has no reading to spare, so its error is about as large as the ring's own.
    sizes = np.abs(rehearsal.ring(freq_hz))
    if rehearsal.board.junction.detectors == 3 and len(sizes) and np.ptp(sizes) > outcome.rms_error / 2:
        return Problem(Limit.UNEVEN, f"from {sizes.min():.3f} to {sizes.max():.3f}")
    # An error within u95 is one that the solver foresees, and beyond noise it foresees only the curves'.
    return Problem(Limit.CURVES if outcome.rms_error**2 < np.mean(first.u95**2) else Limit.MISFIT)


def foreseen(rehearsal: Rehearsal, freq_hz: int) -> Problem | None:
    """Returns a problem that shows with no calibration, or None.

    That is a dead or clipped detector, poor q-points or a poor ring.
    """
    board = rehearsal.board
    if (dead := np.sum([board.powers(freq_hz, gamma) for gamma in (0, 1)], axis=0) == 0).any():
        return Problem(Limit.DEAD, _numbered(dead))
    q = np.array(board.q_points(freq_hz))
    return _clipping_problem(rehearsal, freq_hz) or _geometry_problem(q) or _ring_problem(rehearsal, freq_hz)


def problem_of(
    rehearsal: Rehearsal, freq_hz: int, outcome: Outcome, suspected: Problem | None, most_error: float
) -> Problem | None:
    """Returns why a frequency is not usable, or None if it is. `suspected` is what `foreseen` gave."""
    if _is_accurate(outcome, most_error) and outcome.flagged_share <= _MOST_FLAGGED:
        # A small part of the chart can be lost to these two without showing in the trials.
        if suspected and suspected.limit is Limit.MIRROR:
            return (
                suspected if ambiguous_share(matrix_of(np.array(rehearsal.board.q_points(freq_hz)))) else None
            )
        return suspected if suspected and suspected.limit is Limit.CLIPPED else None
    blind = np.abs(rehearsal.board.q_points(freq_hz)[:-1]) > _BLIND
    if outcome.refusal and blind.any() and not (suspected and suspected.limit is Limit.DEAD):
        return Problem(Limit.ORDER, _numbered(blind))
    if suspected:
        return suspected
    if isinstance(rehearsal, BoardRehearsal) and (power_problem := _power_problem(rehearsal, freq_hz)):
        return power_problem
    return (
        Problem(Limit.REFUSED, outcome.refusal)
        if outcome.refusal
        else _readings_problem(rehearsal, freq_hz, outcome, most_error)
    )
