"""Extrema of a quantity round the ring, from ellipse fits. doi:10.1109/19.799649, (12) and (13).

A trio is three quantities at the ring's n loads, (..., 3, n). Each is fitted against the other two.
"""

import numpy as np

from calib.arrays import Reals

COMBINATIONS = 8
_ANGLES = np.pi * np.arange(COMBINATIONS)[:, None] / COMBINATIONS
_RIDGE = 1e-13 * np.eye(5)  # keeps an exactly flat ellipse solvable


def _standardized(values: Reals) -> Reals:
    """Shifts and scales the values to a mean of 0 and a standard deviation of 1 along the last axis."""
    centred = values - values.mean(axis=-1, keepdims=True)
    spread = centred.std(axis=-1, keepdims=True)
    return np.asarray(centred / np.where(spread > 0, spread, 1))


def extrema_estimates(trio: Reals) -> Reals:
    """Estimates each quantity's minimum and maximum round the ring from eight ellipses, as (..., 3, 8, 2).

    Each ellipse is fitted against a linear combination of the other two quantities, and the first combination
    is one of them alone. A fit that is not an ellipse gives NaN.
    """
    # Centred, because the "+ 1" of (12) cannot describe an ellipse through the origin.
    x = _standardized(trio)[..., None, :]
    y = _standardized(np.cos(_ANGLES) * x[..., [1, 0, 0], :, :] + np.sin(_ANGLES) * x[..., [2, 2, 1], :, :])
    design = np.stack(np.broadcast_arrays(x * x, 2 * x * y, y * y, 2 * x, 2 * y), axis=-2)
    normal = design @ design.swapaxes(-1, -2) + _RIDGE
    x1, x2, x3, x4, x5 = np.moveaxis(
        np.linalg.solve(normal, -design.sum(axis=-1, keepdims=True))[..., 0], -1, 0
    )
    determinant, middle = x1 * x3 - x2**2, x2 * x5 - x3 * x4
    discriminant = middle**2 - determinant * (x3 - x5**2)
    is_ellipse = (determinant > 0) & (discriminant > 0)
    half_width = np.sqrt(np.where(is_ellipse, discriminant, np.nan))
    bounds = np.stack([middle - half_width, middle + half_width], axis=-1) / determinant[..., None]
    return np.asarray(trio.mean(axis=-1)[..., None, None] + trio.std(axis=-1)[..., None, None] * bounds)


def extrema(trio: Reals, *, single_ellipse: bool = False) -> Reals:
    """Returns each quantity's minimum and maximum round the ring, (..., 3, 2), or NaN if no ellipse fits.

    Each is the median of the estimates, which outvotes flat ellipses. `single_ellipse` takes the first alone.
    """
    estimates = np.sort(extrema_estimates(trio)[..., : 1 if single_ellipse else None, :], axis=-2)  # NaN last
    count = np.isfinite(estimates).sum(axis=-2, keepdims=True)
    middle_two = np.concatenate([(count - 1) // 2, count // 2], axis=-2)
    return np.asarray(np.take_along_axis(estimates, middle_two, axis=-2).mean(axis=-2))
