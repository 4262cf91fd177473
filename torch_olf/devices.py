"""What a device can do, as the device itself says."""

import torch
from torch import Tensor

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


def _has_float64(device: torch.device) -> bool:
    probe = torch.ones(1, dtype=torch.float32, device=device)
    try:
        # Some devices can store the type, and refuse only to compute with it.
        probe.double().sqrt()
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError):
        return False
    return True
