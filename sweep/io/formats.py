"""Tables on disk, as CSV, ECSV or Parquet: written atomically, with a format version.

CSV has no metadata, so the version is its last column. Text that a spreadsheet would evaluate as
a formula is escaped with a leading apostrophe in CSV and ECSV, which `read_table` removes.
"""

import io
import json
import stat
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import stat_path
from spreadlayer.core.storage.filesystem.atomic import replace_file
from spreadlayer.core.storage.filesystem.io_retry import read_bytes
from spreadlayer.sweep.io.ascii_text import to_ascii
from spreadlayer.sweep.io.versions import VERSION_KEY, check_version

FORMAT_VERSION = 1

#: These columns are read as strings even if their values are numeric.
TEXT_COLUMNS = (
    "run_id",
    "name",
    "parent",
    "reason",
    "column",
    "rate_as_typed",
    "point_name",
    "solver",
    "solution_digest",
)

_FORMULA = r"('*\s*[=+\-@]|'*[\t\r])"
#: By dtype. Without a format, `ascii.mrt` misaligns empty columns and drops digits of floats.
_MRT_FORMATS = {"float64": ".6e", "int64": "d", "U1": "s"}
_CHUNK_ROWS = 20_000
#: pandas 3.0 parses floats exactly only with this option. Later versions warn about it.
_ROUND_TRIP_OPTIONS: dict[str, Any] = (
    {"float_precision": "round_trip"} if pd.__version__[:4] == "3.0." else {}
)


def write_table(
    frame: pd.DataFrame,
    path: Path | str,
    units: Mapping[str, str] | None = None,
    metadata: Mapping[str, Any] | None = None,
    descriptions: Mapping[str, str] | None = None,
) -> None:
    """Write `frame` in the format that the suffix of `path` names. `units` are astropy's.

    `metadata` goes into the header of an ECSV file. With `descriptions` of the columns, that file
    suits astropy's `ascii.mrt` writer: flags are 0 or 1, and text is ASCII.
    """
    _check_suffix(path := Path(path))
    if descriptions and path.suffix == ".ecsv":
        frame = frame.apply(_convert_for_mrt) if len(frame) else frame
    column_units = {name: unit for name, unit in (units or {}).items() if unit and name in frame}

    def write_file(temporary_path: Path) -> None:
        if path.suffix == ".parquet":
            _write_parquet(frame, temporary_path, column_units)
            return
        with temporary_path.open("w", encoding="utf-8", newline="") as file:
            if path.suffix == ".ecsv":
                file.write(
                    _format_ecsv_header(frame, column_units, metadata or {}, descriptions or {})
                )
            file.writelines(iter_csv_chunks(frame, versioned=path.suffix == ".csv"))

    replace_file(path, write_file)


def read_table(path: Path | str) -> pd.DataFrame:
    """Read a table that `write_table` wrote, and reject a newer `format_version`."""
    _check_suffix(path := Path(path))
    if (status := stat_path(path)) is None or not stat.S_ISREG(status.st_mode):
        raise SpreadlayerError(f"{path}: no such table; run `spreadlayer gather` to create it")
    content = io.BytesIO(read_bytes(path))
    try:
        frame, version = _READERS[path.suffix](content)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise SpreadlayerError(
            f"{path}: not a readable table ({error}); run `spreadlayer gather` to regenerate it"
        ) from error
    check_version(path, version, FORMAT_VERSION)
    return frame


