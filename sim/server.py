"""Serves a simulated board from a thread, with the delays and faults of a real serial link."""

import math
import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from hw.protocol import Measure
from sim.board import Board
from sim.faults import BANNER, Faults, Wire
from sim.firmware import LinesFirmware, NativeFirmware, Reply
from sim.line import Line
from sim.ports import Pty, Tcp

_SPIN_S = 0.0002  # a sleep overruns by about this much, which would slow a fast link by several per cent
_FIRMWARE: dict[str, type[NativeFirmware | LinesFirmware]] = {
    "native": NativeFirmware,
    "lines": LinesFirmware,
}


class _Life:
    """All that a board forgets when it is reset or loses power."""

    def __init__(self, firmware: NativeFirmware | LinesFirmware, line: Line, boot_s: float | None) -> None:
        self.firmware = firmware
        self.line = line
        self.booting = boot_s is not None
        # When the board next speaks unasked: its banner, or a free-running line.
        self.due = time.monotonic() + (boot_s or 0) if self.booting or firmware.period_s else math.inf


class Server:
    """A context manager that serves a board from a thread, on a pseudo-terminal or a TCP port.

    A host opens `port`. `unplug`, `plug` and `reset` may be called from any thread, and from `on_request`.
    """

    def __init__(self, board: Board, *, link: Path | None = None, tcp_port: int | None = None) -> None:
        """Raises ValueError if both `link` and `tcp_port` are given."""
        if link is not None and tcp_port is not None:
            raise ValueError("a board is served on a link or on a TCP port, not on both")
        self.board = board
        self.port = str(link or "")
        self.faults = Faults(seed=board.config.seed)
        self.on_request: Callable[[Measure], object] | None = None
        self.requests = 0
        self._link = link
        self._tcp_port = tcp_port
        self._wire = Wire()
        self._lock = threading.RLock()  # over _end and _life; never held while waiting or calling back
        self._end: Pty | Tcp | None = None
        self._life = self._new_life(None)
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="simulator", daemon=True)

    def __enter__(self) -> Self:
        self._wake_r, self._wake_w = os.pipe()
        try:
            self.plug()
        except BaseException:
            self._close_pipe()
            raise
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.unplug()
        self._thread.join()
        self._close_pipe()

    def plug(self) -> None:
        """Brings the board back: a new pty behind the same link, or the same TCP port."""
        with self._lock:
            if self._end:
                return
            if self._tcp_port is None:
                self._end = Pty(self._link)
            else:
                self._end = Tcp(self._tcp_port)
                self._tcp_port = self._end.number
            self.port = self._end.name
            self._restart(None)

    def unplug(self) -> None:
        """Closes the port, as if the cable were pulled. The board forgets the requests in hand."""
        with self._lock:
            if self._end:
                self._end.close()
                self._end = None
            self._restart(None)

    def reset(self, boot_s: float | None = None) -> None:
        """Drops the requests in hand, stays deaf for `boot_s` (or `faults.boot_s`), then prints a banner."""
        with self._lock:
            self._restart(self.faults.boot_s if boot_s is None else boot_s)

    def _close_pipe(self) -> None:
        os.close(self._wake_r)
        os.close(self._wake_w)

    def _new_life(self, boot_s: float | None) -> _Life:
        config = self.board.config
        return _Life(_FIRMWARE[config.protocol](self.board, self._announce), Line(config), boot_s)

    def _restart(self, boot_s: float | None) -> None:
        """Discards the firmware's and the link's state, boots for any `boot_s`, and wakes the thread."""
        self._life = self._new_life(boot_s)
        os.write(self._wake_w, b".")

    def _announce(self, request: Measure) -> None:
        """Counts a request for a reading, and passes it to `on_request`."""
        self.requests += 1
        if callback := self.on_request:
            callback(request)

    def _run(self) -> None:
        while not self._stopping:
            self._await_work()
            now = time.monotonic()
            with self._lock:
                data, opened = self._end.receive() if self._end else (b"", False)
                if opened and self.faults.reset_on_open:
                    self.reset()
                life, plugged = self._life, self._end is not None
            if data and not life.booting and not self.faults.silent:
                life.line.from_host(data, now)
            self._answer(life, now)
            if plugged and now >= life.due:
                self._speak_unasked(life, now)
            self._deliver(life)

    def _await_work(self) -> None:
        """Blocks until the host sends, the thread is woken, or the board's next event is almost due."""
        with self._lock:
            descriptors, life = self._end.descriptors() if self._end else [], self._life
        wake_at = min(life.due, life.line.next_event - _SPIN_S) if descriptors else math.inf
        timeout = None if wake_at == math.inf else max(wake_at - time.monotonic(), 0)
        with suppress(OSError):  # unplugged just now
            if self._wake_r in select.select([self._wake_r, *descriptors], [], [], timeout)[0]:
                os.read(self._wake_r, 4096)

    def _answer(self, life: _Life, now: float) -> None:
        """Feeds the firmware the requests that it has taken up by `now`, and queues its replies."""
        for request, began in life.line.requests(now, self.faults.holds):
            for reply in life.firmware.feed(self._wire.to_board(request, self.faults)):
                self._queue_reply(life, reply, max(began, life.line.free_at))
            if life is not self._life:  # `on_request` has reset or unplugged the board
                return

    def _speak_unasked(self, life: _Life, now: float) -> None:
        """Queues the banner at the end of a boot, or else a free-running line, and schedules the next."""
        firmware = life.firmware
        if life.booting:
            life.booting = False
            self._queue_reply(life, Reply(BANNER, 0), now)
        elif isinstance(firmware, LinesFirmware):
            self._queue_reply(life, firmware.print_line(), now)
        life.due = max(now + firmware.period_s, life.line.free_at) if firmware.period_s else math.inf

    def _queue_reply(self, life: _Life, reply: Reply, began: float) -> None:
        """Puts a reply on the wire, through its faults, once the work that `began` then is done."""
        life.line.from_board(self._wire.to_host(reply.line, self.faults), began + reply.busy_s)

    def _deliver(self, life: _Life) -> None:
        """Writes the replies that are due to the port, unless the board is silent or has been restarted."""
        for data in life.line.replies(time.monotonic()):
            with self._lock:
                if self._end and life is self._life and not self.faults.silent:
                    self._end.send(data)
