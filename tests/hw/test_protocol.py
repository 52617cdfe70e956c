"""The wire format, without I/O."""

import subprocess
import sys

import pytest

from hw import Identity, Sample, protocol
from hw.protocol import MAX_LINE, LineBuffer, Measure, ProtocolError, frame, unframe

ID = (
    b"OK loads=dut,dark step=1 colour=red level=2 levels=14 fmax=30 fmin=13 lsb_nv=1000 fw=1 serial=B proto=1"
)


def test_the_crc_has_its_check_value():
    assert protocol.crc(b"123456789") == 0x29B1


def test_a_sample_of_version_1():
    request = protocol.encode_measure(Measure(2_400_000_000, "dut", 2, False, 16))
    assert frame(7, request) == b"7 MEAS 2400000000 dut 2 0 16*57FD\n"
    seq, reply = unframe(b"7 OK 102698 -137773 0 113137 -250 1A*6371\r")
    assert seq == 7
    assert protocol.decode_sample(reply, 1000) == Sample((0.102698, -0.137773, 0, 0.113137), -2.5, 0x1A)


def test_no_flipped_bit_and_no_cut_passes():
    line = frame(12345, b"OK 1 2 3 4 - 0")[:-1]
    assert unframe(line)
    for index in range(len(line)):
        assert unframe(line[:index]) is None
        assert unframe(line[index + 1 :]) is None
        for bit in range(8):
            assert unframe(line[:index] + bytes([line[index] ^ 1 << bit]) + line[index + 1 :]) is None


@pytest.mark.parametrize("chunk", [1, 7, 10**6])
def test_lines_are_found_however_the_bytes_arrive(chunk):
    longest = frame(2, b"x" * (MAX_LINE - 8))
    assert len(longest) == MAX_LINE
    stream = frame(1, b"ID") + longest + frame(3, b"x" * (MAX_LINE - 7)) + b"y" * 5000 + b"\n"
    stream += frame(65536, b"ID") + frame(4, b"ID") + b"junk"
    buffer = LineBuffer()
    lines = [line for at in range(0, len(stream), chunk) for line in buffer.feed(stream[at : at + chunk])]
    assert [found[0] for found in map(unframe, lines) if found] == [1, 2, 4]
    assert max(map(len, lines)) == MAX_LINE


def test_identity_keys_come_in_any_order_among_unknown_ones():
    assert protocol.decode_identity(ID) == (Identity("B", "1", 13, 30, 14, 2, True, ("dut", "dark")), 1000)


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        (b"proto=1", b"proto=2", "protocol 2"),
        (b"lsb_nv=1000", b"lsb_nv=0", "lsb_nv"),
        (b"lsb_nv=1000", b"lsb_nv=nan", "lsb_nv"),
        (b"fmin=13", b"", "fmin"),
        (b"fmin=13", b"fmin=31", "fmin above fmax"),
        (b"level=2", b"level=14", "level"),
        (b"dut,", b"", "dut"),
    ],
)
def test_an_unusable_identity_names_the_key(good, bad, cause):
    with pytest.raises(ProtocolError, match=cause):
        protocol.decode_identity(ID.replace(good, bad))


@pytest.mark.parametrize(
    "reply", [b"OK 1 2 3 - 0", b"OK 1.5 2 3 4 - 0", b"OK 1_0 2 3 4 - 0", b"OK 1 2 3 4 - G"]
)
def test_a_malformed_sample_is_refused(reply):
    with pytest.raises(ProtocolError):
        protocol.decode_sample(reply, 1000)


@pytest.mark.parametrize(("package", "barred"), [("hw", "numpy calib sim daemon"), ("sim", "calib daemon")])
def test_the_package_stands_alone(package, barred):
    code = f"import sys, {package}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not set(loaded) & set(barred.split())
