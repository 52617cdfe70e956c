"""What the command line says of itself, and how it reads a frequency."""

import click
import pytest
from click.testing import CliRunner

from daemon.cli import COMMANDS, ctl, probe, sixport
from daemon.cli.ctl_help import DESCRIBED
from daemon.commands.requests import REQUESTS, Request


def said(*arguments):
    return CliRunner().invoke(sixport, arguments, terminal_width=78).output  # as click takes 80 columns


def test_every_summary_is_a_whole_sentence_on_one_line_of_80_columns():
    lines = said("--help").splitlines()
    assert max(map(len, lines)) <= 80
    for name in COMMANDS:
        summary = sixport.get_command(click.Context(sixport), name).help.partition("\n")[0]
        assert summary.endswith(".")
        assert f"  {name:<9}  {summary}" in lines


def test_ctl_describes_every_command():
    text = said("ctl", "--help")
    assert DESCRIBED.keys() == {"status", *REQUESTS}
    assert [name for name, described in DESCRIBED.items() if described.summary not in text] == []


@pytest.mark.parametrize("name", REQUESTS)
def test_a_commands_help_has_the_options_that_it_takes_and_no_others(name):
    flags = {one.name: one.opts[-1] for one in ctl.command.params if isinstance(one, click.Option)}
    taken = REQUESTS[name].model_fields.keys() - Request.model_fields.keys()
    own, _, common = said("ctl", "--id", "status", name, "--help").partition("Options of every command")
    assert {key for key, flag in flags.items() if f"  {flag} " in own} == taken & flags.keys()
    assert "--config" in common


@pytest.mark.parametrize("written", ["2.4GHz", "2400 MHz", "2.4e9", "2400000000.2"])
def test_probe_reads_a_frequency_as_the_configuration_does(written):
    assert probe.command.make_context("probe", ["port", "--freq", written]).params["freq"] == 2_400_000_000


@pytest.mark.parametrize(
    ("written", "remedy"), [("2.4", 'write "2.4 GHz"'), ("2,4GHz", 'as "2.4 GHz"'), ("nan", "finite number")]
)
def test_probe_says_how_to_write_a_frequency(written, remedy):
    assert remedy in said("probe", "port", "--freq", written)
