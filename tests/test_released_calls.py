"""Calls of earlier releases that the daemon itself no longer makes."""

import socket
import time
from socketserver import BaseRequestHandler

import pytest

from daemon.outputs.listener import Listener
from daemon.storage.pages import Pages
from daemon.storage.salvage import DamagedSpool
from daemon.storage.spool import Message, Spool
from tests.daemon.storage.card import Card


def test_a_listener_binds_at_once_serves_and_stops():
    class Greeter(BaseRequestHandler):
        def handle(self):
            self.request.sendall(b"hello")

    class Own(Listener):
        def admit(self, connection):
            return True

        def release(self, connection):
            pass

    server = Own("own", "127.0.0.1", 0, Greeter)
    server.start()
    with pytest.raises(OSError, match="own: cannot listen on"):
        Own("own", *server.server_address, Greeter)
    with socket.create_connection(server.server_address) as client:
        assert client.recv(5) == b"hello"
    server.stop()


def test_a_damaged_spool_is_copied_into_a_new_one(tmp_path, monkeypatch):
    old, new = Spool(tmp_path / "old.db", 10**8), Spool(tmp_path / "new.db", 10**8)
    old.append([Message("t", b"%400d" % number) for number in range(1000)])
    old.close()
    damaged = DamagedSpool(tmp_path / "old.db")
    while damaged.restore_some(new):
        pass
    assert (new.count, damaged.lost) == (1000, 0)
    assert sum(map(len, Pages(damaged.path, lambda row, _columns: row))) == 1000 + 1  # and SQLite's own
    with pytest.raises(FileNotFoundError):
        DamagedSpool(tmp_path / "misspelt.db").restore_some(new)

    slept = []
    monkeypatch.setattr(time, "sleep", slept.append)
    monkeypatch.setattr(time, "monotonic", lambda: sum(slept))
    with Card().inserted(monkeypatch) as card:
        card.spoil(damaged.path)
        unreadable = DamagedSpool(damaged.path)
        assert not all(unreadable.restore_some(new) for _ in range(10))
    assert unreadable.error == "Input/output error"
    new.close()
