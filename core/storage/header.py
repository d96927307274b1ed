"""The header of a run file or checkpoint, and the interfaces through which both are read."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import NumericalBreakdownError, SpreadlayerError
from spreadlayer.core.parameters import Parameters

FORMAT_NAME = "spreadlayer run"
FORMAT_VERSION = 2

#: Tables are buffered, copied and verified in blocks of about this size, to bound the memory.
BLOCK_BYTES = 1 << 20

Arrays = dict[str, NDArray[Any]]
Floats = NDArray[np.float64]

_COST_KEYS = ("wall_s", "cpu_s", "threads")
_BREAKDOWN_KEYS = tuple(
    f"failure_{name}" for name in ("time_s", "colatitude_deg", "longitude_deg", "cause")
)


class CorruptFileError(SpreadlayerError):
    """A file's content is invalid. Another copy of the run may still be intact."""


@dataclass(frozen=True)
class RunHeader:
    parameters: Parameters
    #: Index of the last stored sample; -1 if the run failed before its first.
    index: int
    cost: dict[str, float] = field(default_factory=dict)
    #: One entry for each set of software versions that has advanced the run.
    versions: tuple[dict[str, str], ...] = ()
    #: Why the run failed or stopped early.
    reason: str = ""
    failed: bool = False
    breakdown: NumericalBreakdownError | None = None
    #: The solver digests that have advanced the run or its ancestors, oldest first.
    solver_digests: tuple[str, ...] = ()

    @property
    def t_reached(self) -> float:
        """Time of the last stored sample, in s."""
        return compute_sample_time(self.parameters, max(self.index, 0))

    @property
    def status(self) -> str:
        if self.failed:
            return "failed"
        return "complete" if self.index >= self.parameters.last_sample else "partial"

    def to_attributes(self) -> dict[str, Any]:
        """Serialise to numbers and strings, for HDF5 attributes and JSON."""
        attributes = {
            "format": FORMAT_NAME,
            "format_version": FORMAT_VERSION,
            "run_id": self.parameters.run_id,
            "status": self.status,
            "reason": self.reason,
            "t_reached_s": self.t_reached,
            "sample_index": self.index,
            "parameters": self.parameters.model_dump_json(),
            "versions": json.dumps(self.versions),
            "solver_digests": " ".join(self.solver_digests),
            **{name: self.cost.get(name, 0) for name in _COST_KEYS},
        }
        if self.breakdown is not None:
            attributes.update(zip(_BREAKDOWN_KEYS, self.breakdown.args, strict=True))
        return attributes

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], parameters: Parameters) -> RunHeader:
        """Invert `to_attributes`. Readers call `migrations.parse_header`."""
        breakdown = [attributes[name] for name in _BREAKDOWN_KEYS if name in attributes]
        return cls(
            parameters=parameters,
            index=attributes["sample_index"],
            cost={name: attributes[name] for name in _COST_KEYS},
            versions=tuple(json.loads(attributes["versions"])),
            reason=attributes["reason"],
            failed=attributes["status"] == "failed",
            breakdown=NumericalBreakdownError(*breakdown) if breakdown else None,
            solver_digests=tuple(attributes["solver_digests"].split()),
        )


def compute_sample_time(parameters: Parameters, index: int) -> float:
    return parameters.start_time + index * parameters.sample_interval


def compute_sample_index(parameters: Parameters, time: float) -> int:
    """Return the index of the first sample at or after `time`, in s."""
    return parameters.model_copy(update={"duration": time}).last_sample


class RowTable(Protocol):
    """Rows of a structured `dtype` in time order. A cell may be an array."""

    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __len__(self) -> int: ...
    def read_rows(self, start: int, stop: int) -> NDArray[Any]: ...
    def read_column(self, name: str, start: int, stop: int) -> NDArray[Any]: ...


class StoredRun(Protocol):
    """An open run file or checkpoint. A table without rows is absent from `tables`."""

    path: Path
    header: RunHeader

    @property
    def tables(self) -> Mapping[str, RowTable]: ...
    def read_restart_state(self) -> Arrays: ...
    def close(self) -> None: ...


class RunData(Protocol):
    """The members of `Run` from which derived quantities are computed."""

    parameters: Parameters

    @property
    def time(self) -> Floats: ...
    @property
    def series_names(self) -> tuple[str, ...]: ...
    @property
    def snapshot_time(self) -> Floats: ...
    def series(self, name: str, first: int = 0, stop: int | None = None) -> Floats: ...
    def lightcurve(self, observer_deg: float, /) -> Floats: ...
    def snapshot(self, i: int, only: Iterable[str] | None = None) -> Arrays: ...


def compute_rows_per_block(dtype: np.dtype[Any]) -> int:
    return max(1, BLOCK_BYTES // dtype.itemsize)


def iter_blocks(dtype: np.dtype[Any], start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Split the rows `start:stop` into ranges of about `BLOCK_BYTES`."""
    step = compute_rows_per_block(dtype)
    for block_start in range(start, stop, step):
        yield block_start, min(block_start + step, stop)
