"""Reading and decoding of user-supplied text files."""

import gzip
import json
import zlib
from io import BytesIO
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError

MEGABYTE = 1_000_000
DEFAULT_MAX_BYTES = 16 * MEGABYTE


_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x89HDF": "an HDF5 file",
    b"SIMPLE  =": "a FITS file",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF file",
    b"{\\rtf": "rich text",
}


def read_text(
    path: str | Path, *, encoding: str | None = None, max_bytes: int = DEFAULT_MAX_BYTES
) -> str:
    """Return the text of a file, gzipped or not, with LF newlines and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. Any other encoding must be named by `encoding`.
    """
    data = _read_bytes(Path(path), max_bytes)
    for magic, format_name in _BINARY_FORMATS.items():
        if data.startswith(magic):
            raise SpreadlayerError(f"{path}: this is {format_name}; save it as plain text or CSV")
    text = _decode_bytes(path, data, encoding or json.detect_encoding(data))
    if "\0" in text:
        raise SpreadlayerError(
            f"{path}: contains NUL bytes, so it is binary or corrupt; save it as UTF-8 text"
        )
    # Concatenated files contain further byte-order marks, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(max_bytes + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= max_bytes:
            data = gzip.GzipFile(fileobj=BytesIO(data)).read(max_bytes + 1)
    except FileNotFoundError:
        raise SpreadlayerError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise SpreadlayerError(f"{path}: this is a directory; give the path of a file") from None
    except gzip.BadGzipFile, EOFError, zlib.error:
        raise SpreadlayerError(f"{path}: corrupt gzip data; copy the file again") from None
    except OSError as error:
        raise SpreadlayerError(
            f"{path}: cannot be read ({error.strerror}); check the path and its permissions"
        ) from None
    if len(data) > max_bytes:
        raise SpreadlayerError(
            f"{path}: larger than the limit of {max_bytes / MEGABYTE:.3g} MB; split the file"
        )
    return data


def _decode_bytes(path: str | Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise SpreadlayerError(
            f"{path}: unknown encoding {encoding!r}; use a name such as utf-8 or cp1252"
        ) from None
    except UnicodeDecodeError as error:
        line_number = error.object.count(b"\n", 0, error.start) + 1
        raise SpreadlayerError(
            f"{path}: line {line_number} is not valid {encoding} text "
            f"(byte 0x{error.object[error.start]:02X}); save the file as UTF-8 (in Excel, "
            "'CSV UTF-8'), or for spreadlayer timing set --encoding, such as cp1252"
        ) from None
