"""Watching a run."""

from torch_olf.monitor.plotting import plot
from torch_olf.monitor.snapshot import Snapshot
from torch_olf.monitor.tensorboard import TensorBoard

__all__ = ["Snapshot", "TensorBoard", "plot"]
