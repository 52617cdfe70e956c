"""Settles the detectors' law by the junction: swept diodes' for all frequencies, any other at each."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.arrays import Reals
from calib.capture import Capture
from calib.detectors.level_sweep import NOT_SQUARE_LAW
from calib.detectors.linearization import Linearization
from calib.detectors.powers import Detectors, Refinement
from calib.errors import CalibrationError
from calib.kit import Kit
from calib.measure.junction import Junction
from calib.solve.allowance import Allowance
from calib.solve.grouping import FrequencyData, GroupedCapture
from calib.solve.refinement import refine
from calib.solve.residuals import ResidualAnalysis
from calib.solve.search import quick_fit

UNFIT_SWEEP = (
    f"the loads do not fit the detectors' swept curves, most likely because {NOT_SQUARE_LAW}; "
    "or because the source has harmonics: add a low-pass filter"
)
UNSWEPT_RIPPLE = (
    "the detectors depart from their declared line, as logarithmic amplifiers do, so u95 is wider: "
    "measure their curves with a level sweep. Harmonics of the source and a leaky converter look the same, "
    "and u95 misses those"
)
BEYOND_RIPPLE = (
    "the detectors are further from their declared law than a usual ripple: measure their curves with a "
    "level sweep, check the declared slope, and filter the source's harmonics"
)
STALE_CURVES = "the detectors' curves were swept at another temperature, and no longer fit: sweep them again"
_MOST_FREQUENCIES = 12  # a sample of this many is enough for errors that all frequencies share
_MOST_ROWS = 500  # enough for a median
# The loads contradict the sweep if the common exponent is off by both of these. That refuses the whole
# capture, so it must be far beyond chance, and large enough to matter: 2 % bends a power by 0.2 dB in 10 dB.
_EXPONENT_SIGMAS, _LEAST_EXPONENT_ERROR = 6.0, 0.02
# Nepers RMS, of uncertainty over the loads' powers. A lower limit would refuse noisy boards that a wide u95
# still describes.
_WORST_BEND = 0.03
_WILDEST_GAIN = 20.0  # nepers between a typical power and the volts: only a runaway fit has so many


def pinned(
    capture: Capture, kit: Kit, law: Linearization, quantization: Reals
) -> tuple[Linearization, dict[int, Junction]]:
    """Refines freshly swept diodes' curves by the junction's constraint at a few frequencies.

    Returns the refined law, and the junctions that were found on the way, by frequency. Raises
    CalibrationError if the loads contradict the curves, or leave them too uncertain.
    """
    frequencies = np.unique(capture.freq_hz[capture.sound()])
    some = frequencies[:: len(frequencies) // (_MOST_FREQUENCIES + 1) + 1]
    grouped, data = GroupedCapture(capture.only(np.isin(capture.freq_hz, some)), kit, law, quantization), {}
    for freq_hz in grouped.frequencies:
        with suppress(CalibrationError):
            data[freq_hz] = grouped.at(freq_hz).loads
    if not data:
        return law, {}
    try:
        refined = refine(data)
    except np.linalg.LinAlgError:  # the sweep has left the curves next to free
        raise CalibrationError(UNFIT_SWEEP) from None
    if abs(refined.exponent_error) > max(_EXPONENT_SIGMAS * refined.exponent_sigma, _LEAST_EXPONENT_ERROR):
        raise CalibrationError(UNFIT_SWEEP)
    law = refined.law(law)
    _check_determined(law, capture)
    return law, refined.junctions


def _check_determined(law: Linearization, capture: Capture) -> None:
    """Raises CalibrationError if the refined curves have run away, or their shape is still too uncertain.

    A detector's mean error is only its gain, and the mean over the detectors is the level: neither counts.
    """
    values = capture.values[capture.at_usual_level()]
    powers = Detectors(law).powers(values[:: len(values) // _MOST_ROWS + 1])
    if np.abs(np.log(np.median(np.abs(powers.value), axis=0) / law.highest)).max() > _WILDEST_GAIN:
        raise CalibrationError(UNFIT_SWEEP)
    bends = np.nan_to_num(powers.errors / powers.value[..., None])  # δ ln P, (rows, detectors, errors)
    bends = bends - np.median(bends, axis=0)  # less each gain
    bends = bends - bends.mean(axis=1, keepdims=True)  # less each level
    variances = (bends**2).sum(axis=2)
    bend = np.sqrt(np.median(variances, axis=0)).max()  # at a typical row, of the worst detector
    if bend > _WORST_BEND:
        raise CalibrationError(
            f"the level sweep leaves the detectors' curves uncertain by {bend:.0%}: "
            "average more, amplify the signals, or sweep more levels"
        )


def with_allowance(
    data: Mapping[int, FrequencyData], law: Linearization, allowance: Allowance, swept_hz: int | None
) -> tuple[dict[int, FrequencyData], bool]:
    """Gives the law the uncertainty that the loads show, and corrects errors that all frequencies share.

    Returns the data so changed, and whether a declared law is further off than any allowance describes.
    `swept_hz` is where this same capture measured the curves.
    """
    some = [f for f in data if f != swept_hz][:: len(data) // (_MOST_FREQUENCIES + 1) + 1]
    fits = filter(None, (quick_fit(data[freq_hz].loads) for freq_hz in some))
    parts = [ResidualAnalysis(fit).project(fit.problem.rows_for(fit.loads.errors)) for fit in fits]
    root = allowance.root(parts)
    refinement = Refinement(np.zeros(len(root)), root)
    if allowance.shared and some:
        loads = {freq_hz: data[freq_hz].loads.refined(refinement) for freq_hz in some}
        refinement = refinement.then(refine(loads).refinement)
    shown = allowance.evidence(parts) if law.declared else None
    notes = [UNSWEPT_RIPPLE] if shown and shown.needed else []
    allowed = {f: replace(_refined(one, refinement), notes=one.notes + notes) for f, one in data.items()}
    if swept_hz is not None and swept_hz in data:
        allowed[swept_hz] = _refined(
            data[swept_hz], Refinement(np.zeros(len(root)), allowance.root_at_sweep())
        )
    return allowed, bool(shown and shown.needed and not shown.explains)


def with_own_law(data: FrequencyData) -> tuple[FrequencyData, Junction | None]:
    """Refines the law by this frequency alone. Returns the new data, and the junction if one was found."""
    refined = refine({0: data.loads})  # the key only labels the frequency
    return _refined(data, refined.refinement), refined.junctions.get(0)


def _refined(data: FrequencyData, refinement: Refinement) -> FrequencyData:
    """Returns one frequency's data with a further refinement of the law applied to its loads and noise."""
    whole = data.law.then(refinement) if data.law else refinement
    loads = data.loads.refined(refinement)
    gains = np.abs(loads.powers).sum(axis=0) / np.abs(data.loads.powers).sum(axis=0)
    noise = replace(data.noise, balance=data.noise.balance * np.nan_to_num(gains / gains[-1], nan=1))
    return replace(data, loads=loads, noise=noise, law=whole)
