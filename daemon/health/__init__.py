"""What the daemon says of itself: its mode, its counters and its built-in alarms."""
