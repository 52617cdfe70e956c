"""Remembers, across a crash, that something other than the device may be on the connector."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from calib.formats.atomic import write_atomically
from hw import Sample

Look = dict[int, list[Sample]]  # a few readings of whatever is on the connector, by frequency
Known = dict[str, dict[int, tuple[float, float, float]]]  # re, im and u95 of true Γ, by load and frequency


class Evidence(BaseModel):
    """The readings that tell the device from the loads of a job by hand, even after that job has died."""

    model_config = ConfigDict(defer_build=True)

    version: Literal[1] = 1
    board: str | None = None
    device: Look = {}  # as it read before it was taken off
    seen: dict[str, Look] = {}  # the loads that have been on the connector since
    known: Known = {}
    awaited: str | None = None  # the load that was asked for last
    device_was_off: bool = False  # the first load was on from the start, so `device` is really that


class Connector:
    """Records in a marker file that the device is off the connector.

    The file's existence alone says so, so no damage to its content can let a standard pass as the device.
    """

    def __init__(self, marker: Path) -> None:
        self._marker = marker
        self.has_device = not marker.exists()
        self.evidence: Evidence | None = None
        with suppress(OSError, ValueError):
            content = marker.read_bytes()
            self.evidence = Evidence.model_validate_json(content)

    def device_removed(self) -> None:
        """Writes the marker file, unless the device is already known to be off. Raises OSError."""
        if self.has_device:
            write_atomically(self._marker, b'{"version": 1}\n')
            self.has_device = False

    def keep(self, evidence: Evidence) -> None:
        """Stores the evidence in memory and in the marker file, while the device is away.

        A write error is ignored, so that it does not end the job.
        """
        self.evidence = evidence
        with suppress(OSError):
            write_atomically(self._marker, evidence.model_dump_json().encode() + b"\n")

    def device_back(self) -> None:
        """Deletes the marker file and forgets the evidence, since the device is connected again."""
        self._marker.unlink(missing_ok=True)
        self.has_device, self.evidence = True, None
