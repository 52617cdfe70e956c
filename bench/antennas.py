"""Whether an antenna's figures are within their u95, on antennas that are no single circle."""

from collections.abc import Iterator

import numpy as np

from bench.figures import show
from bench.sensing import coverage, noise
from calib.arrays import Complexes, Reals
from calib.sensing.antenna import antenna
from calib.sensing.antenna.match import PERFECT_DB
from calib.sensing.sweep import Sweep
from sim.config import DutConfig
from sim.devices import device

BAND_HZ = (2.4e9, 2.48e9)


def response(freq_hz: Reals, **dut: object) -> Complexes:
    load = device(DutConfig.model_validate(dut))
    assert callable(load)
    return np.array([load(one) for one in freq_hz.tolist()])


def _truth(freq_hz: Reals, magnitude: Reals) -> tuple[float, ...]:
    """From a sweep that is dense and has no noise."""
    best, unmatched = np.argmin(magnitude), np.flatnonzero(magnitude > 1 / 3)
    low, high = (
        unmatched[unmatched < best].max(initial=0),
        unmatched[unmatched > best].min(initial=len(freq_hz) - 1),
    )
    worst = magnitude[(freq_hz >= BAND_HZ[0]) & (freq_hz <= BAND_HZ[1])].max()
    half_step = (freq_hz[1] - freq_hz[0]) / 2
    edges = (freq_hz[low] + half_step, freq_hz[high] - half_step)
    return freq_hz[best], -20 * np.log10(magnitude[best]), *edges, (1 + worst) / (1 - worst)


def computed_antennas(count: int) -> Iterator[tuple[float, ...]]:
    """Each error over its u95: one to three modes behind up to 5 m of cable, with 26 to 401 points."""
    rng, dense_hz = np.random.default_rng(0), np.linspace(2.2e9, 2.7e9, 10_001)
    while count:
        modes = rng.uniform((2.35e9, 10, 40), (2.55e9, 40, 110), (rng.integers(1, 4), 3)).tolist()
        feeder = {"reflections": [(rng.uniform(0, 5), 0)], "antenna": {"modes": modes}}
        freq_hz = np.linspace(2.2e9, 2.7e9, rng.choice([26, 51, 126, 401]))
        gamma = response(freq_hz, cable=feeder) + noise(rng, len(freq_hz), 10 ** rng.uniform(-3, -2))
        found = antenna(Sweep.of(freq_hz, gamma), band_hz=BAND_HZ)
        if not (found.low_hz and found.low_u95_hz and found.high_hz and found.high_u95_hz):
            continue
        values = (found.best_hz, found.best_return_loss_db, found.low_hz, found.high_hz, found.worst_vswr)
        u95 = (found.best_u95_hz, found.best_return_loss_u95_db, found.low_u95_hz, found.high_u95_hz)
        truth = np.array(_truth(dense_hz, np.abs(response(dense_hz, cable=feeder))))
        truth[1] = min(truth[1], max(PERFECT_DB, found.best_return_loss_db))
        errors = values - truth
        yield tuple(errors / (*u95, found.worst_vswr_u95))
        count -= 1


def main() -> None:
    shares = coverage(computed_antennas(500))
    print("Antennas: the share of results within their u95")
    label = "best frequency, return loss, lower and upper edge, worst VSWR"
    show(
        label, ", ".join(f"{100 * share:.0f}" for share in shares) + " %", "≥ 90 %", bool(shares.min() >= 0.9)
    )


if __name__ == "__main__":
    main()
