"""Describing the exit status of a job's process, and recording it in the job's log."""

import os
import re
import signal
from contextlib import suppress
from pathlib import Path

_CRASH_HINT = "Compiled code crashed; run `spreadlayer doctor` on that node to check the build"
_SIGNAL_HINTS = {
    signal.SIGILL: (
        "Most likely SHTns was built on a newer CPU than the one that ran it. Build it on the "
        "oldest node type, as `spreadlayer doctor` explains there, or choose a partition of "
        "newer nodes"
    ),
    signal.SIGKILL: (
        "Most likely it ran out of memory; choose nodes with the memory that `spreadlayer plan` "
        "estimates, or run fewer jobs concurrently"
    ),
    signal.SIGBUS: "Most likely a library was replaced or unreadable while in use; retry",
    signal.SIGXCPU: "It reached the CPU time limit; raise `ulimit -t`, or use a compute node",
    **dict.fromkeys((signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE), _CRASH_HINT),
}

_LOG_PREFIX = "its process "
#: The Python stack of each thread, then the C stack.
_FAULTHANDLER_REPORT = re.compile(
    r"Fatal Python error: (.*)\n(?:(?:[ \t].*|\w* ?[Tt]hread\b.*|)\n)*(?:Extension .*\n)?\Z"
)
_TAIL_BYTES = 50_000


def get_fatal_signal(exit_status: int) -> signal.Signals | None:
    """Return the signal in an exit status: −n from `subprocess`, or 128 + n from a shell."""
    try:
        return signal.Signals(-exit_status if exit_status < 0 else exit_status - 128)
    except ValueError:
        return None


def describe_exit_status(exit_status: int) -> str:
    fatal_signal = get_fatal_signal(exit_status)
    if fatal_signal is None:
        return f"{_LOG_PREFIX}exited with status {exit_status}"
    hint = f". {_SIGNAL_HINTS[fatal_signal]}" if fatal_signal in _SIGNAL_HINTS else ""
    name = f"{fatal_signal.name} ({signal.strsignal(fatal_signal)})"
    return f"{_LOG_PREFIX}was killed by {name}{hint}"


def log_exit_status(log: Path, exit_status: int) -> None:
    """Append the description to `log` on behalf of a killed process."""
    with suppress(OSError), log.open("a", encoding="utf-8") as file:
        print(describe_exit_status(exit_status), file=file)


def read_logged_exit_status(log: Path) -> str | None:
    """Describe the exit of the last process that wrote to `log`, if a signal killed it."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            tail = file.read().decode(errors="replace")
    except OSError:
        return None
    if (last_line := tail.rstrip().rpartition("\n")[2]).startswith(_LOG_PREFIX):
        return last_line
    if report := _FAULTHANDLER_REPORT.search(tail):
        for fatal_signal in _SIGNAL_HINTS:
            if signal.strsignal(fatal_signal) == report[1]:
                return describe_exit_status(-fatal_signal)
    return None
