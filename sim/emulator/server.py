"""Serves an emulated board on a pseudo-terminal, from a thread."""

import select
import threading
import time
from pathlib import Path
from typing import Self

from sim.emulator.assembly import Assembly
from sim.ports import Pty

_IDLE_WAIT_S = 0.05


class EmulatedServer:
    """A context manager that serves an `Assembly` on the pseudo-terminal `port`, from a thread.

    The board's clock stands still while it waits for the host, so it counts only the board's own time. If
    `paced`, the board does not run faster than a real one. Hold `lock` to change it from another thread.
    """

    def __init__(self, assembly: Assembly, link: Path | None = None, *, paced: bool = False) -> None:
        self.assembly = assembly
        self.lock = threading.Lock()
        self._paced = paced
        self._pty = Pty(link)
        self.port = self._pty.name
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="emulator", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._thread.join()
        self._pty.close()

    def _run(self) -> None:
        assembly, started = self.assembly, time.monotonic()
        while not self._stopping:
            if not assembly.is_busy:
                select.select(self._pty.descriptors(), [], [], _IDLE_WAIT_S)
                started = time.monotonic() - assembly.chip.seconds
            elif self._paced:
                time.sleep(max(started + assembly.chip.seconds - time.monotonic(), 0))
            with self.lock:
                assembly.send(self._pty.receive()[0])
                if assembly.is_busy and (lines := assembly.run()):
                    self._pty.send(lines)
