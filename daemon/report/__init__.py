"""One self-contained page on whether to trust a calibration."""
