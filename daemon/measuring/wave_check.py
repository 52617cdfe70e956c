"""Has rounds confirm that what is taken out of the readings as a foreign wave really is one.

Taking a wave out uses up the fourth detector, and with it the residual. A fault of the board could then pass
for a wave, but it would also show on the internal loads.
"""

import numpy as np

from calib import Measurement

_STRONGER = 1.5  # times the power that a round has vouched for
_REMEMBERED_S = 300.0  # or each burst of a neighbour would be a new wave
_WINDOW, _OFTEN = 20, 0.15  # readings; and the share of them, where chance takes a wave out of 1 in 160


class WaveCheck:
    """Compares the strongest wave since the last round with the strongest that a round has confirmed."""

    def __init__(self) -> None:
        self._vouched = 0.0  # the strongest that a round has shown to be a wave
        self._vouched_s = 0.0
        self._had_moved = False
        self._strongest = 0.0  # since the last accepted round
        self._share = 0.0  # of the recent readings from which one was taken out, however faint

    @property
    def unvouched(self) -> bool:
        """Whether a wave has appeared or grown since the last round, as a step in a detector's gain would."""
        return self._strongest > _STRONGER * self._vouched

    @property
    def calls_for_round(self) -> bool:
        """Whether a wave has shown since the last round, or faint ones are too frequent for chance."""
        return self._strongest > 0 or self._share > _OFTEN

    def add(self, result: Measurement) -> None:
        """Notes the strongest wave in a batch from four detectors, and how often a wave was taken out."""
        assert result.foreign is not None
        self._strongest = max(self._strongest, float(result.foreign.max()))
        for taken_out in (np.isnan(result.residual) & np.isfinite(result.gamma)).tolist():
            self._share += (taken_out - self._share) / _WINDOW

    def round_accepted(self, now: float, *, sound: bool) -> None:
        """Confirms the wave seen since the last round, if this round found the board `sound`.

        If the board had moved, that may be all that showed as a wave, so only the next round confirms what is
        left.
        """
        if now - self._vouched_s > _REMEMBERED_S:
            self._vouched = 0.0
        if (sound or self._had_moved) and _STRONGER * self._strongest > self._vouched:
            self._vouched, self._vouched_s = max(self._vouched, self._strongest), now
        self._strongest, self._had_moved = 0.0, not sound
