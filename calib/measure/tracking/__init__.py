"""Following the board's drift between calibrations, and keeping u95 true meanwhile.

`model` says how a board can drift, `round` fits that to one round of the internal loads, `trend` joins the
rounds in a line, and `prediction` carries the line on to each reading. `pool` watches the readings' residuals
for drift that the rounds have missed, and `tracker` holds it all together.

A constant whose comment does not derive it is a choice, tried on simulated boards only (`bench.tracking`).
Its comment says what it trades off.
"""
