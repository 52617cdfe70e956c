"""`sixport sim`: a simulated board on a pseudo-terminal or a loopback TCP port."""

import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from daemon.cli.display import printable
from daemon.cli.exits import BadInput

if TYPE_CHECKING:
    from sim import Board


def _named_in(connector: Path) -> str:
    """Returns the load or state that the connector's file names, or "dut" if it is empty or unreadable."""
    from calib.errors import InputError
    from calib.formats.names import load_name
    from calib.formats.text import read_text

    try:
        return load_name(read_text(connector, 1024)) or "dut"
    except InputError:
        return "dut"


def _follower(board: "Board", connector: Path) -> Callable[[object], None]:
    """Returns a callback for each request, which connects what the file names and prints each change."""
    device, told = board.dut, "dut"

    def news(name: str) -> str:
        if name == "dark":
            return "Switched the source off."
        if board.dut is not device:
            return f"Connected {name}."
        if name == "dut":
            return "Connected the device."
        if name in board.config.states:
            return f"Connected the device, in its state {name}."
        states = f" Its states are {', '.join(board.config.states)}." if board.config.states else ""
        return f'No load or state is named "{name}": connected the device.{states}'

    def follow(_request: object) -> None:
        nonlocal told
        board.connect(name := _named_in(connector))
        if name != told:
            told = name
            with suppress(OSError):  # the board outlives its terminal
                click.echo(printable(news(name)), err=True)

    return follow


def _write_pair(first: "Board", second: "Board", folder: Path) -> None:
    """Writes the example files for `sixport twoport` from two simulated boards.

    Raises BadInput if a board does not cover 2 to 3 GHz.
    """
    from sim.board import Unsupported
    from sim.pair import Pair

    try:
        names = Pair(first, second).write_example(folder)
    except Unsupported as error:
        raise BadInput(f"the pair's example is read from 2 to 3 GHz, which is {error}") from None
    click.echo(f"Wrote {', '.join(names)} to {folder}.", err=True)


@click.command()
@click.option(
    "--config", type=click.Path(dir_okay=False, path_type=Path), help="The board's settings (TOML)."
)
@click.option("--link", type=click.Path(path_type=Path), help="Keep a symbolic link to the terminal here.")
@click.option("--tcp", type=click.IntRange(0, 65535), help="Serve this loopback port instead; 0 is any.")
@click.option("--seed", type=int, help="Chooses the board's parts and its noise.")
@click.option("--baud", type=click.IntRange(0), help="Be as slow as this baud rate; 0 is unthrottled.")
@click.option(
    "--write-kit",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write the board's kit to this folder.",
)
@click.option(
    "--connector",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A file that names the load on the connector, or a state of the device.",
)
@click.option(
    "--write-pair",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write an example for `sixport twoport` to this folder, and serve nothing.",
)
def command(
    config: Path | None,
    link: Path | None,
    tcp: int | None,
    seed: int | None,
    baud: int | None,
    write_kit: Path | None,
    connector: Path | None = None,
    write_pair: Path | None = None,
) -> None:
    """Serve a simulated board, and print its port."""
    from daemon.cli.board_file import load_board
    from sim import Server

    if link is not None and tcp is not None:
        raise click.UsageError("give --link or --tcp, not both")
    if write_pair and (link or tcp is not None or connector or write_kit):
        raise click.UsageError("--write-pair goes only with --config and --seed")
    board = load_board(config, seed=seed, baud=baud)
    if write_pair:
        _write_pair(board, load_board(config, seed=board.config.seed + 1), write_pair)
        return
    if write_kit:
        board.write_kit(write_kit)
    # Blocked before the server's thread starts, so that they reach sigwait and nothing else.
    stops = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
    signal.pthread_sigmask(signal.SIG_BLOCK, stops)
    with Server(board, link=link, tcp_port=tcp) as server:
        if connector:
            server.on_request = _follower(board, connector)
        click.echo(server.port)
        click.echo(f"Simulating board {board.serial}. Ctrl-C stops it.", err=True)
        signal.sigwait(stops)
