"""Quantiles in closed form, so that measuring needs no SciPy."""

import numpy as np
from numpy.typing import ArrayLike

from calib.arrays import Complexes, Reals

U95_PER_SIGMA = 2.4477  # of a circular normal error, with σ along each axis


def chi2_limit(dof: ArrayLike, sigmas: float = 3.7) -> Reals:
    """Returns the χ² that chance exceeds as rarely as a normal deviate exceeds `sigmas`.

    The approximation is Wilson and Hilferty's. The default of 3.7 is one in 10,000.
    """
    dof = np.maximum(dof, 1)
    return np.asarray(dof * (1 - 2 / (9 * dof) + sigmas * np.sqrt(2 / (9 * dof))) ** 3)


def radius95(variance: Reals, pseudo_variance: Complexes) -> Reals:
    """Returns the radius that holds 95 % of a complex normal error e, given the means of |e|² and e²."""
    major = (variance + np.abs(pseudo_variance)) / 2
    roundness = np.sqrt(np.maximum(variance / major - 1, 0))
    return np.asarray(np.sqrt(major) * (1.96 + roundness**2 * (0.1167 + 0.371 * roundness)))


def student95(dof: float) -> float:
    """Returns Student's coverage factor for 95 %, for a deviation that has `dof` degrees of freedom."""
    return 1.96 + 2.372 / dof + 2.822 / dof**2 + 2.556 / dof**3
