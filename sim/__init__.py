"""A simulated six-port board: its physics, and its end of the wire."""
