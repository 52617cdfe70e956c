"""The register map. An address keeps its meaning for as long as the configuration file does."""

import math
import struct
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, get_args

from calib import Quality
from calib.sensing.kinds import ANALYSES
from daemon.alarms import BUILT_IN
from daemon.alarms.registry import built_in_name
from daemon.conditions import DeviceStatus, Use, use_of
from daemon.figures import Figure
from daemon.outputs.latest import Entry, Key, Latest
from daemon.payloads import Mode
from daemon.settings import ModbusSettings, Settings

MAP_VERSION = 1
_READINGS_AT, _READING_SIZE = 100, 20
_RESULTS_AT, _RESULT_SIZE = 21000, 100
_QUANTITIES_AT, _QUANTITY_SIZE = 22000, 10
_ALARMS_AT, _OWN_ALARMS_AT, _MOST_OWN_ALARMS = 20, 23000, 1000
_LATER_FLAGS_AT, _FOREIGN_AT = 24000, 26000
_LATER_FLAG = 1 << 15  # in `quality`: a flag is set that does not fit into this register
_ALARM_UNKNOWN = 2
_LISTED_REFLECTIONS = 8
_LARGEST_FLOAT = 3.4e38

Values = Mapping[str, float]


class Register(NamedTuple):
    """One value in the map, at `offset` registers from the start of its block."""

    offset: int
    name: str
    unit: str = ""
    whole: bool = False  # one register, where a float takes two
    field: str = ""  # of the payload, where that is not its name

    def packed(self, value: float, word_order: str = "high_first") -> bytes:
        """Encodes a value as one 16-bit register, or as a float32 in two. A float too large becomes NaN."""
        if self.whole:
            return struct.pack(">H", int(value) & 0xFFFF)
        words = struct.pack(">f", value if abs(value) < _LARGEST_FLOAT else math.nan)
        return words[2:] + words[:2] if word_order == "low_first" else words


class Block(NamedTuple):
    """A run of `size` registers whose values all come from one call, and so from one reading."""

    address: int
    size: int
    name: str
    registers: tuple[Register, ...]
    values: Callable[[Latest], Values]


_STATUS_WORDS = (
    "map_version",
    "heartbeat",
    "stalled",
    "mode",
    "board_up",
    "broker_up",
    "alarms",
    "frequencies",
)
_STATUS = (
    *(Register(n, name, whole=True) for n, name in enumerate(_STATUS_WORDS)),
    Register(8, "temp_c", "°C"),
    Register(10, "status", whole=True),
    *(Register(n, f"alarm.{name}", whole=True) for n, name in enumerate(BUILT_IN, _ALARMS_AT)),
)
_READING = (
    Register(0, "re"),
    Register(2, "im"),
    Register(4, "u95"),
    Register(6, "quality", whole=True),
    Register(7, "seq", whole=True),
    Register(8, "return_loss_db", "dB"),
    Register(10, "vswr"),
    Register(12, "mag"),
    Register(14, "phase_deg", "°"),
    Register(16, "freq_mhz", "MHz"),
    Register(18, "age_s", "s"),
)
_RESULT = (Register(0, "quality", whole=True), Register(1, "seq", whole=True), Register(2, "age_s", "s"))
_REFLECTIONS = tuple(
    Register(40 + 4 * number + 2 * place, f"reflection{number + 1}.{name}", unit)
    for number in range(_LISTED_REFLECTIONS)
    for place, (name, unit) in enumerate((("distance_m", "m"), ("magnitude", "")))
)


def _alarm(latest: Latest, name: str) -> int:
    """Returns an alarm's register value: 0 if it is clear, 1 if it is active, and 2 if that is unknown."""
    alarm = latest.states.get(f"alarm/{name}")
    if alarm is None or latest.stalled:
        return _ALARM_UNKNOWN
    return 1 if alarm["active"] else _ALARM_UNKNOWN * alarm.get("unknown", False)


def _own_alarms(settings: Settings, figures: Mapping[str, tuple[str, Figure]], latest: Latest) -> Values:
    """Returns the register value of each of the user's alarms, by name.

    An alarm that has nothing good to judge is not clear, but unknown.
    """
    states = {}
    for name, alarm in settings.alarms.items():
        source = figures.get(alarm.quantity)
        watched: Iterable[Key] = [source[0]] if source else alarm.frequencies_hz or latest.frequencies
        blind = any(use_of(latest.get(key).quality) < Use.BOUNDS for key in watched)
        states[name] = _alarm(latest, name) or _ALARM_UNKNOWN * blind
    return states


def _status(settings: Settings, latest: Latest) -> Values:
    """Returns the values of the status block, by register name."""
    health: Mapping[str, Any] = {} if latest.stalled else latest.states.get("health", {})
    board_up = bool(health) and health["board"]["link"] == "up"
    temp_c = health["board"]["temp_c"] if board_up else None
    return {
        "map_version": MAP_VERSION,
        "heartbeat": latest.ticked_s - latest.started_s,
        "stalled": not health,
        "mode": 1 + get_args(Mode).index(health["mode"]) if health else 0,
        "board_up": board_up,
        "broker_up": bool(health) and health["broker"]["link"] == "up",
        "alarms": len(health["alarms"]) if health else 0xFFFF,
        "frequencies": len(settings.measure.frequencies_hz),
        "temp_c": math.nan if temp_c is None else temp_c,
        "status": 1 + get_args(DeviceStatus).index(latest.status),
        **{f"alarm.{name}": _alarm(latest, built_in_name(name, settings.alarms)) for name in BUILT_IN},
    }


