"""What every board driver offers, and the ways in which it fails."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from hw.protocol import Identity, Measure, Sample


class BoardError(Exception):
    """The board gave no reading."""


class LinkError(BoardError):
    """The board cannot be reached. Close the driver, and open it again later."""


class Refused(BoardError):
    """The board declined this request. The link is sound."""


class PartFault(Refused):
    """The board could not measure, since the `part` that it names has failed. It may work the next time."""

    def __init__(self, message: str, part: str) -> None:
        super().__init__(message)
        self.part = part


@dataclass(slots=True)
class Counters:
    """Trouble that the driver has met since the port was opened."""

    retries: int = 0
    timeouts: int = 0
    bad_lines: int = 0
    stale_replies: int = 0


class Driver(Protocol):
    """An open board, for use by one thread."""

    discards: int  # the readings that it throws away after a change; set it to what an earlier driver learnt

    @property
    def identity(self) -> Identity: ...

    @property
    def counters(self) -> Counters: ...

    @property
    def progress(self) -> int:
        """A count that rises during a reading that takes long, so that it does not pass for a hang."""

    def measure(
        self,
        freq_hz: int,
        load: str = "dut",
        *,
        level: int | None = None,
        step: bool = False,
        average: int = 1,
    ) -> Sample:
        """Takes a reading that begins after this call does, by default at the board's operating level.

        Raises Refused if the board declines the request, and LinkError if it cannot be reached.
        """

    def idle(self) -> None:
        """Drops what the board has sent unasked. Call it now and then while no reading is wanted."""

    def close(self) -> None: ...


@runtime_checkable
class Overlapping(Protocol):
    """A driver that can ask before earlier requests are answered. Call `measure` only once all are."""

    @property
    def window(self) -> int:
        """The number of requests that may be unanswered at present."""

    def overlaps(self, request: Measure) -> bool:
        """Says whether this request may go through `ask` now. If not, it is for `measure`."""

    def ask(self, request: Measure) -> None:
        """Sends a request without waiting for its reply, which `answer` collects."""

    def answer(self) -> Sample | Refused | None:
        """Waits for the answer to the oldest request: its reading, or the board's refusal.

        Returns None if the request or its reply was lost, and the request is then to be made again.
        """
