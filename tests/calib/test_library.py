"""The library, as its page of the manual shows it and as a newcomer gets it wrong."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.constants import speed_of_light

from calib import IDEAL_KIT, Capture, InputError, Kit, Ring, calibrate, verify
from calib.formats.capture import write_capture
from calib.sensing import cable, resonance, sweep
from calib.sensing.cable import terms
from hw.lines import LinesDriver

PAGE = Path(__file__).parents[2] / "docs/reference/library.md"
FIRST, *FURTHER = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def example():
    names = {}
    exec(FIRST, names)
    return SimpleNamespace(**names)


def test_the_first_example_measures_its_device(example):
    assert example.result.gamma == pytest.approx([0.3 - 0.4j] * 3, abs=0.005)
    assert not example.result.quality.any()


def test_the_further_examples_run_on_files(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    capture = example.capture
    volts = np.vstack([capture.values, np.zeros((4, 4))]) + 0.01
    write_capture(Capture(2.4e9, [*capture.load, *["dark"] * 4], volts), "capture.csv")
    Path("kit.toml").write_text(
        "".join(f"[standards.{name}]\ndelay_ps = 0\n" for name in IDEAL_KIT.standards)
    )
    names = {}
    exec("".join(FURTHER), names)
    measured = names["calibration"].measure(2.4e9, example.readings + 0.01)
    assert measured.gamma == pytest.approx(example.result.gamma, abs=0.005)
    assert Path("cal.json").exists()


@pytest.mark.parametrize("kit", [IDEAL_KIT, Kit({"OPEN": 1, "short": -1.0, "Match": 0j})])
def test_names_may_have_any_case_or_spacing_and_a_standard_may_be_a_number(example, kit):
    names = [name.title().replace("Ring", "Ring ") for name in example.names]
    calibration = calibrate(replace(example.capture, load=names), kit)
    measured = calibration.measure(2.4e9, example.readings, linear=True)
    assert measured.gamma == pytest.approx(example.result.gamma, abs=1e-6)


def test_verify_takes_names_and_numbers_as_calibrate_does(example):
    checks = verify(example.calibration, example.capture, {"Open": 1, "Ring 4": 0.5})
    assert [(check.load, check.passed) for check in checks] == [("Open", True), ("Ring 4", False)]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda capture: calibrate(capture, "kit.toml"), "not a str: calib.formats.kit.read_kit"),
        (lambda capture: calibrate(capture, linearization="square"), "calib.detectors.declared"),
        (lambda _: calibrate(Path("capture.csv")), "read_capture"),
        (lambda _: Kit("kit.toml"), "read_kit"),
        (lambda _: Kit({"open": "open.s1p"}), "the load 'open' needs its Γ"),
        (lambda _: Kit({"open": 1}, ring=["a", "b"]), "is a Ring"),
        (lambda _: Kit({"open": 1}, sliding=[Ring(("a",))]), "maps each name to a Ring"),
    ],
)
def test_a_wrong_kind_of_argument_is_named(example, call, cause):
    with pytest.raises(InputError, match=cause):
        call(example.capture)


def test_the_names_of_an_early_release_work():
    assert (resonance.NoResult, terms.Reflection) == (sweep.NoResult, cable.Reflection)
    assert (sweep.SMALLEST_REFLECTION, sweep.FEWEST_POINTS) == (0.01, {"resonance": 7, "cable": 8})
    assert LinesDriver.lines_read is LinesDriver.progress
    with pytest.raises(sweep.NoResult, match="a cable needs 8 good points"):
        sweep.Sweep.of([1e9], 0).require_points_for("cable")
    freq_hz, half_speed = np.linspace(1e8, 1e9, 51), 0.66 * speed_of_light / 2
    now = sweep.Sweep.of(freq_hz, 0.1 * np.exp(-2j * np.pi * freq_hz * 2 / half_speed))
    (change,), stretch = cable.changes_since(now, sweep.Sweep.of(freq_hz, 0), 0.01, half_speed)
    assert (change.distance_m, change.magnitude, stretch) == pytest.approx((2, 0.1, 0), abs=1e-3)
