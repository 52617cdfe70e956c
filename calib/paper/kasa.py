"""The error box from two sliding terminations and one known load.

The paper, doi:10.1109/19.799649, names this way as its reference [11], by I. Kása. The terminations trace
two circles about Γ = 0, which the box maps to two circles in w. Only Γ = 0 and ∞ are each other's mirror
image in both circles, and a bilinear map keeps mirror images. That gives w at 0 and ∞. The known load is the
third point that the box needs.
"""

import numpy as np

from calib.arrays import Complexes
from calib.paper.errorbox import ErrorBox


def fit_circle(points: Complexes) -> tuple[complex, float]:
    """Returns the centre c and radius r of a circle, by least squares on |z|² = 2·Re(c*·z) + r² − |c|²."""
    design = np.stack([2 * points.real, 2 * points.imag, np.ones(len(points))], axis=1)
    x, y, rest = np.linalg.lstsq(design, np.abs(points) ** 2)[0]
    return complex(x, y), float(np.sqrt(max(rest + x * x + y * y, 0)))


def _form(points: Complexes) -> Complexes:
    """Returns the Hermitian matrix H for which (w, 1)*·H·(w, 1) = 0 on the circle through the points."""
    centre, radius = fit_circle(points)
    return np.array([[1, -centre], [-centre.conjugate(), abs(centre) ** 2 - radius**2]])


def error_boxes(first: Complexes, second: Complexes, measured: complex, ideal: complex) -> list[ErrorBox]:
    """Returns the two error boxes that fit w round two sliding terminations, and w and Γ of a known load.

    In Γ both circles' forms are diagonal, so the eigenvectors of H₁⁻¹·H₂ are the two mirror points, as
    multiples of (w, 1). Either point may be Γ = 0, which is why there are two boxes.
    """
    points = np.linalg.eig(np.linalg.solve(_form(first), _form(second)))[1]
    boxes = []
    for infinity, zero in (points.T, points.T[::-1]):
        # (w, 1) is a multiple of scale·Γ·infinity + zero.
        far, near = np.linalg.solve(np.stack([infinity, zero], axis=1), [measured, 1])
        scale = far / near / ideal
        boxes.append(ErrorBox(*(np.array([scale * infinity[0], zero[0], scale * infinity[1]]) / zero[1])))
    return boxes
