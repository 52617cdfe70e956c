"""`sixport design`: predicts how well a board will work, before it is built."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import click

from calib.formats.atomic import write_atomically
from calib.values import in_hertz
from daemon.cli.board_file import build_board, read_board_config
from daemon.cli.display import printable
from daemon.cli.exits import PARTIAL
from daemon.cli.files import FILE, protect_inputs, require_format
from daemon.design import page, verdict
from daemon.design.frequencies import MOST_POINTS, frequencies_of
from daemon.design.loads import FEWEST_PORTS, MOST_PORTS, Proposal, propose
from daemon.design.prediction import MOST_ERROR, Prediction, predict
from daemon.design.rehearsal import BoardRehearsal, JunctionRehearsal, Rehearsal
from sim import Board
from sim.config import VELOCITY_FACTOR, SwitchConfig

_BAR_STEPS = 1000


def _ports(_context: click.Context, _option: click.Parameter, text: str | None) -> dict[str, Any] | None:
    """Parses `--ports` into the numbers of the source, the device and the detectors.

    Raises BadParameter if it cannot.
    """
    if text is None:
        return None
    try:
        source, device, *detectors = map(int, text.replace(",", " ").split())
    except ValueError:
        raise click.BadParameter("give the ports' numbers with commas between, such as 1,2,3,4,5,6") from None
    return {"source": source, "device": device, "detectors": detectors or None}


def _band(_context: click.Context, _option: click.Parameter, ends: tuple[str, str] | None) -> Any:
    """Parses `--band` into (low, high) in Hz.

    Raises BadParameter if it cannot, or if they are the wrong way round.
    """
    if not ends:
        return None
    try:
        low, high = (round(in_hertz(end)) for end in ends)
    except (ValueError, OverflowError) as error:
        raise click.BadParameter(str(error)) from None
    if low > high:
        raise click.BadParameter("give the lower frequency first")
    return low, high


def _number(_context: click.Context, _option: click.Parameter, value: float | None) -> float | None:
    """Passes an option's value on, but refuses NaN."""
    if value is not None and math.isnan(value):  # which passes any range
        raise click.BadParameter("must be a number")
    return value


def _switch(own: SwitchConfig | None, velocity_factor: float | None) -> SwitchConfig:
    """Returns the board's switch, or a lossless one if it has none, with `velocity_factor` if given."""
    switch = own or SwitchConfig(loss_db=0)
    return switch.model_copy(update={"velocity_factor": velocity_factor or switch.velocity_factor})


def _with_loads(board: Board, ports: int, velocity_factor: float | None) -> tuple[Board, Proposal]:
    """Proposes loads for a switch of `ports` ports. Returns a board that has them, and the proposal."""
    switch = _switch(board.config.switch, velocity_factor)
    proposal = propose(board.band_hz, ports, switch)
    changes = {"loads": "built", "ports": proposal.loads, "switch": switch, "ageing": None}
    return build_board(board.config.model_copy(update=changes)), proposal


def _predict(rehearsal: Rehearsal, points: int | None, most_error: float) -> Prediction:
    """Runs the prediction, with a progress bar if stderr is a terminal."""
    frequencies, done = frequencies_of(rehearsal.board, points), 0.0
    label = f"Simulating {len(frequencies)} frequencies"
    with click.progressbar(
        length=_BAR_STEPS, label=label, file=sys.stderr, hidden=not sys.stderr.isatty()
    ) as bar:

        def progress(share: float) -> None:
            nonlocal done
            done += share
            bar.update(round(done * _BAR_STEPS) - bar.pos)

        return predict(rehearsal, frequencies, most_error, progress)


@click.command()
@click.argument("file", type=FILE, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every frequency.")
@click.option("-o", "--output", type=FILE, help="Also write an HTML page.")
@click.option("--band", nargs=2, callback=_band, metavar="LOW HIGH", help="The band, such as 2.2GHz 2.7GHz.")
@click.option(
    "--points",
    type=click.IntRange(1, MOST_POINTS),
    help="How many frequencies.  [default: those of the file]",
)
@click.option(
    "--ports",
    callback=_ports,
    metavar="N,N,...",
    help="The file's ports: the source, the device, then the detectors.  [default: 1,2,3,4,5,6]",
)
@click.option("--z0", type=float, help="The impedance of the source, detectors and loads.  [default: 50]")
@click.option(
    "--limit",
    type=click.FloatRange(0, 0.1, min_open=True),
    callback=_number,
    default=MOST_ERROR,
    help="The largest RMS error of Γ that is usable.",
)
@click.option("--average", type=click.IntRange(1, 4096), help="A board's measure.average.  [default: 16]")
@click.option(
    "--switch-ports",
    type=click.IntRange(FEWEST_PORTS, MOST_PORTS),
    help="Propose the loads for a switch of this many ports, the device's included.",
)
@click.option(
    "--velocity-factor",
    type=click.FloatRange(0.1, 1),
    callback=_number,
    help=f"Of the proposed loads' lines.  [default: the board's, or {VELOCITY_FACTOR}]",
)
@click.option("--seed", type=int, help="Chooses the board's parts and its noise.")
def command(
    file: Path | None,
    as_json: bool,
    output: Path | None,
    band: tuple[int, int] | None,
    points: int | None,
    ports: dict[str, Any] | None,
    z0: float | None,
    limit: float,
    average: int | None,
    switch_ports: int | None,
    velocity_factor: float | None,
    seed: int | None,
) -> None:
    """Predict how well a board will work, before it is built.

    FILE is a junction's S-parameters (.s6p or .s5p), or a simulator's configuration (.toml).
    Without one, --band and --switch-ports only propose loads.
    """
    prediction = proposal = None
    if file:
        require_format(output, ".html")
        settings = {"band_hz": band, "junction_ports": ports, "z0": z0, "seed": seed}
        rehearsal: Rehearsal
        if file.suffix.lower() == ".toml":
            board = build_board(read_board_config(file, **settings))
            if switch_ports:
                board, proposal = _with_loads(board, switch_ports, velocity_factor)
            rehearsal = BoardRehearsal(board, average or 16)
        elif average:
            raise click.UsageError("--average needs a simulator's configuration, which gives the noise")
        else:
            rehearsal = JunctionRehearsal(build_board(read_board_config(None, junction=file, **settings)))
        junction = rehearsal.board.config.junction
        protect_inputs(output, file, junction if isinstance(junction, Path) else None)
        prediction = _predict(rehearsal, points, limit)
        usable = prediction.widest_band
        band = band or ((usable[0], usable[-1]) if usable else rehearsal.board.band_hz)
    elif output or not (band and switch_ports):
        raise click.UsageError("give a FILE; or only --band and --switch-ports, to have loads proposed")
    if switch_ports and band and not proposal:
        proposal = propose(band, switch_ports, _switch(None, velocity_factor))
    if as_json:
        click.echo(json.dumps(verdict.as_json(prediction, proposal), allow_nan=False))
    else:
        click.echo("\n".join(verdict.lines(prediction, proposal)))
    if file and output and prediction:
        write_atomically(output, page.render(printable(file.name), prediction, proposal).encode())
    if prediction and len(prediction.usable) < len(prediction.points):
        raise click.exceptions.Exit(PARTIAL)
