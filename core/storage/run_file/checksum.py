"""The trailer of a run file: a last line with the CRC-32 of all preceding bytes.

HDF5 ignores bytes after its own data. Its checksums do not suffice: they omit small datasets,
accept a chunk that has become all zeros, and are verified only for the data that are read.
"""

import io
import os
import re
import zlib
from pathlib import Path

_BLOCK_BYTES = 1 << 17
_TRAILER_FORMAT = b"\nspreadlayer crc32 %08x\n"
_TRAILER_PATTERN = re.compile(rb"\nspreadlayer crc32 ([0-9a-f]{8})\n")
_TRAILER_LENGTH = len(_TRAILER_FORMAT % 0)


def append_checksum(path: Path) -> None:
    with path.open("r+b") as file:
        file.write(_TRAILER_FORMAT % _compute_checksum(file, file.seek(0, os.SEEK_END)))


def verify_checksum(file: io.RawIOBase) -> bool | None:
    """Return whether the content matches the trailer, or None if there is no trailer."""
    if (checksum := read_checksum(file)) is None:
        return None
    return checksum == _compute_checksum(file, file.seek(0, os.SEEK_END) - _TRAILER_LENGTH)


def read_checksum(file: io.RawIOBase) -> int | None:
    """Return the CRC-32 in the trailer without verifying it, or None if there is no trailer."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - _TRAILER_LENGTH))
    trailer = _TRAILER_PATTERN.fullmatch(file.read(_TRAILER_LENGTH) or b"")
    return None if trailer is None else int(trailer[1], 16)


def _compute_checksum(file: io.RawIOBase | io.BufferedIOBase, size: int) -> int:
    file.seek(0)
    checksum = 0
    for offset in range(0, size, _BLOCK_BYTES):
        checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, size - offset)) or b"", checksum)
    return checksum
