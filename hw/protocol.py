"""Version 1 of the serial protocol, for both ends of the wire: bytes in, messages out, and no I/O."""

import re
from binascii import crc_hqx
from dataclasses import dataclass

VERSION = 1
MAX_LINE = 1024  # bytes, with the line's end
SEQUENCES = 65536
MOST_WINDOW = 16  # requests in flight; enough for 115200 baud with 25 ms of delay each way
BITS_PER_BYTE = 10  # with the start and the stop bit

CLIPPED = 0x0F  # one bit for each detector
UNLOCKED = 0x10
NO_TEMPERATURE = 0x20  # the board has a thermometer, which has failed

_FRAME = re.compile(rb"((\d{1,5}) ([^\r\n]*))\*([0-9A-F]{4})\r?")
_SAMPLE = re.compile(rb"OK" + rb" +([-+]?\d{1,19})" * 4 + rb" +(-|[-+]?\d{1,9}) +(?:0x)?([0-9A-Fa-f]{1,8}) *")
_MEASURE = re.compile(rb"MEAS (\d{1,19}) ([!-~]+) (\d{1,9}) ([01]) (\d{1,9})")


class ProtocolError(ValueError):
    """A line arrived intact, but does not say what the protocol requires."""


@dataclass(frozen=True, slots=True)
class Identity:
    """What a board is and can do. `level` is the source level to operate at; 0 is the strongest."""

    serial: str | None
    firmware: str
    fmin_hz: int
    fmax_hz: int
    levels: int
    level: int
    has_step: bool
    loads: tuple[str, ...]
    detectors: int = 4  # a five-port has 3, and sends 0 for the fourth count
    window: int = 1  # how many requests it can hold unanswered


@dataclass(frozen=True, slots=True)
class Sample:
    """A single reading. The fourth detector is the reference, if any is; `flags` are those named above."""

    volts: tuple[float, ...]
    temp_c: float | None
    flags: int


@dataclass(frozen=True, slots=True)
class Measure:
    """A MEAS request: the whole state of the board for one reading."""

    freq_hz: int
    load: str
    level: int
    step: bool
    average: int


class LineBuffer:
    """Cuts a stream into lines, and holds at most MAX_LINE bytes however long a line goes on."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Adds bytes, and returns the lines that they complete, without their LF.

        An overlong line is cut to MAX_LINE, a length that no parser takes.
        """
        *lines, partial = (self._partial + data).split(b"\n")
        self._partial = partial[:MAX_LINE]
        return [line[:MAX_LINE] for line in lines]


def crc(body: bytes) -> int:
    """Returns the CRC-16/CCITT-FALSE of these bytes."""
    return crc_hqx(body, 0xFFFF)


def frame(seq: int, message: bytes) -> bytes:
    """Returns the line that carries a message: `seq message*CRC` and LF."""
    body = b"%d %b" % (seq, message)
    return b"%b*%04X\n" % (body, crc(body))


def unframe(line: bytes) -> tuple[int, bytes] | None:
    """Returns the sequence number and message of a line without its LF, or None if it is no intact frame."""
    match = _FRAME.fullmatch(line) if len(line) < MAX_LINE else None
    if match is None or crc(match[1]) != int(match[4], 16) or int(match[2]) >= SEQUENCES:
        return None
    return int(match[2]), match[3]


def printable(data: bytes) -> str:
    """Decodes a board's bytes for a log or a terminal, with `?` for all but printable ASCII."""
    return re.sub(rb"[^ -~]", b"?", data).decode()


def encode_measure(request: Measure) -> bytes:
    text = f"MEAS {request.freq_hz:.0f} {request.load} {request.level} {request.step:d} {request.average}"
    return text.encode()


def decode_measure(message: bytes) -> Measure:
    """Parses a MEAS request. Raises ProtocolError if it is malformed."""
    match = _MEASURE.fullmatch(message)
    if match is None:
        raise ProtocolError("expected MEAS freq_hz load level step n")
    return Measure(int(match[1]), match[2].decode(), int(match[3]), match[4] == b"1", int(match[5]))


