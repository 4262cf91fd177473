"""Watching a run."""

from torch_olf.monitor.snapshot import Snapshot

__all__ = ["Snapshot"]
