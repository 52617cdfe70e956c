"""Chooses between the two square roots of S12·S21, by the device's rough delay and by the sweep.

The phase is followed from one frequency to the next, so one sign serves a whole stretch of the sweep. A
cable's phase lies on a line through 0° at 0 Hz, which settles that sign. For others, the delay must.
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Complexes, Mask, Reals

FURTHEST = np.radians(70)  # from the phase that is expected. At 90° both signs are equally near
_THROUGH_ZERO = np.radians(45)  # the furthest that a cable's line may pass from 0° at 0 Hz
_WIDE = 1.2  # the ratio of a sweep's ends. Over less, a mismatch tilts that line without bending it
_DIP = 0.7  # of the peaks on both sides. A notch that turns the phase by 180° − FURTHEST reads below 0.6


class Signed(NamedTuple):
    """S21 over a sweep. `causes` has an empty text for each frequency whose sign is settled."""

    s21: Complexes
    causes: list[str]
    warnings: list[str]


class _Line(NamedTuple):
    """A straight line through the phase, which falls by `delay_s` for each rad/s."""

    delay_s: float
    at_zero: float
    error: float  # of `at_zero`


def signed_root(freq_hz: Reals, transmission: Complexes, delay_s: float) -> Complexes:
    """Returns the square root of T = S12·S21 whose phase is nearest to −2π·f·delay."""
    expected = np.exp(-2j * np.pi * freq_hz * delay_s)
    return np.asarray(expected * np.sqrt(transmission / expected**2))


def settle_sign(freq_hz: Reals, s21: Complexes, u95: Reals, delay_s: float | None) -> Signed:
    """Chooses the sign of S21 at each of these rising frequencies, whichever it had before.

    The result also says where the sign is ambiguous, and warns if it rests on the given delay alone.
    """
    omega, given = 2 * np.pi * freq_hz, delay_s or 0.0
    size, delayed = np.abs(s21), np.exp(-1j * omega * given)
    phase = np.unwrap(np.angle(s21 / delayed), period=np.pi)
    rest, weights = size * np.exp(1j * phase), (size / u95) ** 2
    stretches = np.split(np.arange(len(omega)), np.flatnonzero(_breaks(omega, size, phase)) + 1)
    cause = "no --delay-ps was given" if delay_s is None else "its phase does not match --delay-ps"
    causes = np.full(len(omega), "", dtype=object)
    for rows in stretches:
        line = _fit_line(omega[rows], phase[rows], weights[rows])
        # With no delay to go by, a long cable could pass for a shorter one, so only the shortest will do.
        is_short, is_wide = -0.25 < line.delay_s * freq_hz[-1] < 1, freq_hz[-1] > _WIDE * freq_hz[0]
        trusted = len(stretches) == 1 and (is_short if delay_s is None else is_wide)
        if trusted and np.arccos(abs(np.cos(line.at_zero))) + line.error < _THROUGH_ZERO:
            return Signed(rest * delayed * np.sign(np.cos(line.at_zero)), causes.tolist(), [])
        agreement = np.average(np.cos(phase[rows]), weights=weights[rows])
        rest[rows] *= np.copysign(1, agreement)
        # A delay that is wrong by half a period fits the wrong sign well, but it misses the slope.
        missed = abs(line.delay_s) * np.average(omega[rows], weights=weights[rows]) - line.error
        is_stray = len(rows) == 1 < len(omega)
        if delay_s is None or is_stray or missed > FURTHEST or abs(agreement) < np.cos(FURTHEST):
            hint = f", and the sweep suggests {(given + line.delay_s) * 1e12:.0f} ps" * (len(rows) > 1)
            causes[rows] = f"S21 may have the wrong sign: {cause}{hint}"
    warning = "the readings cannot confirm the sign that --delay-ps gives S21, so it may be wrong throughout"
    return Signed(rest * delayed, causes.tolist(), [] if all(causes) else [warning])


def _breaks(omega: Reals, size: Reals, phase: Reals) -> Mask:
    """Marks each step of the sweep over which S21 could have changed its sign unseen."""
    steps, widths = np.diff(phase), np.diff(omega)
    if not steps.size:
        return np.zeros(0, dtype=bool)
    # Over a gap in the sweep, the usual slope tells more than the step does.
    breaks: Mask = np.maximum(np.abs(steps), abs(np.median(steps / widths)) * widths) > FURTHEST
    # In a notch S21 passes through 0, between its lowest point and the lower of that point's neighbours.
    peaks = np.minimum(np.maximum.accumulate(size), np.maximum.accumulate(size[::-1])[::-1])
    before, after = size[:-2], size[2:]
    dips = np.flatnonzero(size[1:-1] < np.minimum.reduce([before, after, _DIP * peaks[1:-1]]))
    breaks[dips + (after[dips] < before[dips])] = True
    return breaks


def _fit_line(omega: Reals, phase: Reals, weights: Reals) -> _Line:
    """Fits a straight line to the phase against ω, by least squares. The weights are 1/u95² of the phase."""
    if len(omega) < 2:
        return _Line(0.0, phase[0], np.inf)
    shares = weights / weights.sum()
    middle = shares @ omega
    spread = shares @ (omega - middle) ** 2
    delay_s = -shares @ ((omega - middle) * phase) / spread
    at_zero = shares @ phase + delay_s * middle
    # Noise averages out over the sweep. A misfit beyond the noise may as well be a tilt, and does not.
    beyond = max(0, shares @ ((phase + delay_s * omega - at_zero) ** 2 - 1 / weights))
    return _Line(delay_s, at_zero, np.sqrt((beyond + 1 / weights.sum()) * (1 + middle**2 / spread)))
