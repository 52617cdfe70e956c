"""Six-port calibration and measurement, as pure functions on arrays."""

from calib.capture import Capture
from calib.errors import CalibrationError, InputError
from calib.kit import IDEAL_KIT, Constant, Kit, Ring, Standard
from calib.measurement import Measurement, Quality

__all__ = [
    "IDEAL_KIT",
    "CalibrationError",
    "Capture",
    "Constant",
    "InputError",
    "Kit",
    "Measurement",
    "Quality",
    "Ring",
    "Standard",
]
