"""Restores a backup: all the checks first, and then the exchange."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from calib.errors import InputError
from daemon.backup import configuration, events, snapshot
from daemon.backup.archive import Manifest, files_in, is_plain, unpack
from daemon.backup.configuration import CONFIG, FILES, Gathering, document_of
from daemon.backup.doubts import carry_over, move_of_plane
from daemon.backup.exchange import Exchange, make_state_folder
from daemon.backup.snapshot import STATE
from daemon.runtime.clock import Clock, rfc3339
from daemon.settings import Settings, load_offline_settings, load_settings
from daemon.storage.lock import exclusive
from daemon.storage.names import AWAY, CALIBRATIONS, PROBE, STATE_FILE
from daemon.storage.record import EVENTS_FILE

_SPARE_BYTES = 1 << 20


@dataclass(frozen=True)
class Restored:
    """The outcome of a restore. `folder` is the state folder, and `kept` has what was replaced, if any."""

    manifest: Manifest
    folder: Path
    kept: Path | None
    warnings: list[str]


def _checked(backup: Path, staging: Path) -> tuple[Manifest, list[events.Entry]]:
    """Unpacks a backup into `staging`, reads every file in it, and returns its manifest and its events.

    Raises InputError if a file is missing, is damaged or does not belong.
    """
    try:
        manifest = unpack(backup, staging)
        if missing := {CONFIG, events.EVENTS} - manifest.sha256.keys():
            raise InputError(f"{min(missing)} is missing")
        known = {events.EVENTS, *configuration.checked_members(staging)}
        known |= set(snapshot.checked_members(staging / STATE, may_lack=bool(manifest.damaged)))
        if unknown := manifest.sha256.keys() - known:
            raise InputError(f"{min(unknown)} does not belong in a backup")
        return manifest, events.read_entries(staging / events.EVENTS)
    except InputError as error:
        cause = str(error).replace(f"{staging}/", "")
        raise InputError(f"{backup}: {cause}. Nothing was changed") from None


def _state_dir(config: Path, saved: object) -> str | None:
    """Chooses the restored configuration's `state_dir`, where None means the default.

    This machine's own stays, since the service may write nowhere else. Without one, the backup's is taken
    only if it is the default or lies below the configuration, so that no backup can send files just anywhere.
    Raises InputError if the backup's is needed and cannot be taken.
    """
    with suppress(InputError):
        if isinstance(own := document_of(config).get("state_dir"), str | None):
            return own
    usual = str(Settings.model_fields["state_dir"].default)
    if saved is None or (isinstance(saved, str) and (is_plain(saved) or saved.rstrip("/") == usual)):
        return saved
    raise InputError(f'the backup\'s state_dir is {saved}: to use it, first put state_dir = "…" in {config}')


def _configuration(staging: Path, manifest: Manifest, config: Path) -> tuple[Settings, dict[str, bytes]]:
    """Prepares the backup's configuration for this machine, and checks that it can be written.

    Returns the settings as they will be, and the contents of the files to write beside `config`, by name.
    Unchanged files are left out, and `config` itself comes last. It rewrites the configuration in `staging`.
    Raises InputError for bad settings or a name that is in the way, and OSError if a folder is not writable.
    """
    document, home = document_of(staging / CONFIG), config.parent
    if state_dir := _state_dir(config, document.pop("state_dir", None)):
        document["state_dir"] = state_dir
    (staging / CONFIG).write_bytes(configuration.text_of(document, manifest.left_out))
    try:
        settings = load_offline_settings(staging / CONFIG)
    except InputError as error:
        raise InputError(str(error).replace(f"{staging}/", "the backup's ")) from None
    if settings.state_dir.is_relative_to(staging):
        settings.state_dir = home / settings.state_dir.relative_to(staging)
    files = {name: (staging / FILES / name).read_bytes() for name in files_in(staging / FILES)}
    if config.name in files:
        raise InputError(f"the backup has another file named {config.name}: choose another --config")
    files[config.name] = (staging / CONFIG).read_bytes()
    for name, content in list(files.items()):
        if (target := home / name).is_file() and target.read_bytes() == content:
            del files[name]
        elif target.resolve() != target or target.is_dir():
            raise InputError(f"{target} is a folder, or a link leads elsewhere from it: move that away")
        elif not os.access(next(filter(Path.exists, target.parents)), os.W_OK):
            raise OSError(f"{target} cannot be written; try sudo")
    return settings, files


def _differences(staging: Path, config: Path) -> Iterator[str]:
    """Yields a warning if the configuration that is kept differs from the backup's."""
    with TemporaryDirectory() as scratch:
        Gathering(config, Path(scratch))
        if found := configuration.differences(staging, Path(scratch)):
            yield (
                f"{config} is kept, but differs from the backup's in {', '.join(found)}. "
                "Another kit, fixture or plane gives another Γ: --with-config restores these too"
            )


