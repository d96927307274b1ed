"""Graceful shutdown on SIGTERM, SIGUSR1 and SIGINT."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class _Interrupted(BaseException):
    """Unwinds the function that `StopRequest.run_interruptible` is calling."""


class StopRequest:
    """A context manager that records the first stop signal and ignores later ones.

    A second SIGTERM therefore cannot interrupt a checkpoint. Previously installed handlers are
    still called. Outside the main thread, where Python delivers no signals, it does nothing.
    """

    def __init__(self) -> None:
        #: Empty until a signal arrives, then for example "stopped by SIGTERM".
        self.reason = ""
        self._previous_handlers: dict[int, Any] = {}
        self._may_interrupt = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                self._previous_handlers[number] = signal.signal(number, self._handle_signal)
        return self

    def __exit__(self, *exc_info: object) -> None:
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def run_interruptible(self, function: Callable[[], None]) -> bool:
        """Call `function`, and abort it if a stop signal arrives. Return whether it completed."""
        try:
            try:
                self._may_interrupt = True
                if self.reason:
                    return False
                function()
            finally:
                self._may_interrupt = False
        except _Interrupted:
            return False
        return True

    def _handle_signal(self, number: int, frame: FrameType | None) -> None:
        self.reason = self.reason or f"stopped by {signal.Signals(number).name}"
        previous = self._previous_handlers.get(number)
        if callable(previous) and previous is not signal.default_int_handler:
            previous(number, frame)
        if self._may_interrupt:
            self._may_interrupt = False
            raise _Interrupted
