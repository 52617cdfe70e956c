"""Names the parts that a calibration has had to allow for, and says what to do about each."""

from collections.abc import Iterator, Sequence

import numpy as np

from calib.detectors.adc import AdcErrors
from calib.solve.screen import Screened
from calib.statistics import chi2_limit

OF_MISFIT = (
    "harmonics of the source (add a low-pass filter); a board that has not settled, a leaking multiplexer "
    "or a non-linear converter (run `sixport probe`); a wrong detector law; a foreign signal; "
    "warming during the capture"
)
_HARMLESS = 3e-4  # of a power: the detectors' curves are no better on a sound board
_ANY_MISFIT = 0.1  # a model error so wide that only the ring's unevenness is left in χ²
_FAR = 3.0  # χ² for each degree of freedom, or 1.7 times the noise: less is not worth a search for the cause
_SURE_SIGMAS = 4.0  # a chance of one in 30,000
_MOST_FREQUENCIES = 16  # a sample of this many is enough to show a misfit
_NONE = 1e-6  # refining one fault leaves rounding errors in the sizes of the other
_NAMED_LEAK = 0.5  # of the largest: each leak of the chain is about that, and the stray ones far less


def misfit_warnings(screened: Sequence[Screened]) -> Iterator[str]:
    """Yields a warning if the fits over the band miss the powers by far more than their noise.

    It goes by χ², since scant evidence makes `model_error` large on a sound board too.
    """
    chi2, dof = 0.0, 0
    for one in screened[:: len(screened) // _MOST_FREQUENCIES + 1]:
        if one.fit.loads.noise_known:
            chi2 += one.evidence.chi2(_HARMLESS) - one.evidence.chi2(_ANY_MISFIT)
            dof += max(0, one.fit.dof - max(0, len(one.fit.radii) - 1))
    if dof and chi2 > max(_FAR * dof, float(chi2_limit(dof, _SURE_SIGMAS))):
        yield (
            f"the misfit is {(chi2 / dof) ** 0.5:.1f} times the noise, which costs accuracy. "
            f"The likely causes: {OF_MISFIT}"
        )


def adc_warnings(adc: AdcErrors) -> Iterator[str]:
    """Yields a warning with its remedy if the converter leaks, and another if it bends."""
    if adc.leaks.max() > _NONE:
        named = adc.leaks >= _NAMED_LEAK * adc.leaks.max()
        paths = ", ".join(f"v{source + 1} into v{into + 1}" for source, into in np.argwhere(named.T))
        yield (
            f"the multiplexer leaks about {adc.leaks[named].mean():.1%} between channels, most likely "
            f"{paths}: discard the first conversion on each channel, or buffer the detectors"
        )
    if np.abs(adc.bends).max() > _NONE:
        yield f"the converter or its amplifier is non-linear towards {adc.top:.3g} V: lower the gain"
