"""`sixport registers`: the Modbus map of a configuration."""

from pathlib import Path

import click

from calib.formats.cells import as_text, csv_text
from daemon.cli.files import FILE
from daemon.outputs.modbus.registers import RegisterMap
from daemon.settings import load_offline_settings


@click.command()
@click.option("--config", required=True, type=FILE, help="The TOML configuration.")
def command(config: Path) -> None:
    """Print the Modbus register map as CSV.

    Addresses count from 0.
    """
    registers = RegisterMap(load_offline_settings(config))
    rows = (
        (
            block.address + one.offset,
            "uint16" if one.whole else "float32",
            f"{block.name}/{one.name}",
            as_text(one.unit),
            "" if one.whole else registers.word_order,
        )
        for block in registers.blocks
        for one in block.registers
    )
    click.echo(csv_text([("address", "type", "name", "unit", "word_order"), *rows]), nl=False)
