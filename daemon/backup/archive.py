"""The zip file: its manifest, its limits, and the way between it and a folder of plain files."""

import hashlib
import io
import json
import shutil
import stat
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import BinaryIO, Literal

from pydantic import AwareDatetime, BaseModel, ValidationError

from calib.errors import InputError
from calib.formats.toml import explain

FORMAT, FORMAT_VERSION = "sixport-backup", 1
MANIFEST = "manifest.json"
MAX_FILE_BYTES = 256 << 20
MAX_MEMBER_BYTES = 128 << 20  # as for any file that sixport reads
MAX_TOTAL_BYTES = 1 << 30
MOST_MEMBERS = 5000  # the largest store has 2,000 files
MOST_INFLATION = 200  # a real backup's is under 10, and deflate's best is 1,000
_SMALL_BYTES = 4 << 20  # room for the manifest, and for the zip's list of members
_ENCRYPTED = 1


class Manifest(BaseModel):
    """`left_out` is what a person must put back, and `damaged` what could not be saved."""

    format: Literal["sixport-backup"] = "sixport-backup"
    version: Literal[1] = 1
    release: str
    id: str
    time: AwareDatetime
    left_out: list[str] = []
    damaged: list[str] = []
    sha256: dict[str, str] = {}


def is_plain(name: str) -> bool:
    """Whether it leads only downwards from a folder, on any system that may unpack it."""
    steps = name.split("/")
    short = len(name) <= 1000 and all(len(step.encode(errors="replace")) <= 200 for step in steps)
    return name.isprintable() and "\\" not in name and short and not {"", ".", ".."} & set(steps)


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def pack(folder: Path, manifest: Manifest, stream: BinaryIO) -> Manifest:
    """Returns the manifest with its checksums. Raises if `unpack` would refuse the file."""
    sums = {name: _sha256(folder / name) for name in files_in(folder)}
    manifest = manifest.model_copy(update={"sha256": sums})
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=2))
        for name in sums:
            archive.write(folder / name, name)
    members = archive.infolist()
    if excess := _excess(members, sum(member.compress_size for member in members), _SMALL_BYTES):
        raise InputError(f"the backup could not be restored, since {excess}: lower calibration.keep")
    return manifest


def _excess(members: list[zipfile.ZipInfo], file_bytes: int, spare_bytes: int = 0) -> str | None:
    total = sum(member.file_size for member in members)
    if file_bytes + spare_bytes > MAX_FILE_BYTES:
        return f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
    if len(members) > MOST_MEMBERS:
        return f"it has more than {MOST_MEMBERS} members"
    for member in members:
        if member.file_size > (limit := _SMALL_BYTES if member.filename == MANIFEST else MAX_MEMBER_BYTES):
            return f"{member.filename} is larger than the limit of {limit >> 20} MiB"
    if total > MAX_TOTAL_BYTES:
        return f"unpacked, it is larger than the limit of {MAX_TOTAL_BYTES >> 20} MiB"
    if total > MOST_INFLATION * file_bytes + _SMALL_BYTES:
        return f"it unpacks to more than {MOST_INFLATION} times its size"
    return None


class _Reader(io.BufferedReader):
    """zipfile takes the whole list of members in one read, before they can be counted."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > _SMALL_BYTES:
            raise InputError(f"it has more than {MOST_MEMBERS} members")
        return super().read(size)


def _plain_members(archive: zipfile.ZipFile, file_bytes: int) -> set[str]:
    members = archive.infolist()
    if excess := _excess(members, file_bytes):
        raise InputError(excess)
    for member in members:
        name = member.orig_filename
        if not is_plain(name.removesuffix("/")):
            raise InputError(f"the path {name!r} leads outside, or is no plain name")
        if not 0 <= member.header_offset < file_bytes:
            raise InputError(f"it is damaged: {name} lies outside the file")
        if stat.S_IFMT(member.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
            raise InputError(f"{name} is a link or a device")
        # zipfile sets no bound to what the other methods unpack at a time.
        deflated = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if member.flag_bits & _ENCRYPTED or not deflated:
            raise InputError(f"{name} is encrypted, or is packed otherwise than with deflate")
    names = Counter(member.filename for member in members if not member.is_dir())
    folders = {parent.as_posix() for name in names for parent in Path(name).parents}
    if twice := [name for name, count in names.items() if count > 1 or name in folders]:
        raise InputError(f"{twice[0]} is in it twice")
    return set(names)


def _manifest(archive: zipfile.ZipFile) -> Manifest:
    try:
        with archive.open(MANIFEST) as stream:
            document = json.loads(stream.read(_SMALL_BYTES))
    except (KeyError, ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"it is not a sixport backup: it has no sound {MANIFEST}")
    if isinstance(version := document.get("version"), int) and version > FORMAT_VERSION:
        raise InputError(f"its format, {version}, is from a newer release of sixport: upgrade first")
    try:
        return Manifest.model_validate(document)
    except ValidationError as error:
        raise InputError(explain(error, MANIFEST)) from None


def unpack(path: Path, folder: Path) -> Manifest:
    """Into an empty folder. Nothing is written until all the names and sizes have passed."""
    if not path.is_file():
        raise InputError("there is no such file")
    if excess := _excess([], file_bytes := path.stat().st_size):
        raise InputError(excess)
    try:
        with _Reader(io.FileIO(path)) as stream, zipfile.ZipFile(stream) as archive:
            names, manifest = _plain_members(archive, file_bytes) - {MANIFEST}, _manifest(archive)
            if odd := min(names ^ manifest.sha256.keys(), default=None):
                raise InputError(f"{odd} is {'not in its manifest' if odd in names else 'missing'}")
            for name in sorted(names):
                _extract(archive, name, folder / name, manifest.sha256[name])
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise InputError(f"it is damaged, cut short or no zip file ({error})") from None
    return manifest


def _extract(archive: zipfile.ZipFile, name: str, target: Path, sha256: str) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with archive.open(name) as source, target.open("xb") as sink:
        shutil.copyfileobj(source, sink)  # zipfile stops at the size that the member states
    if _sha256(target) != sha256:
        raise InputError(f"{name} is damaged: its checksum does not match")
