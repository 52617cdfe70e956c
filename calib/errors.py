"""The two errors of this package: input that cannot be used, and data that cannot be calibrated."""


class InputError(ValueError):
    """A file or argument cannot be used. The message names the place and the cause."""


class CalibrationError(RuntimeError):
    """The data do not give a calibration that can be trusted. The message names the culprit."""
