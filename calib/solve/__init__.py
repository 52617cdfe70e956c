"""From a capture to a calibration."""
