"""Asks the person at the terminal for the next step of a calibration by hand."""

from collections.abc import Mapping
from typing import Any

import click

from daemon.cli.display import printable, time_left


def ask(step: Mapping[str, Any]) -> dict[str, Any]:
    """Prompts for a step at the terminal until it gets an answer, and returns the arguments of `continue`.

    Ctrl-C raises `click.Abort`.
    """
    if step["problem"]:
        click.echo(printable(f"Not taken: {step['problem']}"), err=True)
    offered = {"redo LOAD": True, "skip": step["optional"], "force": step["problem"]}
    choices = [choice for choice, applies in offered.items() if applies]
    question = printable(f"{step['message']}, then press Enter (or: {', '.join(choices)})")
    if left := time_left(step.get("left_s")):
        question = f"[{left}] {question}"
    while True:
        match click.prompt(question, default="", show_default=False, err=True).lower().split():
            case []:
                return {}
            case ["skip" | "force" as word]:
                return {word: True}
            case ["redo", *name] if name:
                return {"redo": "".join(name)}
