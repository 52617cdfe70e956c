"""What each command of `sixport ctl` does and takes, and the help that is made of that."""

from typing import Any, NamedTuple

import click


class Described(NamedTuple):
    """The help on one command of `ctl`: what it does, its own options, and its argument."""

    summary: str
    options: tuple[str, ...] = ()  # by their names in the request
    argument: str = ""


DESCRIBED = {
    "status": Described("Print the daemon's health and alarms, for a person."),
    "raw": Described("Print the latest detector volts at each frequency."),
    "history": Described(
        "Print the record as CSV. TABLE is events, trend or volts.",
        ("since", "until", "step", "figures", "frequencies_hz"),
        "TABLE",
    ),
    "recalibrate": Described(
        "Make a new calibration, and use it if it passes its checks.",
        ("linearize", "partial", "manual", "unattended", "plane", "force"),
    ),
    "verify": Described("Check the calibration against the kit's known loads."),
    "baseline": Described("Store the latest sweep as normal, to compare later ones with.", ("undo",)),
    "references": Described("Measure a liquid probe on a short, in air and in water.", ("temp_c", "undo")),
    "continue": Described(
        "Answer a job that waits for a load to be connected.", ("load", "redo", "skip", "force")
    ),
    "cancel": Described("End the running job."),
    "configure": Described(
        "Change the polled frequencies, or the time between sweeps.",
        ("frequencies_hz", "interval_s", "reset"),
    ),
    "calibrations": Described("List the stored calibrations, newest first."),
    "rollback": Described("Go back to the calibration before, or to a chosen one.", ("cal", "force")),
    "export": Described("Print the active calibration's whole file, or a chosen one's.", ("cal",)),
    "import": Described("Use the calibration in FILE, if commands.allow names import.", ("partial",), "FILE"),
}
_OF_SOME = {option for described in DESCRIBED.values() for option in described.options}
_NAMED = "sixport.ctl.name"


class HelpByCommand(click.Command):
    """A click command whose `--help` lists the commands or, after a command's name, that one's options."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Notes which command is named, for `format_help`, and then parses as usual."""
        # click prints the help before it takes any argument.
        ctx.meta[_NAMED] = self.make_parser(ctx).parse_args(list(args))[0].get("name")
        return super().parse_args(ctx, args)

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Writes the help of the command that was named, or else the list of commands."""
        name: Any = ctx.meta.get(_NAMED)
        options = {option.name: option for option in self.get_params(ctx) if isinstance(option, click.Option)}

        def section(title: str, shown: list[click.Option]) -> None:
            if rows := [row for option in shown if (row := option.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows)

        if described := DESCRIBED.get(name):
            formatter.write_usage(f"{ctx.command_path} {name}", f"[OPTIONS] {described.argument}".strip())
            formatter.write_paragraph()
            with formatter.indentation():
                formatter.write_text(described.summary)
            section("Options", [options[option] for option in described.options])
        else:
            self.format_usage(ctx, formatter)
            self.format_help_text(ctx, formatter)
            with formatter.section("Commands"):
                formatter.write_dl(
                    [(f"{key} {one.argument}".strip(), one.summary) for key, one in DESCRIBED.items()]
                )
        section(
            "Options of every command", [option for key, option in options.items() if key not in _OF_SOME]
        )
