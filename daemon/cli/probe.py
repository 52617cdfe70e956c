"""`sixport probe`: checks a board, and suggests a configuration for it."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource
from pydantic import TypeAdapter, ValidationError

from calib.capture import DARK, Capture
from calib.detectors.quantization import lattice
from calib.detectors.sweep_model import FEWEST_LEVELS
from calib.formats.toml import explain
from calib.kit import IDEAL_KIT
from calib.kit.ring import SMALLEST_RING
from calib.values import Frequency
from daemon.cli.exits import FAILED, BadInput, Failed
from hw import BoardError, Driver, Identity, LinkError, PartFault
from hw.lines import DETECTORS, LinesDriver, check_columns
from hw.link import Link
from hw.native import NativeDriver
from hw.probe.averaging import LOG_SLOPE_V_PER_DB, check_average
from hw.probe.conformance import check_protocol
from hw.probe.finding import Finding
from hw.probe.readings import ReadingChecks
from hw.probe.settling import check_settling
from hw.probe.window import check_window
from hw.thermometer import FAILURE, complaint

_USUAL_HZ = 2_400_000_000
_SWEPT_LOADS, _DARK_REPEATS = 6, 16
_ESCAPES = {r"\n": "\n", r"\r": "\r", r"\t": "\t", r"\\": "\\"}


@dataclass(frozen=True)
class _Options:
    port: str
    baud: int
    protocol: str
    freq: float | None
    average: int
    columns: list[str]
    scale: float
    query: str | None
    clip: tuple[float, float] | None
    timeout: float
    boot: float


@dataclass
class _Learnt:
    """The findings of the checks that the suggested configuration depends on."""

    logarithmic: bool | None = None
    average: int | None = None


def _connect(link: Link, options: _Options) -> NativeDriver | LinesDriver:
    """Returns a driver for the first allowed protocol that the board answers. Raises LinkError if none.

    Both are tried on one open port, since opening it again may reset the board.
    """
    causes = []
    if options.protocol == "native" or (options.protocol == "auto" and not options.query):
        try:
            return NativeDriver(link, timeout_s=options.timeout, boot_s=options.boot, retries=2)
        except LinkError as error:
            causes.append(f"as a native board: {error}")
    if options.protocol != "native":
        try:
            return LinesDriver(
                link,
                columns=options.columns,
                scale=options.scale,
                query=options.query,
                clip=options.clip,
                timeout_s=options.timeout,
                boot_s=options.boot,
            )
        except LinkError as error:
            causes.append(f"as a lines board: {error}")
    raise LinkError("\n  ".join(["no usable board answers", *causes]))


def _in_hertz(text: str) -> int:
    """Parses a frequency as the configuration does, except that a number need not be whole.

    Raises ValueError if the text is no valid frequency.
    """
    value: str | float = text
    with suppress(ValueError, OverflowError):
        value = round(number) if (number := float(text)) >= 1000 else number
    try:
        return TypeAdapter(Frequency).validate_python(value)
    except ValidationError as error:
        raise ValueError(explain(error, text)) from None


def _frequency(board: Identity, wanted: float | None) -> int:
    """Returns the frequency to probe at: `wanted`, or 2.4 GHz, or else the middle of the board's band.

    Raises BadInput if `wanted` is outside the band.
    """
    if wanted is None:
        return (
            _USUAL_HZ if board.fmin_hz <= _USUAL_HZ <= board.fmax_hz else (board.fmin_hz + board.fmax_hz) // 2
        )
    if not board.fmin_hz <= wanted <= board.fmax_hz:
        raise BadInput(f"--freq is outside the board's {board.fmin_hz} to {board.fmax_hz} Hz")
    return round(wanted)


def _law(board: Identity, logarithmic: bool | None) -> Finding:
    """Says what the detectors seem to be, and whether a calibration can measure their curves."""
    kind = {True: "logarithmic detectors; ", False: "diodes; ", None: ""}[logarithmic]
    if board.levels < FEWEST_LEVELS:
        return Finding(
            "warn", "law", f"{kind}with under {FEWEST_LEVELS} source levels, declare detectors.law"
        )
    start = ", from the slope and intercept that you declare" if logarithmic else ""
    return Finding("ok", "law", f"{kind}a level sweep will measure their curves{start}")


def _linearity(driver: Driver, freq_hz: int, average: int, checks: ReadingChecks) -> Finding:
    """Takes a level sweep, and looks in it for a bend of the converter, and with diodes for a leak."""
    board = driver.identity
    loads = [load for load in board.loads if load not in ("dut", DARK)][:_SWEPT_LOADS]
    # With no step and no kit, a sweep now and then blames a sound converter.
    if len(loads) < 2 or DARK not in board.loads or not board.has_step or board.levels < FEWEST_LEVELS:
        return Finding("skip", "linearity", "needs internal loads, dark, levels and the step: see the report")
    from calib.solve.adc_search import errors_in_sweep  # no other check needs the solver
    from calib.solve.causes import adc_warnings

    states = [(DARK, board.level, False)] * _DARK_REPEATS
    states += product(loads, range(board.levels), (False, True))
    samples = [
        driver.measure(freq_hz, load, level=level, step=step, average=average) for load, level, step in states
    ]
    names, levels, steps = map(np.array, zip(*states, strict=True))
    volts, flags = np.array([s.volts for s in samples]), np.array([s.flags for s in samples])
    sweep = Capture(np.full(len(names), freq_hz), names, volts, level=levels, step=steps, flags=flags)
    if adc := errors_in_sweep(sweep):
        if checks.are_logarithmic():
            return Finding("skip", "linearity", "the detectors' ripple hides the converter: see the report")
        return Finding("warn", "linearity", "; ".join(adc_warnings(adc)))
    return Finding("ok", "linearity", "a level sweep shows no bend, and no leak between channels")


def _examine(
    link: Link, driver: NativeDriver | LinesDriver, freq_hz: int, options: _Options, learnt: _Learnt
) -> Iterator[Finding]:
    """Runs the checks on the board, yields each finding, and fills in `learnt`.

    An error of the board while it is read ends the checks with a FAIL.
    """
    board, native = driver.identity, isinstance(driver, NativeDriver)
    if native:
        band = f"{board.fmin_hz / 1e9:g} to {board.fmax_hz / 1e9:g} GHz"
        detail = f"firmware {board.firmware}, {band}, {board.levels} levels, {len(board.loads)} loads"
        if board.serial:
            yield Finding("ok", "identity", f"{board.serial}, {detail}")
        else:
            yield Finding("warn", "identity", f"no serial number to tie a calibration to; {detail}")
        yield from check_protocol(link, board, options.timeout)
    else:
        yield Finding("ok", "identity", f"a lines board that prints {len(options.columns)} numbers")
    try:
        checks = ReadingChecks(driver, freq_hz, options.average, sees_clipping=native or bool(options.clip))
        yield from checks.findings()
        range_v = abs((options.clip[1] - options.clip[0]) * options.scale) if options.clip else None
        yield checks.converter(lambda volts: lattice(np.array(volts)), range_v)
        if isinstance(driver, NativeDriver):
            yield (settling := check_settling(driver, freq_hz, options.average))
            if settling.status != "warn":  # a lag would pass for a bend
                yield _linearity(driver, freq_hz, options.average, checks)
            yield check_window(driver, freq_hz, options.average)
        learnt.logarithmic = checks.are_logarithmic()
        yield _law(board, learnt.logarithmic)
        if native:
            learnt.average, suited = check_average(driver, freq_hz, bool(learnt.logarithmic), options.timeout)
            yield suited
        if driver.thermometer.has_failed:
            yield Finding("warn", "thermometer", FAILURE)
        elif (error_c := driver.thermometer.error_c) is not None:
            yield Finding("warn", "thermometer", complaint(error_c))
        elif driver.thermometer.is_at_power_on_value:
            yield Finding(
                "warn", "thermometer", "it reads exactly 85 °C, as a DS18B20 does that has never converted"
            )
    except PartFault as fault:
        yield Finding("FAIL", fault.part, str(fault))
    except BoardError as error:
        yield Finding("FAIL", "readings", str(error))


def _setting(key: str, value: object, remark: str = "") -> str:
    """Formats one line of TOML, with the remark as its comment."""
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")  # JSON's values are TOML's too
    return f"{key} = {text}" + (f"  # {remark}" if remark else "")


def _lines_settings(options: _Options) -> Iterator[str]:
    """Yields the lines of [serial] that only a lines board needs."""
    yield _setting("columns", options.columns, "in the order printed; a reference must be v4")
    yield _setting("scale", options.scale, "volts per printed unit")
    if options.query:
        yield _setting("query", options.query)
    if options.clip:
        yield _setting("clip", options.clip)


def _detector_settings(board: Identity, logarithmic: bool | None) -> Iterator[str]:
    """Yields the lines of [detectors] that suit the detectors' seeming law."""
    if logarithmic:
        yield _setting("law", "log")
        yield _setting(
            "slope_v_per_db",
            LOG_SLOPE_V_PER_DB,
            "assumed, as is the intercept: an AD8318's. Give your part's",
        )
        yield _setting("intercept_dbm", 20)
    elif board.levels < FEWEST_LEVELS:
        yield _setting("law", "square", 'assumed, not measured; or "log" or "table"')
    else:
        yield _setting("law", "swept", 'for diodes; logarithmic detectors need "log"')


