"""`sixport analyze`: one analysis of the sweeps in a file. The flags come from the analyses' declarations."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from calib.arrays import Reals
from calib.errors import InputError
from calib.formats import probe as probe_file
from calib.formats.kit import read_kit
from calib.formats.sweeps import USUAL_Z0, SweepTable, is_table
from calib.formats.toml import explain
from calib.formats.touchstone import read_network, read_sweep
from calib.sensing.analysis import MOST_PPM, Analysis, Fields, Options
from calib.sensing.kinds import ANALYSES
from calib.sensing.permittivity import REFERENCES, ProbeReferences
from calib.sensing.sweep import Sweep
from calib.values import Band
from daemon.cli.exits import PARTIAL, BadInput
from daemon.cli.files import FILE
from daemon.payloads import encode
from daemon.sensing.kinds import analyzed
from daemon.sensing.replay import replayed, usable
from daemon.sensing.results import Quantities, completed
from daemon.settings import Settings, load_offline_settings

# The flags that stand for each input, which the daemon would have stored: their types and help.
_OF_INPUTS: dict[str, dict[str, tuple[Any, str]]] = {
    "references": {
        "short": (FILE, "the probe shorted"),
        "air": (FILE, "the probe in air"),
        "water": (FILE, "the probe in pure water"),
        "temp_c": (float, "the water's temperature"),
        "references": (FILE, "a daemon's probe.json, in place of those four"),
    },
    "baseline": {"baseline": (FILE, "an earlier sweep, to list the changes since")},
    "transmission": {},  # the file itself has it
}


def _flag(name: str) -> str:
    """Returns the command-line flag for a setting's name: `temp_c` gives `--temp-c`."""
    return "--" + name.replace("_", "-")


