"""Injection of C library errors into each kind of operation on each kind of file.

`run_with_flaky_disk` calls a test's function in a process that has flaky_disk.c loaded.
"""

import ctypes
import errno
import itertools
import logging
import os
import random
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from requirements import require_program

from spreadlayer.core.storage.filesystem import io_retry, locks

TRANSIENT_ERRNOS = (errno.EIO, errno.ESTALE)
ALL_ERRNOS = (*TRANSIENT_ERRNOS, errno.ENOSPC, errno.EDQUOT)
PERMANENT_FAILURE_COUNT = 10**9


def run_with_flaky_disk(function, directory, *arguments):
    """Call `function(directory, *arguments)`, which is at the top level of a test's module."""
    library = directory / "flaky_disk.so"
    source = Path(__file__).with_suffix(".c")
    subprocess.run([require_program("cc"), "-shared", "-fPIC", source, "-o", library], check=True)
    code = (
        "import pathlib, runpy, sys; file, name, *paths = sys.argv[1:];"
        "runpy.run_path(file)[name](*map(pathlib.Path, paths))"
    )
    python_path = os.pathsep.join(filter(None, [str(source.parent), os.environ.get("PYTHONPATH")]))
    names = (function.__code__.co_filename, function.__name__)
    result = subprocess.run(
        [sys.executable, "-c", code, *names, directory, *arguments],
        env={**os.environ, "LD_PRELOAD": str(library), "PYTHONPATH": python_path},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, (result.returncode, result.stdout[-300:], result.stderr[-4000:])
    print(result.stdout.splitlines()[-1])


def inject_each_error(template, action, check, shard=(0, 1)):
    """Call `action(directory)` on copies of `template`, each with another injected error.

    One EIO or ESTALE must be retried. A persistent error may abort `action`, but only with a
    message that names it. `check(directory, finished)` then runs without injection. `shard` (i, n)
    selects every n-th case, starting at i. Return the names of the operations that occurred.
    """
    disk = ctypes.CDLL(os.environ["LD_PRELOAD"])
    disk.get_trace.restype = ctypes.c_char_p
    io_retry.RETRY_DELAYS_S, locks.HEARTBEAT_S = (0, 0), 3600
    logging.disable(logging.WARNING)
    directory = template.with_name("trial")

    def run_trial(operation, first_call, last_call, error_number):
        shutil.rmtree(directory, ignore_errors=True)
        shutil.copytree(template, directory)
        disk.configure_errors(
            bytes(directory), operation.encode(), first_call, last_call, error_number
        )
        try:
            action(directory)
            finished = True
        except io_retry.StorageError as error:
            assert last_call == PERMANENT_FAILURE_COUNT, (
                f"a transient error was not retried: {error}"
            )
            assert os.strerror(error_number) in str(error)
            finished = False
        calls = disk.get_trace().decode().splitlines()
        assert not operation or ctypes.c_int.in_dll(disk, "injected_count").value > 0
        disk.configure_errors(b"", b"", 0, 0, 0)
        check(directory, finished)
        assert not list(directory.rglob("*damaged*"))
        return calls

    call_indices = _index_calls(run_trial("", 0, 0, 0))
    trials = list(_generate_error_cases(call_indices, shard))
    for trial in trials:
        print(trial, flush=True)
        run_trial(*trial)
    print(f"{len(trials)} injected errors, in {', '.join(sorted(call_indices))}")
    return set(call_indices)


def _index_calls(calls):
    """Return operation → kind of file → the indices of its calls."""
    call_indices, counters = defaultdict(lambda: defaultdict(list)), defaultdict(itertools.count)
    for call in calls:
        operation, path = call.split(" ", 1)
        kind = "claim" if ".lock/" in path else re.sub(r" \(deleted\)$", "", Path(path).suffix)
        call_indices[operation][kind].append(next(counters[operation]))
    return call_indices


def _generate_error_cases(call_indices, shard):
    """Give each operation every error, and each kind of file a transient and a persistent one."""
    rng = random.Random(1)
    for operation, kinds in call_indices.items():
        calls = list(kinds.values())
        if os.environ.get("SPREADLAYER_FULL_SIZE"):
            shard = (0, 1)
            calls = [
                [call] for indices in calls for call in rng.sample(indices, min(len(indices), 8))
            ]
        for errors, is_persistent in ((TRANSIENT_ERRNOS, False), (ALL_ERRNOS, True)):
            for case_index in range(shard[0], max(len(calls), len(errors)), shard[1]):
                first_call = rng.choice(calls[case_index % len(calls)])
                yield (
                    operation,
                    first_call,
                    PERMANENT_FAILURE_COUNT if is_persistent else first_call,
                    errors[case_index % len(errors)],
                )
