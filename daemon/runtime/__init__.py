"""The process and its time: the clock, pacing, memory, and what it tells systemd."""
