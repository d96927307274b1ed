"""The value of the parameter `initial_file`: a path and the digest of its arrays."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

from spreadlayer.core.errors import SpreadlayerError

if TYPE_CHECKING:
    from spreadlayer.core.parameters.initial_state.arrays import GriddedFlow


@dataclass(frozen=True)
class InitialFile:
    """A path-like reference to an `.npz` file with the initial state.

    Equality compares `digest` and ignores `path`. Only `from_path` and `read_flow` open the file,
    so a stored run stays readable after the file is deleted.
    """

    path: str = field(compare=False)
    #: SHA-256 of the arrays' values.
    digest: str
    has_pressure: bool = field(compare=False)

    @classmethod
    def from_path(cls, path: str | os.PathLike[str]) -> Self:
        """Validate the file and compute its digest. Raise `SpreadlayerError` if it is invalid."""
        from spreadlayer.core.parameters.initial_state.arrays import read_flow  # loads NumPy

        absolute = Path(path).expanduser().absolute()
        flow = read_flow(absolute)
        return cls(str(absolute), flow.digest, "pressure" in flow.fields)

    def read_flow(self) -> GriddedFlow:
        """Return the arrays. Raise `SpreadlayerError` if they no longer match `digest`."""
        from spreadlayer.core.parameters.initial_state.arrays import read_flow

        flow = read_flow(Path(self.path))
        if flow.digest != self.digest:
            raise SpreadlayerError(
                f"{self.path} has changed since it was given as initial_file; "
                "restore the original arrays, or set initial_file again, which changes the run id"
            )
        return flow

    @property
    def label(self) -> str:
        """The file's name and the start of its digest, as tables show it."""
        return f"{Path(self.path).name} ({self.digest[:10]})"

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        return f"<{self.label}>"
