"""The error box w = (aΓ + b) / (cΓ + 1). doi:10.1109/19.799649, (8)."""

from typing import NamedTuple, Self

import numpy as np

from calib.arrays import Complexes


class ErrorBox(NamedTuple):
    a: complex
    b: complex
    c: complex

    @classmethod
    def fit(cls, measured: Complexes, ideals: Complexes) -> Self:
        """Exact for three known loads, least squares for more."""
        design = np.stack([ideals, np.ones_like(ideals), -ideals * measured], axis=-1)
        return cls(*np.linalg.lstsq(design, measured)[0].tolist())

    def gamma(self, measured: Complexes) -> Complexes:
        with np.errstate(all="ignore"):
            return np.asarray((measured - self.b) / (self.a - self.c * measured))
