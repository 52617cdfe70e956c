"""The manual's three set-ups: their example files, and what the demo says of each."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daemon.cli.display import figure_text
from daemon.cli.exits import BadInput
from daemon.mqtt.client import Payload
from daemon.settings import QuantitySettings, Settings
from sim.config import DutConfig
from sim.devices import debye, device

# A wheel has the files here, and a checkout has them in examples/.
_PACKAGED = Path(__file__).with_name("setups")
SETUPS = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "examples/setups"
DAEMON_FILE, BOARD_FILE = "sixport.toml", "board.toml"

Results = Mapping[str, Payload]  # of one sweep, by name


@dataclass(frozen=True)
class Use:
    """The words and steps of one set-up's demo."""

    summary: str
    harm: str  # what it means that the simulated device enters its state `wet`
    repair: str  # and that it leaves it
    finding: Callable[[Results, DutConfig, Settings], str]  # what the daemon found, beside the truth
    step: str | None = None  # the command that it needs after the calibration


def _of_the_feeder(results: Results, truth: DutConfig, settings: Settings) -> str:
    """Describes the measured VSWR and change in the cable, each beside the truth."""
    antenna, cable, gamma = results["antenna"], results["cable"], device(truth)
    assert truth.cable and callable(gamma)
    low_hz, high_hz = settings.analyses["antenna"].model_dump()["band_hz"]
    worst = max(abs(gamma(freq_hz)) for freq_hz in np.linspace(low_hz, high_hz, 161))
    vswr = figure_text(antenna["worst_vswr"], antenna["worst_vswr_u95"], "").strip()
    found, true = "no change", "none"
    if cable["change_distance_m"] is not None:
        found = f"change {cable['change_magnitude']:.3f} at {cable['change_distance_m']:.1f} m"
    for metres, ohms in truth.cable.shunt_ohms:
        true = f"{50 / (50 + 2 * ohms):.3f} at {metres:.1f} m"  # |Γ| of a resistor across a 50 Ω line
    return f"VSWR {vswr} (truth {(1 + worst) / (1 - worst):.2f}), {found} (truth {true})"


def _beside_the_truth(result: Payload, quantity: QuantitySettings, true_figure: float) -> str:
    """Formats a quantity's result beside its true value, for which the example's table is taken as exact."""
    figures, values = np.transpose(sorted(quantity.table))
    true = np.interp(true_figure, figures, values)
    return f"{figure_text(result['value'], result['u95'], quantity.unit)} (truth {true:.2f} {quantity.unit})"


def _of_the_grain(results: Results, truth: DutConfig, settings: Settings) -> str:
    """Describes the measured moisture, beside the truth."""
    assert truth.resonator
    moisture = _beside_the_truth(
        results["moisture"], settings.quantities["moisture"], truth.resonator.freq_hz
    )
    return f"moisture {moisture}"


def _of_the_liquid(results: Results, truth: DutConfig, settings: Settings) -> str:
    """Describes the measured share of water, beside the truth."""
    liquid = truth.probe
    assert liquid
    middle_hz = float(np.median(settings.measure.frequencies_hz))
    permittivity = debye(liquid.static, liquid.optical, liquid.relaxation_ps, middle_hz)
    return f"water {_beside_the_truth(results['water'], settings.quantities['water'], permittivity.real)}"


USES = {
    "feeder": Use(
        "An antenna on 20 m of cable. Water enters a connector.",
        "Water enters a connector, part of the way along the cable.",
        "The connector is dried.",
        _of_the_feeder,
        step="baseline",
    ),
    "grain": Use(
        "A resonant sensor gives the moisture of grain. The grain gets wet.",
        "Wetter grain comes onto the sensor.",
        "Dry grain follows.",
        _of_the_grain,
    ),
    "liquid": Use(
        "A probe tells a PLC the water in an alcohol. Water leaks in.",
        "Water leaks into the pipe.",
        "The leak is stopped, and fresh alcohol flushes the pipe.",
        _of_the_liquid,
        step="references",
    ),
}


def write_files(use: str, folder: Path) -> list[Path]:
    """Copies a set-up's two example files into `folder`, and returns the copies' paths.

    Raises BadInput if either is there already.
    """
    copies = [folder / name for name in (DAEMON_FILE, BOARD_FILE)]
    if taken := [copy for copy in copies if copy.exists()]:
        raise BadInput(f"{taken[0]} exists: name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    return [shutil.copyfile(SETUPS / use / copy.name, copy) for copy in copies]
