"""A junction that is given by its S-parameters, with the source and the detectors matched.

With the source on port 1 and a load Γ on port 2, detector k receives the wave

    S_k1 + S_k2·S_21·Γ / (1 − S_22·Γ) = (α_k·Γ + β_k) / (1 − S_22·Γ),

where β_k = S_k1 and α_k = S_k2·S_21 − S_k1·S_22. Its q-point is −β_k / α_k.
"""

import cmath
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from statistics import median
from typing import NamedTuple

FURTHEST_Q = 1e6  # stands for infinity, where a perfect reference detector has its q-point

Matrix = Sequence[Sequence[complex]]


class _Waves(NamedTuple):
    alpha: tuple[complex, ...]
    beta: tuple[complex, ...]
    s21: complex
    s22: complex


def _between(start: complex, end: complex, share: float) -> complex:
    """Interpolates magnitude and phase, since a straight line would cut across a turning wave."""
    if not (start and end):
        return start + share * (end - start)
    size = abs(start) + share * (abs(end) - abs(start))
    return cmath.rect(size, cmath.phase(start) + share * cmath.phase(end / start))


class ScatteringJunction:
    """A junction that is interpolated from S-matrices at rising frequencies.

    `matrices[i][k][j]` is the wave out of port k for one into port j, at the i-th frequency. The ports are
    the source, the device, and three or four detectors. Beyond the ends, where only a harmonic or an unlocked
    source lies, the junction is as at the nearer end.
    """

    def __init__(self, frequencies_hz: Sequence[int], matrices: Sequence[Matrix]) -> None:
        """Takes an S-matrix for each frequency. Raises ValueError if no power reaches any detector."""
        self.frequencies_hz = tuple(frequencies_hz)
        self.band_hz = (self.frequencies_hz[0], self.frequencies_hz[-1])
        self.detectors = len(matrices[0]) - 2
        self._columns = [[row[:2] for row in matrix[1:]] for matrix in matrices]
        self._waves = lru_cache(maxsize=4096)(self._waves_at)
        # The power at a detector over the source's. Over the chart, |α·Γ + β|² has the mean |α|²/2 + |β|².
        gains = [
            sum(abs(alpha) ** 2 / 2 + abs(beta) ** 2 for alpha, beta in zip(*waves[:2], strict=True))
            for waves in map(self._waves_at, self.frequencies_hz)
        ]
        if not any(gains):
            raise ValueError("no power gets from the source to any detector: are the ports in that order?")
        self.usual_gain = median(filter(None, gains)) / self.detectors

    def _waves_at(self, freq_hz: float) -> _Waves:
        """Interpolates the S-parameters, and returns each detector's α and β, with S_21 and S_22."""
        grid = self.frequencies_hz
        above = min(bisect_left(grid, freq_hz), len(grid) - 1)
        rows = self._columns[above]
        if above and freq_hz < grid[above]:
            share = (freq_hz - grid[above - 1]) / (grid[above] - grid[above - 1])
            rows = [
                [_between(start, end, share) for start, end in zip(*pair, strict=True)]
                for pair in zip(self._columns[above - 1], rows, strict=True)
            ]
        (s21, s22), *detectors = rows
        alpha = tuple(of_device * s21 - of_source * s22 for of_source, of_device in detectors)
        return _Waves(alpha, tuple(of_source for of_source, _ in detectors), s21, s22)

    def q_points(self, freq_hz: float) -> tuple[complex, ...]:
        """Returns, for each detector, the Γ at which it reads nothing."""
        waves = self._waves(freq_hz)
        return tuple(
            -beta / alpha if abs(beta) < FURTHEST_Q * abs(alpha) else complex(FURTHEST_Q)
            for alpha, beta in zip(waves.alpha, waves.beta, strict=True)
        )

    def powers(self, freq_hz: float, gamma: complex, turns: Sequence[complex] = (1, 1, 1, 1)) -> list[float]:
        """Returns the detectors' powers over the source's. `turns` multiply the q-points."""
        waves = self._waves(freq_hz)
        return [
            _power(alpha * gamma / turn + beta, 1 - waves.s22 * gamma)
            for alpha, beta, turn in zip(waves.alpha, waves.beta, turns, strict=False)
        ]

    def foreign_powers(self, freq_hz: float, gamma: complex) -> list[float]:
        """Returns the detectors' relative powers from a wave out of the device, as strong as that sent in."""
        waves = self._waves(freq_hz)
        return [
            _power(alpha + beta * waves.s22, 1 - waves.s22 * gamma)  # S_k2·S_21
            for alpha, beta in zip(waves.alpha, waves.beta, strict=True)
        ]


def _power(wave: complex, denominator: complex) -> float:
    """Returns |wave / denominator|², kept finite where a lossless port and load would divide by zero."""
    return abs(wave) ** 2 / max(abs(denominator) ** 2, 1e-12)
