"""Asks a daemon on this machine as fast as it answers: clients.py WEB_PORT MODBUS_PORT."""

import socket
import struct
import sys
import threading
from urllib.request import urlopen

from daemon.mqtt.embedded_broker import HOST
from daemon.outputs.modbus.server import MOST_CLIENTS


def _fetch(url: str) -> None:
    while True:
        urlopen(url).read()


def _poll(port: int) -> None:
    connection = socket.create_connection((HOST, port))
    while True:
        connection.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, 100, 125))
        connection.recv(512)


def main() -> None:
    web, modbus = map(int, sys.argv[1:])
    for path in ("state.json", "metrics", "history.csv", "sweep.s1p"):
        threading.Thread(target=_fetch, args=(f"http://{HOST}:{web}/{path}",)).start()
    for _ in range(MOST_CLIENTS):
        threading.Thread(target=_poll, args=(modbus,)).start()


if __name__ == "__main__":
    main()
