"""Six-port calibration and measurement, as pure functions on arrays."""

from calib.calibration import Calibration
from calib.capture import Capture
from calib.errors import CalibrationError, InputError
from calib.kit import IDEAL_KIT, Constant, Kit, Ring, Standard
from calib.linearization import Linearization
from calib.measurement import Measurement, Quality
from calib.solver import calibrate
from calib.verification import Check, verify

__all__ = [
    "IDEAL_KIT",
    "Calibration",
    "CalibrationError",
    "Capture",
    "Check",
    "Constant",
    "InputError",
    "Kit",
    "Linearization",
    "Measurement",
    "Quality",
    "Ring",
    "Standard",
    "calibrate",
    "verify",
]
