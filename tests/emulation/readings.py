"""Checks that the run which a power cut ended was delivered whole: readings.py FILE CUT_AT."""

import json
import sys
from datetime import datetime
from pathlib import Path

# One interval, the half second before a reading is spooled, and slack for a slow emulator.
MAY_LOSE_S = 3

readings = [json.loads(line) for line in Path(sys.argv[1]).read_text().splitlines()]
cut_run = [reading for reading in readings if reading["run"] == readings[0]["run"]]
numbers = sorted({reading["seq"] for reading in cut_run})
lost_s = int(sys.argv[2]) - max(datetime.fromisoformat(reading["time"]).timestamp() for reading in cut_run)

if len(cut_run) == len(readings):
    sys.exit("no reading from after the cut")
if numbers != list(range(numbers[0], numbers[-1] + 1)):
    sys.exit(f"a gap in {numbers}")
if lost_s > MAY_LOSE_S:
    sys.exit(f"the last {lost_s:.1f} s before the cut are missing")
print(f"{len(numbers)} with no gap, the last within {MAY_LOSE_S} s of the cut")
