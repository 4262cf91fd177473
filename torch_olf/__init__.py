"""Optimizers that converge as fast as you choose, by optimization Lyapunov functions."""

import importlib
from typing import Any

_HOMES = {
    "laws": ("Law", "Exponential", "FiniteTime", "FixedTime", "PrescribedTime"),
    "problems": ("Minimize", "Minimax", "Game", "VariationalInequality"),
    "feedback": ("HGD", "Newton", "Gradient"),
    "flow": ("VectorField", "integrate"),
    "solver": ("solve", "best_response_gap"),
    "results": ("Status", "ConvergenceWarning"),
    "monitor": ("Snapshot", "TensorBoard", "plot"),
    "optim.observation": ("Indexed",),
}
__all__ = ["optim"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "optim":
        return importlib.import_module("torch_olf.optim")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torch_olf.{home}"), name)
    raise AttributeError(f"module 'torch_olf' has no attribute {name!r}")
