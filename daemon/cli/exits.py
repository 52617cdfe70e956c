"""Exit codes, and the errors that end a command with one message and no traceback."""

import click

FAILED = 1
BAD_INPUT = 2
PARTIAL = 3


class Failed(click.ClickException):
    """The request was sound, but could not be carried out."""

    exit_code = FAILED


class BadInput(click.ClickException):
    """The usage, the configuration or an input file is at fault."""

    exit_code = BAD_INPUT
