"""Six-port calibration and measurement, as pure functions on arrays."""
