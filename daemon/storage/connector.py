"""Remembers, across a crash, that something other than the device may be on the connector."""

from pathlib import Path

from calib.formats.atomic import write_atomically


class Connector:
    """The file's existence is the whole message, so no damage to it can let a standard pass as the device."""

    def __init__(self, marker: Path) -> None:
        self._marker = marker
        self.has_device = not marker.exists()

    def device_removed(self) -> None:
        write_atomically(self._marker, b'{"version": 1}\n')
        self.has_device = False

    def device_back(self) -> None:
        self._marker.unlink(missing_ok=True)
        self.has_device = True
