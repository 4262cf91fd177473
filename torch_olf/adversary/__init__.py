"""The inner problem of an adversary: the worst point of a set, for each example."""

from torch_olf.adversary.api import worst_case

__all__ = ["worst_case"]
