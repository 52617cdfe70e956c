"""The names in the state folder that both the daemon and a backup rely on."""

STATE_FILE, PROBE, AWAY, CALIBRATIONS = "state.json", "probe.json", "device-away", "calibrations"
