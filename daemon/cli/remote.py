"""What the commands that talk to a running daemon share: finding its broker, and a progress bar."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

import click
from pydantic import ValidationError
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from calib.formats.toml import explain
from daemon.cli.display import printable, time_left
from daemon.cli.exits import BadInput, Failed
from daemon.cli.prompt import ask
from daemon.mqtt.client import Client, Payload
from daemon.settings import MqttSettings, load_settings

_STATE = ("status", "health", "calibration")
_BETWEEN_COMMANDS_S = 0.11  # the daemon takes ten a second
_RETRY_S = 1.0
_USUAL_CONFIGS = (Path("sixport.toml"), Path("/etc/sixport/sixport.toml"))

Command = TypeVar("Command", bound=Callable[..., None])


def broker_options(function: Command) -> Command:
    """Adds to a command the options that name a daemon, its broker and the login."""
    for option in (
        click.option(
            "--password-file",
            type=click.Path(path_type=Path),
            envvar="SIXPORT_PASSWORD_FILE",
            help="Your password.  [default: asked for]",
        ),
        click.option(
            "--username", envvar="SIXPORT_USERNAME", help="Sign in as this user, and not as the daemon."
        ),
        click.option("--id", "probe", help="The daemon's id."),
        click.option("--port", type=int, help="The broker's port.  [default: 1883]"),
        click.option("--host", help="The broker's host.  [default: localhost]"),
        click.option(
            "--config", type=click.Path(path_type=Path), help="Take the id and [mqtt] from this file."
        ),
    ):
        function = option(function)
    return function


def usual_config() -> Path | None:
    """Returns ./sixport.toml or else /etc/sixport/sixport.toml, whichever is first readable, or None."""
    readable = (path for path in _USUAL_CONFIGS if os.access(path, os.R_OK) and path.is_file())
    return next((path.absolute() for path in readable), None)


def locate(
    config: Path | None,
    host: str | None,
    port: int | None,
    probe: str | None,
    username: str | None = None,
    password_file: Path | None = None,
) -> tuple[MqttSettings, str | None]:
    """Returns the broker's settings and the daemon's id, if known, from the options and the configuration.

    The options win. A username with no password file prompts for the password. It also silences the
    connection's warnings. Raises BadInput for an invalid option.
    """
    logging.getLogger("daemon.mqtt.broker").setLevel(logging.ERROR)
    if probe and set(probe) & set("/+#"):
        raise BadInput("--id: an id has no '/', '+' or '#'")
    settings = load_settings(config) if config else None
    given: dict[str, Any] = {
        key: value for key, value in (("host", host), ("port", port)) if value is not None
    }
    if username or password_file:
        asked = None if password_file else click.prompt(f"Password for {username}", hide_input=True, err=True)
        given |= {"password": asked, "password_file": password_file} | (
            {"username": username} if username else {}
        )
    try:
        mqtt = MqttSettings.model_validate((dict(settings.mqtt) if settings else {}) | given)
    except ValidationError as error:
        raise BadInput(explain(error, "the options")) from None
    return mqtt, probe or (settings.id if settings else None)


def call(
    mqtt: MqttSettings, probe: str, name: str, arguments: Mapping[str, Any], patience_s: float
) -> Payload:
    """Sends one command, and returns the reply's data. Raises Failed with the daemon's cause."""
    return call_each(mqtt, probe, name, [arguments], patience_s)


def call_each(
    mqtt: MqttSettings, probe: str, name: str, series: Sequence[Mapping[str, Any]], patience_s: float
) -> Payload:
    """Sends the command once with each set of arguments, and returns the last one's data."""
    with session(mqtt, probe, name, patience_s) as send:
        return [send(arguments, number / len(series)) for number, arguments in enumerate(series)][-1]


class Ask(Protocol):
    def __call__(self, arguments: Mapping[str, Any], progress: float = 0.0) -> Payload:
        """Sends the command, and returns the reply's data. Raises Failed with the daemon's cause."""


@contextmanager
def session(
    mqtt: MqttSettings, probe: str, name: str, patience_s: float, *, shows_progress: bool = True
) -> Iterator[Ask]:
    """Connects, and gives a function that sends the command `name`, at a rate that the daemon takes.

    It shows progress, and puts a job's prompts to the terminal. Ctrl-C at a prompt cancels the job.
    """
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description:<20}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[left]}"),
    )
    with (
        Client(mqtt, [f"{probe}/reply/{name}", f"{probe}/status"], patience_s) as client,
        Progress(
            *columns, console=console, transient=True, disable=not (shows_progress and console.is_terminal)
        ) as bar,
    ):
        task = bar.add_task(name, total=1.0, left="")

        def show(reply: Payload) -> Payload | None:
            """Updates the progress bar from a reply. If the job is waiting, asks and returns the answer."""
            bar.update(
                task,
                completed=reply.get("progress"),
                description=reply.get("stage"),
                left=time_left(reply.get("left_s")),
            )
            if reply["status"] != "waiting":
                return None
            bar.stop()
            answer = ask(reply)
            bar.start()
            return answer

        sent_at = -math.inf

        def send(arguments: Mapping[str, Any], progress: float = 0.0) -> Payload:
            nonlocal sent_at
            bar.update(task, completed=progress)
            time.sleep(max(0.0, sent_at + _BETWEEN_COMMANDS_S - time.monotonic()))
            sent_at = time.monotonic()
            try:
                reply = _past_running_job(client, probe, name, arguments, show)
            except click.Abort as abort:
                if isinstance(abort.__context__, EOFError):
                    raise Failed(
                        "the terminal is gone. The job waits on: run this again to join it"
                    ) from None
                client.send(probe, "cancel", {})
                raise Failed(
                    "cancelled: connect the device, then run `sixport ctl continue --load dut`"
                ) from None
            if reply["status"] == "error":
                raise Failed(f"{name}: {reply.get('error')}")
            return dict(reply["data"])

        yield send


def _past_running_job(
    client: Client,
    probe: str,
    name: str,
    arguments: Mapping[str, Any],
    show: Callable[[Payload], Payload | None],
) -> Payload:
    """Sends a command and returns its final reply, even if another job is in its way at first.

    It joins the same job by hand if that is running, and waits out a job that the daemon started by itself.
    """
    reply, told = client.call(probe, name, arguments, show), False
    while job := reply.get("job"):
        if job["by_hand"] and job["command"] == name:
            click.echo("Joining the calibration that is under way.", err=True)
            return client.call(probe, name, {**arguments, "id": job["id"]}, show)
        if not str(job["id"]).startswith("auto-"):
            break
        if not told:
            click.echo(printable(f"Waiting for the daemon's own {job['command']} to end."), err=True)
        time.sleep(_RETRY_S)
        reply, told = client.call(probe, name, arguments, show), True
    return reply


def retained(mqtt: MqttSettings, probe: str, patience_s: float) -> dict[str, Payload]:
    """Returns the daemon's retained state by topic, once it is all there, or as much as comes in time."""
    state: dict[str, Payload] = {}
    deadline = time.monotonic() + patience_s
    with Client(mqtt, [f"{probe}/{topic}" for topic in (*_STATE, "alarm/+")]) as client:
        for topic, payload in client.messages():
            state[topic.partition("/")[2]] = payload
            alarms = (f"alarm/{name}" for name in state.get("health", {}).get("alarms", ()))
            if {*_STATE, *alarms} <= set(state) or time.monotonic() > deadline:
                break
    return state
