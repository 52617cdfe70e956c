"""`sixport analyze`: one analysis of a Touchstone file. The flags come from the analyses' declarations."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from calib.errors import InputError
from calib.formats.toml import explain
from calib.formats.touchstone import read_sweep
from calib.sensing.analysis import MOST_PPM, Analysis, Options
from calib.sensing.kinds import ANALYSES
from calib.sensing.permittivity import REFERENCES, ProbeReferences
from calib.sensing.sweep import Sweep
from calib.values import Band
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.files import FILE
from daemon.payloads import encode
from daemon.sensing.results import Quantities, completed
from daemon.settings import load_offline_settings

# The flags that stand for each input, which the daemon would have stored: their types and help.
_OF_INPUTS: dict[str, dict[str, tuple[Any, str]]] = {
    "references": {
        "short": (FILE, "the probe shorted"),
        "air": (FILE, "the probe in air"),
        "water": (FILE, "the probe in pure water"),
        "temp_c": (float, "the water's temperature"),
    },
    "baseline": {"baseline": (FILE, "an earlier sweep, to list the changes since")},
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _own_flags(analysis: Analysis[Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Values stay text, for the table's own checks to read."""
    for name, field in analysis.options.model_fields.items():
        default = "" if field.is_required() or field.default is None else f"  [default: {field.default:g}]"
        one_value = {"metavar": "HZ" if name.endswith("_hz") else "NUMBER"}
        form = {"nargs": 2, "metavar": "LOW HIGH"} if field.annotation == Band | None else one_value
        yield name, form | {"help": f"{field.description}.{default}"}
    for needed in analysis.inputs:
        yield from (
            (name, {"type": kind, "help": f"{text}."}) for name, (kind, text) in _OF_INPUTS[needed].items()
        )


_FLAGS = {kind: dict(_own_flags(analysis)) for kind, analysis in ANALYSES.items()}


def _click_options() -> Iterator[click.Option]:
    for name, form in {name: form for own in _FLAGS.values() for name, form in own.items()}.items():
        kinds = ", ".join(kind for kind, own in _FLAGS.items() if name in own)
        labelled: dict[str, Any] = form | {"help": f"{kinds}: {form['help']}"}
        yield click.Option([_flag(name)], **labelled)


def _require_fitting(analysis: Analysis[Any], given: dict[str, Any]) -> None:
    if stray := [name for name in given if name not in _FLAGS[analysis.name]]:
        raise BadInput(f"{_flag(stray[0])} is not for {analysis.name}")
    needed = [name for name, field in analysis.options.model_fields.items() if field.is_required()]
    needed += _OF_INPUTS["references"] if "references" in analysis.inputs else ()
    if absent := [name for name in needed if name not in given]:
        raise BadInput(f"{analysis.name} needs {', '.join(map(_flag, absent))}")


def _options(analysis: Analysis[Any], given: dict[str, Any]) -> Options:
    table: type[Options] = analysis.options
    try:
        return table.model_validate({name: given[name] for name in table.model_fields if name in given})
    except ValidationError as error:
        keys = "|".join(table.model_fields)
        message = re.sub(
            rf"\b({keys})(\.\d)?:", lambda key: f"{_flag(key[1])}:", explain(error, analysis.name)
        )
        raise BadInput(message) from None


def _at_the_frequencies_of(sweep: Sweep, path: Path) -> Sweep:
    other = read_sweep(path)
    if (lacking := sweep.freq_hz[other.positions(sweep.freq_hz) < 0]).size:
        raise InputError(f"{path} has no point at {lacking[0]:.0f} Hz: measure all at the same frequencies")
    return other


def _inputs(sweep: Sweep, given: dict[str, Any]) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    if "baseline" in given:
        inputs["baseline"] = _at_the_frequencies_of(sweep, given["baseline"])
    if "temp_c" in given:
        short, air, water = (_at_the_frequencies_of(sweep, given[name]) for name in REFERENCES)
        inputs["references"] = ProbeReferences(short, air, water, given["temp_c"])
    return inputs


@click.command(
    params=[*_click_options()],
    epilog="\b\nKIND is one of:\n"
    + "\n".join(f"  {kind:<14}{one.summary}" for kind, one in ANALYSES.items()),
)
@click.argument("kind", type=click.Choice(list(ANALYSES)), metavar="KIND")
@click.argument("file", type=FILE)
@click.option(
    "--frequency-ppm", type=float, help="By how many parts per million the sweep's frequencies may be off."
)
@click.option(
    "--config", type=FILE, help="A daemon's configuration, to take that table and [quantities] from."
)
def command(
    kind: str, file: Path, config: Path | None, frequency_ppm: float | None = None, **flags: Any
) -> None:
    """Analyse the sweep in a Touchstone file.

    The result is printed as JSON.
    """
    analysis, settings = ANALYSES[kind], load_offline_settings(config) if config else None
    table = settings.analyses.get(kind) if settings else None
    given = (table.model_dump(exclude_none=True) if table else {}) | {
        name: value for name, value in flags.items() if value is not None
    }
    if frequency_ppm is None:
        frequency_ppm = settings.quality.frequency_ppm if settings else None
    elif not 0 <= frequency_ppm <= MOST_PPM:
        raise BadInput(f"--frequency-ppm: must be from 0 to {MOST_PPM}")
    _require_fitting(analysis, given)
    options, sweep = _options(analysis, given), read_sweep(file)
    result = completed(kind, analysis.result(sweep, options, frequency_ppm, **_inputs(sweep, given)))
    if settings and (quantities := Quantities(settings).of(kind, result)):
        result["quantities"] = quantities
    click.echo(json.dumps(json.loads(encode(result)), ensure_ascii=False))
    if result["cause"]:
        click.echo(f"{file}: {result['cause']}", err=True)
        raise click.exceptions.Exit(PARTIAL)
