"""The shapes in which a detector's curve bends as it warms: δ ln P = Σ aⱼ·ξʲ, for j from 0 to 3."""

import numpy as np

from calib.arrays import Reals

BENDS = 4


def bends(powers: Reals, typical: Reals) -> Reals:
    """(n, 4, 4): ξʲ, where ξ = (√P − √P₀) / (√P + √P₀) runs from −1 in the dark, through 0 at P₀, to 1."""
    root = np.sqrt(np.maximum(powers / typical, 0))
    return np.asarray(((root - 1) / (root + 1))[..., None] ** np.arange(BENDS))
