"""Compiles the sketch with the Arduino IDE's own builder, and the emulator's core with `cc`."""

import json
import re
import shutil
import subprocess
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import hw
from sim.board import Board

SKETCH = Path(hw.__file__).parent / "firmware/sweeper/sweeper.ino"
SWITCH_PINS = (2, 3, 4, 5, 6)
_PACKAGES = "gcc arduino-builder arduino-core-avr libsimavr-dev"
_BUILDER = [
    *("arduino-builder", "-fqbn", "arduino:avr:uno", "-warnings", "all"),
    *("-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"),
    *("-tools", "/usr/share/arduino-builder"),
    # Debian's Arduino core needs this name, which Debian's compiler lacks in C++.
    *("-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"),
]
_ADC_RANGES_MV = (256, 512, 1024, 2048, 4096, 6144)
_SOURCE_BAND_HZ = (35_000_000, 4_400_000_000)
_SAMPLED_FREQUENCIES = 11

Settings = Mapping[str, object]  # by the name in the sketch; None removes the line


class BuildError(Exception):
    """A tool is missing, or has refused the source."""


class Program(NamedTuple):
    """A compiled sketch, with the library that can run it."""

    flash: bytes
    variables: int  # bytes of RAM
    warnings: list[str]  # the compiler's, about the sketch's own files
    core: Path


def _run(*command: str | Path) -> str:
    """Runs a tool and returns its output. Raises `BuildError` if the tool is missing or fails."""
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    except FileNotFoundError:
        raise BuildError(f"{command[0]} is missing: on Debian, install {_PACKAGES}") from None
    if done.returncode:
        raise BuildError(f"{command[0]} failed. On Debian it needs {_PACKAGES}. It says:\n{done.stdout}")
    return done.stdout


def edited(settings: Settings) -> str:
    """Returns the sketch's text as a user would leave it who had made these settings.

    A value of None removes the setting. Raises BuildError for one that the sketch lacks.
    """
    text = SKETCH.read_text()
    for name, value in settings.items():
        line = "" if value is None else f"#define {name} {value}"
        text, found = re.subn(rf"^#define {name} .*", line, text, flags=re.MULTILINE)
        if not found:
            raise BuildError(f"the sketch has no setting {name}")
    return text


def _highest_volts(board: Board) -> float:
    """Returns the largest voltage, of either sign, that any load gives at the strongest level."""
    identity = board.identity
    step_hz = (identity.fmax_hz - identity.fmin_hz) // (_SAMPLED_FREQUENCIES - 1)
    frequencies = [identity.fmin_hz + step_hz * index for index in range(_SAMPLED_FREQUENCIES)]
    samples = (board.measure(freq_hz, load, level=0) for freq_hz in frequencies for load in identity.loads)
    return max(abs(volts) for sample in samples for volts in sample.volts)


def settings_for(board: Board) -> dict[str, object]:
    """Returns the settings that a person would make in the sketch for this board."""
    identity = board.identity
    internal = [load for load in identity.loads if load not in ("dut", "dark")]
    highest_mv = 1000 * _highest_volts(board)
    return {
        "SERIAL_NUMBER": json.dumps(identity.serial),
        "FMIN_HZ": max(identity.fmin_hz, _SOURCE_BAND_HZ[0]),
        "FMAX_HZ": min(identity.fmax_hz, _SOURCE_BAND_HZ[1]),
        "DETECTORS": identity.detectors,
        "LEVELS": identity.levels,
        "LEVEL_DB": max(min(round(2 * board.config.level_db), 63 // max(identity.levels - 1, 1)), 1) / 2,
        "OPERATING_LEVEL": identity.level,
        "SWITCH_PINS": ", ".join(map(str, SWITCH_PINS[: len(internal).bit_length()])) or None,
        "INTERNAL_LOADS": ", ".join(map(json.dumps, internal)),
        "ADC_RANGE_MV": next((mv for mv in _ADC_RANGES_MV if mv > 1.25 * highest_mv), _ADC_RANGES_MV[-1]),
    }


class Workshop:
    """Builds programs in one folder, which must outlast them, since it holds their library."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @cached_property
    def _core(self) -> Path:
        library, source = self._folder / "core.so", Path(__file__).with_name("core.c")
        _run("cc", "-O2", "-shared", "-fPIC", "-I/usr/include/simavr", source, "-lsimavr", "-o", library)
        return library

    def build(self, settings: Settings | None = None) -> Program:
        """Compiles the sketch for an Uno: as it stands, or a copy of it in which these settings are made."""
        sketch, output = SKETCH, self._folder / "output"
        output.mkdir(exist_ok=True)
        if settings:
            sketch = self._folder / SKETCH.stem / SKETCH.name
            shutil.copytree(SKETCH.parent, sketch.parent, dirs_exist_ok=True)
            sketch.write_text(edited(settings))
        said = _run(*_BUILDER, "-build-path", output, sketch)
        image, flash = output / f"{SKETCH.name}.elf", output / "flash.bin"
        _run("avr-objcopy", "-O", "binary", "-R", ".eeprom", image, flash)
        _, data, zeroed = map(int, _run("avr-size", image).split()[6:9])
        warnings = [line for line in said.splitlines() if "warning:" in line and not line.startswith("/usr/")]
        return Program(flash.read_bytes(), data + zeroed, warnings, self._core)
