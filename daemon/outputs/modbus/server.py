"""Answers reads with pymodbus's frames, on connections whose number and pace are bounded."""

import socket
import struct
import threading
import time
from socketserver import StreamRequestHandler

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse, ReadInputRegistersResponse

from daemon.outputs.latest import Latest
from daemon.outputs.listener import Address, Served, TcpServer
from daemon.outputs.modbus.registers import RegisterMap
from daemon.outputs.modbus.seats import Seats
from daemon.settings import ModbusSettings, Settings

MOST_CLIENTS = ModbusSettings().max_masters  # by default
_BETWEEN_REQUESTS_S = 0.005  # over all clients
_LONGEST_SILENCE_S = 3600
# Only TCP can tell a pulled cable from an idle master. It frees that seat a minute after the last packet.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 60_000}
_HEADER, _LONGEST_BODY = struct.Struct(">HHH"), 254
# A read's address and count. pymodbus renames its own method for this between patch releases.
_READ, _MOST_REGISTERS = struct.Struct(">HH"), 125
_RESPONSES = {kind.function_code: kind for kind in (ReadHoldingRegistersResponse, ReadInputRegistersResponse)}


class _Handler(StreamRequestHandler):
    server: "_Server"
    timeout = _LONGEST_SILENCE_S
    disable_nagle_algorithm = True

    def handle(self) -> None:
        """Answers one connection's requests until it ends, or sends what is not Modbus."""
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                self.connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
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


class _Server(TcpServer):
    def __init__(self, address: Address, seats: Seats, registers: RegisterMap, latest: Latest) -> None:
        super().__init__(address, _Handler)
        self._seats, self._registers, self._latest = seats, registers, latest
        self._turn = threading.Lock()

    def admit_from(self, connection: socket.socket, host: str) -> bool:
        return self._seats.admit(connection, host, time.monotonic())

    def release(self, connection: socket.socket) -> None:
        self._seats.release(connection)

    def answer(self, connection: socket.socket, frame: bytes) -> ModbusPDU:
        """Returns the response to a request's PDU: the registers that were read, or a Modbus exception.

        It first waits its turn, which limits the rate over all clients.
        """
        self._seats.use(connection, time.monotonic())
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


class ModbusServer(Served):
    def __init__(self, settings: Settings, own: ModbusSettings, latest: Latest) -> None:
        self._seats = seats = Seats(own.max_masters)
        registers = RegisterMap(settings)
        super().__init__("modbus", own.host, own.port, lambda at: _Server(at, seats, registers, latest))

    @property
    def counters(self) -> dict[str, int]:
        return {"modbus_refused": self._seats.refused.count, "modbus_evicted": self._seats.evicted.count}

    def tick(self, now: float) -> None:
        """Logs the connections that were refused, or closed to make room."""
        self._seats.refused.report(now)
        self._seats.evicted.report(now)
