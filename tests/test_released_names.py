"""Programs written against an earlier layout keep working."""

import subprocess
import sys
from importlib import import_module

import pytest

from tests.support.surface import NAMES, PACKAGES, released_calls, still_takes, surface


def run(script):
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


@pytest.mark.parametrize("package", PACKAGES)
def test_every_released_name_is_found_at_its_path(package):
    lost = [
        f"{path}.{name}"
        for path, names in NAMES.items()
        for name in names.split()
        if path.partition(".")[0] == package and not hasattr(import_module(path), name)
    ]
    assert lost == []


def test_every_released_call_still_fits():
    now = surface()
    broken = [
        f"{name}{taken} is now {now.get(name, 'gone')}"
        for name, taken in released_calls()
        if name not in now or not still_takes(now[name], taken)
    ]
    assert broken == []


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("(a, b=, *, c=)", True),
        ("(a=, b=, d=, c=)", True),
        ("(a, d=, b=, *, c=)", False),
        ("(a, *, b=, c=)", False),
        ("(a, b, *, c=)", False),
        ("(a, b=, *, c=, d)", False),
        ("(a, b=)", False),
        ("", False),
    ],
)
def test_what_counts_as_a_break(now, fits):
    assert still_takes(now, "(a, b=, *, c=)") == fits


def test_an_old_path_is_the_new_module_in_every_form_of_import():
    run("""
import calib
assert calib.solver.calibrate is calib.calibrate
import daemon.outbox, daemon.mqtt.outbox
assert daemon.outbox is daemon.mqtt.outbox
from calib import reading
from calib.measure import estimator
assert reading is estimator and estimator.__spec__.name == "calib.measure.estimator"
from calib import *
assert Calibration is calib.calibration.Calibration
assert not hasattr(calib, "nonsense")
""")


def test_the_daemon_loads_no_solver_and_the_command_line_no_numpy():
    run("""
import sys
import daemon.cli
assert "numpy" not in sys.modules
import daemon.service
assert not {"calib.solve.solver", "calib.solve.joint", "calib.paper", "scipy"} & set(sys.modules)
""")
