"""Refuses a kit of sliding terminations where a second junction fits the loads as well as the first."""

from contextlib import suppress

import numpy as np

from calib.arrays import Complexes
from calib.errors import CalibrationError
from calib.kit.sliding import anchor_of
from calib.measure.geometry import ambiguous_share, is_degenerate
from calib.measure.junction import Junction
from calib.solve.joint import Fit, fit

_RIVAL_WITHIN = 16.0  # of χ²: four standard deviations
_DISTINCT = 0.01  # of some load's Γ. A fit that has come back to the first is far closer
_UNWORKABLE = 0.2  # of the chart being ambiguous: twice what is refused, so nobody's board is that rival


def _rivals(result: Fit, start: Junction, gamma: Complexes) -> bool:
    """Says whether this start is a board that could work, and leads to other Γ that fit as well."""
    loads = result.loads
    if loads.could_be(gamma) and ambiguous_share(start.matrix()) < _UNWORKABLE:
        with suppress(CalibrationError, np.linalg.LinAlgError):
            rival = fit(result.problem, start, np.where(loads.known, loads.ideals, gamma))
            differs = np.abs(rival.gamma - result.gamma).max() > _DISTINCT
            return bool(differs and loads.could_be(rival.gamma) and rival.chi2 < result.chi2 + _RIVAL_WITHIN)
    return False


def _image(junction: Junction, gamma: complex) -> complex:
    """Returns the mirror image of Γ in the circle through the junction's q-points.

    That is c + R²/(Γ − c)*, where the matrix's null vector is (1, |c|² − R², c).
    """
    matrix = junction.matrix()
    one, power, x, y = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))[2][-1]
    return complex((complex(x, y) * gamma.conjugate() - power) / (one * gamma.conjugate() - complex(x, -y)))


def check_decided(result: Fit) -> None:
    """Raises CalibrationError if an inverted or rescaled junction fits the loads as well as this one."""
    loads, junction, anchor = result.loads, result.junction, anchor_of(result.loads.ideals)
    name, ideal = loads.names[anchor], complex(loads.ideals[anchor])
    # Γ → |ideal|²/Γ* keeps the standard, the circles and their senses. With a short, it makes them active.
    inverted = Junction(junction.beta.conj() / abs(ideal), junction.alpha.conj() * abs(ideal))
    if _rivals(result, inverted, abs(ideal) ** 2 / result.gamma.conj()):
        raise CalibrationError(
            f"two junctions fit these loads alike, since {name} reflects too little to tell which sliding "
            "termination is the larger: use a standard near the rim, such as a short"
        )
    # On a five-port or a correlator the standard reads like its image, which would give another scale.
    if is_degenerate(junction.matrix()):
        scale = ideal / _image(junction, ideal)
        if _rivals(result, Junction(junction.alpha / scale, junction.beta), scale * result.gamma):
            raise CalibrationError(
                f"two junctions fit these loads alike, since {name} lies near the circle through the "
                "q-points: add a standard on the other side of the chart"
            )
