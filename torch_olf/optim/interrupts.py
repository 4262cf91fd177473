"""Keeps Ctrl-C from tearing a step."""

from __future__ import annotations

# The module ``signal`` tries each handler as an enum, which takes ten times as long as the call.
import _signal as signal  # type: ignore[import-not-found]
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Interrupts:
    """A context that holds Ctrl-C back until it ends, except within ``allow``.

    To undo a step at any point would take a copy of all parameters and state, at every step.
    """

    def __enter__(self) -> Interrupts:
        self._held: tuple[Any, ...] = ()
        self._open = False
        # Only the main thread is interrupted, and only by a handler that runs in Python.
        is_main = threading.current_thread() is threading.main_thread()
        self._handler: Any = signal.getsignal(signal.SIGINT) if is_main else None
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, *exception: object) -> None:
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._handler)
            self._deliver()

    def allow(self, work: Callable[[], T]) -> T:
        """Do some work that may take long, and whose interruption the caller can undo."""
        try:
            self._open = True
            self._deliver()
            return work()
        finally:
            self._open = False

    def _receive(self, *arguments: Any) -> None:
        self._held = arguments
        if self._open:
            self._deliver()

    def _deliver(self) -> None:
        held, self._held = self._held, ()
        if held:
            # If the handler raises, a second Ctrl-C must not get into the clean-up.
            was_open, self._open = self._open, False
            self._handler(*held)
            self._open = was_open
