"""The progress display, in a log and on a terminal."""

import errno
import io
from contextlib import redirect_stderr

from spreadlayer.core.progress import Progress
from spreadlayer.sweep.io.progress import display_run_progress


class FakeTerminal(io.StringIO):
    def isatty(self):
        return True


def capture_run_progress(stream):
    with redirect_stderr(stream), display_run_progress("[red]run.h5") as show_progress:
        for step in range(101):
            show_progress(Progress(step / 200, 0.5, step / 100, 100.0 * (100 - step)))
    return stream.getvalue()


def test_log_gets_one_line_per_decile():
    lines = capture_run_progress(io.StringIO()).splitlines()
    assert len(lines) == 11
    assert lines[5] == "[red]run.h5:  50%  t = 0.25 of 0.5 s  1:23:20 left"


def test_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    text = capture_run_progress(FakeTerminal())
    assert text.count("\n") == 1
    assert "[red]run.h5" in text
    assert "1:23:20 left" in text


def test_write_errors_are_ignored():
    class UnwritableLog(io.StringIO):
        attempt_count = 0

        def write(self, text):
            self.attempt_count += 1
            raise OSError(errno.ENOSPC, "No space left on device")

    capture_run_progress(log := UnwritableLog())
    assert log.attempt_count == 11
