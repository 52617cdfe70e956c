"""The driver for boards that only print their detectors' values, one line at a time."""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, median_low

from hw.driver import Counters, Driver, LinkError, Refused
from hw.link import Link
from hw.numbers import Row, agreeing, parse_fields
from hw.protocol import Identity, LineBuffer, Sample, printable
from hw.thermometer import Thermometer

DETECTORS = ("v1", "v2", "v3", "v4")
TEMPERATURE = "temp_c"
IGNORED = "-"

_IDENTITY = Identity(
    serial=None,
    firmware="lines",
    fmin_hz=0,
    fmax_hz=10**12,
    levels=1,
    level=0,
    has_step=False,
    loads=("dut",),
)
_QUORUM = 5  # the fewest lines compared for one reading, so that two damaged ones are outvoted
_ATTEMPTS = 3
_LINES_PER_GOOD_ONE = 4
_IN_FLIGHT_S = 0.05  # a USB adapter keeps bytes back for 16 ms
_BACKLOG = 2048  # with this much unread, more may be dammed up in the board or the network
_BACKLOG_S = 0.25


class LineReader:
    """Reads the lines that a board prints, whichever of CR and LF ends them."""

    def __init__(self, link: Link) -> None:
        self.count = 0
        self._link = link
        self._buffer = LineBuffer()
        self._lines: deque[bytes] = deque()

    def next(self, deadline: float) -> bytes | None:
        """Takes the next line that is not empty, and counts it.

        Returns None if none comes by the deadline.
        """
        while not self._lines:
            if time.monotonic() >= deadline:
                return None
            self._lines.extend(
                filter(None, self._buffer.feed(self._link.read(deadline).replace(b"\r", b"\n")))
            )
        self.count += 1
        return self._lines.popleft()

    def discard(self, deadline: float) -> int:
        """Drops all that has arrived, and returns how many bytes were unread.

        Raises LinkError if bytes are still coming at the deadline.
        """
        self._buffer = LineBuffer()
        self._lines.clear()
        dropped = 0
        while data := self._link.read(0):
            dropped += len(data)
            if time.monotonic() >= deadline:
                raise LinkError(f"{self._link.name} sends faster than it can be read: slow the board down")
        return dropped


