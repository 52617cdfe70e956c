"""The configuration and the files that it names, as a set that works in any folder.

It is written anew from its values. That drops the comments, where an old password could be in any form.
"""

import filecmp
import os
import shutil
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from calib.errors import InputError
from calib.formats import calibration as calibration_file
from calib.formats.detectors import read_detector_table
from calib.formats.kit import touchstone_names
from calib.formats.toml import read_toml
from calib.formats.touchstone import read_touchstone, read_two_port
from daemon.backup.archive import files_in, is_plain
from daemon.backup.secrets import remove_secrets

CONFIG, FILES = "sixport.toml", "files"
_KIT, _IMPORTED = ("calibration", "kit"), ("calibration", "file")

Document = dict[str, Any]
Reader = Callable[[Path], object]
# Only a file that its reader takes is copied, so a key that is named by mistake stays out.
_READERS: dict[tuple[str, str], Reader] = {
    _KIT: touchstone_names,
    _IMPORTED: calibration_file.load,
    ("fixture", "touchstone"): read_two_port,
    ("detectors", "table"): read_detector_table,
}


def document_of(path: Path) -> Document:
    """Reads a configuration file, with its top-level keys in lower case: settings take [MQTT] for [mqtt].

    Raises InputError if two of those keys differ only in their capitals.
    """
    written = read_toml(path)
    if len(document := {key.lower(): value for key, value in written.items()}) < len(written):
        raise InputError(f"{path}: two keys or tables differ only in their capitals")
    return document


def text_of(document: Document, left_out: list[str]) -> bytes:
    """Writes a configuration as TOML, under comments that say what was `left_out` of it."""
    notes = [f"# Left out, to be put back: {note}\n" for note in left_out if note.isprintable()]
    return "".join(["# From a backup, which keeps no comments.\n", *notes, tomli_w.dumps(document)]).encode()


def _named_in(document: Document) -> Iterator[tuple[tuple[str, str], str]]:
    """Yields the table and key of each setting that names a file to back up, with that file's name."""
    for table, key in _READERS:
        if isinstance(keys := document.get(table), dict) and isinstance(name := keys.get(key), str):
            yield (table, key), name


def _joined(folder: str, name: str) -> str:
    return os.path.normpath(Path(folder, name))


class Gathering:
    """Copies a configuration, without its secrets, and the files that it names into `folder`.

    Making the object does the work. A file keeps its place beside the configuration, or else goes to
    `elsewhere/`. `left_out` lists what a person must put back, and `damaged` what could not be read.
    """

    def __init__(self, config: Path, folder: Path) -> None:
        self.damaged: list[str] = []
        self._files = folder / FILES
        self._sources: dict[str, Path] = {config.name: config}
        document, home = document_of(config), config.resolve().parent
        self.left_out = remove_secrets(document)
        for (table, key), name in _named_in(document):
            if (table, key) == _IMPORTED and not (home / name).exists():
                continue  # it may be tidied away after its import
            source = home / name
            place = self._copied(source, os.path.relpath(source, home), _READERS[table, key])
            if place and (table, key) == _KIT:
                self._copy_standards(source, place)
            document[table][key] = place or name
        (folder / CONFIG).write_bytes(text_of(document, self.left_out))

    def _copied(self, source: Path, wanted: str, reader: Reader) -> str | None:
        """Copies a file to the place `wanted`, or to a free one, and returns that relative path.

        If `reader` refuses the file, it is noted as damaged and the result is None.
        """
        try:
            reader(source)
        except InputError as error:
            if source.exists() and not os.access(source, os.R_OK):
                raise OSError(f"{source}: permission denied; try sudo") from None
            self.damaged.append(f"{error}; it is left out")
            return None
        name = source.name if is_plain(source.name) else "file"
        places = (f"elsewhere/{number}/{name}" if number else wanted for number in count())
        real = source.resolve()
        place = next(one for one in places if is_plain(one) and self._sources.setdefault(one, real) == real)
        (self._files / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, self._files / place)
        return place

    def _copy_standards(self, kit: Path, place: str) -> None:
        """Copies the Touchstone files that a kit names. `place` is where the kit itself was put.

        The kit is rewritten only if one of them had to move, since its digest includes their names.
        """
        folder, renamed = str(Path(place).parent), {}
        for key, name in touchstone_names(kit).items():
            wanted = _joined(folder, name)
            if (put := self._copied(kit.parent / name, wanted, read_touchstone)) and put != wanted:
                renamed[key] = os.path.relpath(put, folder)
        if renamed:
            document = read_toml(kit)
            for (group, load), name in renamed.items():
                document[group][load]["touchstone"] = name
            (self._files / place).write_text(tomli_w.dumps(document), encoding="utf-8")


def checked_members(folder: Path) -> Iterator[str]:
    """Reads an unpacked backup's configuration and each file that it leads to, and yields their names.

    It reads nothing outside the folder, and raises InputError for a damaged file. The settings are judged
    only if they are to be used, since they may need an environment or a later release.
    """
    yield CONFIG
    files = set(files_in(folder / FILES))
    for key, name in _named_in(document_of(folder / CONFIG)):
        if name not in files:
            continue
        _READERS[key](path := folder / FILES / name)
        yield f"{FILES}/{name}"
        for standard in touchstone_names(path).values() if key == _KIT else ():
            if (place := _joined(str(Path(name).parent), standard)) in files:
                read_touchstone(folder / FILES / place)
                yield f"{FILES}/{place}"


def differences(one: Path, other: Path) -> list[str]:
    """Lists the tables and files in which the gathered folder `other` differs from `one`.

    The settings `id` and `state_dir` do not count.
    """
    first, second = (document_of(folder / CONFIG) for folder in (one, other))
    keys = (first.keys() | second.keys()) - {"id", "state_dir"}
    _, changed, absent = filecmp.cmpfiles(one / FILES, other / FILES, files_in(one / FILES), shallow=False)
    return [*(f"[{key}]" for key in sorted(keys) if first.get(key) != second.get(key)), *changed, *absent]
