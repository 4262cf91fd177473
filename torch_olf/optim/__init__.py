"""Optimizers for training loops, whose steps are set by a law."""

import importlib
from typing import Any

from torch_olf.optim.adam import OLFAdam

__all__ = ["OLF", "OLFAdam"]


def __getattr__(name: str) -> Any:
    if name == "OLF":
        return importlib.import_module("torch_olf.optim.olf").OLF
    raise AttributeError(f"module 'torch_olf.optim' has no attribute {name!r}")
