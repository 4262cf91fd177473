"""Optimizers that converge as fast as you choose, by optimization Lyapunov functions.

A problem says what must vanish, a law how fast, and a feedback which way to move. ``integrate``
follows them in continuous time, ``optim`` in a training loop, and ``solve`` goes to the answer.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_olf import integrations, optim
    from torch_olf.adversary import worst_case
    from torch_olf.feedback import HGD, Gradient, Newton
    from torch_olf.flow import Path, VectorField, integrate
    from torch_olf.laws import Exponential, FiniteTime, FixedTime, Law, PrescribedTime
    from torch_olf.monitor import Snapshot, TensorBoard, plot
    from torch_olf.optim.observation import Indexed
    from torch_olf.problems import Game, LeastSquares, Minimax, Minimize, VariationalInequality
    from torch_olf.problems.sets import Ball, Simplex
    from torch_olf.results import ConvergenceWarning, Multipliers, Result, Status
    from torch_olf.solver import best_response_gap, solve

__version__ = "0.2.0"

__all__ = [
    "HGD",
    "Ball",
    "ConvergenceWarning",
    "Exponential",
    "FiniteTime",
    "FixedTime",
    "Game",
    "Gradient",
    "Indexed",
    "Law",
    "LeastSquares",
    "Minimax",
    "Minimize",
    "Multipliers",
    "Newton",
    "Path",
    "PrescribedTime",
    "Result",
    "Simplex",
    "Snapshot",
    "Status",
    "TensorBoard",
    "VariationalInequality",
    "VectorField",
    "__version__",
    "best_response_gap",
    "integrate",
    "integrations",
    "optim",
    "plot",
    "solve",
    "worst_case",
]

# A layer is imported when it is first used, so a program pays only for its own.
_HOMES = {
    "adversary": ("worst_case",),
    "feedback": ("HGD", "Gradient", "Newton"),
    "flow": ("Path", "VectorField", "integrate"),
    "laws": ("Exponential", "FiniteTime", "FixedTime", "Law", "PrescribedTime"),
    "monitor": ("Snapshot", "TensorBoard", "plot"),
    "optim.observation": ("Indexed",),
    "problems": ("Game", "LeastSquares", "Minimax", "Minimize", "VariationalInequality"),
    "problems.sets": ("Ball", "Simplex"),
    "results": ("ConvergenceWarning", "Multipliers", "Result", "Status"),
    "solver": ("best_response_gap", "solve"),
}


def __getattr__(name: str) -> Any:
    if name in ("integrations", "optim"):
        return importlib.import_module(f"torch_olf.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"torch_olf.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'torch_olf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
