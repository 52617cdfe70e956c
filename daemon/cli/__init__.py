"""The `sixport` executable. Each subcommand is the `command` of the module of its name."""

import importlib
import os
from typing import Any

import click

from daemon.cli.exits import BadInput, Failed
from daemon.version import VERSION

_BY_TASK = {
    "Try it": ("demo", "sim"),
    "Bring up a board": ("design", "probe", "check"),
    "Run it": ("run", "ctl", "watch", "history", "backup", "restore"),
    "Work with files, without the daemon": ("record", "calibrate", "report", "apply", "analyze", "twoport"),
    "Connect other programs": ("schema", "registers"),
}
COMMANDS = tuple(name for names in _BY_TASK.values() for name in names)


class LazyGroup(click.Group):
    """Imports only the subcommand that runs, which keeps the daemon's memory small."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"daemon.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Lists the commands by task, with each summary whole: click would cut it off at the line's end."""
        width = max(map(len, COMMANDS))
        for task, names in _BY_TASK.items():
            with formatter.section(task):
                formatter.write_dl([(name.ljust(width), self._summary(ctx, name)) for name in names])

    def _summary(self, ctx: click.Context, name: str) -> str:
        """Returns the first line of a subcommand's help, which imports that subcommand."""
        command = self.get_command(ctx, name)
        assert command
        return (command.help or "").partition("\n")[0]

    def invoke(self, ctx: click.Context) -> Any:
        """Runs the subcommand, and turns the expected errors into one message and an exit code."""
        from calib.errors import CalibrationError, InputError

        try:
            return super().invoke(ctx)
        except InputError as error:
            raise BadInput(str(error)) from error
        except BrokenPipeError:
            raise  # click ends quietly on `sixport ... | head`
        except (CalibrationError, OSError) as error:
            raise Failed(str(error)) from error


@click.group(
    cls=LazyGroup,
    epilog="`sixport COMMAND --help` describes one command.",
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(VERSION)
def sixport() -> None:
    """Calibrate a six-port reflectometer and publish its reflection coefficient."""


def main() -> None:
    # The matrices are tiny: a BLAS thread pool only costs memory and time. Must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sixport(prog_name="sixport")
