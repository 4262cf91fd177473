"""Reads the constraints of a checkpoint in format 1."""

from typing import Any

from torch_olf.optim.schema import Place


def upgraded(saved: Any, steps: int, place: Place) -> Any:
    """Return the plain data of a ``Controller``, after a run of so many steps."""
    return saved
