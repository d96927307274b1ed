"""The set-up, notes and error exit of every process. It imports no slow library."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from spreadlayer.core.errors import SpreadlayerError

#: `spreadlayer sweep` shows the lines of Snakemake's log that start with this.
NOTE_PREFIX = "note: "

#: Each makes the OpenMP runtime bind a process's threads to the allowed cores, from the first one.
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")

#: With Python's default of 10, several full collections run while the libraries are imported.
_FULL_COLLECTION_THRESHOLD = 100


def print_notes(*notes: str) -> None:
    for note in notes:
        print(f"{NOTE_PREFIX}{note}", file=sys.stderr, flush=True)


@contextmanager
def exit_on_input_error() -> Iterator[None]:
    """Convert `SpreadlayerError` and `OSError` to one message and exit status 2."""
    try:
        yield
    except (SpreadlayerError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"spreadlayer: {message}", file=sys.stderr)
        sys.exit(2)


def configure_process() -> None:
    """Tune garbage collection, and disable the binding of all processes to the first core.

    Call this before the OpenMP runtime loads: it binds the main thread then, and child processes
    inherit that affinity.
    """
    for name in _BINDING_VARIABLES:
        os.environ.pop(name, None)
    _tune_garbage_collector()


@cache
def _tune_garbage_collector() -> None:
    """Skip full collections that free nothing. With pandas and SciPy, those at exit take 0.5 s."""
    gc.set_threshold(*gc.get_threshold()[:2], _FULL_COLLECTION_THRESHOLD)
    atexit.register(_freeze_gc_at_exit)


def _freeze_gc_at_exit() -> None:
    if "h5py" in sys.modules:  # HDF5 crashes if a file is still open after Python finalises
        gc.collect()
    gc.freeze()
