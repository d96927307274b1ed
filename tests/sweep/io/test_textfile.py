import codecs
import gzip

import pytest

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.textfile import read_text

TEXT = "name: Σ é\ninclination: 45°\nmass: 1.4 ± 0.1 M☉\n"


@pytest.fixture
def read_file_content(tmp_path):
    def read_file_content(data, **options):
        (tmp_path / "file.txt").write_bytes(data)
        return read_text(tmp_path / "file.txt", **options)

    return read_file_content


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_encodings_and_line_endings_are_normalised(read_file_content, encoding, newline):
    data = TEXT.replace("\n", newline).encode(encoding)
    assert read_file_content(data) == read_file_content(gzip.compress(data, mtime=0)) == TEXT


@pytest.mark.parametrize("character", "é°±µ")
def test_legacy_code_page_requires_explicit_encoding(read_file_content, character):
    data = f"a\n1 {character}\n".encode("cp1252")
    with pytest.raises(
        SpreadlayerError, match=r"line 2 is not valid utf-8.*save the file as UTF-8"
    ):
        read_file_content(data)
    assert read_file_content(data, encoding="cp1252") == f"a\n1 {character}\n"
    assert read_file_content("время".encode("cp1251"), encoding="cp1251") == "время"
    assert read_file_content("45°".encode("cp1250"), encoding="cp1250") == "45°"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"PK\x03\x04abc", {}, "workbook"),
        (b"abc\0\0\0\0def", {}, "binary or corrupt"),
        (codecs.BOM_UTF16_LE + b"a\0b", {}, "not valid utf-16"),
        (b"abc", {"encoding": "klingon"}, "unknown encoding"),
        (b"a" * 101, {"max_bytes": 100}, "limit"),
        (gzip.compress(b"a" * 10_000, mtime=0), {"max_bytes": 100}, "limit"),
        (gzip.compress(b"abc", mtime=0)[:-6], {}, "corrupt gzip"),
    ],
)
def test_errors_name_file_and_cause(read_file_content, data, options, message):
    with pytest.raises(SpreadlayerError, match=f"file.txt: .*{message}"):
        read_file_content(data, **options)


def test_missing_file_and_directory_are_rejected(tmp_path):
    with pytest.raises(SpreadlayerError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(SpreadlayerError, match="is a directory"):
        read_text(tmp_path)
