"""From detector volts to powers, and their noise."""
