"""The answer alone: globalised Newton steps, their certificates and their gradients."""

from torch_olf.solver.api import solve
from torch_olf.solver.best_response import best_response_gap

__all__ = ["best_response_gap", "solve"]
