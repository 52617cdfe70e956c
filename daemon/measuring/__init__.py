"""The way from the board's voltages to a numbered reading: polling, conversion, and the checks over time."""