def _own_flags(analysis: Analysis[Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields (name, click's arguments) for each flag of an analysis: its settings, and its inputs.

    The settings' values stay text, so that the checks of the analysis's own table read them.
    """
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
    """Yields one option for each flag of any analysis, whose help names the analyses that take it."""
    for name, form in {name: form for own in _FLAGS.values() for name, form in own.items()}.items():
        kinds = ", ".join(kind for kind, own in _FLAGS.items() if name in own)
        labelled: dict[str, Any] = form | {"help": f"{kinds}: {form['help']}"}
        yield click.Option([_flag(name)], **labelled)


def _check_flags(analysis: Analysis[Any], given: dict[str, Any]) -> None:
    """Raises BadInput if a flag is not for this analysis, clashes with another, or is missing."""
    if stray := [name for name in given if name not in _FLAGS[analysis.name]]:
        raise BadInput(f"{_flag(stray[0])} is not for {analysis.name}")
    needed = [name for name, field in analysis.options.model_fields.items() if field.is_required()]
    measured = (*REFERENCES, "temp_c") if "references" in analysis.inputs else ()
    if "references" not in given:
        needed += measured
    elif twice := [name for name in measured if name in given]:
        raise BadInput(f"--references takes the place of {_flag(twice[0])}: give only one of them")
    if absent := [name for name in needed if name not in given]:
        raise BadInput(f"{analysis.name} needs {', '.join(map(_flag, absent))}")


def _options(analysis: Analysis[Any], given: dict[str, Any]) -> Options:
    """Validates the given values as the analysis's table. Raises BadInput, which names flags and not keys."""
    table: type[Options] = analysis.options
    try:
        return table.model_validate({name: given[name] for name in table.model_fields if name in given})
    except ValidationError as error:
        keys = "|".join(table.model_fields)
        message = re.sub(
            rf"\b({keys})(\.\d)?:", lambda key: f"{_flag(key[1])}:", explain(error, analysis.name)
        )
        raise BadInput(message) from None


def _read_sweep_covering(freq_hz: Reals, path: Path, z0: float, unstated_z0: float) -> Sweep:
    """Reads a reference or a baseline, converted to `z0`. Raises InputError if it lacks any of `freq_hz`.

    Of several sweeps, the first of the most complete is taken.
    """
    if is_table(path):
        table = SweepTable(path)
        other = max(map(usable, table.sweeps()), key=len).converted(table.z0 or unstated_z0, z0)
    else:
        other = read_sweep(path, z0)
    if (lacking := freq_hz[other.positions(freq_hz) < 0]).size:
        raise InputError(f"{path} has no point at {lacking[0]:.0f} Hz: measure all at the same frequencies")
    return other


def _inputs(
    freq_hz: Reals, given: dict[str, Any], z0: float, file_z0: float, kit_z0: float | None
) -> dict[str, Any]:
    """Reads the baseline or the references, converted to `z0`. A daemon's references name no impedance."""

    def read(name: str) -> Sweep:
        return _read_sweep_covering(freq_hz, given[name], z0, kit_z0 or USUAL_Z0)

    inputs: dict[str, Any] = {"baseline": read("baseline")} if "baseline" in given else {}
    if "references" in given:
        stored, _ = probe_file.load(given["references"])
        short, air, water = (getattr(stored, name).converted(kit_z0 or file_z0, z0) for name in REFERENCES)
        inputs["references"] = ProbeReferences(short, air, water, stored.temp_c)
    elif "temp_c" in given:
        short, air, water = map(read, REFERENCES)
        inputs["references"] = ProbeReferences(short, air, water, given["temp_c"])
    return inputs


def _warn(warning: str) -> None:
    click.echo(f"Warning: {warning}", err=True)


def _z0_of_the_kit(settings: Settings | None) -> float | None:
    """Returns the configured kit's z0, or None if there is no kit or, with a warning, it is unreadable."""
    try:
        return read_kit(settings.calibration.kit).z0 if settings and settings.calibration.kit else None
    except InputError as error:  # the configuration may have been copied here without it
        _warn(f"the kit's z0 is not used: {error}")
        return None


def _results(
    kind: str,
    file: Path,
    given: dict[str, Any],
    own: Fields,
    settings: Settings | None,
    chosen_z0: float | None,
) -> Iterator[Fields]:
    """Reads the file, and yields each sweep's result. `own` has the settings, as `analyzed` takes them."""
    kit_z0 = _z0_of_the_kit(settings)
    source = SweepTable(file, _warn) if is_table(file) else read_network(file)
    file_z0 = source.z0 or kit_z0 or USUAL_Z0
    if (z0 := chosen_z0 or kit_z0 or file_z0) != file_z0:
        click.echo(f"{file} is for {file_z0:g} Ω, and is converted to {z0:g} Ω.", err=True)
    if isinstance(source, SweepTable):
        inputs = _inputs(source.measured_hz, given, z0, file_z0, kit_z0)
        sweeps = source.sweeps(settings.measure.frequencies_hz if settings else ())
        yield from (one | {"z0": z0} for one in replayed(kind, sweeps, own | inputs, (file_z0, z0)))
        return
    inputs = _inputs(source.s11.freq_hz, given, z0, file_z0, kit_z0)
    if "transmission" in ANALYSES[kind].inputs:
        inputs["transmission"] = source.transmission
    yield completed(kind, analyzed(kind, source.s11.converted(file_z0, z0), own | inputs)) | {"z0": z0}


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
    "--z0",
    type=float,
    metavar="OHMS",
    help="The impedance of your system.  [default: the kit's, or the file's]",
)
@click.option(
    "--config", type=FILE, help="A daemon's configuration, for that table, [quantities] and the kit."
)
def command(
    kind: str,
    file: Path,
    config: Path | None,
    frequency_ppm: float | None = None,
    z0: float | None = None,
    **flags: Any,
) -> None:
    """Analyse the sweeps in a file.

    FILE is a Touchstone file, or the CSV that sixport apply writes. Each sweep's result is a line of JSON.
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
    if z0 is not None and not 0 < z0 < math.inf:
        raise BadInput("--z0: must be a positive number of ohms")
    _check_flags(analysis, given)
    own = _options(analysis, given).model_dump() | {"frequency_ppm": frequency_ppm}
    quantities, causes = Quantities(settings) if settings else None, []
    for result in _results(kind, file, given, own, settings, z0):
        if quantities and (following := quantities.of(kind, result)):
            result["quantities"] = following
        click.echo(json.dumps(json.loads(encode(result)), ensure_ascii=False))
        causes.append(result["cause"])
    if bad := [cause for cause in causes if cause]:
        which = f"{len(bad)} of {len(causes)} sweeps have no good result; the first: " * (len(causes) > 1)
        click.echo(f"{file}: {which}{bad[0]}", err=True)
        raise click.exceptions.Exit(PARTIAL)
