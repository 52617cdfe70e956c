"""The backup file: its manifest, its limits, and the way between it and a folder of plain files."""

import hashlib
import io
import json
import shutil
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, BinaryIO, Literal

from pydantic import AwareDatetime, BaseModel, ValidationError

from calib.errors import InputError
from calib.formats.toml import explain
from daemon.backup.members import Member, of_folder, of_zip
from daemon.backup.members import is_plain as is_plain

FORMAT, FORMAT_VERSION = "sixport-backup", 1
MANIFEST = "manifest.json"
MAX_FILE_BYTES = 256 << 20
MAX_MEMBER_BYTES = 128 << 20  # as for any file that sixport reads
MAX_TOTAL_BYTES = 1 << 30
MOST_MEMBERS = 5000  # the largest store has 2,000 files
MOST_INFLATION = 200  # a real backup's is under 10, and deflate's best is 1,000
_SMALL_BYTES = 4 << 20  # room for the manifest, and for the zip's list of members


class Manifest(BaseModel):
    """What a backup says of itself, with the checksum of each other file in it.

    `left_out` is what a person must put back, and `damaged` what could not be saved.
    """

    format: Literal["sixport-backup"] = "sixport-backup"
    version: Literal[1] = 1
    release: str
    id: str
    time: AwareDatetime
    left_out: list[str] = []
    damaged: list[str] = []
    sha256: dict[str, str] = {}


