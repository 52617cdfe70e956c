"""Work that takes a while and uses the board: recalibration and verification."""
