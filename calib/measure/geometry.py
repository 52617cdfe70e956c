"""What a junction's q-points say of it: its kind, and whether a load and its mirror image read alike.

A load reads like its mirror image in any circle that passes through all the q-points. Three always lie on
one, and so do the four of a correlator. That is no ambiguity as long as the image is not passive.
"""

import numpy as np

from calib.arrays import Complexes, Reals

# Two chosen limits of `triangle_height`, which is 0.87 at best.
_FLAT = 0.03  # up to here, a load and its mirror image are taken to read alike
_NEARLY_FLAT = 0.15  # under this, the linear solution is taken to magnify noise too much
_REFERENCE_BEYOND = 4.0  # |q|, for a detector that sees little of Γ
_GOLDEN_ANGLE = 2.39996


def even_chart(count: int) -> Complexes:
    """Spreads points evenly over the chart: equal areas apart, each a golden angle round from the last."""
    return np.asarray(np.sqrt(np.arange(0.5, count) / count) * np.exp(1j * _GOLDEN_ANGLE * np.arange(count)))


_DISC = even_chart(100)


def q_points(matrices: Reals) -> Complexes:
    """Returns the Γ at which each detector reads nothing, from its row of the junction's matrix.

    A row m is |α·Γ + β|², so m₁ = |α|², m₂ + j·m₃ = 2·α*·β, and q = −β/α = −(m₂ + j·m₃) / (2·m₁).
    """
    with np.errstate(all="ignore"):
        return np.asarray(-(matrices[..., 2] + 1j * matrices[..., 3]) / (2 * matrices[..., 1]))


def triangle_height(matrix: Reals) -> float:
    """Returns how far the q-points are from sharing a circle: 0 if they do, and 0.87 at best.

    It is the height of the paper's triangle 0, w1, w2, over its longest side. The triangle's squared sides
    are the products |qᵢ − qⱼ|²·|qₖ − qₗ|², over the three ways to pair four q-points.
    """
    if len(matrix) < 4:
        return 0.0
    b2, a2, x, y = (matrix / (matrix[:, :1] + matrix[:, 1:2])).T
    apart = np.outer(a2, b2) + np.outer(b2, a2) - (np.outer(x, x) + np.outer(y, y)) / 2
    squares = apart[0, 1:] * apart[[2, 1, 1], [3, 3, 2]]
    area16 = squares.sum() ** 2 - 2 * squares @ squares  # Heron's formula
    return float(np.sqrt(max(area16, 0)) / 2 / squares.max()) if squares.max() > 0 else 0.0


def is_degenerate(matrix: Reals) -> bool:
    """Returns whether the q-points so nearly share a circle that the linear solution for Γ is of no use."""
    return triangle_height(matrix) < _NEARLY_FLAT


def ambiguous_share(matrix: Reals) -> float:
    """Returns the share of the Smith chart whose mirror image is passive too, and reads the same."""
    return 0.0 if triangle_height(matrix) > _FLAT else mirrored_share(matrix)


def mirrored_share(matrix: Reals) -> float:
    """Returns the share of the Smith chart that has a passive image in the circle nearest the q-points."""
    # M·v = 0, so u + t·v reads as u does, and it meets the cone again at t = −2·uᵀ·K·v / vᵀ·K·v.
    v0, v1, v2, v3 = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))[2][-1]
    square = np.abs(_DISC) ** 2
    t = (v1 + square * v0 - 2 * (_DISC.real * v2 + _DISC.imag * v3)) / (v2**2 + v3**2 - v0 * v1)
    return float(np.mean(np.abs(square + t * v1) < np.abs(1 + t * v0)))


def kind_of(matrix: Reals) -> str:
    """Describes the kind of junction in words, such as "five-port" or "six-port with no reference"."""
    if len(matrix) < 4:
        return "five-port"
    far = np.flatnonzero(matrix[:, 0] > _REFERENCE_BEYOND**2 * matrix[:, 1])  # |q|² = m₀ / m₁
    if len(far) == 1:
        return f"six-port with detector {far[0] + 1} as its reference"
    if is_degenerate(matrix):
        return "correlator: four q-points on one circle"
    return "six-port with no reference"
