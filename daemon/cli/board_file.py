"""Builds a simulated board from its settings, and from the files that they name."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from calib.errors import InputError
from calib.formats.junction import read_junction
from calib.formats.toml import explain, read_toml
from sim import Board, BoardConfig
from sim.config import DutConfig
from sim.scattering import ScatteringJunction


def _anchored(dut: DutConfig, folder: Path) -> DutConfig:
    """Returns the device's settings with its Touchstone path, if it has one, taken from `folder`."""
    return dut.model_copy(update={"touchstone": folder / dut.touchstone}) if dut.touchstone else dut


def read_board_config(file: Path | str | None, **overrides: Any) -> BoardConfig:
    """Reads the settings, whose paths are relative to their file. An override of None changes nothing.

    Raises InputError if they are invalid.
    """
    given = {key: value for key, value in overrides.items() if value is not None}
    try:
        config = BoardConfig.model_validate((read_toml(file) if file else {}) | given)
    except ValidationError as error:
        raise InputError(explain(error, str(file or "the options"), BoardConfig)) from None
    folder = Path(file).parent if file else Path()
    return config.model_copy(
        update={
            "dut": _anchored(config.dut, folder),
            "states": {name: _anchored(state, folder) for name, state in config.states.items()},
            "junction": folder / config.junction if isinstance(config.junction, Path) else config.junction,
        }
    )


def junction_of(config: BoardConfig) -> ScatteringJunction | None:
    """Reads the junction's file, with its ports in the simulator's order. None if the settings name none.

    Raises InputError if the file is faulty, or does not suit `junction_ports`.
    """
    if not isinstance(config.junction, Path):
        return None
    network = read_junction(config.junction, config.z0)
    try:
        order = list(config.junction_ports.order(network.s.shape[1]))
        return ScatteringJunction(network.freq_hz.tolist(), network.s[:, order][:, :, order].tolist())
    except ValueError as error:
        raise InputError(f"{config.junction}: {error}") from None


def build_board(config: BoardConfig) -> Board:
    """Builds a simulated board, with its junction's file if any. Raises InputError if it cannot."""
    junction = junction_of(config)
    try:
        return Board(config, junction)
    except (ValueError, OSError) as error:
        raise InputError(str(error)) from None


def load_board(file: Path | str | None, **overrides: Any) -> Board:
    """Builds the board that a TOML file describes. The overrides are keys of that file."""
    return build_board(read_board_config(file, **overrides))
