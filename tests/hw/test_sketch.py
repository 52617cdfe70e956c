"""The Arduino sketch, built for two microcontrollers and probed under QEMU."""

import re
import subprocess
from pathlib import Path

import pytest

import hw
from hw.protocol import frame, unframe
from tests.support.plant import sixport
from tests.support.tools import missing, require

SKETCH = Path(hw.__file__).parent / "firmware"
EMULATED = Path(__file__).parent / "emulated"
AVR = Path("/usr/share/arduino/hardware/arduino/avr")
COMMON = ["-Os", "-DARDUINO=10819", "-ffunction-sections", "-fdata-sections"]
CXX = ["-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics", "-fno-rtti"]
STRICT = ["-Wall", "-Wextra", "-Werror"]
ATMEGA = ["-mmcu=atmega328p", "-DF_CPU=16000000L"]
SWITCHED = ["-DSWITCH_PINS=2,3,4,5", "-DSOURCE_PIN=6"]


def build(folder, prefix, flags, runtime, link):
    """As the Arduino tools do: the sketch as C++ after Arduino.h, and every C file beside it."""
    objects = []
    for source in (SKETCH / "firmware.ino", *SKETCH.glob("*.c"), EMULATED / "pins.c", *runtime):
        objects.append(folder / f"{source.name}.o")
        options = {".ino": [*CXX, "-x", "c++", "-include", "Arduino.h"], ".cpp": CXX, ".c": ["-std=gnu11"]}
        own = STRICT * (source not in runtime)
        command = [require(f"{prefix}-gcc"), *COMMON, *flags, *own, *options[source.suffix]]
        subprocess.run([*command, "-c", source, "-o", objects[-1]], check=True)
    wraps = "-Wl,--gc-sections,--wrap=analogRead,--wrap=digitalWrite"
    subprocess.run([f"{prefix}-gcc", *flags, wraps, *objects, *link, "-o", folder / "sketch.elf"], check=True)
    return folder / "sketch.elf"


def uno(folder, defines):
    image = build(folder, "avr", [*ATMEGA, "-I", EMULATED, *defines], [EMULATED / "uno.cpp"], [])
    return [require("qemu-system-avr"), "-M", "uno", "-bios", image]


def microbit(folder, defines):
    flags = [
        "-mcpu=cortex-m0",
        "-mthumb",
        "-ffreestanding",
        "-I",
        EMULATED,
        "-I",
        EMULATED / "microbit",
        *defines,
    ]
    link = ["-nostdlib", "-lgcc", "-Wl,-e,VECTORS,--section-start=.vectors=0,-Ttext=0x100,-Tdata=0x20000000"]
    image = build(folder, "arm-none-eabi", flags, [EMULATED / "microbit/runtime.cpp"], link)
    return [require("qemu-system-arm"), "-M", "microbit", "-kernel", image]


@pytest.mark.long
@pytest.mark.parametrize(("machine", "defines"), [(uno, []), (uno, SWITCHED), (microbit, SWITCHED)])
def test_the_sketch_passes_the_probe(tmp_path, machine, defines):
    command = [*machine(tmp_path, defines), "-display", "none", "-monitor", "none", "-serial", "pty"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as qemu:
        try:
            port = re.search(r"/dev/pts/\d+", qemu.stdout.readline())[0]
            result = sixport("probe", port, "--protocol", "native", "--timeout", 3, "--boot", 20)
        finally:
            qemu.kill()
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"ok +identity +ARDUINO1", result.stdout)
    assert not re.search(r"(warn|FAIL) +protocol", result.stdout)
    assert re.search(r"ok +window +it answers 4 requests", result.stdout)
    assert ("all 11 read differently" in result.stdout) == bool(defines)


@pytest.mark.parametrize("defines", [[], SWITCHED])
def test_it_builds_on_the_arduino_core_and_leaves_an_uno_room_for_its_stack(tmp_path, defines):
    if not AVR.is_dir():
        missing("arduino-core-avr")
    core = AVR / "cores/arduino"
    names = ["main.cpp", "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "abi.cpp", "hooks.c"]
    runtime = [core / name for name in (*names, "wiring.c", "wiring_digital.c")]
    image = build(
        tmp_path, "avr", [*ATMEGA, "-I", core, "-I", AVR / "variants/standard", *defines], runtime, []
    )
    flash, data, zeroed = map(int, subprocess.check_output(["avr-size", image], text=True).split()[6:9])
    assert flash + data < 32 * 1024 - 512
    assert data + zeroed < 2048 - 512


@pytest.mark.parametrize(
    ("port", "before"), [("-DUART", b""), ("-DUSB", b"x" * 1200 + b"\n")], ids=["uart", "usb"]
)
def test_no_request_of_a_window_is_lost_while_the_sketch_settles_and_converts(tmp_path, port, before):
    flags, program = ["-DARDUINO=10819", "-I", SKETCH, "-I", EMULATED, *SWITCHED, port], tmp_path / "board"
    sources = [EMULATED / "busy_uart.cpp", SKETCH / "sixport.c"]
    subprocess.run([require("g++"), *flags, *STRICT, *sources, "-o", program], check=True)
    loads = {65532: b"ring1", 65533: b"dark", 65534: b"ring2", 65535: b"short"}
    burst = before + b"".join(frame(seq, b"MEAS 2400000000 %b 0 0 128" % load) for seq, load in loads.items())
    replies = [unframe(line) for line in subprocess.check_output([program], input=burst).splitlines()]
    assert [(seq, message[:2]) for seq, message in replies] == [(seq, b"OK") for seq in loads]


def test_on_a_12_bit_board_full_scale_reads_as_the_range_and_counts_as_clipped(tmp_path):
    sketch = (SKETCH / "firmware.ino").read_text()
    (tmp_path / "edited.ino").write_text(
        sketch.replace("ADC_STEPS 1024", "ADC_STEPS 4096").replace("5000000L", "3300000L")
    )
    flags, program = ["-DARDUINO=10819", "-I", SKETCH, "-I", EMULATED, "-I", tmp_path], tmp_path / "board"
    sources = [EMULATED / "full_scale.cpp", SKETCH / "sixport.c"]
    subprocess.run([require("cc"), *flags, *STRICT, *sources, "-o", program], check=True)
    read_uv, clipped_from_uv = map(int, subprocess.check_output([program]).split())
    assert read_uv == clipped_from_uv == pytest.approx(3.3e6, rel=1e-3)
