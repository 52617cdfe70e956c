"""A board on a real pty that says exactly what a test tells it to."""

import os
import select
import threading
import tty
from contextlib import contextmanager

from hw.protocol import LineBuffer, frame, unframe

IDENTITY = b"OK proto=1 serial=B17 fw=1.0 lsb_nv=500 fmin=1000 fmax=3000000000 levels=3 level=1 loads=dut"


@contextmanager
def scripted_board(respond):
    """Yields the port. `respond` turns each line from the host into the bytes to send back."""
    board_end, host_end = os.openpty()
    tty.setraw(host_end)
    done = threading.Event()

    def serve():
        buffer = LineBuffer()
        while not done.is_set():
            if select.select([board_end], [], [], 0.02)[0]:
                for line in buffer.feed(os.read(board_end, 4096)):
                    os.write(board_end, respond(line))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield os.ttyname(host_end)
    finally:
        done.set()
        thread.join()
        os.close(board_end)
        os.close(host_end)


def native(on_measure, on_id=lambda seq: frame(seq, IDENTITY)):
    def respond(line):
        if not (request := unframe(line)):
            return b""
        seq, message = request
        return on_id(seq) if message == b"ID" else on_measure(seq, message)

    return respond
