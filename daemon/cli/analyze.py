"""`sixport analyze`: resonance, permittivity or reflections from a Touchstone file."""

import json
from pathlib import Path
from typing import Any

import click

from calib.errors import InputError
from calib.formats.touchstone import read_sweep
from calib.formats.units import hertz
from calib.sensing.permittivity import REFERENCES, ProbeReferences
from calib.sensing.sweep import Sweep
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.files import FILE
from daemon.figures import FIGURES
from daemon.payloads import encode
from daemon.sensing.kinds import analyzed
from daemon.sensing.results import Quantities, completed
from daemon.settings import load_offline_settings

_NEEDED = {"resonance": (), "permittivity": (*REFERENCES, "temp_c"), "cable": ("velocity_factor",)}
_OPTIONAL = {"resonance": (), "permittivity": ("spot_hz",), "cable": ("baseline", "smallest")}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _options(kind: str, sweep: Sweep, given: dict[str, Any]) -> dict[str, Any]:
    if stray := [name for name in given if name not in (*_NEEDED[kind], *_OPTIONAL[kind])]:
        raise BadInput(f"{_flag(stray[0])} is not for {kind}")
    if absent := [name for name in _NEEDED[kind] if name not in given]:
        raise BadInput(f"{kind} needs {', '.join(map(_flag, absent))}")
    for name in (name for name in (*REFERENCES, "baseline") if name in given):
        path, given[name] = given[name], read_sweep(given[name])
        if (lacking := sweep.freq_hz[given[name].positions(sweep.freq_hz) < 0]).size:
            raise InputError(
                f"{path} has no point at {lacking[0]:.0f} Hz: measure all at the same frequencies"
            )
    if kind == "permittivity":
        given["references"] = ProbeReferences(*(given.pop(name) for name in _NEEDED[kind]))
    return given


@click.command()
@click.argument("kind", type=click.Choice(list(FIGURES)))
@click.argument("file", type=FILE)
@click.option("--short", type=FILE, help="permittivity: the probe shorted.")
@click.option("--air", type=FILE, help="permittivity: the probe in air.")
@click.option("--water", type=FILE, help="permittivity: the probe in pure water.")
@click.option("--temp-c", type=float, help="permittivity: the water's temperature.")
@click.option(
    "--spot-hz", type=hertz, metavar="HZ", help="permittivity: where to give one value.  [default: mid-band]"
)
@click.option("--velocity-factor", type=float, help="cable: such as 0.66.")
@click.option("--baseline", type=FILE, help="cable: an earlier sweep, to list the changes since.")
@click.option(
    "--smallest",
    type=click.FloatRange(0, 1, min_open=True),
    help="cable: the least |Γ| to list.  [default: 0.01]",
)
@click.option(
    "--config", type=FILE, help="A daemon's configuration, to take that table and [quantities] from."
)
def command(kind: str, file: Path, config: Path | None, **flags: Any) -> None:
    """Analyse the sweep in a Touchstone FILE, and print the result as JSON."""
    settings = load_offline_settings(config) if config else None
    table = getattr(settings, kind, None)
    given = (table.model_dump(exclude_none=True) if table else {}) | {
        name: value for name, value in flags.items() if value is not None
    }
    sweep = read_sweep(file)
    result = completed(kind, analyzed(kind, sweep, _options(kind, sweep, given)))
    if settings and (quantities := Quantities(settings).of(kind, result)):
        result["quantities"] = quantities
    click.echo(json.dumps(json.loads(encode(result)), ensure_ascii=False))
    if result["cause"]:
        click.echo(f"{file}: {result['cause']}", err=True)
        raise click.exceptions.Exit(PARTIAL)
