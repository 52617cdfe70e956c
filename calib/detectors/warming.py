"""The shapes in which a detector's curve bends as it warms: δ ln P = Σ aⱼ·ξʲ, for j from 0 to 3."""

import numpy as np

from calib.arrays import Reals

BENDS = 4


def bends(powers: Reals, typical: Reals) -> Reals:
    """ξʲ along a new axis, where ξ = (√P − √P₀) / (√P + √P₀) runs from −1 in the dark to 1."""
    root = np.sqrt(np.maximum(powers / typical, 0))
    return np.asarray(((root - 1) / (root + 1))[..., None] ** np.arange(BENDS))
