"""A simulated six-port board: its physics, and its end of the wire."""

from sim.board import Board
from sim.config import BoardConfig
from sim.faults import Faults
from sim.server import Server

__all__ = ["Board", "BoardConfig", "Faults", "Server"]
