"""One run: parameters, physics, numerics, observers and the run file."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spreadlayer.core.parameters import Parameters
    from spreadlayer.core.simulation import simulate
    from spreadlayer.core.storage.run_file.reader import open_run

__all__ = ["Parameters", "open_run", "simulate"]

_EXPORT_MODULES = {
    "Parameters": "parameters",
    "open_run": "storage.run_file.reader",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` and planning load neither HDF5 nor SHTns."""
    if name not in _EXPORT_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"spreadlayer.core.{_EXPORT_MODULES[name]}"), name)


def __dir__() -> list[str]:
    """Include the lazy exports, for `help` and tab completion."""
    return sorted({*globals(), *__all__})
