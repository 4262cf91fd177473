"""The settings of torch under which a problem's callables are differentiated twice."""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_olf.linear.jacobian import recording


class _MathAttention:
    """Selects the one attention kernel that has a second derivative.

    torch keeps that choice per process. If each thread restored what it had found, the last to
    leave could restore another's choice for good. So the first to enter selects the kernel, and
    the last to leave restores the flags.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._selection = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._selection.enter_context(sdpa_kernel(SDPBackend.MATH))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._selection.close()


#: A context that any number of threads may be in, each any number of times.
math_attention = _MathAttention()


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """Return the dtype to which autocast now narrows operations on ``device``, if it is on."""
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if on else None


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Return a context in which operations on ``device`` keep the dtype of their inputs."""
    if autocast_dtype(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def differentiating(device: torch.device) -> Iterator[None]:
    """Record graphs that have second derivatives, in full precision, whatever the caller has set.

    Autocast is off for the callables too: gradients with three digits meet no tolerance.
    """
    with recording(), math_attention, without_autocast(device):
        yield
