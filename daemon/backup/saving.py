"""Makes a backup."""

from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from calib.formats.atomic import replacing
from daemon.backup import events, snapshot
from daemon.backup.archive import Manifest, pack
from daemon.backup.configuration import Gathering
from daemon.backup.disks import danger_to
from daemon.backup.replacement import Holdings, holdings_of, place_aside
from daemon.settings import load_settings
from daemon.storage.lock import require_whole
from daemon.storage.names import STATE_FILE
from daemon.storage.record import EVENTS_FILE
from daemon.version import VERSION


class Saved(NamedTuple):
    """The outcome of a backup. `danger` says why the file is not safe where it is, if it is not.

    `aside` is where an earlier backup of that name was moved, if it was kept, and `lacks` names what only
    that one holds. If `lacks` is then empty, the earlier one could not be read.
    """

    manifest: Manifest
    aside: Path | None
    lacks: list[str]
    danger: str | None


def save(config: Path, output: Path) -> tuple[Manifest, Path | None]:
    """Makes a backup. Also returns where an earlier one of that name was put, if it was kept."""
    return back_up(config, output)[:2]


def back_up(config: Path, output: Path) -> Saved:
    """Writes the state and the configuration to the zip file `output`. The daemon may be running.

    An earlier backup there is moved aside if it holds something that the new one lacks, or cannot be read.
    Raises OSError if the state folder is missing, or is without calibrations where the earlier backup may
    have some.
    """
    settings = load_settings(config)
    folder, began = settings.state_dir, datetime.now(UTC)
    if not folder.is_dir():
        raise OSError(
            f"{folder} does not exist, so nothing is saved. Check state_dir, and whether its disk is "
            "mounted. On a new card, run `sixport restore` with your backup"
        )
    require_whole(folder)
    # Beside the output, since on a read-only card that may be the only place to write.
    beside = None if output.exists() and not output.is_file() else output.resolve().parent
    with TemporaryDirectory(prefix=".sixport-backup-", dir=beside) as scratch:
        staging = Path(scratch)
        gathered = Gathering(config, staging)
        damaged = gathered.damaged + snapshot.take(folder, staging / snapshot.STATE)
        damaged += events.export(folder / EVENTS_FILE, staging / events.EVENTS)
        require_whole(folder)
        manifest = Manifest(
            release=VERSION,
            id=settings.id,
            time=began,
            left_out=gathered.left_out,
            damaged=damaged,
        )
        state, earlier, aside = staging / snapshot.STATE / STATE_FILE, holdings_of(output), None
        is_unreadable = not earlier and output.is_file() and output.stat().st_size > 0
        with replacing(output) as stream:
            manifest = pack(staging, manifest, stream)
            held = Holdings.of(manifest, state.read_bytes() if state.exists() else None)
            if (is_unreadable or (earlier and earlier.calibrations)) and not (held.calibrations or damaged):
                raise OSError(
                    f"{folder} has no calibration, so the earlier backup {output} is left as it is. "
                    "See whether the state's disk is mounted, or restore that backup. To save this state "
                    "anyway, name another file"
                )
            keep = settings.calibration.keep
            lacks = held.lacks(earlier, keep) if earlier else []
            if lacks or is_unreadable:
                label = "unreadable" if is_unreadable else "before-damage" if damaged else "before-loss"
                real = output.resolve() if output.is_symlink() else output
                aside = real.replace(place_aside(real, label, keep))
    return Saved(manifest, aside, lacks, danger_to(output, folder))
