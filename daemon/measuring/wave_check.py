"""Lets rounds stand in for the check that taking a wave out gives up: what passes for one may be a fault."""

import numpy as np

from calib import Measurement

_STRONGER = 1.5  # times the power that a round has vouched for
_REMEMBERED_S = 300.0  # or each burst of a neighbour would be a new wave
_WINDOW, _OFTEN = 20, 0.15  # readings; and the share of them, where chance takes a wave out of 1 in 160


class WaveCheck:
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
        return self._strongest > 0 or self._share > _OFTEN

    def add(self, result: Measurement) -> None:
        """Readings from four detectors."""
        assert result.foreign is not None
        self._strongest = max(self._strongest, float(result.foreign.max()))
        for taken_out in (np.isnan(result.residual) & np.isfinite(result.gamma)).tolist():
            self._share += (taken_out - self._share) / _WINDOW

    def round_accepted(self, now: float, *, sound: bool) -> None:
        """A board that had moved may be all that showed, so only the next round vouches for what is left."""
        if now - self._vouched_s > _REMEMBERED_S:
            self._vouched = 0.0
        if (sound or self._had_moved) and _STRONGER * self._strongest > self._vouched:
            self._vouched, self._vouched_s = max(self._vouched, self._strongest), now
        self._strongest, self._had_moved = 0.0, not sound
