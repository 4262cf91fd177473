"""What a device can do, as the device itself says."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

_ALLOCATION = re.compile("out of memory|can't allocate memory|not enough memory|bad_alloc", re.I)
_WIDEST: dict[torch.device, torch.dtype] = {}


def widest(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device that has none, such as a Mac's or some of Intel's."""
    if device not in _WIDEST:
        _WIDEST[device] = torch.float64 if _has_float64(device) else torch.float32
    return _WIDEST[device]


def wide(x: Tensor) -> Tensor:
    """Return a real tensor in its device's highest precision."""
    return x if x.dtype == torch.float64 else x.to(widest(x.device))


def moved(x: Tensor, device: torch.device) -> Tensor:
    """Return ``x`` on a device, in single precision if that has no higher one."""
    if x.device == device:
        return x
    return x.to(widest(device)).to(device) if x.dtype == torch.float64 else x.to(device)


def joined(vectors: Sequence[Tensor]) -> Tensor:
    """Concatenate vectors from any devices on the first one's."""
    return torch.cat([moved(x, vectors[0].device) for x in vectors])


def out_of_memory(error: BaseException) -> bool:
    """Return whether an allocation has failed. On a CPU or MPS that is a plain ``RuntimeError``."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_ALLOCATION.search(str(error)))


@contextlib.contextmanager
def if_supported() -> Iterator[None]:
    """Leave the block when torch refuses an operation in it. Running out of memory is raised."""
    try:
        yield
    except RuntimeError as error:
        if out_of_memory(error):
            raise


def _has_float64(device: torch.device) -> bool:
    probe = torch.ones(1, dtype=torch.float32, device=device)
    with if_supported(), contextlib.suppress(TypeError):
        # Some devices can store the type, and refuse only to compute with it.
        probe.double().sqrt()
        return True
    return False