def _losses(manifest: Manifest, saved: Path, replaced: Path) -> Iterator[str]:
    """Yields a warning for each kind of file that only the replaced state has, and if that state is newer."""
    patterns = {"state": STATE_FILE, "references": PROBE, "calibration": f"{CALIBRATIONS}/*/calibration.json"}
    for what, pattern in patterns.items():
        if any(replaced.glob(pattern)) and not any(saved.glob(pattern)):
            yield f"the backup has no {what}, unlike what it replaces"
    paths = (path for pattern in patterns.values() for path in replaced.glob(pattern))
    newest = max((path.stat().st_mtime for path in paths), default=0)
    if newest > manifest.time.timestamp() + 0.001:
        yield f"the backup is older than the state that it replaces, which is of {rfc3339(newest)[:19]}Z"


def _require_room(folder: Path, staging: Path) -> None:
    """Raises OSError unless the state folder can be written, and has room for the restore."""
    if not os.access(folder, os.W_OK):
        raise OSError(f"{folder} cannot be written; try sudo, or see whether the disk is read-only")
    paths = [*(staging / name for name in files_in(staging)), *folder.glob(EVENTS_FILE)]
    if (needed := sum(path.stat().st_size for path in paths) + _SPARE_BYTES) > shutil.disk_usage(folder).free:
        raise OSError(f"{folder} needs {needed / 1e6:.0f} MB free. Nothing was changed")


def restore(backup: Path, config: Path, *, with_config: bool) -> Restored:
    """Replaces the state folder's content with a backup's, and with `with_config` the configuration too.

    The backup is checked in full before anything changes. What is replaced is kept, and the present doubts,
    alarms and events are carried over. It takes the folder's lock, so the daemon must be stopped. Raises
    InputError or OSError.
    """
    if not (with_config or config.exists()):
        raise InputError(f"{config} does not exist: add --with-config to take it from the backup")
    with TemporaryDirectory(prefix="sixport-restore-") as scratch:
        staging, config = Path(scratch).resolve(), config.resolve()
        manifest, entries = _checked(backup, staging)
        if with_config:
            (settings, files), warnings = _configuration(staging, manifest, config), []
        else:
            settings, files, warnings = load_settings(config), {}, list(_differences(staging, config))
        with suppress(InputError):
            if (present_id := document_of(config).get("id", manifest.id)) != manifest.id:
                warnings.append(f"the backup is of {manifest.id}, and {config} was of {present_id}")
        folder, state = settings.state_dir, staging / STATE
        state.mkdir(exist_ok=True)
        make_state_folder(folder)
        with exclusive(folder, restoring=True):
            _require_room(folder, staging)
            exchange = Exchange(folder)
            exchange.clear()
            warnings += [*_losses(manifest, state, exchange.old), *carry_over(exchange.old, state)]
            text = f"from a backup of {manifest.id}, made at {rfc3339(manifest.time.timestamp())}"
            text += ", with its configuration" * with_config
            if moved := move_of_plane(exchange.old, state):
                warnings, text = [moved, *warnings], f"{text}; {moved}"
            if (folder / AWAY).exists():  # the present marker stays: its evidence is the newer
                (state / AWAY).unlink(missing_ok=True)
            present = events.stored_entries(exchange.old / EVENTS_FILE)
            clock = Clock(settings.clock.synced_file)
            events.merge(entries, present, text, clock, state / EVENTS_FILE)
            exchange.install(state, manifest.time.timestamp())
            for name, content in files.items():
                exchange.put_outside(config.parent, name, content)
            kept = exchange.finish()
    if (folder / AWAY).exists():
        warnings.append(
            "a standard may be on the connector, so no Γ is published until you connect the device "
            "and run `sixport ctl continue --load dut`"
        )
    return Restored(manifest, folder, kept, warnings)