def _configuration(driver: Driver, freq_hz: int, options: _Options, learnt: _Learnt) -> Iterator[str]:
    """Yields the lines of a TOML configuration that suits the probed board."""
    board, native = driver.identity, isinstance(driver, NativeDriver)
    ring = IDEAL_KIT.ring_among(board.loads).loads
    has_bank = set(IDEAL_KIT.standards) <= set(board.loads) and len(ring) >= SMALLEST_RING
    yield _setting("id", "probe1")
    yield _setting("state_dir", "state", "as a service: /var/lib/sixport")
    yield "\n[serial]"
    yield _setting("port", options.port if "://" in options.port else str(Path(options.port).absolute()))
    yield _setting("baud", options.baud)
    yield _setting("protocol", "native" if native else "lines")
    yield _setting("timeout_s", options.timeout)
    yield _setting("boot_s", options.boot)
    if not native:
        yield from _lines_settings(options)
    if learnt.logarithmic is not False or board.levels < FEWEST_LEVELS:  # the default suits swept diodes
        yield "\n[detectors]"
        yield from _detector_settings(board, learnt.logarithmic)
    yield "\n[measure]"
    yield _setting(
        "frequencies_hz", [freq_hz], "" if native or options.freq else "assumed: give your source's"
    )
    yield _setting("interval_s", 1.0)
    yield _setting("average", learnt.average or options.average)
    yield "\n[calibration]"
    yield _setting(
        "on_first_start", has_bank, "" if has_bank else "first run `sixport ctl recalibrate --manual`"
    )
    yield "\n[mqtt]"
    yield _setting("host", "localhost")