def _measured(key: Key, registers: tuple[Register, ...], latest: Latest) -> Values:
    """Returns the values of a reading's or a result's block, by register name. Stale numbers are NaN."""
    entry = latest.get(key)
    values = {register.name: entry.value(register.field or register.name) for register in registers}
    later = entry.quality >> 16
    quality = entry.quality & 0xFFFF | (_LATER_FLAG if later else 0)
    values |= {
        "quality": quality,
        "later_flags": later,
        "seq": entry.payload.get("seq", 0),
        "age_s": entry.age_s,
    }
    return values | ({"freq_mhz": key / 1e6} if isinstance(key, int) else _reflections(entry))


def _later_flags(frequencies: tuple[int, ...], latest: Latest) -> Values:
    """Returns, by frequency, the quality flags above the 16 bits that fit into `quality`."""
    return {str(freq_hz): latest.get(freq_hz).quality >> 16 for freq_hz in frequencies}


def _foreign(frequencies: tuple[int, ...], latest: Latest) -> Values:
    """Returns the foreign wave's level in dB by frequency, with NaN where there is none."""
    return {str(freq_hz): latest.get(freq_hz).value("foreign_db") for freq_hz in frequencies}


def _reflections(entry: Entry) -> dict[str, float]:
    """Returns the fields of a cable's listed reflections by register name, or none if they are stale."""
    listed = [] if entry.quality & Quality.STALE else entry.payload.get("reflections") or []
    return {
        f"reflection{number}.{name}": value
        for number, reflection in enumerate(listed, 1)
        for name, value in reflection.items()
    }


def _result_block(address: int, size: int, name: str, figures: tuple[Figure, ...]) -> Block:
    """Lays out a result's block: its quality, number and age, and then each figure with its u95."""
    pairs = (
        Register(4 + 4 * number + 2 * place, figure.field + suffix, figure.unit, field=field)
        for number, figure in enumerate(figures)
        for place, (suffix, field) in enumerate((("", figure.field), (".u95", figure.u95)))
    )
    registers = (
        *_RESULT,
        *pairs,
        *(_REFLECTIONS if name == "cable" and size == _RESULT_SIZE else ()),
        Register(size - 1, "later_flags", whole=True),
    )
    return Block(address, size, name, registers, partial(_measured, name, registers))


def _blocks(settings: Settings) -> Iterator[Block]:
    """Yields the blocks that these settings call for, by rising address."""
    yield Block(0, _READINGS_AT, "status", _STATUS, partial(_status, settings))
    for k, freq_hz in enumerate(settings.measure.frequencies_hz):
        values = partial(_measured, freq_hz, _READING)
        yield Block(_READINGS_AT + _READING_SIZE * k, _READING_SIZE, f"gamma/{freq_hz}", _READING, values)
    figures = settings.figures
    for k, kind in enumerate(ANALYSES):
        if kind in settings.analyses:
            yield _result_block(_RESULTS_AT + _RESULT_SIZE * k, _RESULT_SIZE, kind, figures[kind])
    for k, name in enumerate(settings.quantities):
        yield _result_block(_QUANTITIES_AT + _QUANTITY_SIZE * k, _QUANTITY_SIZE, name, figures[name])
    if own := list(settings.alarms)[:_MOST_OWN_ALARMS]:
        registers = tuple(Register(k, name, whole=True) for k, name in enumerate(own))
        states = partial(_own_alarms, settings, settings.named_figures)
        yield Block(_OWN_ALARMS_AT, len(own), "alarm", registers, states)
    frequencies = settings.measure.frequencies_hz
    registers = tuple(Register(k, str(freq_hz), whole=True) for k, freq_hz in enumerate(frequencies))
    yield Block(_LATER_FLAGS_AT, len(registers), "later_flags", registers, partial(_later_flags, frequencies))
    if settings.interference:
        registers = tuple(Register(2 * k, str(freq_hz), "dB") for k, freq_hz in enumerate(frequencies))
        yield Block(_FOREIGN_AT, 2 * len(registers), "foreign_db", registers, partial(_foreign, frequencies))


class RegisterMap:
    def __init__(self, settings: Settings) -> None:
        self.blocks = list(_blocks(settings))
        self.word_order = (settings.modbus or ModbusSettings()).word_order
        self._addresses = [block.address for block in self.blocks]

    def read(self, latest: Latest, address: int, count: int) -> list[int] | None:
        """Returns the present values of `count` registers from `address`.

        Returns None if any of them is outside the map, where a zero would read as a good quality.
        """
        data, first = bytearray(), bisect_right(self._addresses, address) - 1
        start = self._addresses[first]
        for block in self.blocks[first : bisect_right(self._addresses, address + count - 1)]:
            if 2 * (block.address - start) != len(data):
                return None
            own, values = bytearray(2 * block.size), block.values(latest)
            for register in block.registers:
                packed = register.packed(values[register.name], self.word_order)
                own[2 * register.offset : 2 * register.offset + len(packed)] = packed
            data += own
        if 2 * (address + count - start) > len(data):
            return None
        return list(struct.unpack_from(f">{count}H", data, 2 * (address - start)))
