"""What the offline commands share."""

import re
from pathlib import Path

import click

from daemon.cli.exits import BadInput

FILE = click.Path(path_type=Path, dir_okay=False)
_FORMATS = re.compile(r"\.(csv|tsv|json|html|pdf|png|svg|xls[xmb]?|ods|s\d+p|mat|np[yz]|parquet|h5|zip|gz)")


def protect_inputs(output: Path | None, *inputs: Path | None) -> None:
    """Raises BadInput if writing the output would overwrite one of the inputs."""
    if (
        output
        and output.is_file()
        and any(path and path.exists() and output.samefile(path) for path in inputs)
    ):
        raise BadInput(f"{output} is one of the inputs: choose another output")


def require_folder(output: Path | None) -> None:
    """Refuses an output whose folder is missing, before any long work is done for it."""
    if output and not output.parent.is_dir():
        raise BadInput(f"there is no folder {output.parent}")


def require_format(output: Path | None, *written: str) -> None:
    """Raises BadInput if the output's suffix is that of a known format other than those `written`.

    Any other name will do.
    """
    suffix = output.suffix.lower() if output else ""
    if suffix not in written and _FORMATS.fullmatch(suffix):
        raise BadInput(f"{output}: this command does not write {suffix}; name a {' or '.join(written)} file")
