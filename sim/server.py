"""Serves a simulated board from a thread, with the delays and faults of a real serial link."""

import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from hw.protocol import BITS_PER_BYTE, Measure
from sim.board import Board
from sim.faults import BANNER, Faults, Wire
from sim.firmware import LinesFirmware, NativeFirmware, Reply
from sim.ports import Pty, Tcp

_SPIN_S = 0.0002  # a sleep overruns by about this much, which would slow a fast link by several per cent
_FIRMWARE: dict[str, type[NativeFirmware | LinesFirmware]] = {
    "native": NativeFirmware,
    "lines": LinesFirmware,
}


class _Life:
    """All that a board forgets when it is reset or loses power."""

    def __init__(self, firmware: NativeFirmware | LinesFirmware, boot_s: float | None) -> None:
        self.firmware = firmware
        self.booting = boot_s is not None
        self.ended = threading.Event()
        # When the board next speaks unasked: its banner, or a free-running line.
        self.due = time.monotonic() + (boot_s or 0) if self.booting or firmware.period_s else None

    def wait_until(self, moment: float) -> None:
        while (left_s := moment - time.monotonic()) > 0 and not self.ended.is_set():
            if left_s > _SPIN_S:
                self.ended.wait(left_s - _SPIN_S)


class Server:
    """`unplug`, `plug` and `reset` may be called from any thread, and from `on_request`."""

    def __init__(self, board: Board, *, link: Path | None = None, tcp_port: int | None = None) -> None:
        if link is not None and tcp_port is not None:
            raise ValueError("a board is served on a link or on a TCP port, not on both")
        self.board = board
        self.port = str(link or "")
        self.faults = Faults(seed=board.config.seed)
        self.on_request: Callable[[Measure], object] | None = None
        self.requests = 0
        self._link = link
        self._tcp_port = tcp_port
        self._byte_s = BITS_PER_BYTE / board.config.baud if board.config.baud else 0.0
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
        with self._lock:
            if self._end:
                self._end.close()
                self._end = None
            self._restart(None)

    def reset(self, boot_s: float | None = None) -> None:
        """Drops the request in hand, stays deaf for `boot_s` (or `faults.boot_s`), then prints a banner."""
        with self._lock:
            self._restart(self.faults.boot_s if boot_s is None else boot_s)

    def _close_pipe(self) -> None:
        os.close(self._wake_r)
        os.close(self._wake_w)

    def _new_life(self, boot_s: float | None) -> _Life:
        return _Life(_FIRMWARE[self.board.config.protocol](self.board, self._announce), boot_s)

    def _restart(self, boot_s: float | None) -> None:
        self._life.ended.set()
        self._life = self._new_life(boot_s)
        os.write(self._wake_w, b".")

    def _announce(self, request: Measure) -> None:
        self.requests += 1
        if callback := self.on_request:
            callback(request)

    def _run(self) -> None:
        while not self._stopping:
            self._await_work()
            arrived = time.monotonic()
            with self._lock:
                data, opened = self._end.receive() if self._end else (b"", False)
                if opened and self.faults.reset_on_open:
                    self.reset()
                life, plugged = self._life, self._end is not None
            if data and not life.booting and not self.faults.silent:
                self._answer(life, data, arrived)
            if plugged and life.due is not None and arrived >= life.due:
                self._speak_unasked(life, arrived)

    def _await_work(self) -> None:
        with self._lock:
            descriptors, due = (self._end.descriptors(), self._life.due) if self._end else ([], None)
        timeout = None if due is None else max(due - time.monotonic(), 0)
        with suppress(OSError):  # unplugged just now
            if self._wake_r in select.select([self._wake_r, *descriptors], [], [], timeout)[0]:
                os.read(self._wake_r, 4096)

    def _answer(self, life: _Life, data: bytes, arrived: float) -> None:
        free_at = arrived + len(data) * self._byte_s
        for reply in life.firmware.feed(self._wire.to_board(data, self.faults)):
            free_at = self._send(life, reply, free_at)

    def _speak_unasked(self, life: _Life, now: float) -> None:
        firmware = life.firmware
        life.due = now + firmware.period_s if firmware.period_s else None
        if life.booting:
            life.booting = False
            self._send(life, Reply(BANNER, 0), now)
        elif isinstance(firmware, LinesFirmware):
            self._send(life, firmware.print_line(), now)

    def _send(self, life: _Life, reply: Reply, start: float) -> float:
        """Delivers the line at the time its last byte would arrive, and returns that time."""
        data = self._wire.to_host(reply.line, self.faults)
        done = start + reply.busy_s + len(data) * self._byte_s
        life.wait_until(done)
        with self._lock:
            if self._end and life is self._life and not self.faults.silent:
                self._end.send(data)
        return done
