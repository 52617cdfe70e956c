"""Checks of an unfamiliar board, for `sixport probe`."""
