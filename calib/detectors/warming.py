"""The shapes in which a detector's curve bends as it warms: δ ln P = Σ aⱼ·ξʲ, for j from 0 to 3."""

import numpy as np

from calib.arrays import Reals
from calib.detectors.linearization import Linearization, basis_of, by_detector

BENDS = 4
# What a nominal degree does: that is a degree Celsius on an ordinary board.
_OWN_BENDS = np.array([6e-4, 1.2e-3, 8e-4, 6e-4])  # nepers, of one detector, for ξ⁰ to ξ³
_COMMON_BENDS = np.array([0, 4e-3, 2e-3, 1e-3])  # of all alike; a gain that all share is only the level
_SIGNALS = np.geomspace(0.01, 1, 40)  # of the highest swept voltage: where the bends are matched


def bends(powers: Reals, typical: Reals) -> Reals:
    """Returns the shapes ξʲ in which a warming detector's curve bends, along a new last axis.

    ξ = (√P − √P₀) / (√P + √P₀) runs from −1 in the dark to 1. P₀ is the `typical` power.
    """
    root = np.sqrt(np.maximum(powers / typical, 0))
    return np.asarray(((root - 1) / (root + 1))[..., None] ** np.arange(BENDS))


def bend_sizes(detectors: int, unequal: float = 1) -> Reals:
    """Returns the matrix from a thermal state x, in nominal degrees, to each detector's bends aⱼ.

    a_kj = own_j·x_kj + common_j·Σᵢ x_ij / √d. `unequal` scales each detector's own part.
    """
    common = np.kron(np.full((detectors, detectors), detectors**-0.5), np.diag(_COMMON_BENDS))
    return np.kron(np.eye(detectors), np.diag(unequal * _OWN_BENDS)) + common


def warming_errors(law: Linearization, usual: Reals) -> Reals:
    """Returns the derivatives of swept diodes' flattened coefficients by each detector's bends aⱼ.

    P₀ is the typical power at the `usual` volts. Each bend is matched by least squares, apart from a gain.
    """
    signal = _SIGNALS[:, None] * law.highest
    powers = law.through_curves(law.offsets + law.polarity * signal).powers
    typical = np.maximum(np.median(law.apply(usual).powers, axis=0), powers[0])
    basis, shapes = (
        np.concatenate(by_detector(part - part.mean(axis=0)))
        for part in (basis_of(signal, law.knee), bends(powers, typical))
    )
    return np.asarray(np.linalg.lstsq(basis, shapes)[0])
