"""Makes a backup."""

import zipfile
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from calib.formats.atomic import replacing
from daemon.backup import events, snapshot
from daemon.backup.archive import MANIFEST, Manifest, pack
from daemon.backup.configuration import Gathering
from daemon.settings import load_settings
from daemon.storage.lock import require_whole
from daemon.storage.record import EVENTS_FILE
from daemon.version import VERSION


def _is_undamaged(backup: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, zipfile.BadZipFile), zipfile.ZipFile(backup) as archive:
        return not Manifest.model_validate_json(archive.read(MANIFEST)).damaged
    return False


def save(config: Path, output: Path) -> tuple[Manifest, Path | None]:
    """Also returns where an earlier backup of that name was put, if it has what this one lacks."""
    settings = load_settings(config)
    folder, began = settings.state_dir, datetime.now(UTC)
    if not folder.is_dir():
        raise OSError(f"{folder} does not exist: the daemon has never run here")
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
        aside = None
        with replacing(output) as stream:
            manifest = pack(staging, manifest, stream)
            if damaged and output.is_file() and _is_undamaged(output):
                aside = output.replace(output.with_suffix(".before-damage.zip"))
    return manifest, aside