def read_ecsv_metadata(path: Path) -> dict[str, Any]:
    """Return the `metadata` of an ECSV file; empty if the file is missing or corrupt."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        lines = read_bytes(path).decode().splitlines()[2:]  # after the version and "---"
        header = takewhile(lambda line: line.startswith("#"), lines)
        return dict(get_header_from_yaml(line[2:] for line in header)["meta"])
    except FileNotFoundError, YamlParseError, ValueError, KeyError, TypeError:
        return {}


def iter_csv_chunks(frame: pd.DataFrame, versioned: bool = True) -> Iterator[str]:
    """Yield the CSV text of `frame` in chunks. Arrow formats numbers far faster than pandas."""
    if versioned:
        frame = frame.assign(**{VERSION_KEY: FORMAT_VERSION})
    names = pa.array([str(name) for name in frame.columns], pa.string())
    yield ",".join(_format_cells(names).to_pylist()) + "\n"
    for start in range(0, len(frame), _CHUNK_ROWS):
        table = _to_arrow(frame.iloc[start : start + _CHUNK_ROWS])
        lines = pc.binary_join_element_wise(*map(_format_cells, table.columns), ",")
        yield "\n".join(lines.to_pylist()) + "\n"


def _check_suffix(path: Path) -> None:
    if path.suffix not in _READERS:
        raise SpreadlayerError(f"{path}: unknown table format; use .csv, .ecsv or .parquet")


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False)


def _format_cells(column: Any) -> Any:
    """Return an Arrow column as CSV cells; a missing value is an empty cell."""
    if pa.types.is_boolean(column.type):
        return pc.if_else(column, "True", "False").fill_null("")
    text = column.cast(pa.string()).fill_null("")
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return text
    text = pc.replace_substring_regex(text, f"^{_FORMULA}", r"'\1")
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",;#\t\r\n]|^ | $'), quoted, text)


def _unescape_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.select_dtypes(include=["string"]):
        frame[name] = frame[name].str.replace(f"^'{_FORMULA}", r"\1", regex=True)
    return frame


def _write_parquet(frame: pd.DataFrame, path: Path, units: dict[str, str]) -> None:
    table = _to_arrow(frame)
    metadata = {VERSION_KEY: str(FORMAT_VERSION), "units": json.dumps(units)}
    with path.open("wb") as file:
        pq.write_table(table.replace_schema_metadata({**table.schema.metadata, **metadata}), file)


def _escape_to_ascii(text: str) -> str:
    return to_ascii(text).encode("ascii", "backslashreplace").decode()


def _convert_for_mrt(values: pd.Series) -> pd.Series:
    if pd.api.types.is_bool_dtype(values):
        return values.astype("Int64")
    return (
        values.map(_escape_to_ascii, na_action="ignore").astype("str")
        if values.dtype == "str"
        else values
    )


def _format_ecsv_header(
    frame: pd.DataFrame,
    units: dict[str, str],
    metadata: Mapping[str, Any],
    descriptions: Mapping[str, str],
) -> str:
    """Return the comment lines of an ECSV file, as astropy writes them for these columns."""
    dtypes = {"bool": "bool", "boolean": "bool", "integer": "int64", "floating": "float64"}
    columns = (
        (
            str(name),
            dtypes.get(pd.api.types.infer_dtype(values), "U1"),
            units.get(str(name)),
            _escape_to_ascii(descriptions.get(str(name), "")),
        )
        for name, values in frame.items()
    )
    metadata_json = json.dumps({VERSION_KEY: FORMAT_VERSION, **metadata})
    return _render_ecsv_header(tuple(columns), metadata_json)


@lru_cache
def _render_ecsv_header(
    columns: tuple[tuple[str, str, str | None, str], ...], metadata_json: str
) -> str:
    """`columns` are (name, dtype, unit, description). Cached, as it is slow."""
    from astropy.table import Column, Table

    table = Table(meta=json.loads(metadata_json))
    for name, dtype, unit, description in columns:
        cell_format = _MRT_FORMATS.get(dtype) if description else None
        table[name] = Column(
            [], dtype=dtype, unit=unit, description=description or None, format=cell_format
        )
    text = io.StringIO()
    table.write(text, format="ascii.ecsv", delimiter=",")
    return "".join(f"{line}\n" for line in text.getvalue().splitlines() if line.startswith("#"))


def _read_csv(file: io.BytesIO) -> tuple[pd.DataFrame, int]:
    frame = pd.read_csv(
        file, dtype=dict.fromkeys(TEXT_COLUMNS, "str"), keep_default_na=False, na_values=[""],
        low_memory=False, **_ROUND_TRIP_OPTIONS,
    )  # fmt: skip
    versions = set(frame.pop(VERSION_KEY)) if VERSION_KEY in frame else set()
    return _unescape_formulas(frame), max(map(int, versions), default=FORMAT_VERSION)


def _read_ecsv(file: io.BytesIO) -> tuple[pd.DataFrame, int]:
    from astropy.table import Table

    table = Table.read(file, format="ascii.ecsv", encoding="utf-8")
    return _unescape_formulas(table.to_pandas()), int(table.meta.get(VERSION_KEY, FORMAT_VERSION))


def _read_parquet(file: io.BytesIO) -> tuple[pd.DataFrame, int]:
    table = pq.read_table(file)
    version = (table.schema.metadata or {}).get(VERSION_KEY.encode(), FORMAT_VERSION)
    return table.to_pandas(), int(version)


_READERS = {".csv": _read_csv, ".ecsv": _read_ecsv, ".parquet": _read_parquet}
