"""The error box w = (aΓ + b) / (cΓ + 1). doi:10.1109/19.799649, (8)."""

from typing import NamedTuple, Self

import numpy as np

from calib.arrays import Complexes


class ErrorBox(NamedTuple):
    """The bilinear map from Γ to the reduced reading w."""

    a: complex
    b: complex
    c: complex

    @classmethod
    def fit(cls, measured: Complexes, ideals: Complexes) -> Self:
        """Fits the box to known loads' w and Γ: exactly for three loads, and by least squares for more."""
        design = np.stack([ideals, np.ones_like(ideals), -ideals * measured], axis=-1)
        return cls(*np.linalg.lstsq(design, measured)[0].tolist())

    def gamma(self, measured: Complexes) -> Complexes:
        """Converts measured w to Γ, by inverting the box."""
        with np.errstate(all="ignore"):
            return np.asarray((measured - self.b) / (self.a - self.c * measured))
