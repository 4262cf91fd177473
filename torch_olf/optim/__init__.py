"""Optimizers for training loops, whose steps are set by a law."""

import sys
import types

from torch_olf.optim.adam import OLFAdam
from torch_olf.optim.muon import OLFMuon
from torch_olf.optim.olf import OLF

__all__ = ["OLF", "OLFAdam", "OLFMuon"]

# An optimizer pickled by release 0.1.0 holds an empty object of this class, which loading drops.
sys.modules[f"{__name__}.ledger"] = types.ModuleType(f"{__name__}.ledger")
vars(sys.modules[f"{__name__}.ledger"])["Ledger"] = types.SimpleNamespace
