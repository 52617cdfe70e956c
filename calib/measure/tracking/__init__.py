"""Following the board's drift between calibrations, and keeping u95 true meanwhile."""
