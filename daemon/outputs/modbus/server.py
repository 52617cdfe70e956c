"""Answers reads with pymodbus's frames, on connections whose number and pace are bounded."""

import socket
import struct
import threading
import time
from contextlib import suppress
from socketserver import StreamRequestHandler

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse, ReadInputRegistersResponse

from daemon.outputs.base import Output
from daemon.outputs.latest import Latest
from daemon.outputs.listener import Listener
from daemon.outputs.modbus.registers import RegisterMap
from daemon.settings import ModbusSettings, Settings

MOST_CLIENTS = 8
_BETWEEN_REQUESTS_S = 0.005  # over all clients
_IDLE_S = 10.0  # a newcomer may take the place of a client that has been silent this long
_LONGEST_SILENCE_S = 3600
_HEADER, _LONGEST_BODY = struct.Struct(">HHH"), 254
# A read's address and count. pymodbus renames its own method for this between patch releases.
_READ, _MOST_REGISTERS = struct.Struct(">HH"), 125
_RESPONSES = {kind.function_code: kind for kind in (ReadHoldingRegistersResponse, ReadInputRegistersResponse)}


class _Handler(StreamRequestHandler):
    server: "_Server"
    timeout = _LONGEST_SILENCE_S
    disable_nagle_algorithm = True

    def handle(self) -> None:
        framer = FramerSocket(DecodePDU(True))
        while len(header := self.rfile.read(_HEADER.size)) == _HEADER.size:
            _, protocol, length = _HEADER.unpack(header)
            if protocol or not 2 <= length <= _LONGEST_BODY:
                return  # not Modbus, and there is no finding the next frame
            _, unit, transaction, request = framer.decode(header + self.rfile.read(length))
            if not request:
                return
            response = self.server.answer(self.connection, request)
            response.dev_id, response.transaction_id = unit, transaction
            self.wfile.write(framer.buildFrame(response))


class _Server(Listener):
    def __init__(self, own: ModbusSettings, registers: RegisterMap, latest: Latest) -> None:
        super().__init__("modbus", own.host, own.port, _Handler)
        self._registers, self._latest = registers, latest
        self._turn, self._seating = threading.Lock(), threading.Lock()
        self._keeps_until: dict[socket.socket, float] = {}

    def admit(self, connection: socket.socket) -> bool:
        """A PLC whose cable was pulled leaves its old connection open, and must still get back in."""
        with self._seating:
            now = time.monotonic()
            if len(self._keeps_until) >= MOST_CLIENTS:
                idlest = min(self._keeps_until, key=self._keeps_until.__getitem__)
                if self._keeps_until[idlest] > now:
                    return False
                del self._keeps_until[idlest]
                with suppress(OSError):
                    idlest.shutdown(socket.SHUT_RDWR)
            self._keeps_until[connection] = now
            return True

    def release(self, connection: socket.socket) -> None:
        with self._seating:
            self._keeps_until.pop(connection, None)

    def answer(self, connection: socket.socket, frame: bytes) -> ModbusPDU:
        with self._seating:
            if connection in self._keeps_until:
                self._keeps_until[connection] = time.monotonic() + _IDLE_S
        with self._turn:
            time.sleep(_BETWEEN_REQUESTS_S)
        function, body = frame[0], frame[1:]
        if function not in _RESPONSES:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        address, count = _READ.unpack_from(body) if len(body) >= _READ.size else (0, 0)
        if not 1 <= count <= _MOST_REGISTERS:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        if (values := self._registers.read(self._latest, address, count)) is None:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_ADDRESS)
        return _RESPONSES[function](registers=values)


class ModbusServer(Output):
    def __init__(self, settings: Settings, own: ModbusSettings, latest: Latest) -> None:
        self._server = _Server(own, RegisterMap(settings), latest)
        self._server.start()

    def close(self, now: float) -> None:
        self._server.stop()
