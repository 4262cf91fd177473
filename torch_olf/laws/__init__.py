"""How fast V must fall."""

from torch_olf.laws.law import Law, check_law
from torch_olf.laws.standard import Exponential, FiniteTime, FixedTime, PrescribedTime

__all__ = ["Exponential", "FiniteTime", "FixedTime", "Law", "PrescribedTime", "check_law"]
