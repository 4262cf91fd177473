"""Optimizers for training loops, whose steps are set by a law."""

from torch_olf.optim.adam import OLFAdam
from torch_olf.optim.olf import OLF

__all__ = ["OLF", "OLFAdam"]
