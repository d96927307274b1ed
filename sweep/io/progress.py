"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from itertools import chain, repeat
from typing import TYPE_CHECKING

from spreadlayer.core.progress import Progress, ProgressCallback
from spreadlayer.sweep.io.amounts import format_hms

if TYPE_CHECKING:
    import rich.progress

REFRESH_INTERVAL_S = 0.2
#: `display_progress` shows nothing before this delay.
DISPLAY_DELAY_S = 2.0
#: Intervals between the log lines of `display_progress` and of `display_run_progress`.
LOG_INTERVAL_S, RUN_LOG_INTERVAL_S = 5.0, 60.0


class ProgressDisplay:
    """`log_intervals` yields the seconds before each log line; `bar_delay_s` delays the bar.

    Write errors are ignored, so that an unwritable log never ends a run.
    """

    def __init__(self, log_intervals: Iterator[float], bar_delay_s: float = 0.0):
        self._is_terminal = sys.stderr.isatty()
        bar_intervals = chain([bar_delay_s], repeat(REFRESH_INTERVAL_S))
        self._intervals = bar_intervals if self._is_terminal else log_intervals
        self._next_update_time = time.monotonic() + next(self._intervals)
        self._text = ""

    @cached_property
    def _bar(self) -> rich.progress.Progress:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        bar = Progress(
            BarColumn(20),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
        )
        bar.add_task("", total=1)
        bar.start()
        return bar

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_update_time

    def update(self, fraction: float, text: str, *, force: bool = False) -> None:
        """Show `text` if an update is due or forced."""
        if not (force or self.is_due):
            return
        self._next_update_time = time.monotonic() + next(self._intervals)
        if text == self._text:  # logs and notebooks would keep every repetition
            return
        self._text = text
        if not self._is_terminal:
            self.print_line(text)
            return
        with suppress(OSError):
            bar = self._bar
            bar.update(bar.task_ids[0], completed=fraction, description=text, refresh=True)

    def print_line(self, text: str) -> None:
        """Print a permanent line, above the bar if there is one."""
        with suppress(OSError):
            if self._is_terminal:
                self._bar.console.out(text, highlight=False)
            else:
                print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if "_bar" in vars(self):
            with suppress(OSError):
                self._bar.stop()


_active_display: ContextVar[ProgressDisplay | None] = ContextVar("active_display", default=None)


def report_progress(task: str, fraction: float) -> None:
    """Report the completed fraction of `task`. Has no effect outside `display_progress`."""
    if display := _active_display.get():
        display.update(fraction, f"{task}: {fraction:.0%}")


@contextmanager
def display_progress() -> Iterator[None]:
    """Show the calls of `report_progress` that are made within the block."""
    display = ProgressDisplay(chain([DISPLAY_DELAY_S], repeat(LOG_INTERVAL_S)), DISPLAY_DELAY_S)
    with closing(display), _active_display.set(display):
        yield


@contextmanager
def display_run_progress(label: str) -> Iterator[ProgressCallback]:
    """Yield a `progress` callback for `simulate`. Every 10% of the run forces an update."""
    last_decile = -1

    def show_progress(progress: Progress) -> None:
        nonlocal last_decile
        text = f"{label}: {int(100 * progress.fraction):3d}%"
        text += f"  t = {progress.time:.4g} of {progress.duration:g} s"
        if progress.seconds_left is not None and progress.fraction < 1:
            text += f"  {format_hms(progress.seconds_left)} left"
        decile = int(10 * progress.fraction)
        display.update(progress.fraction, text, force=decile > last_decile)
        last_decile = decile

    with closing(ProgressDisplay(repeat(RUN_LOG_INTERVAL_S))) as display:
        yield show_progress
