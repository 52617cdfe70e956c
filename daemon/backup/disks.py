"""Tells whether a backup would be lost together with the state, from what Linux says of its disks."""

import os
import re
from contextlib import suppress
from pathlib import Path

_MOUNTS, _DEVICES = Path("/proc/self/mounts"), Path("/sys/dev/block")
_IN_MEMORY = ("tmpfs", "ramfs")


def _mount_of(path: Path) -> tuple[str, str]:
    """Gives the source and the type of the file system that holds `path`, or empty texts if unknown."""
    mounts = {}
    with suppress(OSError):
        for source, point, kind, *_ in map(bytes.split, _MOUNTS.read_bytes().splitlines()):
            unescaped = re.sub(rb"\\([0-3][0-7]{2})", lambda octal: bytes([int(octal[1], 8)]), point)
            mounts[Path(os.fsdecode(unescaped))] = os.fsdecode(source), kind.decode()
    return next((mounts[place] for place in (path, *path.parents) if place in mounts), ("", ""))


def _disks_under(device: Path) -> set[Path]:
    """Follows a volume, such as an encrypted one, to its partitions, and those to their disks."""
    device = device.resolve()
    if parts := list(device.glob("slaves/*")):
        return {disk for part in parts for disk in _disks_under(part)}
    return {device.parent if (device / "partition").exists() else device}


def _disks_of(path: Path) -> set[Path]:
    """Returns the sysfs paths of the physical disks that hold a file or folder."""
    number, source = path.stat().st_dev, Path(_mount_of(path)[0])
    if source.is_absolute() and source.is_block_device():  # Btrfs gives each subvolume a number of its own
        number = source.stat().st_rdev
    return _disks_under(_DEVICES / f"{os.major(number)}:{os.minor(number)}")


def danger_to(backup: Path, state_dir: Path) -> str | None:
    """Says why the written `backup` is not safe where it is, if it is not."""
    if not backup.is_file():
        return None  # a pipe leads anywhere
    backup = backup.resolve()
    if _disks_of(backup) & _disks_of(state_dir.resolve()):
        return f"is on the same card or disk as {state_dir}, and would be lost with it"
    if _mount_of(backup)[1] in _IN_MEMORY:
        return "is only in memory, and will be gone after a restart of the computer"
    return None
