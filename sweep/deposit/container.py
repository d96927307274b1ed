"""The zip file of a deposit, with a checksum for each member."""

import hashlib
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_file, make_directory
from spreadlayer.core.storage.filesystem.atomic import replace_file

#: In the format of `sha256sum`.
CHECKSUM_FILE = "SHA256SUMS"

MAX_MEMBERS = 200_000
MAX_BYTES = 50 * 10**9
#: Limits of the unpacked size over the packed size, and the size up to which any ratio passes.
_MAX_COMPRESSION_RATIO, _SMALL_BYTES = 100, 10**8

_CHECKSUM_LINE = re.compile(r"([0-9a-f]{64}) [ *](.+)")
#: Files that desktops add when a directory is packed again.
_DESKTOP_FILES = {"__MACOSX", ".DS_Store", "Thumbs.db"}
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OverflowError)
_BLOCK_BYTES = 1 << 20


def write_container(path: Path, members: Mapping[str, Path]) -> None:
    """Write `members`, which maps each name to its file, and their checksums."""
    size = sum(source.stat().st_size for source in members.values())
    if size > MAX_BYTES or len(members) >= MAX_MEMBERS:
        raise SpreadlayerError(f"{path}: {_describe_size(size, len(members))}; add --no-runs")

    def write_members(temporary: Path) -> None:
        lines = []
        with zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, source in sorted(members.items()):
                info = zipfile.ZipInfo.from_file(source, name, strict_timestamps=False)
                info.external_attr = 0o100644 << 16
                if source.suffix != ".h5":  # floating-point data hardly compress
                    info.compress_type = zipfile.ZIP_DEFLATED
                with source.open("rb") as reader, archive.open(info, "w") as writer:
                    lines.append(f"{_copy_and_hash(reader, writer)}  {name}\n")
            archive.writestr(CHECKSUM_FILE, "".join(lines))

    replace_file(path, write_members)


def _copy_and_hash(reader: IO[bytes], writer: IO[bytes] | None) -> str:
    digest = hashlib.sha256()
    while block := reader.read(_BLOCK_BYTES):
        digest.update(block)
        if writer:
            writer.write(block)
    return digest.hexdigest()


def _describe_size(size: int, count: int) -> str:
    return (
        f"{count:,} files of {size / 1e9:.3g} GB exceed the limit of {MAX_MEMBERS:,} files and "
        f"{MAX_BYTES / 1e9:g} GB"
    )


class Container:
    """An open deposit. Names are relative to the directory of its checksum file."""

    def __init__(self, archive: zipfile.ZipFile, path: Path):
        self._archive, self._path = archive, path
        infos = archive.infolist()
        size = sum(info.file_size for info in infos)
        if size > MAX_BYTES or len(infos) > MAX_MEMBERS:
            raise SpreadlayerError(f"{path}: {_describe_size(size, len(infos))}")
        if size > max(_SMALL_BYTES, _MAX_COMPRESSION_RATIO * path.stat().st_size):
            raise SpreadlayerError(
                f"{path} unpacks to {size / 1e9:.3g} GB, which exceeds the limit of "
                f"{_MAX_COMPRESSION_RATIO} times its size"
            )
        infos = [x for x in infos if not x.filename.endswith("/") and _check_member(x, path)]
        for name, count in Counter(info.filename for info in infos).most_common(1):
            if count > 1:
                raise SpreadlayerError(f"{path} contains {name!r} {count} times")
        names = [x.filename for x in infos if PurePosixPath(x.filename).name == CHECKSUM_FILE]
        if not names:
            raise SpreadlayerError(
                f"{path} has no {CHECKSUM_FILE}; give a file that `spreadlayer archive` wrote"
            )
        root = min(names, key=len).removesuffix(CHECKSUM_FILE)
        self._members = {info.filename.removeprefix(root): info for info in infos}
        lines = self.read_text(CHECKSUM_FILE).splitlines()
        del self._members[CHECKSUM_FILE]
        matches = [match for line in lines if (match := _CHECKSUM_LINE.fullmatch(line))]
        if len(matches) != len(lines):
            raise SpreadlayerError(f"{path}: {CHECKSUM_FILE} is corrupt")
        self.checksums = {match[2]: match[1] for match in matches}

    def read_text(self, name: str) -> str:
        if (info := self._members.get(name)) is None or info.file_size > _SMALL_BYTES:
            raise SpreadlayerError(f"{self._path}: {name} is missing or exceeds 100 MB")
        try:
            return self._archive.read(info).decode()
        except _ZIP_ERRORS:
            raise SpreadlayerError(f"{self._path}: {name} is corrupt") from None

    def iter_differences(self) -> Iterator[tuple[str, str]]:
        """Yield the name and the state of each member that does not match the checksum file."""
        for name in sorted(self.checksums.keys() | self._members.keys()):
            if name not in self._members:
                yield name, "missing"
            elif name not in self.checksums:
                yield name, "added"
            elif self._hash_member(name) != self.checksums[name]:
                yield name, "changed"

    def _hash_member(self, name: str) -> str | None:
        try:
            with self._archive.open(self._members[name]) as reader:
                return _copy_and_hash(reader, None)
        except (*_ZIP_ERRORS, OSError):  # a corrupt offset makes the seek fail
            return None

    def extract_member(self, name: str, target: Path) -> None:
        """Write a member as a regular file, even if it is stored as a link."""
        make_directory(target.parent)
        with self._archive.open(self._members[name]) as reader, target.open("xb") as writer:
            _copy_and_hash(reader, writer)


def _check_member(info: zipfile.ZipInfo, path: Path) -> bool:
    """Return whether the member belongs to the deposit. Raise if it cannot be unpacked safely."""
    parts = info.filename.split("/")
    if not {"", ".", ".."}.isdisjoint(parts) or "\\" in info.filename:
        raise SpreadlayerError(f"{path}: the member {info.filename!r} is not a plain relative path")
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise SpreadlayerError(
            f"{path}: the member {info.filename!r} is encrypted, or not compressed with deflate"
        )
    return _DESKTOP_FILES.isdisjoint(parts)


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    if not is_file(path):
        raise SpreadlayerError(f"{path} is not a file; give the zip file of a deposit")
    try:
        archive = zipfile.ZipFile(path)
    except _ZIP_ERRORS as error:
        raise SpreadlayerError(
            f"{path} is corrupt, truncated or not a zip file ({error}); copy it again"
        ) from None
    with archive:
        yield Container(archive, path)
