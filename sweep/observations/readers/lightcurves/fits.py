"""OGIP FITS light curves and event lists, read in blocks of rows.

astropy parses the headers and the row layout. The data are neither memory-mapped nor loaded whole,
so memory use is independent of the file size.
"""

import gzip
import re
import tempfile
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_file
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import (
    intersect_intervals,
    merge_intervals,
)
from spreadlayer.sweep.observations.readers.lightcurves.units import get_seconds_per_unit

#: Names of an event's CCD column in XMM-Newton and Chandra files.
CCD_COLUMNS = ("CCDNR", "CCD_ID")


class GoodTimeTable(NamedTuple):
    """One GTI table: its sorted intervals and TIMEZERO, in s, and its CCD."""

    intervals: np.ndarray
    time_zero: float | None
    ccd_id: int | None


def get_ccd_id(gti: Any, header: Any) -> int | None:
    """Return the CCD of the GTI table with the header `gti`, given the data's `header`, or None.

    In component m of the data subspace, mDSVALi is the CCD and mDSREFj names the GTI table.
    Otherwise Chandra's tables have the keyword CCD_ID, and XMM-Newton's have the number in their
    name.
    """
    name = str(gti.get("EXTNAME", "")).upper()
    names = {name + str(gti.get("EXTVER", "")), name, str(gti.get("HDUNAME", name)).upper()}
    axes = [key[5:] for key in header["DSTYP*"] if str(header[key]).upper() in CCD_COLUMNS]
    components = [
        key.partition("DSREF")[0]
        for key in header["*DSREF*"]
        if str(header[key]).upper().lstrip(":") in names
    ]
    if axes and len(components) == 1:
        value = header.get(f"{components[0]}DSVAL{axes[0]}", header.get(f"DSVAL{axes[0]}"))
        if match := re.fullmatch(r"(\d+)(:\1)?", str(value).strip()):
            return int(match[1])
    if isinstance(gti.get("CCD_ID"), int):
        return int(gti["CCD_ID"])
    return int(match[1]) if (match := re.fullmatch(r"STDGTI(\d+)", name)) else None


def combine_good_times(
    tables: Sequence[GoodTimeTable], time_zero: float, span: np.ndarray, ccd_id: int | None
) -> np.ndarray:
    """Return the intersection of the GTI tables that apply to `ccd_id`, for data within `span`.

    If `ccd_id` has no table, return the union over all CCDs. A table without TIMEZERO is shifted by
    the data's `time_zero` or by 0, whichever overlaps `span` more.
    """

    def shift_intervals(table: GoodTimeTable) -> np.ndarray:
        if table.time_zero is not None:
            return table.intervals + table.time_zero
        choices = table.intervals + time_zero, table.intervals
        return max(choices, key=lambda item: np.diff(intersect_intervals(item, span)).sum())

    def intersect_tables(selected_id: int | None) -> np.ndarray:
        sets = [shift_intervals(item) for item in tables if item.ccd_id in (selected_id, None)]
        return reduce(intersect_intervals, [item for item in sets if len(item)] or sets)

    ccd_ids = {table.ccd_id for table in tables} - {None}
    if ccd_id in ccd_ids or not ccd_ids:
        return intersect_tables(ccd_id)
    return merge_intervals(np.concatenate([intersect_tables(item) for item in ccd_ids]))


_SIGNATURE, _GZIP = b"SIMPLE  =", b"\x1f\x8b"
_CHUNK_BYTES = 2**24


def is_fits(path: Path) -> bool:
    """Whether the file, gzipped or not, starts with the FITS signature."""
    try:
        if not is_file(path):
            return False
        with gzip.open(path) if _is_gzipped(path) else path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError, EOFError, zlib.error:
        return False  # the text reader reports the error


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


