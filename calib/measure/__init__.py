"""A calibration in use: from detector values to Γ, its uncertainty and its quality."""
