"""Random junctions, and readings computed from them without any of calib's mathematics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from calib import Capture, Constant, Kit, Ring
from calib.arrays import Complexes, Reals

STANDARDS = {"open": 1 + 0j, "short": -1 + 0j, "match": 0j}
ALL_KNOWN = {
    **STANDARDS,
    "short2": 0.97 * np.exp(1.2j),
    "short3": 0.95 * np.exp(-2j),
    "mismatch": -0.2 + 0.35j,
}
SLIDES = ("far", "near", "third")


@dataclass(frozen=True)
class Kind:
    flat: bool = False  # P1 against P2 is nearly a line
    inside: bool = False  # one q-point lies inside the ring
    noise: float = 0.001
    unevenness: float = 0.0
    ring_size: int = 8
    layout: Literal["reference", "correlator", "five_port"] = "reference"
    known: int = 3  # the first of ALL_KNOWN
    spiral: int = 0  # unknown loads of falling |Γ|
    ratios: bool = False
    slides: tuple[float, ...] = ()  # the |Γ| of each sliding termination
    positions: int = 8
    turn: float = 1.0  # the share of a whole turn that the positions are spread over
    slide_unevenness: float = 0.0  # of |Γ|, relative and at random
    slide_loss: float = 0.0  # the share of |Γ| that a whole turn costs

    def standards(self) -> dict[str, complex]:
        """Beside sliding terminations, the short comes first."""
        names = sorted(ALL_KNOWN, key=lambda name: bool(self.slides) and name != "short")
        return {name: ALL_KNOWN[name] for name in names[: self.known]}

    def sliding(self) -> dict[str, Ring]:
        names = SLIDES[: len(self.slides)]
        return {name: Ring(tuple(f"{name}{k + 1}" for k in range(self.positions))) for name in names}

    def kit(self) -> Kit:
        standards = {name: Constant(gamma) for name, gamma in self.standards().items()}
        return Kit(standards, sliding=self.sliding())


KINDS = {
    "good": Kind(),
    "flat": Kind(flat=True),
    "inside": Kind(inside=True),
    "noisy": Kind(flat=True, noise=0.01),
    "uneven": Kind(flat=True, unevenness=0.05),
    "five": Kind(flat=True, ring_size=5),
}
LAYOUTS = {
    "correlator": Kind(layout="correlator"),
    "correlator, known": Kind(layout="correlator", known=6, ring_size=0),
    "five-port": Kind(layout="five_port"),
    "five-port, known": Kind(layout="five_port", known=6, ring_size=0),
    "known": Kind(known=5, ring_size=0),
    "spiral": Kind(known=4, ring_size=0, spiral=9),
    "ratios": Kind(ratios=True),
}
_ONE_STANDARD = Kind(known=1, ring_size=0, slides=(0.9, 0.25))
SLIDING = {
    "sliding": _ONE_STANDARD,
    "sliding, five positions": replace(_ONE_STANDARD, positions=5, flat=True),
    "sliding short and match": replace(_ONE_STANDARD, slides=(0.99, 0.02)),
    "sliding, q-point inside": replace(_ONE_STANDARD, slides=(0.7, 0.4), inside=True),
    "sliding, uneven": replace(_ONE_STANDARD, slide_unevenness=0.005),
    "sliding, lossy line": replace(_ONE_STANDARD, slide_loss=0.01),
    "sliding, correlator": replace(_ONE_STANDARD, layout="correlator"),
    "sliding, five-port": replace(_ONE_STANDARD, layout="five_port"),
    "sliding, 3 standards": replace(_ONE_STANDARD, known=3),
    "one slide, 3 standards": replace(_ONE_STANDARD, known=3, slides=(0.5,)),
    "sliding, and a ring": replace(_ONE_STANDARD, ring_size=8, unevenness=0.02),
}


@dataclass(frozen=True)
class Bench:
    """A junction and its calibration loads."""

    q_points: Complexes
    gains: Reals
    loads: Mapping[str, complex]
    noise: float
    ratios: bool = False

    def exact(self, gamma: Complexes) -> Reals:
        return np.asarray(self.gains * np.abs(gamma[:, None] - self.q_points) ** 2)

    def read(self, gamma: Complexes, rng: np.random.Generator) -> Reals:
        level = rng.uniform(0.9, 1.1, (len(gamma), 1))
        powers = self.exact(gamma) * level * (1 + self.noise * rng.normal(size=(len(gamma), len(self.gains))))
        return np.asarray(powers / powers[:, -1:] if self.ratios else powers)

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
    if kind.layout != "reference":
        count = 4 if kind.layout == "correlator" else 3
        imbalance = rng.normal(0, 0.02 if count == 4 else 0.1, (count, 2)).view(complex)[:, 0]
        q_points = rng.uniform(1.4, 2.2) * np.exp(
            imbalance + 1j * (angles[0] + 2 * np.pi * np.arange(count) / count)
        )
    size = kind.ring_size
    turns = (np.arange(size) + rng.uniform(-0.15, 0.15, size)) / size + rng.uniform()
    ring = 0.5 * (1 + kind.unevenness * rng.normal(size=size)) * np.exp(-2j * np.pi * turns)
    loads = kind.standards()
    loads |= {f"ring{number}": complex(gamma) for number, gamma in enumerate(ring, 1)}
    for number, magnitude in enumerate(np.linspace(0.9, 0.3, kind.spiral)):
        loads[f"other{number}"] = magnitude * np.exp(2j * np.pi * (number / 4 + rng.uniform(0, 0.2)))
    for slide, magnitude in zip(kind.sliding().values(), kind.slides, strict=True):
        loads |= dict(zip(slide.loads, _slid(kind, magnitude, rng).tolist(), strict=True))
    return Bench(
        q_points,
        rng.uniform(0.5, 2, len(q_points)) / (1 + np.abs(q_points) ** 2),
        loads,
        kind.noise,
        kind.ratios,
    )


def _slid(kind: Kind, magnitude: float, rng: np.random.Generator) -> Complexes:
    count = kind.positions
    turns = kind.turn * (np.arange(count) + rng.uniform(-0.25, 0.25, count)) / count
    sizes = magnitude * (1 + kind.slide_unevenness * rng.normal(size=count) - kind.slide_loss * turns)
    return np.asarray(sizes * np.exp(-2j * np.pi * (turns + rng.uniform())))


def capture_of(benches: Sequence[Bench], rng: np.random.Generator, repeats: int = 2) -> Capture:
    """The benches stand for the frequencies 1 Hz, 2 Hz and so on."""
    names = [np.repeat(list(bench.loads), repeats) for bench in benches]
    values = [bench.read(np.repeat(list(bench.loads.values()), repeats), rng) for bench in benches]
    freq_hz = np.repeat(np.arange(len(benches)) + 1, [len(rows) for rows in names])
    return Capture(freq_hz, np.concatenate(names), np.concatenate(values), linear=True)


def random_loads(count: int, rng: np.random.Generator) -> Complexes:
    """Spread evenly over the Smith chart."""
    return np.asarray(np.sqrt(rng.uniform(size=count)) * np.exp(2j * np.pi * rng.uniform(size=count)))
