"""A callback that writes each snapshot to TensorBoard."""

from __future__ import annotations

import math
import numbers
import os
import weakref
from collections.abc import Mapping
from typing import Any

import torch

from torch_olf.monitor.reporting import is_batch, is_reporter, over_rows, worst
from torch_olf.monitor.snapshot import Snapshot

#: The charts of the Custom Scalars tab. The patterns hold no user's name, so none needs escaping.
LAYOUT = {
    "olf": {
        "log10 V against the plan": ["Multiline", ["^olf/log10_V$", "^olf/log10_plan$"]],
        "residuals": ["Multiline", ["^olf/residual/"]],
        "multipliers": ["Multiline", ["^olf/multiplier/"]],
    }
}
#: Where 0 is drawn in a run that has had no other level: about log10 of float64's eps squared.
LOG10_OF_ZERO = -32.0


class TensorBoard:
    """A callback for ``solve``, ``integrate`` and the optimizers, which writes TensorBoard events.

    V and the plan share one chart in the Custom Scalars tab. A batch is shown by its worst row.
    Events are on disk when the call returns, so there is nothing to close. Under
    ``torch.distributed`` only rank 0 writes.

    Args:
        writer_or_directory: A directory for this run, or a ``SummaryWriter``, which stays open.
        every: Write the steps that are multiples of this.
    """

    def __init__(self, writer_or_directory: Any, every: int = 1) -> None:
        if isinstance(every, bool) or not isinstance(every, numbers.Integral) or every < 1:
            raise ValueError(f"TensorBoard got every={every!r}. It needs an integer of 1 or more.")
        self.every = int(every)
        self._writer: Any = None
        self._started = False
        self._lowest = math.inf
        if isinstance(writer_or_directory, str | os.PathLike):
            self.directory: str | None = _checked_directory(writer_or_directory)
        elif hasattr(writer_or_directory, "add_scalar") and not isinstance(
            writer_or_directory, type
        ):
            self._writer = writer_or_directory
            found = getattr(self._writer, "log_dir", None)
            self.directory = os.fspath(found) if isinstance(found, str | os.PathLike) else None
        else:
            raise TypeError(
                f"TensorBoard got {writer_or_directory!r}. It needs a directory, such as "
                '"runs/first", or an instance of torch.utils.tensorboard.SummaryWriter.'
            )

    def __call__(self, snapshot: Snapshot) -> None:
        if not is_reporter():
            return
        step = int(worst(snapshot.step))
        if not self._started:
            self._start(step)
        if step % self.every == 0:
            _write(self._writer, self._scalars(snapshot), step)
            # A flush to remote storage uploads the whole file: there the writer's timer decides.
            if hasattr(self._writer, "flush") and "://" not in (self.directory or ""):
                self._writer.flush()

    def __repr__(self) -> str:
        return f"TensorBoard({self.directory or self._writer!r}, every={self.every})"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the writer's thread and file behind: a copy opens the directory anew."""
        if self.directory is None:
            return vars(self)
        return {**vars(self), "_writer": None, "_started": False}

    def _start(self, step: int) -> None:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            # An interrupted run went on past its checkpoint. The purge hides those steps.
            self._writer = SummaryWriter(self.directory, purge_step=step)
            weakref.finalize(self, self._writer.close)
        if hasattr(self._writer, "add_custom_scalars"):
            self._writer.add_custom_scalars(LAYOUT)
        self._started = True

    def _scalars(self, snapshot: Snapshot) -> dict[str, float]:
        levels = {"olf/log10_V": worst(snapshot.V)}
        if snapshot.plan is not None:
            levels["olf/log10_plan"] = worst(snapshot.plan)
        if is_batch(snapshot.V):
            levels["olf/log10_V_median"] = over_rows(snapshot.V, torch.median)
        scalars = self._logarithms(levels)
        if snapshot.plan is not None:
            scalars["olf/t"] = worst(snapshot.t)
        if snapshot.on_schedule is not None:
            scalars["olf/on_schedule"] = over_rows(snapshot.on_schedule, torch.mean)
        for tag, value in _tagged("olf/objective", snapshot.objective).items():
            scalars[tag] = over_rows(value, torch.mean)
        for tag, group in ("residual", snapshot.residuals), ("multiplier", snapshot.multipliers):
            for name, value in _tagged(f"olf/{tag}", group).items():
                scalars[name] = worst(value)
        return scalars

    def _logarithms(self, levels: dict[str, float]) -> dict[str, float]:
        """Take log10, since events hold float32. 0 goes a decade below every level so far."""
        logs = {tag: math.log10(level) for tag, level in levels.items() if not level <= 0}
        self._lowest = min([self._lowest, *filter(math.isfinite, logs.values())])
        zero = self._lowest - 1 if self._lowest < math.inf else LOG10_OF_ZERO
        return {tag: logs.get(tag, zero) for tag in levels}


def _checked_directory(directory: str | os.PathLike[str]) -> str:
    """Refuse now what would otherwise fail in the middle of a step."""
    path = os.path.expanduser(os.fspath(directory))
    if not path:
        raise ValueError('TensorBoard got an empty path. It needs a directory, such as "runs".')
    if "://" in path:
        return path
    existing = os.path.abspath(path)
    while not os.path.exists(existing) and existing != os.path.dirname(existing):
        existing = os.path.dirname(existing)
    if not os.path.isdir(existing) or not os.access(existing, os.W_OK):
        raise ValueError(
            f"TensorBoard got {path!r}, but {existing!r} is not a directory that can be written "
            "to. Choose another directory."
        )
    return path


def _tagged(tag: str, value: Any) -> dict[str, Any]:
    """Flatten nested dicts and sequences into one tag per leaf."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {} if value is None else {tag: value}
    return {
        full: leaf
        for name, item in value.items()
        for full, leaf in _tagged(f"{tag}/{name}", item).items()
    }


def _write(writer: Any, scalars: dict[str, float], step: int) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary
    from torch.utils.tensorboard import SummaryWriter

    plain = type(writer) is SummaryWriter and "add_scalar" not in vars(writer)
    if plain and writer.file_writer is not None:
        # One event for all of them costs little more than one add_scalar.
        summary = Summary()
        for tag, value in scalars.items():
            summary.value.add(tag=tag, simple_value=value)
        writer.file_writer.add_summary(summary, step)
    else:
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, step)
