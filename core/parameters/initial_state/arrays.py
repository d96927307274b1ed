"""Reading and validation of the arrays of an initial file."""

import hashlib
import stat
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.constants import C
from spreadlayer.core.errors import SpreadlayerError

Real = NDArray[np.float64]
IndexArray = NDArray[np.intp]

MIN_POINTS = 4
#: Angles closer than this, in degrees, are equal. Single precision resolves 360° to 3e-5°.
_ANGLE_TOLERANCE_DEG = 1e-4
#: A gap is rejected if it exceeds both this angle and this multiple of any other gap.
_MAX_ACCEPTED_GAP_DEG, _MAX_GAP_RATIO = 10.0, 3.0


class InvalidInitialStateError(Exception):
    """The arrays are not a valid initial state. The message has a hint, but not the path."""


def sort_colatitudes(input_angles: Real) -> tuple[IndexArray, Real]:
    """Return the row indices from north to south, and their colatitudes in degrees."""
    _check_point_count("colatitude_deg", len(input_angles))
    rows = np.argsort(input_angles)
    angles = input_angles[rows]
    span = f"colatitude_deg runs from {angles[0]:.5g} to {angles[-1]:.5g}"
    if angles[0] < -_ANGLE_TOLERANCE_DEG or angles[-1] > 180 + _ANGLE_TOLERANCE_DEG:
        raise InvalidInitialStateError(
            f"{span}; use 0 at the north pole to 180 at the south, which is 90 − latitude"
        )
    angles[angles < _ANGLE_TOLERANCE_DEG], angles[angles > 180 - _ANGLE_TOLERANCE_DEG] = 0, 180
    gaps = np.diff(angles)
    if gaps.min() < _ANGLE_TOLERANCE_DEG:
        raise InvalidInitialStateError(
            f"colatitude_deg has {angles[gaps.argmin()]:.6g} twice; remove one row"
        )
    if _is_gap_too_wide(2 * max(angles[0], 180 - angles[-1]), gaps.max()):
        raise InvalidInitialStateError(
            f"{span}, which omits a polar cap; {_format_coverage_hint(angles, np.pi, 180)}"
        )
    _reject_wide_gap("colatitude_deg", angles, gaps, "fill the gap")
    return rows, angles


def sort_longitudes(input_angles: Real) -> tuple[IndexArray, list[tuple[int, int]], Real]:
    """Return the distinct column indices from 0° eastward, the duplicate pairs, and the angles."""
    _check_point_count("longitude_deg", len(input_angles))
    turns = np.floor((input_angles + _ANGLE_TOLERANCE_DEG) / 360)
    angles = input_angles - 360 * turns
    columns: list[int] = []
    duplicates = []
    for column in np.argsort(angles).tolist():
        if columns and angles[column] - angles[columns[-1]] < _ANGLE_TOLERANCE_DEG:
            columns[-1], duplicate = sorted((columns[-1], column))
            duplicates.append((columns[-1], duplicate))
        else:
            columns.append(column)
    _check_point_count("longitude_deg", len(columns))
    angles = angles[columns]
    gaps = np.diff(angles, append=angles[0] + 360)
    _reject_wide_gap(
        "longitude_deg", angles, gaps, _format_coverage_hint(input_angles, 2 * np.pi, 360)
    )
    return np.array(columns), duplicates, angles


def _check_point_count(name: str, count: int) -> None:
    if count < MIN_POINTS:
        raise InvalidInitialStateError(
            f"{name} has too few distinct values ({count}); give at least {MIN_POINTS}"
        )


def _is_gap_too_wide(gap: float, widest_other: float) -> bool:
    return gap > min(max(_MAX_ACCEPTED_GAP_DEG, _MAX_GAP_RATIO * widest_other), 120)


def _reject_wide_gap(name: str, angles: Real, gaps: Real, hint: str) -> None:
    second, widest = np.argsort(gaps)[-2:]
    if _is_gap_too_wide(gaps[widest], gaps[second]):
        start = angles[widest]
        raise InvalidInitialStateError(
            f"{name} has no value between {start:.5g} and {start + gaps[widest]:.5g}; {hint}"
        )


def _format_coverage_hint(angles: Real, max_radians: float, max_degrees: int) -> str:
    if np.abs(angles).max() <= max_radians + _ANGLE_TOLERANCE_DEG:
        return "give degrees, not radians"
    return f"cover 0 to {max_degrees}"


COORDINATES = ("colatitude_deg", "longitude_deg")
#: The fields and their units. A polytrope needs no `pressure`.
FIELDS = {"sigma": "g/cm²", "v_theta": "cm/s", "v_phi": "cm/s", "pressure": "erg/cm²"}

#: The largest array that is read: 4096 by 8192 doubles, plus the poles and a repeated 360°.
MAX_ARRAY_BYTES = 270_000_000
#: Maximum difference between duplicate meridians, as a fraction of the field's maximum.
_DUPLICATE_TOLERANCE = 0.05
#: In g/cm², 100 times the maximum `sigma0`. The fill values of NumPy and netCDF are larger.
_MAX_SIGMA = 1e16


class GriddedFlow(NamedTuple):
    """Fields in cgs, on ascending colatitudes and on distinct longitudes that ascend from 0°."""

    colatitude_deg: Real
    longitude_deg: Real
    fields: dict[str, Real]
    digest: str


