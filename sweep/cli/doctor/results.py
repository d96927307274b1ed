"""The result of a check, and running a probe that may crash or hang."""

import signal
import subprocess
import sys
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Literal, NamedTuple

PROBE_TIMEOUT_S = 60.0


class CheckResult(NamedTuple):
    """An error must be fixed. A note marks what is unavailable on this machine."""

    level: Literal["ok", "note", "error"]
    subject: str
    text: str
    hint: str = ""

    def __str__(self) -> str:
        prefix = f"{self.level:<7}{self.subject:<9}"
        body = f"{self.text}\nHint: {self.hint}" if self.hint else self.text
        return prefix + body.replace("\n", "\n" + " " * len(prefix))


class ProbeResult(NamedTuple):
    """The lines of stdout, and a one-line description of the failure, if any."""

    lines: list[str]
    failure: str = ""
    illegal_instruction: bool = False


def build_probe_command(name: str) -> list[str]:
    """Return the command that runs the function `probe_NAME` of `probes`."""
    return [sys.executable, "-P", str(Path(__file__).with_name("probes.py")), name]


def run_probe(command: list[str], timeout_s: float = PROBE_TIMEOUT_S) -> ProbeResult:
    try:
        process = subprocess.Popen(
            command, stdin=DEVNULL, stdout=PIPE, stderr=PIPE, errors="replace"
        )
    except OSError as error:
        return ProbeResult([], f"{command[0]}: {error.strerror}")
    with process:
        try:
            stdout, stderr = process.communicate(timeout=timeout_s)
        except subprocess.TimeoutExpired:
            process.terminate()  # before SIGKILL, so that a launcher can terminate its ranks
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()
            return ProbeResult([], f"timed out after {timeout_s:g} s")
    lines, status = stdout.splitlines(), process.returncode
    if status < 0:
        return ProbeResult(lines, signal.strsignal(-status) or "killed", -status == signal.SIGILL)
    if status > 0:
        return ProbeResult(lines, _extract_error_line(stderr) or f"exit status {status}")
    return ProbeResult(lines)


def _extract_error_line(stderr: str) -> str:
    """Return the last line that contains "error:", or else the first line with a letter."""
    lines = [line.strip() for line in stderr.splitlines() if any(map(str.isalpha, line))]
    error_lines = [line for line in lines if "error:" in line.lower()]
    return error_lines[-1] if error_lines else next(iter(lines), "")
