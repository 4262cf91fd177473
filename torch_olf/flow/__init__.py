"""The paper's dynamics in continuous time."""

from torch_olf.flow.field import VectorField
from torch_olf.flow.integration import integrate
from torch_olf.flow.path import Path

__all__ = ["Path", "VectorField", "integrate"]