def read_flow(path: Path) -> GriddedFlow:
    """Return the flow in an `.npz` file, or raise `SpreadlayerError` with a hint."""
    try:
        arrays = _load_arrays(path)
        colatitude, longitude = (arrays[name] for name in COORDINATES)
        fields = {name: arrays[name] for name in FIELDS if name in arrays}
        _check_shapes(arrays)
        rows, colatitude = sort_colatitudes(colatitude)
        columns, duplicates, longitude = sort_longitudes(longitude)
        _check_values(fields, arrays)
        _check_duplicate_meridians(fields, duplicates)
    except InvalidInitialStateError as error:
        raise SpreadlayerError(f"{path}: {error}") from None
    ordered = {name: values[np.ix_(rows, columns)] for name, values in fields.items()}
    return GriddedFlow(colatitude, longitude, ordered, _compute_digest(arrays))


def _load_arrays(path: Path) -> dict[str, Real]:
    missing_error = InvalidInitialStateError("no such file; specify an .npz file of arrays")
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise missing_error
        with zipfile.ZipFile(path) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            present_names = [name for name in (*COORDINATES, *FIELDS) if name in members]
            if missing := [n for n in (*COORDINATES, *FIELDS)[:-1] if n not in members]:
                listing = ", ".join(ascii(name[:30]) for name in list(members)[:8]) or "no arrays"
                raise InvalidInitialStateError(
                    f"missing {', '.join(missing)} (found {listing}); name each array, "
                    f"as in numpy.savez(path, {missing[0]}=...)"
                )
            return {name: _read_array(archive, members[name], name) for name in present_names}
    except FileNotFoundError, NotADirectoryError:
        raise missing_error from None
    except zipfile.BadZipFile, zlib.error, EOFError, RuntimeError:
        raise InvalidInitialStateError(
            "not an .npz file, or corrupt; write it with numpy.savez"
        ) from None
    except OSError as error:
        raise InvalidInitialStateError(
            f"cannot read the file ({error.strerror}); check its permissions and the file system"
        ) from None


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Real:
    size_error = InvalidInitialStateError(
        f"{name} exceeds {MAX_ARRAY_BYTES / 1e6:g} MB; use a coarser grid"
    )
    dtype_error = InvalidInitialStateError(
        f"{name} is not an array of real numbers; save it as an array of floats"
    )
    if member.file_size > MAX_ARRAY_BYTES:
        raise size_error
    try:
        with archive.open(member) as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
    except MemoryError:
        raise size_error from None
    except ValueError:
        raise dtype_error from None
    if values.dtype.kind not in "fiu":
        raise dtype_error
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InvalidInitialStateError(
            f"{name} has NaN or infinity in {count:,} of its values; use finite values"
        )
    if values.ndim > (1 if name in COORDINATES else 2):
        values = values.squeeze()  # such as a time axis with one snapshot
    return values.astype("<f8", order="C") + 0.0  # adding 0.0 converts -0.0 to 0.0


def _check_shapes(arrays: dict[str, Real]) -> None:
    for name in COORDINATES:
        if arrays[name].ndim != 1:
            raise InvalidInitialStateError(
                f"{name} has the shape {arrays[name].shape}; use a 1-D array of angles, not a mesh"
            )
    shape = tuple(len(arrays[name]) for name in COORDINATES)
    for name, values in arrays.items():
        if name in FIELDS and values.shape != shape:
            hint = "transpose it" if values.shape == shape[::-1] else "give a value at every point"
            if values.ndim > 2:
                hint = "select one index of the extra axis, such as the last time"
            raise InvalidInitialStateError(
                f"{name} has the shape {values.shape}, but (colatitude, longitude) is {shape}; "
                f"{hint}"
            )


def _check_values(fields: dict[str, Real], arrays: dict[str, Real]) -> None:
    def reject_values(
        name: str, values: Real, unit: str, invalid: NDArray[np.bool_], hint: str
    ) -> None:
        if invalid.any():
            i, j = np.argwhere(invalid)[0]
            raise InvalidInitialStateError(
                f"{name} is {values[i, j]:.4g} {unit} at colatitude "
                f"{arrays['colatitude_deg'][i]:.4g}°, longitude {arrays['longitude_deg'][j]:.4g}°; "
                f"{hint}"
            )

    for name, values in fields.items():
        if not name.startswith("v_"):
            reject_values(name, values, FIELDS[name], values <= 0, "make it positive everywhere")
    sigma, hint = fields["sigma"], f"replace fill values, and keep it below {_MAX_SIGMA:g}"
    reject_values("sigma", sigma, FIELDS["sigma"], sigma >= _MAX_SIGMA, hint)
    with np.errstate(over="ignore"):
        speed = np.hypot(fields["v_theta"], fields["v_phi"])
        hint = "keep v_theta and v_phi below the speed of light"
        reject_values("the speed", speed, "cm/s", speed >= C, hint)
        if "pressure" in fields:
            ratio = fields["pressure"] / sigma
            hint = "keep it below c², and give the pressure integrated over height, in erg/cm²"
            reject_values("pressure/sigma", ratio, "cm²/s²", ratio >= C**2, hint)


def _check_duplicate_meridians(fields: dict[str, Real], duplicates: list[tuple[int, int]]) -> None:
    speed = np.hypot(fields["v_theta"], fields["v_phi"]).max()
    for name, values in fields.items():
        scale = speed if name.startswith("v_") else values.max()
        for first, duplicate in duplicates:
            if np.abs(values[:, first] - values[:, duplicate]).max() > _DUPLICATE_TOLERANCE * scale:
                raise InvalidInitialStateError(
                    f"{name} differs between columns {first} and {duplicate}, which are the same "
                    "meridian; make them equal, or remove one"
                )


def _compute_digest(arrays: dict[str, Real]) -> str:
    """Hash the values, since the file's bytes vary with compression. Run ids use this digest."""
    digest = hashlib.sha256()
    for name, values in arrays.items():
        digest.update(f"{name} {values.size}\n".encode())
        digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()