def files_in(folder: Path) -> list[str]:
    """Lists all the files under a folder, as sorted relative paths."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _sha256(stream: IO[bytes]) -> str:
    digest = hashlib.sha256()
    while block := stream.read(1 << 20):
        digest.update(block)
    return digest.hexdigest()


def _sha256_of_file(path: Path) -> str:
    with path.open("rb") as stream:
        return _sha256(stream)


def pack(folder: Path, manifest: Manifest, stream: BinaryIO) -> Manifest:
    """Writes a folder's files and the manifest to `stream` as a zip. Returns the manifest with checksums.

    Raises InputError if the file is past a limit, so that `unpack` would refuse it.
    """
    sums = {name: _sha256_of_file(folder / name) for name in files_in(folder)}
    manifest = manifest.model_copy(update={"sha256": sums})
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=2))
        for name in sums:
            archive.write(folder / name, name)
    sizes = [(member.filename, member.file_size) for member in archive.infolist()]
    if excess := _excess(sizes, sum(member.compress_size for member in archive.infolist()), _SMALL_BYTES):
        raise InputError(f"the backup could not be restored, since {excess}: lower calibration.keep")
    return manifest


def _excess(sizes: list[tuple[str, int]], file_bytes: int | None, spare_bytes: int = 0) -> str | None:
    """Names the limit that the members exceed, if any. A folder has no `file_bytes`."""
    total = sum(size for _, size in sizes)
    if (file_bytes or 0) + spare_bytes > MAX_FILE_BYTES:
        return f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
    if len(sizes) > MOST_MEMBERS:
        return f"it has more than {MOST_MEMBERS} members"
    for name, size in sizes:
        if size > (limit := _SMALL_BYTES if name == MANIFEST else MAX_MEMBER_BYTES):
            return f"{name} is larger than the limit of {limit >> 20} MiB"
    if total > MAX_TOTAL_BYTES:
        return f"unpacked, it is larger than the limit of {MAX_TOTAL_BYTES >> 20} MiB"
    if file_bytes is not None and total > MOST_INFLATION * file_bytes + _SMALL_BYTES:
        return f"it unpacks to more than {MOST_INFLATION} times its size"
    return None


class _Reader(io.BufferedReader):
    """A reader that refuses a huge read, and so bounds a zip's list of members.

    zipfile takes that whole list in one read, before the members can be counted.
    """

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > _SMALL_BYTES:
            raise InputError(f"it has more than {MOST_MEMBERS} members")
        return super().read(size)


def _within_limits(listed: Iterator[Member], file_bytes: int | None) -> list[Member]:
    """Collects the members into a list. Raises InputError if they are too many or too large."""
    members = list(islice(listed, MOST_MEMBERS + 1))
    if excess := _excess([(member.name, member.size) for member in members], file_bytes):
        raise InputError(excess)
    return members


def _zip_members(stream: IO[bytes], file_bytes: int, stack: ExitStack) -> list[Member]:
    """Lists an open zip file's members, within the limits. They can be read until `stack` closes.

    Raises InputError if a limit is exceeded.
    """
    if excess := _excess([], file_bytes):
        raise InputError(excess)
    reader = stack.enter_context(_Reader(io.FileIO(stream.fileno(), closefd=False)))
    return _within_limits(of_zip(stack.enter_context(zipfile.ZipFile(reader)), file_bytes), file_bytes)


def _members_of(path: Path, stack: ExitStack) -> list[Member]:
    """Lists the members of a backup that is a zip file or a folder, or a lone zip file inside either.

    An inner zip file is copied to a temporary file, which lasts until `stack` closes. Raises InputError if
    there is no backup at `path`, or it exceeds a limit.
    """
    if path.is_dir():
        members = _within_limits(of_folder(path), None)
    elif path.is_file():
        members = _zip_members(stack.enter_context(path.open("rb")), path.stat().st_size, stack)
    else:
        raise InputError("there is no such file")
    if len(members) > 1 or not any(member.name.lower().endswith(".zip") for member in members):
        return members
    # The backup file itself was zipped, or put into a folder.
    inner = stack.enter_context(TemporaryFile())  # noqa: SIM115
    with members[0].open() as source:
        shutil.copyfileobj(source, inner)
    inner.flush()
    return _zip_members(inner, members[0].size, stack)


def _by_name(members: list[Member]) -> dict[str, Member]:
    """Maps the members by their path from the manifest's folder. Raises InputError for a twin or a stray.

    Zipping a folder puts its name in front of every path.
    """
    names = Counter(member.name for member in members)
    folders = {parent.as_posix() for name in names for parent in Path(name).parents}
    if twice := [name for name, count in names.items() if count > 1 or name in folders]:
        raise InputError(f"{twice[0]} is in it twice")
    homes = [name.removesuffix(MANIFEST) for name in names if Path(name).name == MANIFEST]
    home = min(homes, key=len, default="")
    if outside := [name for name in names if not name.startswith(home)]:
        raise InputError(f"it has a backup in {home}, but also {outside[0]}: give only the backup's folder")
    return {member.name.removeprefix(home): member for member in members}


def _manifest(members: dict[str, Member]) -> Manifest:
    """Reads the manifest. Raises InputError if it is missing, damaged or of a newer format."""
    try:
        with members[MANIFEST].open() as stream:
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


@contextmanager
def opened(path: Path) -> Iterator[tuple[Manifest, dict[str, Member]]]:
    """Opens a zip file or a folder, and gives its manifest and its other members by name.

    Their sizes have been checked, but not their checksums. Raises InputError if it is no readable backup.
    """
    try:
        with ExitStack() as stack:
            members = _by_name(_members_of(path, stack))
            yield _manifest(members), {name: one for name, one in members.items() if name != MANIFEST}
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise InputError(f"it is damaged, cut short or no zip file ({error})") from None


def _as_in_manifest(members: dict[str, Member], sums: dict[str, str]) -> dict[str, Member]:
    """Returns the members under the manifest's names, where another system has respelt a name.

    A name outside ASCII may come back in another code page, so such a file is found by its checksum.
    """
    missing, named = [name for name in sums if name not in members and not name.isascii()], {}
    for name, member in members.items():
        meant = name
        if missing and name not in sums:
            with member.open() as stream:
                found = _sha256(stream)
            if (meant := next((other for other in missing if sums[other] == found), name)) != name:
                missing.remove(meant)
        named[meant] = member
    return named


def is_whole(manifest: Manifest, members: dict[str, Member]) -> bool:
    """Tells whether a member with each checksum of the manifest is there, under whatever name."""
    missing = set(manifest.sha256.values())
    for member in members.values():
        with member.open() as stream:
            missing.discard(_sha256(stream))
    return not missing


def unpack(path: Path, folder: Path) -> Manifest:
    """Copies a backup into an empty folder, checks each file's checksum, and returns the manifest.

    Raises InputError if it is damaged or unsafe. Nothing is written until all the names and sizes have
    passed.
    """
    with opened(path) as (manifest, found):
        members = _as_in_manifest(found, manifest.sha256)
        if odd := min(members.keys() ^ manifest.sha256.keys(), default=None):
            raise InputError(f"{odd} is {'not in its manifest' if odd in members else 'missing'}")
        if odd := min((name for name in members if not is_plain(name)), default=None):
            raise InputError(f"the path {odd!r} leads outside, or is no plain name")
        for name, member in sorted(members.items()):
            _extract(member, name, folder / name, manifest.sha256[name])
    return manifest


def _extract(member: Member, name: str, target: Path, sha256: str) -> None:
    """Copies one member to a new file. Raises InputError if its checksum does not match."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with member.open() as source, target.open("xb") as sink:
        shutil.copyfileobj(source, sink)  # zipfile stops at the size that the member states
    if _sha256_of_file(target) != sha256:
        raise InputError(f"{name} is damaged: its checksum does not match")