class FitsTable:
    """The FITS table with the time column. Only its scalar numeric columns are exposed."""

    names_in_comment = False

    def __init__(self, source: str, file: IO[bytes], hdus: Any):
        self.source, self._file = source, file
        self.notes: list[str] = []
        tables = [hdu for hdu in hdus[1:] if hasattr(hdu, "columns")]
        hdu = self._select_hdu(tables)
        self._headers = (hdu.header, hdus[0].header)
        hdu_class = f"{hdu.name} {hdu.header.get('HDUCLAS1')}".upper()
        self.is_events = "EVENT" in hdu_class or hdu.name == "XTE_SE"
        self.row_count = hdu.header["NAXIS2"]
        self._offset = hdu.fileinfo()["datLoc"]
        # An ASCII table has no fixed binary rows, so astropy loads it.
        self._loaded = hdu.data if hdu.header["XTENSION"] == "TABLE" else None
        self._row_dtype = (
            hdu.columns.dtype.newbyteorder(">") if self._loaded is None else hdu.data.dtype
        )
        if self._loaded is None and self._row_dtype.itemsize != hdu.header["NAXIS1"]:
            raise ValueError("the column widths do not sum to NAXIS1")
        self._word = _find_event_word(hdu) if self._loaded is None else None
        self._columns = [item for item in hdu.columns if self._is_scalar_column(item)]
        self.names = tuple(column.name for column in self._columns)
        self.units = tuple(column.unit or "" for column in self._columns)
        if "TIME" not in map(str.upper, self.names) and _is_evenly_binned(hdu):
            self._columns.append(None)  # OGIP allows uniform times to be omitted
            self.names, self.units = (*self.names, "TIME"), (*self.units, "")
        header_unit = str(self._get_keyword("TIMEUNIT", ""))
        self.units = tuple(
            column_unit or (header_unit if name.upper() == "TIME" else "")
            for name, column_unit in zip(self.names, self.units, strict=True)
        )
        time_column_unit = self.units[[name.upper() for name in self.names].index("TIME")]
        self._seconds_per_unit = self._parse_time_unit(header_unit or time_column_unit or "s")
        time_zero = _read_time_zero(hdu.header) or _read_time_zero(hdus[0].header) or 0
        #: TIMEZERO and TIMEDEL, in s; the latter is 0 if it is not given.
        self.time_zero = time_zero * self._seconds_per_unit
        self.resolution = float(self._get_keyword("TIMEDEL", 0)) * self._seconds_per_unit
        #: Offset of a time stamp from the start of its bin, in s.
        self.lag = float(self._get_keyword("TIMEPIXR", 0.5)) * self.resolution
        self._intervals = [self._read_intervals(item) for item in tables if _is_gti(item)]
        self._reject_vector_columns(hdu)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def has_clock_markers(self) -> bool:
        """Whether rows may be RXTE clock markers, whose cells are all read as NaN."""
        return self._word is not None

    @property
    def time_system(self) -> tuple[float | None, str | None]:
        """The reference epoch (MJDREF) and reference position (TIMEREF); None if not stated."""
        integer_day, position = self._get_keyword("MJDREFI"), self._get_keyword("TIMEREF")
        day = self._get_keyword("MJDREF") if integer_day is None else integer_day
        day_fraction = 0 if integer_day is None else self._get_keyword("MJDREFF", 0)
        is_number = isinstance(day, int | float) and isinstance(day_fraction, int | float)
        return day + day_fraction if is_number else None, position and str(position).upper()

    def get_label(self, column: int) -> str:
        return self.names[column]

    def find_numeric_columns(self) -> list[int]:
        return list(range(self.width))

    def read_block(self, columns: Sequence[int], first_row: int, stop_row: int) -> np.ndarray:
        """Return rows `first_row`:`stop_row` as (row, column), with TSCAL and TZERO applied.

        A TNULL value becomes NaN.
        """
        stop_row = min(stop_row, self.row_count)
        values = np.empty((len(columns), stop_row - first_row)).T
        chunk_rows = max(1, _CHUNK_BYTES // self._row_dtype.itemsize)
        for start in range(first_row, stop_row, chunk_rows):
            end = min(start + chunk_rows, stop_row)
            rows, chunk = self._read_rows(start, end), values[start - first_row : end - first_row]
            for i, column in enumerate(columns):
                chunk[:, i] = self._decode_column(rows, column, start)
            if self._word is not None:
                flag = rows[self._word.name].reshape(len(rows), -1)[:, 0]
                is_photon = flag == ord("T") if self._word.format.format == "L" else flag >= 128
                chunk[~is_photon] = np.nan
        return values

    def get_good_times(
        self, first_time: float, last_time: float, ccd_id: int | None = None
    ) -> np.ndarray | None:
        """Return the good time intervals in s for data from `first_time` to `last_time`, or None.

        `ccd_id` is the CCD with the most photons, if known.
        """
        if not self._intervals:
            return None
        span = np.array([[first_time, last_time]])
        good = combine_good_times(self._intervals, self.time_zero, span, ccd_id)
        if len(ccd_ids := {table.ccd_id for table in self._intervals} - {None}) > 1:
            selection = (
                f"that of CCD {ccd_id}, which has the most photons,"
                if ccd_id in ccd_ids
                else "their union"
            )
            self.notes.append(f"{len(ccd_ids)} CCDs have separate GTIs; {selection} is used")
        if not len(intersect_intervals(good, span)):
            raise SpreadlayerError(
                f"{self.source}: no good time interval overlaps the times, {first_time:.12g} s to "
                f"{last_time:.12g} s; check the GTI extension and TIMEZERO"
            )
        return good

    def _select_hdu(self, tables: list[Any]) -> Any:
        hdus = [hdu for hdu in tables if "TIME" in _get_column_names(hdu) or _is_evenly_binned(hdu)]
        preferred = [hdu for hdu in hdus if hdu.name in ("EVENTS", "RATE", "LIGHTCURVE")] or hdus
        if not preferred:
            raise SpreadlayerError(
                f"{self.source}: no table has a TIME column, so this may be an image or a "
                "spectrum; give a light curve or an event list"
            )
        if len(preferred) > 1:
            self.notes.append(f"{len(preferred)} tables have times; only the first is analysed")
        return preferred[0]

    def _is_scalar_column(self, column: Any) -> bool:
        dtype = self._row_dtype[column.name]
        if self._loaded is not None:
            return not str(column.format).startswith("A")
        return dtype.shape in ((), (1,)) and column.format.format in tuple("BIJKED")

    def _reject_vector_columns(self, hdu: Any) -> None:
        vector_names = set(_get_column_names(hdu)) - set(map(str.upper, self.names))
        for name in sorted(vector_names):
            if name in ("RATE", "COUNTS") or name.endswith("CNT"):
                raise SpreadlayerError(
                    f"{self.source}: {name} is a vector column; extract a single-band light curve "
                    "with the mission's software"
                )

    def _get_keyword(self, name: str, default: object = None) -> Any:
        values = (header.get(name) for header in self._headers)
        return next((value for value in values if value not in (None, "")), default)

    def _parse_time_unit(self, unit: str) -> float:
        seconds = get_seconds_per_unit(unit)
        if seconds is None:
            raise SpreadlayerError(f"{self.source}: {unit!r} is not a time unit; use s or d")
        return seconds

    def _read_intervals(self, hdu: Any) -> GoodTimeTable:
        header_unit = hdu.header.get("TIMEUNIT")
        seconds = self._parse_time_unit(header_unit) if header_unit else self._seconds_per_unit
        column_unit = hdu.columns[_get_column_names(hdu).index("START")].unit
        edges = np.column_stack([hdu.data["START"], hdu.data["STOP"]]).astype(float)
        time_zero = _read_time_zero(hdu.header)
        edges *= self._parse_time_unit(column_unit) if column_unit else seconds
        ccd_id = get_ccd_id(hdu.header, self._headers[0])
        return GoodTimeTable(
            merge_intervals(edges), None if time_zero is None else time_zero * seconds, ccd_id
        )

    def _read_rows(self, first_row: int, stop_row: int) -> Any:
        if self._loaded is not None:
            return self._loaded[first_row:stop_row]
        self._file.seek(self._offset + first_row * self._row_dtype.itemsize)
        data = self._file.read((stop_row - first_row) * self._row_dtype.itemsize)
        return np.frombuffer(data, self._row_dtype)

    def _decode_column(self, rows: Any, index: int, first_row: int) -> np.ndarray:
        column = self._columns[index]
        if column is None:
            return (first_row + np.arange(len(rows))) * (self.resolution / self._seconds_per_unit)
        values = rows[column.name].reshape(-1).astype(float)
        if self._loaded is not None:
            return values
        if isinstance(column.null, int):
            values[values == column.null] = np.nan
        if column.bscale or column.bzero:
            values = values * (column.bscale or 1) + (column.bzero or 0)
        return values


def _get_column_names(hdu: Any) -> list[str]:
    return [name.upper() for name in hdu.columns.names]


def _find_event_word(hdu: Any) -> Any:
    """Return RXTE's Event column if its TEVTB template flags photons with a first bit of 1."""
    templates = map(str, hdu.header["TEVTB*"].values())
    if "EVENT" not in _get_column_names(hdu) or not any("M[1]{1}" in x for x in templates):
        return None
    column = hdu.columns[_get_column_names(hdu).index("EVENT")]
    return column if column.format.format in ("X", "B", "L") else None


def _is_gti(hdu: Any) -> bool:
    is_named = "GTI" in f"{hdu.name} {hdu.header.get('HDUCLAS1')}"
    return is_named and {"START", "STOP"} <= set(_get_column_names(hdu))


def _is_evenly_binned(hdu: Any) -> bool:
    names = set(_get_column_names(hdu))
    return "TIMEDEL" in hdu.header and "CHANNEL" not in names and bool({"RATE", "COUNTS"} & names)


def _read_time_zero(header: Any) -> float | None:
    if "TIMEZERI" in header:
        return float(header["TIMEZERI"]) + float(header.get("TIMEZERF", 0))
    # OGIP's TIMEZERO is TIMEOFFS in the FITS standard.
    return next((float(header[key]) for key in ("TIMEZERO", "TIMEOFFS") if key in header), None)


@contextmanager
def open_fits(path: Path) -> Iterator[FitsTable]:
    """Yield the time table. A gzipped file is decompressed into a temporary file."""
    from astropy.io import fits

    with ExitStack() as stack:
        fits_path = path
        if _is_gzipped(path):
            fits_path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked.fits"
            _decompress_file(path, fits_path)
        file = stack.enter_context(fits_path.open("rb"))
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                fits.open(fits_path, memmap=False) as hdus,
            ):
                if _is_truncated(file, hdus[-1]):
                    raise SpreadlayerError(f"{path}: truncated FITS file; copy it again")
                table = FitsTable(str(path), file, hdus)
        except (OSError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
            reason = " ".join(str(error).split())[:80]
            raise SpreadlayerError(
                f"{path}: not a readable FITS file ({reason}); copy or extract it again"
            ) from None
        yield table


def _is_truncated(file: IO[bytes], last_hdu: Any) -> bool:
    """Whether the last readable HDU lacks data, or is followed by a partial header."""
    location = last_hdu.fileinfo()
    if file.seek(0, 2) < location["datLoc"] + last_hdu.size:
        return True
    file.seek(location["datLoc"] + location["datSpan"])
    return file.read(8) == b"XTENSION"


def _decompress_file(path: Path, target: Path) -> None:
    size = path.stat().st_size
    try:
        with (
            path.open("rb") as compressed,
            gzip.open(compressed) as source,
            target.open("wb") as sink,
        ):
            while data := source.read(_CHUNK_BYTES):
                sink.write(data)
                progress.report_progress("decompressing", compressed.tell() / size)
    except gzip.BadGzipFile, EOFError, zlib.error:
        raise SpreadlayerError(f"{path}: corrupt gzip data; copy the file again") from None
    except OSError as error:
        raise SpreadlayerError(
            f"{path}: cannot be decompressed in {target.parents[1]} ({error.strerror}); set "
            "TMPDIR to a directory with enough free space"
        ) from None
