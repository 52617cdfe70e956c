"""From the wire to a reading."""
