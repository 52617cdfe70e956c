"""What the offline commands share."""

from pathlib import Path

import click

from daemon.cli.exits import BadInput

FILE = click.Path(path_type=Path, dir_okay=False)


def protect_inputs(output: Path | None, *inputs: Path | None) -> None:
    if (
        output
        and output.is_file()
        and any(path and path.exists() and output.samefile(path) for path in inputs)
    ):
        raise BadInput(f"{output} is one of the inputs: choose another output")
