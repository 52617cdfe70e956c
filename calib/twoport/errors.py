"""Carries errors through the calculation, so that those which readings share do not average out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Complexes, Reals
from calib.statistics import chi2_limit, radius95

_STEP = 1e-7  # of a numerical derivative, for values of about 1
_NOISIER = 2.0  # the noise's variance is an estimate from the calibration, and may be this much too low


@dataclass(frozen=True, eq=False)
class Estimate:
    """Complex values, with their change for each independent real error of 1σ."""

    value: Complexes  # (k,)
    shared: Complexes  # (k, M): by the two calibrations' errors, which all files have in common
    own: Complexes  # (k, any): by the noise of this estimate's own readings

    def u95(self) -> Reals:
        """Returns the radius that holds 95 % of each value's error, shared and own together."""
        errors = np.hstack([self.shared, self.own])
        return np.nan_to_num(radius95((np.abs(errors) ** 2).sum(axis=1), (errors**2).sum(axis=1)))


def propagated(function: Callable[[Complexes], Complexes], inputs: Sequence[Estimate]) -> Estimate:
    """Applies a holomorphic function to the joined values of the inputs, and to their errors."""
    joined = np.concatenate([one.value for one in inputs])
    value = function(joined)
    slopes = np.array([function(joined + step) - value for step in _STEP * np.eye(len(joined))]).T / _STEP
    each = np.split(slopes, np.cumsum([len(one.value) for one in inputs])[:-1], axis=1)
    own = np.hstack([slope @ one.own for slope, one in zip(each, inputs, strict=True)])
    return Estimate(value, slopes @ np.vstack([one.shared for one in inputs]), own)


def beyond_noise(chi2: float, dof: int) -> bool:
    """Says whether this χ² is more than noise can explain."""
    return bool(chi2 > _NOISIER * chi2_limit(dof))
