"""`sixport history`: the record as CSV, straight from the state folder."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext, suppress
from datetime import UTC, date, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from calib.formats.atomic import replacing
from calib.formats.cells import as_text, csv_text
from daemon.cli.exits import PARTIAL, BadInput, Failed
from daemon.cli.files import FILE, protect_inputs, require_format
from daemon.commands.requests import History, validate
from daemon.history.recorder import records_of
from daemon.history.tables import COLUMNS, Line, Step, TableName, lines
from daemon.settings import load_offline_settings

Command = TypeVar("Command", bound=Callable[..., None])
_AGO = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*(s|min|h|d|w)\s*")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_TEXTS = {"name", "text", "figure", "plane", "board", "cal"}  # the columns that may hold a user's words


def moment(text: str) -> str:
    """Turns a time, a date or an age such as "7d" into RFC 3339. Raises ValueError for other text.

    A time with no zone is in UTC, as are all that the daemon gives.
    """
    if ago := _AGO.fullmatch(text):
        return datetime.fromtimestamp(max(0, time.time() - float(ago[1]) * _SECONDS[ago[2]]), UTC).isoformat()
    try:
        given = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(
            "write a time as 2030-01-31 or 2030-01-31T14:00, or how long ago, as 30min, 12h or 7d"
        ) from None
    return (given if given.tzinfo else given.replace(tzinfo=UTC)).isoformat()


def _last_moment(text: str) -> str:
    """Reads a time as `moment` does, except that a date alone stands for the end of that day."""
    with suppress(ValueError):
        return datetime.combine(date.fromisoformat(text.strip()), datetime.max.time(), UTC).isoformat()
    return moment(text)


def history_options(label: str = "") -> Callable[[Command], Command]:
    """Returns a decorator that adds --since, --until, --step and --figure. `label` begins their help."""

    def add(function: Command) -> Command:
        for flag, name, form, text in (
            ("--figure", "figures", {"multiple": True}, "of the trend, only this figure; repeatable."),
            (
                "--step",
                "step",
                {"type": click.Choice(get_args(Step))},
                "of the trend.  [default: by the span]",
            ),
            (
                "--until",
                "until",
                {"type": _last_moment, "metavar": "TIME"},
                "up to this time, or to the end of this day.",
            ),
            (
                "--since",
                "since",
                {"type": moment, "metavar": "TIME"},
                "from 2030-01-31T14:00 (UTC), or 7d ago.",
            ),
        ):
            options: dict[str, Any] = {**form, "help": label + text if label else text[0].upper() + text[1:]}
            function = click.option(flag, name, **options)(function)
        return function

    return add


@lru_cache(maxsize=64)
def _cell_of(text: str) -> str:
    """Returns text as a CSV cell, with no control characters, that a spreadsheet takes as text."""
    return csv_text([[as_text(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text))]]).rstrip("\n")


def write_table(table: str, blocks: Iterable[Sequence[Line] | None], output: Path | None) -> None:
    """Writes blocks of a table's lines as CSV, to `output` or else to stdout.

    A block of None stands for what could not be read: the rest is written, and the exit code is 3.
    """
    columns, count, losses = COLUMNS[table], 0, False
    texts = [place for place, name in enumerate(columns) if name in _TEXTS]

    def text_of(line: Line) -> str:
        """Formats one line as CSV. Only text goes through the CSV writer, which is slow for a year."""
        cells = ["" if value is None else str(value) for value in line]
        for place in texts:
            cells[place] = cells[place] and _cell_of(cells[place])
        cells[-1] = cells[-1].lower()  # time_synced
        return ",".join(cells) + "\n"

    with replacing(output) if output else nullcontext(sys.stdout.buffer) as stream:
        stream.write(csv_text([columns]).encode())
        for block in blocks:
            losses |= block is None
            count += len(block or ())
            stream.write("".join(map(text_of, block or ())).encode(errors="replace"))
    if losses:
        click.echo("A part of the record is damaged or cannot be read, and is left out.", err=True)
        raise click.exceptions.Exit(PARTIAL)
    if not count:
        click.echo("Nothing in the record matches: check the times, and any figure or frequency.", err=True)


@click.command()
@click.argument("table", type=click.Choice(get_args(TableName)))
@click.option("--config", required=True, type=FILE, help="The daemon's configuration.")
@history_options()
@click.option("--frequency", "frequencies_hz", multiple=True, help="Of the trend, Γ at 2.4GHz; repeatable.")
@click.option("-o", "--output", type=FILE, help="A .csv file.  [default: stdout]")
def command(table: str, config: Path, output: Path | None, **options: Any) -> None:
    """Print the events, the trend or the volts around alarms.

    The daemon may be running or not. From another machine, use `sixport ctl history`.
    """
    protect_inputs(output, config)
    require_format(output, ".csv")
    request = validate("history", {"id": "", "table": table} | {k: v for k, v in options.items() if v})
    assert isinstance(request, History)
    settings = load_offline_settings(config)
    events, history = records_of(settings, offline=True)
    file = (events if table == "events" else history).file
    assert file
    if not os.access(settings.state_dir, os.X_OK) and os.path.lexists(settings.state_dir):
        raise Failed(f"{settings.state_dir}: permission denied; try sudo")
    if not file.path.exists():
        if table != "events" and not settings.history:
            raise BadInput(f"{config} has no [history], so only events are kept")
        if not settings.state_dir.is_dir():
            raise Failed(
                f"{settings.state_dir} does not exist: check state_dir, and that its disk is mounted"
            )
    if obstacle := file.obstacle():
        raise Failed(f"{file.path}: {obstacle}")
    found = lines(events, history, request.query(), time.time())
    write_table(table, (block and block[1] for block in found), output)