def _parse_columns(_context: click.Context, _parameter: click.Parameter, text: str) -> list[str]:
    """Splits the columns' names at commas and spaces. Raises BadParameter if they are not a valid set."""
    columns = text.replace(",", " ").split()
    try:
        check_columns(columns)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    return columns


def _unescape(_context: click.Context, _parameter: click.Parameter, text: str | None) -> str | None:
    """Turns the backslash escapes in `--query` into the characters that they stand for."""
    return text and re.sub(r"\\[nrt\\]", lambda escape: _ESCAPES[escape[0]], text)


def _check(options: _Options) -> None:
    """Raises a usage error if a number among the options is not finite or makes no sense."""
    if not all(map(math.isfinite, (options.scale, options.timeout, options.boot, *(options.clip or ())))):
        raise click.UsageError("--scale, --timeout, --boot and --clip take finite numbers")
    if options.scale == 0:
        raise click.UsageError("--scale cannot be 0")
    if options.clip and options.clip[0] >= options.clip[1]:
        raise click.UsageError("--clip takes the low end first")


@click.command()
@click.argument("port")
@click.option("--baud", type=click.IntRange(1), default=115200, help="The serial port's speed.")
@click.option(
    "--protocol",
    type=click.Choice(["auto", "native", "lines"]),
    default="auto",
    help="What the board speaks.",
)
@click.option(
    "--freq",
    type=_in_hertz,
    metavar="HZ",
    help="Such as 2.4e9 or 2.4GHz.  [default: 2.4GHz, or else mid-band]",
)
@click.option(
    "--average",
    type=click.IntRange(1, 4096),
    default=16,
    help="Conversions or lines in a reading. If not given, one that suits the board is suggested.",
)
@click.option("--columns", default=",".join(DETECTORS), callback=_parse_columns, help="Lines: their order.")
@click.option("--scale", default=1.0, help="Lines: volts per printed unit.")
@click.option("--query", callback=_unescape, help=r"Lines: what to send for each, such as 'R\n'.")
@click.option("--clip", type=(float, float), metavar="LOW HIGH", help="Lines: the ADC's ends, as printed.")
@click.option(
    "--timeout", type=click.FloatRange(0.01, 20), default=1.0, help="Seconds for a reply or a line."
)
@click.option("--boot", type=click.FloatRange(0.01, 30), default=5.0, help="Seconds for the board to start.")
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="Write the configuration to this new file."
)
def command(output: Path | None, **given: Any) -> None:
    """Check the board on PORT, and suggest a configuration."""
    options = _Options(**given)
    _check(options)
    if output and output.exists():
        raise BadInput(f"{output} exists: name a new file")
    click.echo(f"Probing {options.port} at {options.baud} baud.", err=True)
    statuses, learnt = [], _Learnt()
    try:
        with closing(Link(options.port, options.baud)) as link:
            driver = _connect(link, options)
            freq_hz = _frequency(driver.identity, options.freq)
            for finding in _examine(link, driver, freq_hz, options, learnt):
                click.echo(f"{finding.status:<5} {finding.check:<11} {finding.detail}")
                statuses.append(finding.status)
    except BoardError as error:
        raise Failed(str(error)) from error
    failed = statuses.count("FAIL")
    tally = f"{failed} failed, {statuses.count('warn')} warned, {statuses.count('skip')} not checked"
    click.echo(f"\nVerdict: {'FAIL' if failed else 'PASS'} ({tally})")
    if click.get_current_context().get_parameter_source("average") is not ParameterSource.DEFAULT:
        learnt.average = None
    configuration = "\n".join(_configuration(driver, freq_hz, options, learnt))
    if output:
        output.write_text(f"{configuration}\n", encoding="utf-8")
    else:
        click.echo(f"\n# A configuration to start from\n{configuration}")
    if failed:
        raise click.exceptions.Exit(FAILED)
