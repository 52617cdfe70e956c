"""Wires six dividers, a 90° hybrid and a pad into a six-port junction, and writes it as a .s6p file.

    python examples/junction.py junction.s6p
    python examples/junction.py junction.s6p --divider mine.s3p --hybrid mine.s4p

It needs scikit-rf (`pip install scikit-rf`). A part with no file is made of ideal lines.
docs/board/build.md draws the circuit. For another circuit, change WIRES and PORTS.
"""

import argparse
from pathlib import Path

import numpy as np
from skrf import Frequency, Network  # type: ignore[import-untyped]
from skrf.circuit import Circuit  # type: ignore[import-untyped]
from skrf.media import DefinedGammaZ0  # type: ignore[import-untyped]

Z0 = 50.0
DIVIDERS = 6
# A terminal is a part's name and its port, counted from 1 as in a Touchstone file.
# A divider: 1 common, 2 and 3 the arms. A hybrid: 1 input, 2 through, 3 coupled, 4 isolated.
WIRES = [
    (("D1", 2), ("D2", 2)),  # half of the source's wave goes to the device,
    (("D2", 3), ("D5", 1)),  # and what comes back is split in two
    (("D1", 3), ("pad", 1)),  # the other half feeds the reference detector,
    (("pad", 2), ("D3", 1)),
    (("D3", 2), ("D4", 1)),  # and is then split in two as well
    (("D4", 2), ("H1", 1)),  # H1 adds the two waves a quarter of a turn apart, either way round
    (("D5", 2), ("H1", 4)),
    (("D4", 3), ("D6", 2)),  # D6 adds them in phase
    (("D5", 3), ("D6", 3)),
]
# The source, the device, three detectors and the reference.
PORTS = [("D1", 1), ("D2", 1), ("H1", 2), ("D6", 1), ("H1", 3), ("D3", 3)]

Node = list[tuple[Network, int]]


def quarter_wave(band: Frequency, centre_hz: float, ohms: float, name: str) -> Network:
    medium = DefinedGammaZ0(band, z0_port=Z0, z0=ohms, gamma=0.5j * np.pi * band.f / centre_hz)
    return medium.line(1, "m", name=name)


def ideal_divider(band: Frequency, centre_hz: float) -> Network:
    """Makes a Wilkinson divider: two quarter waves of √2·Z0, with 2·Z0 between their far ends."""
    left, right = (quarter_wave(band, centre_hz, Z0 * 2**0.5, name) for name in ("left", "right"))
    resistor = DefinedGammaZ0(band, z0=Z0).resistor(2 * Z0, name="resistor")
    nodes = [[(left, 0), (right, 0)], [(left, 1), (resistor, 0)], [(right, 1), (resistor, 1)]]
    return _solved(band, nodes, [])


def ideal_hybrid(band: Frequency, centre_hz: float) -> Network:
    """Makes a branch-line hybrid: a square of quarter waves, of Z0/√2 and Z0 in turn."""
    sides = [quarter_wave(band, centre_hz, Z0 if k % 2 else Z0 / 2**0.5, f"side{k}") for k in range(4)]
    return _solved(band, [[(sides[k - 1], 1), (sides[k], 0)] for k in range(4)], [])


def read_part(path: Path, band: Frequency, ports: int, isolated: tuple[int, int]) -> Network:
    """Reads a part's Touchstone file, and checks that its `isolated` ports are where WIRES expects them."""
    part = Network()
    try:
        part.read_touchstone(str(path))  # Network(path) would first unpickle the file, which can run code
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is not a Touchstone file: {error!s:.80}") from None
    if part.nports != ports or not len(part):
        raise ValueError(f"{path} has {part.nports} ports at {len(part)} frequencies; it needs {ports} ports")
    if band.start < part.f[0] or band.stop > part.f[-1]:
        raise ValueError(f"{path} covers only {part.f[0] / 1e9:g} to {part.f[-1] / 1e9:g} GHz")
    part.renormalize(Z0)
    part = part.interpolate(band, coords="polar")
    if part.s_mag[:, isolated[0] - 1, isolated[1] - 1].mean() > 0.3:  # a path that couples has about 0.7
        raise ValueError(f"{path}: ports {isolated[0]} and {isolated[1]} should be isolated from each other")
    return part


def junction(dividers: list[Network], hybrid: Network, pad_db: float) -> Network:
    """Connects the parts by WIRES, and returns the network that is seen at PORTS."""
    parts = {f"D{number}": divider for number, divider in enumerate(dividers, 1)}
    parts |= {"H1": hybrid, "pad": DefinedGammaZ0(hybrid.frequency, z0=Z0).attenuator(-pad_db)}
    named = {
        name: Network(frequency=part.frequency, s=part.s, z0=Z0, name=name) for name, part in parts.items()
    }
    outer = [[(named[name], port - 1)] for name, port in PORTS]
    inner = [[(named[name], port - 1) for name, port in wire] for wire in WIRES]
    return _solved(hybrid.frequency, outer, inner)


def _solved(band: Frequency, outer: list[Node], inner: list[Node]) -> Network:
    """Puts a port on each of the `outer` nodes. scikit-rf numbers ports in the order that it meets them."""
    ports = [[(Circuit.Port(band, f"port{k}", Z0), 0), *node] for k, node in enumerate(outer, 1)]
    return Circuit(ports + inner).network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path, help="the .s6p file to write")
    parser.add_argument("--ghz", type=float, nargs=2, default=(2.2, 2.7), metavar=("FROM", "TO"))
    parser.add_argument("--points", type=int, default=21)
    parser.add_argument("--divider", type=Path, help="a .s3p file: common, arm, arm")
    parser.add_argument("--hybrid", type=Path, help="a .s4p file: input, through, coupled, isolated")
    parser.add_argument("--pad-db", type=float, default=0, help="makes up for a lossy switch")
    options = parser.parse_args()
    if not 0 < options.ghz[0] < options.ghz[1] or options.points < 2 or options.pad_db < 0:
        parser.error("give a rising band, two or more points, and a pad of 0 dB or more")
    band = Frequency(*np.round(np.multiply(options.ghz, 1e9)), options.points, "Hz")
    divider, hybrid = ideal_divider(band, band.center), ideal_hybrid(band, band.center)
    try:
        if options.divider:
            divider = read_part(options.divider, band, 3, isolated=(2, 3))
        if options.hybrid:
            hybrid = read_part(options.hybrid, band, 4, isolated=(1, 4))
        network = junction([divider] * DIVIDERS, hybrid, options.pad_db)
        network.comments = " Port 1 is the source, 2 the device, and 3 to 6 are the detectors."
        digits = {"format_spec_A": "{:.5f}", "format_spec_B": "{:.5f}", "format_spec_freq": "{:.0f}"}
        options.output.write_text(
            network.write_touchstone("six", return_string=True, skrf_comment=False, **digits)
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