class LinesDriver:
    """The driver for a board that prints its values. Lines have no checksum, so they check each other."""

    discards = 0  # nothing on such a board is ever changed

    def __init__(
        self,
        link: Link,
        *,
        columns: Sequence[str],
        scale: float,
        query: str | None,
        clip: tuple[float, float] | None,
        timeout_s: float,
        boot_s: float,
    ) -> None:
        self.counters = Counters()
        self.thermometer = Thermometer()
        self._link = link
        self._reader = LineReader(link)
        self._width = len(columns)
        self._detectors = [columns.index(name) for name in DETECTORS if name in columns]
        self.identity = replace(_IDENTITY, detectors=len(self._detectors))
        self._temperature = columns.index(TEMPERATURE) if TEMPERATURE in columns else None
        self._scale = scale
        self._units: set[str] = set()
        self._query = query.encode() if query else None
        self._clip = clip or (-math.inf, math.inf)
        self._timeout_s = timeout_s
        self._row(attempts=math.ceil(boot_s / timeout_s) + 1)
        self.counters = Counters()  # silence and banners are no trouble while a board boots

    def measure(
        self,
        freq_hz: int,
        load: str = "dut",
        *,
        level: int | None = None,
        step: bool = False,
        average: int = 1,
    ) -> Sample:
        """Averages `average` fresh lines that agree with each other into one reading. `freq_hz` is ignored.

        Raises Refused for any other load, level or step, and LinkError if the board is silent or its lines
        disagree.
        """
        if load != "dut" or level or step:
            raise Refused("a lines board has no switch, source levels or step attenuator")
        if average < 1:
            raise Refused("average must be at least 1")
        if self._query is None:
            self._skip_to_present()
        rows = self._agreeing_rows(max(average, _QUORUM))[-average:]
        low, high = self._clip
        channels = [[row[column] for row in rows] for column in self._detectors]
        printed = [] if self._temperature is None else [row[self._temperature] for row in rows]
        temperatures = list(filter(math.isfinite, printed))
        return Sample(
            volts=tuple(fmean(values) * self._scale for values in channels),
            temp_c=self.thermometer.believed(median_low(temperatures) if temperatures else None),
            flags=sum(
                (min(values) <= low or max(values) >= high) << bit for bit, values in enumerate(channels)
            ),
        )

    @property
    def progress(self) -> int:
        """The number of lines read, since one reading can take minutes on a slow board."""
        return self._reader.count

    lines_read = progress  # its name in an early release

    def idle(self) -> None:
        """Drops the lines that have arrived, since over rfc2217 they would be queued without limit."""
        self._reader.discard(time.monotonic() + self._timeout_s)

    def close(self) -> None:
        self._link.close()

    def _skip_to_present(self) -> None:
        """Drops all that a free-running board sampled before now. Raises LinkError if it prints nothing."""
        unread = self._reader.discard(time.monotonic() + self._timeout_s)
        arrived = time.monotonic() + (_BACKLOG_S if unread >= _BACKLOG else _IN_FLIGHT_S)
        while time.monotonic() < arrived:
            self._link.read(arrived)
        self._reader.discard(time.monotonic() + self._timeout_s)
        # The first line may lack its start, and the second may have been sampled before it was printed.
        for _ in range(2):
            if self._reader.next(time.monotonic() + _ATTEMPTS * self._timeout_s) is None:
                self.counters.timeouts += 1
                raise self._silent()

    def _agreeing_rows(self, needed: int) -> list[Row]:
        """Reads until at least `needed` rows agree, and returns those. Raises LinkError if too few do."""
        rows: list[Row] = []
        good: list[Row] = []
        while len(good) < needed:
            if len(rows) + needed - len(good) > _LINES_PER_GOOD_ONE * needed:
                raise LinkError(
                    f"the lines from {self._link.name} disagree: check the cable and the baud rate"
                )
            rows += [self._row(_ATTEMPTS) for _ in range(needed - len(good))]
            good = agreeing(rows, self._detectors)
        self.counters.bad_lines += len(rows) - len(good)
        return good

    def _row(self, attempts: int) -> Row:
        """Returns the numbers of the next usable line, after sending the query if there is one.

        Raises LinkError once `attempts` timeouts have passed without such a line.
        """
        rejected = None
        for attempt in range(attempts):
            self.counters.retries += attempt > 0
            deadline = time.monotonic() + self._timeout_s
            if self._query:
                self._reader.discard(deadline)
                self._link.write(self._query, deadline)
            while (line := self._reader.next(deadline)) is not None:
                if self._query and line.strip() == self._query.strip():
                    continue  # an echo
                if row := self._usable(line):
                    return row
                self.counters.bad_lines += 1
                rejected = line
            self.counters.timeouts += 1
        raise self._silent(rejected)

    def _usable(self, line: bytes) -> Row | None:
        """Returns a line's numbers, or None unless it has the right columns and the detectors' usual unit.

        The first unit that the detectors are printed in is remembered as the usual one.
        """
        row, units = parse_fields(line) or ((), ())
        if len(row) != self._width or not all(math.isfinite(row[column]) for column in self._detectors):
            return None
        # `scale` is for one printed unit, so a sketch that goes from mV to V cannot be followed.
        found = {units[column] for column in self._detectors} - {""}
        self._units = self._units or (found if len(found) == 1 else set())
        return row if found <= self._units else None

    def _silent(self, rejected: bytes | None = None) -> LinkError:
        """Returns the LinkError for a board that prints nothing, or only lines like the `rejected` one."""
        if rejected:
            return LinkError(
                f"{self._link.name} prints {printable(rejected[:80])!r}, not {self._width} numbers "
                "with the detectors in one unit: "
                f"check the baud rate ({self._link.baud}) and columns"
            )
        return LinkError(
            f"{self._link.name} prints no lines: check the board's power, the baud rate ({self._link.baud}), "
            "query and timeout_s"
        )


def check_columns(columns: Sequence[str]) -> None:
    """Raises ValueError unless the names can describe a line."""
    named = sorted(name for name in columns if name != IGNORED)
    if tuple(named[TEMPERATURE in named :]) not in (DETECTORS, DETECTORS[:3]):
        raise ValueError(
            f"columns must name v1 to v4 once each (v1 to v3 for a five-port), "
            f'and may add "{TEMPERATURE}" and "{IGNORED}"'
        )


def open_lines(
    port: str,
    baud: int,
    *,
    columns: Sequence[str],
    scale: float,
    query: str | None = None,
    clip: tuple[float, float] | None = None,
    timeout_s: float = 2.0,
    boot_s: float = 5.0,
) -> Driver:
    """Opens a device or pyserial URL, and awaits a first line for at most `boot_s + 2 * timeout_s`.

    `scale` is volts per printed unit, and `clip` is in printed units. `query` is sent exactly as given
    before each line; without it the board is taken to run freely. `timeout_s` is for one line.
    """
    check_columns(columns)
    link = Link(port, baud)
    with link.closed_on_error():
        return LinesDriver(
            link, columns=columns, scale=scale, query=query, clip=clip, timeout_s=timeout_s, boot_s=boot_s
        )