def encode_sample(sample: Sample, lsb_nv: float) -> bytes:
    """Returns the OK reply to MEAS, with the volts as counts of `lsb_nv` nanovolts."""
    c1, c2, c3, c4 = (round(volts * 1e9 / lsb_nv) for volts in (*sample.volts, 0)[:4])
    temp = b"-" if sample.temp_c is None else b"%d" % round(sample.temp_c * 100)
    return b"OK %d %d %d %d %b %X" % (c1, c2, c3, c4, temp, sample.flags)


def decode_sample(message: bytes, lsb_nv: float, detectors: int = 4) -> Sample:
    """Parses the OK reply to MEAS, whose counts are of `lsb_nv` nanovolts, or raises ProtocolError."""
    match = _SAMPLE.fullmatch(message)
    if match is None:
        raise ProtocolError(f"expected OK c1 c2 c3 c4 temp flags, not {printable(message[:80])!r}")
    *counts, temp, flags = match.groups()
    volts = tuple([int(count) * lsb_nv / 1e9 for count in counts[:detectors]])
    unused = CLIPPED >> detectors << detectors
    return Sample(volts, None if temp == b"-" else int(temp) / 100, int(flags, 16) & ~unused)


def encode_identity(identity: Identity, lsb_nv: int) -> bytes:
    """Returns the reply to ID. `lsb_nv` is the nanovolts of one count."""
    return (
        f"OK proto={VERSION} serial={identity.serial} fw={identity.firmware} lsb_nv={lsb_nv} "
        f"fmin={identity.fmin_hz} fmax={identity.fmax_hz} levels={identity.levels} level={identity.level} "
        f"step={identity.has_step:d} loads={','.join(identity.loads)}"
        + (" detectors=3" if identity.detectors == 3 else "")
        + (f" window={identity.window}" if identity.window > 1 else "")
    ).encode()


def decode_identity(message: bytes) -> tuple[Identity, float]:
    """Parses a reply to ID as (identity, nanovolts of one count). Raises ProtocolError if it is unusable."""
    keys = dict(word.split("=", 1) for word in printable(message).split() if "=" in word)
    if (version := _whole(keys, "proto")) != VERSION:
        raise ProtocolError(f"it speaks protocol {version}, and this version of sixport only {VERSION}")
    identity = Identity(
        serial=keys.get("serial") or None,
        firmware=keys.get("fw", ""),
        fmin_hz=_whole(keys, "fmin"),
        fmax_hz=_whole(keys, "fmax"),
        levels=_whole(keys, "levels", "1"),
        level=_whole(keys, "level", "0"),
        has_step=_whole(keys, "step", "0") == 1,
        loads=tuple(dict.fromkeys(filter(None, keys.get("loads", "dut").split(",")))),
        detectors=_whole(keys, "detectors", "4"),
        window=_window(keys.get("window", "")),
    )
    lsb_nv = keys.get("lsb_nv", "")
    if not re.fullmatch(r"\d{1,12}(\.\d{1,12})?", lsb_nv) or float(lsb_nv) == 0:
        raise ProtocolError("its ID needs lsb_nv, a number above 0")
    if identity.fmin_hz > identity.fmax_hz:
        raise ProtocolError("its ID has fmin above fmax")
    if identity.level >= identity.levels:
        raise ProtocolError("its ID needs a level below levels")
    if identity.detectors not in (3, 4):
        raise ProtocolError("its ID needs detectors to be 3 or 4")
    if "dut" not in identity.loads:
        raise ProtocolError("its ID lacks dut among the loads")
    return identity, float(lsb_nv)


def _window(text: str) -> int:
    """Parses the ID's `window`, and takes anything but a positive whole number as 1.

    That is never an error: a board may have had this key, with some other meaning, while hosts ignored it.
    """
    return max(int(text), 1) if text.isdigit() else 1


def _whole(keys: dict[str, str], key: str, default: str = "") -> int:
    """Returns a key of the ID, or else its default, as a whole number. Raises ProtocolError if it is none."""
    text = keys.get(key, default)
    if not text.isdigit():
        raise ProtocolError(f"its ID needs {key}, a whole number")
    return int(text)
