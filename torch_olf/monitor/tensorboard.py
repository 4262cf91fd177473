"""A callback that writes each snapshot to TensorBoard."""

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import torch

from torch_olf.monitor import events
from torch_olf.monitor.charts import Charts
from torch_olf.monitor.reporting import is_batch, over_rows, worst
from torch_olf.monitor.snapshot import Snapshot, is_reporter, outlook_of

#: Where 0 is drawn in a run that has had no other level: about log10 of float64's eps squared.
LOG10_OF_ZERO = -32.0


class TensorBoard:
    """A callback for ``solve``, ``integrate`` and the optimizers, which writes TensorBoard events.

    The first tab shows the loss, its plan up to the deadline and the forecast on one chart, and
    each constraint's violation and its plan on another. Where V does not measure a loss, the chart
    is of log₁₀ V. A batch is shown by its worst row.
    Events are on disk when the call returns, so there is nothing to close. Under
    ``torch.distributed`` only the first rank of the run's process group writes.

    Args:
        writer_or_directory: A directory for this run, or a ``SummaryWriter``, which stays open.
        every: Write the steps that are multiples of this.

    Raises:
        TypeError: If the destination is neither a directory nor a writer.
        ValueError: If ``every`` is not a positive integer.
        OSError: From a call, if the disk is full. The run's step has been taken by then.

    Example:
        >>> problem = olf.Minimize(lambda x: x**2 / 2, 4.0)
        >>> path = olf.integrate(problem, olf.FiniteTime(), callback=olf.TensorBoard("runs/first"))

        Then run ``tensorboard --logdir runs``.
    """

    #: Made at the first step, unless the destination has no local directory.
    _charts: Charts | None = None

    def __init__(self, writer_or_directory: Any, *, every: int = 1) -> None:
        if isinstance(every, bool) or not isinstance(every, int | numbers.Integral) or every < 1:
            raise ValueError(f"TensorBoard got every={every!r}. It needs an integer of 1 or more.")
        self.every, self._destination = int(every), _destination(writer_or_directory)
        self._started, self._step = False, 0
        self._lowest = math.inf

    def __call__(self, snapshot: Snapshot) -> None:
        if not is_reporter(snapshot):
            return
        step = int(worst(snapshot.step))
        if not self._started:
            self._destination.start(step)
            path = self._destination.path
            self._charts = None if path is None else Charts(path, self.every)
        elif step <= self._step:
            self._destination.rewind(step)
        if self._charts and (not self._started or step <= self._step):
            self._charts.rewind(step)
        self._started, self._step = True, step
        if step % self.every:
            return
        self._destination.write(scalars := self._scalars(snapshot), step)
        if self._charts and (outlook := outlook_of(snapshot)):
            levels = scalars["olf/log10_V"], scalars["olf/log10_plan"]
            self._charts.write(snapshot, outlook, step, levels)

    def __repr__(self) -> str:
        return f"TensorBoard({self._destination!r}, every={self.every})"

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts anew, as a run that resumes from here."""
        return {**vars(self), "_started": False, "_charts": None}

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
        for name in "lr", "limited", "forecast":
            if (value := getattr(snapshot, name)) is not None:
                scalars[f"olf/{name}"] = float(value)
        for tag, value in tagged("olf/objective", snapshot.objective).items():
            scalars[tag] = over_rows(value, torch.mean)
        named = snapshot.residuals, snapshot.plans, snapshot.multipliers
        for tag, group in zip(("residual", "plan", "multiplier"), named, strict=True):
            for name, value in tagged(f"olf/{tag}", group).items():
                scalars[name] = worst(value)
        return scalars

    def _logarithms(self, levels: dict[str, float]) -> dict[str, float]:
        """Take log10, since events hold float32. 0 goes a decade below every level so far."""
        logs = {tag: math.log10(level) for tag, level in levels.items() if not level <= 0}
        self._lowest = min([self._lowest, *filter(math.isfinite, logs.values())])
        zero = self._lowest - 1 if self._lowest < math.inf else LOG10_OF_ZERO
        return {tag: logs.get(tag, zero) for tag in levels}


def _destination(given: Any) -> events.Directory | events.Writer:
    if isinstance(given, str | os.PathLike):
        return events.Directory(given)
    if hasattr(given, "add_scalar") and not isinstance(given, type):
        return events.Writer(given)
    raise TypeError(
        f'TensorBoard got {given!r}. It needs a directory, such as "runs/first", or an instance '
        "of torch.utils.tensorboard.SummaryWriter."
    )


def tagged(tag: str, value: Any) -> dict[str, Any]:
    """Flatten nested dicts and sequences into one tag per leaf."""
    if isinstance(value, float):  # Most are, and the test for a mapping is slow.
        return {tag: value}
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {} if value is None else {tag: value}
    parts = (tagged(f"{tag}/{name}", item) for name, item in value.items())
    return {full: leaf for part in parts for full, leaf in part.items()}
