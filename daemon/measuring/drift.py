"""Notices a calibration going stale, from the detectors' disagreement over time."""

from dataclasses import dataclass

# A cumulative-sum test on the residual, in standard deviations. A healthy board averages 0.8.
_ALLOWANCE = 2.5
_LARGEST_STEP = 3.5  # so that a few wild readings are not drift
_RAISE_AT = 25.0
_CEILING = 150.0  # about 90 healthy readings to clear


@dataclass
class _Evidence:
    """One cumulative sum. It is `drifting` from when it reaches `_RAISE_AT` until it is back at zero."""

    total: float = 0.0
    drifting: bool = False

    def add(self, residual: float) -> None:
        """Adds a residual to the cumulative sum. `drifting` is set at `_RAISE_AT`, and cleared at 0."""
        self.total = min(_CEILING, max(0.0, self.total + min(residual - _ALLOWANCE, _LARGEST_STEP)))
        self.drifting = self.total >= _RAISE_AT or (self.drifting and self.total > 0)


class DriftMonitor:
    """Tests the residuals for drift, over all frequencies together and at each by itself.

    The pooled test answers fast, and the others catch drift that shows at only a few frequencies.
    """

    def __init__(self, *, drifting: bool = False) -> None:
        self._overall = _Evidence(_CEILING if drifting else 0.0, drifting)
        self._by_frequency: dict[int, _Evidence] = {}
        self._drifting_frequencies: set[int] = set()

    @property
    def drifting(self) -> bool:
        return self._overall.drifting or bool(self._drifting_frequencies)

    def corrected(self) -> None:
        """Lowers the cumulative sums of the residuals, after a round has taken the drift out.

        A sum that shows drift is capped at `_RAISE_AT`, so that fewer healthy readings clear it. The other
        sums go to 0.
        """
        for evidence in (self._overall, *self._by_frequency.values()):
            evidence.total = min(evidence.total, _RAISE_AT) * evidence.drifting

    def add(self, freq_hz: int, residual: float) -> None:
        """Adds one reading's residual, in standard deviations, to the pooled sum and to its frequency's."""
        self._overall.add(residual)
        evidence = self._by_frequency.setdefault(freq_hz, _Evidence())
        evidence.add(residual)
        if evidence.drifting:
            self._drifting_frequencies.add(freq_hz)
        else:
            self._drifting_frequencies.discard(freq_hz)
