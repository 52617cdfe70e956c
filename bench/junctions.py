"""Random junctions, and readings computed from them without any of calib's mathematics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calib import Capture
from calib.arrays import Complexes, Reals

STANDARDS = {"open": 1 + 0j, "short": -1 + 0j, "match": 0j}


@dataclass(frozen=True)
class Kind:
    flat: bool = False  # P1 against P2 is nearly a line
    inside: bool = False  # one q-point lies inside the ring
    noise: float = 0.001
    unevenness: float = 0.0
    ring_size: int = 8


KINDS = {
    "good": Kind(),
    "flat": Kind(flat=True),
    "inside": Kind(inside=True),
    "noisy": Kind(flat=True, noise=0.01),
    "uneven": Kind(flat=True, unevenness=0.05),
    "five": Kind(flat=True, ring_size=5),
}


@dataclass(frozen=True)
class Bench:
    """A junction and its calibration loads. The reference's q-point is far outside the chart."""

    q_points: Complexes
    gains: Reals
    loads: Mapping[str, complex]
    noise: float

    def exact(self, gamma: Complexes) -> Reals:
        return np.asarray(self.gains * np.abs(gamma[:, None] - self.q_points) ** 2)

    def read(self, gamma: Complexes, rng: np.random.Generator) -> Reals:
        level = rng.uniform(0.9, 1.1, (len(gamma), 1))
        return self.exact(gamma) * level * (1 + self.noise * rng.normal(size=(len(gamma), 4)))

    def best_gamma(self, powers: Reals, truth: Complexes) -> Complexes:
        """The noise floor: what the true junction makes of these readings, to first order."""
        slope = 2 / (truth[:, None] - self.q_points)
        design = np.stack([slope.real, -slope.imag, np.ones(slope.shape)], axis=2)
        shift = (np.linalg.pinv(design) @ np.log(powers / self.exact(truth))[..., None])[..., 0]
        return np.asarray(truth + shift[:, 0] + 1j * shift[:, 1])


def random_bench(kind: Kind, rng: np.random.Generator) -> Bench:
    degrees = np.array([0, 120, 240]) + rng.uniform(-25, 25, 3)
    if kind.flat:
        degrees = np.array([0, 180 + rng.uniform(-2, 2), 90 + rng.uniform(-25, 25)])
    radii = rng.uniform(1.3, 2.2, 3)
    if kind.inside:
        radii[rng.integers(3)] = rng.uniform(0.15, 0.35)
    angles = np.append(np.radians(degrees), rng.uniform(0, 2 * np.pi)) + rng.uniform(0, 2 * np.pi)
    q_points = np.append(radii, rng.uniform(10, 40)) * np.exp(1j * angles)
    size = kind.ring_size
    turns = (np.arange(size) + rng.uniform(-0.15, 0.15, size)) / size + rng.uniform()
    ring = 0.5 * (1 + kind.unevenness * rng.normal(size=size)) * np.exp(-2j * np.pi * turns)
    loads = {**STANDARDS, **{f"ring{number}": complex(gamma) for number, gamma in enumerate(ring, 1)}}
    return Bench(q_points, rng.uniform(0.5, 2, 4) / (1 + np.abs(q_points) ** 2), loads, kind.noise)


def capture_of(benches: Sequence[Bench], rng: np.random.Generator, repeats: int = 2) -> Capture:
    """The benches stand for the frequencies 1 Hz, 2 Hz and so on."""
    names = [np.repeat(list(bench.loads), repeats) for bench in benches]
    values = [bench.read(np.repeat(list(bench.loads.values()), repeats), rng) for bench in benches]
    freq_hz = np.repeat(np.arange(len(benches)) + 1, [len(rows) for rows in names])
    return Capture(freq_hz, np.concatenate(names), np.concatenate(values), linear=True)


def random_loads(count: int, rng: np.random.Generator) -> Complexes:
    """Spread evenly over the Smith chart."""
    return np.asarray(np.sqrt(rng.uniform(size=count)) * np.exp(2j * np.pi * rng.uniform(size=count)))
