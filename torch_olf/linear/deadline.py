"""A limit on time that reaches into long computations, such as one Krylov solve."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed. Whoever set it catches this."""


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Let :func:`check` raise from ``deadline`` on, by ``time.monotonic`` and in this thread."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def remaining() -> float:
    """Return the seconds that are left, or inf."""
    deadline = _DEADLINE.get()
    return deadline if deadline == math.inf else deadline - time.monotonic()


def check() -> None:
    """Raise ``OutOfTime`` if none are."""
    if remaining() <= 0:
        raise OutOfTime
