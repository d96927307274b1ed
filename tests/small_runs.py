"""Small real runs, and processes that simulate them, for the storage tests."""

import functools
import itertools
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spreadlayer.core import Parameters, simulate
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory, list_checkpoints
from spreadlayer.core.storage.run_file import packing

#: Inclined and with a short `turn_on`, so that every stored value changes from sample to sample.
SMALL = {
    "resolution": 16,
    "inclination": 30,
    "turn_on": 0.003,
    "duration": 0.002,
    "profile_interval": 2e-4,
    "snapshot_interval": 7e-4,
    "surface_degree": 4,
}

#: A step to 1e6 solar masses per year at 0.5 ms causes a breakdown under any scheme.
UNSTABLE = {"mdot": 1, "mdot_step_time": 5e-4, "mdot_step_factor": 1e6, "duration": 0.005}


def make_small_parameters(**overrides: Any) -> Parameters:
    """Return the parameters of a run of 40 samples."""
    return Parameters(**{**SMALL, **overrides})


def build_set_options(**overrides: Any) -> list[str]:
    """Return the parameters of `make_small_parameters` as options of `spreadlayer run`."""
    return [f"--set={name}={value}" for name, value in {**SMALL, **overrides}.items()]


def read_datasets(path: Path) -> dict[str, bytes]:
    """Return the bytes of every dataset, except those in `ends`, using only h5py."""
    datasets = {}

    def collect_dataset(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            datasets[name] = np.asarray(node[()]).tobytes()

    with h5py.File(path) as file:
        file.visititems(collect_dataset)
    return {name: data for name, data in datasets.items() if not name.startswith("ends/")}


def assert_same_run(path: Path, reference: Path) -> None:
    """Assert that two run files contain bitwise identical datasets."""
    actual, expected = read_datasets(path), read_datasets(reference)
    assert "series/mass" in expected
    assert [name for name in actual | expected if actual.get(name) != expected.get(name)] == []


def list_run_checkpoints(path: Path) -> list[Path]:
    """Return a run's checkpoints, newest first."""
    return list_checkpoints(get_checkpoint_directory(path))


def flip_byte(path: Path, position: int) -> None:
    data = bytearray(path.read_bytes())
    data[position] ^= 0xFF
    path.write_bytes(data)


def wait_until(condition: Callable[[], Any]) -> None:
    """Poll `condition`. The timeout only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "timed out after 120 s"
        time.sleep(0.002)


def start_process(target: Callable[..., Any], *arguments: Any, **options: Any) -> BaseProcess:
    """Call a function in a new process, which has the package imported already."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["spreadlayer.core.simulation", __name__])
    process = context.Process(target=target, args=arguments, kwargs=options, daemon=True)
    process.start()
    return process


def join_process(process: BaseProcess) -> int | None:
    """Wait for a process and return its exit code."""
    process.join(120)
    return process.exitcode


def simulate_until_killed(
    parameters: Parameters, path: Path, operation_index: int, checkpoint_interval: float
) -> None:
    """Simulate, but SIGKILL this process before directory operation number `operation_index`."""
    counter = itertools.count()
    packing._write_metadata = lambda *_: None  # halves the run time

    def wrap_with_kill(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapper(*arguments: Any, **options: Any) -> Any:
            # A kill before a no-op is equivalent to one before the next operation.
            is_no_op = os.path.lexists(arguments[0]) == (function.__name__ == "mkdir")
            if not is_no_op and next(counter) == operation_index:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **options)

        return wrapper

    for name in ("replace", "unlink", "mkdir", "rmdir"):
        setattr(os, name, wrap_with_kill(getattr(os, name)))
    simulate(parameters, path, checkpoint_interval=checkpoint_interval)


def _simulate_up_to_checkpoint(parameters: Parameters, path: Path, index: int) -> None:
    replace = os.replace

    def replace_or_kill(source: Path, target: Path) -> None:
        if Path(target).name == f"checkpoint-{index + 1:08d}.npz":
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = replace_or_kill
    simulate(parameters, path, checkpoint_interval=0)


def kill_after_checkpoint(parameters: Parameters, path: Path, index: int) -> None:
    """Simulate, and send SIGKILL while the checkpoint after sample `index` is being written."""
    process = start_process(_simulate_up_to_checkpoint, parameters, path, index)
    assert join_process(process) == -signal.SIGKILL
