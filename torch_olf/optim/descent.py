"""OLFAdam's rule for one loss: the law's step along Adam's direction, up to a limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import moments
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group


@dataclass(frozen=True)
class Progress:
    """What one step measured and did. Without a loss, ``loss`` and ``V`` are NaN."""

    loss: float
    V: float
    on_schedule: bool
    gradient_norm: float
    #: The step taken and its limit, in Adam's units, before each group's "lr" multiplies them.
    size: float
    limit: float


def new_memory(estimate: bool) -> dict[str, Any]:
    """Return the rule's memory at the start of a run."""
    return {"estimate": estimate, "d": 1e-6, "gain": 0.0, "n": 0, "gap": None, "V": 1.0, "s": 0.0}


def descend(
    groups: list[Group],
    state: dict[Tensor, Any],
    memory: dict[str, Any],
    clock: Clock,
    loss: Tensor | None,
    *,
    floor: float,
    warn: Callable[[str, str], None],
    at_limit: bool = False,
) -> Progress | None:
    """Take one step on the parameters' gradients. The caller ticks the clock.

    With ``at_limit`` the plan does not hold the step back. If the loss or a gradient is not
    finite, nothing changes and the result is None.
    """
    work = [(p, group) for group in groups for p in moments.moving(group)]
    norm = float(torch.nn.utils.get_total_norm([p.grad for p, _ in work]))  # type: ignore
    value = math.nan if loss is None else float(loss)
    if not math.isfinite(norm) or (loss is not None and not math.isfinite(value)):
        warn("non-finite", "The loss or a gradient is not finite, so the step was skipped.")
        return None
    if clock.V0 is None:
        clock.start(1.0)
    limit = memory["d"] if memory["estimate"] else 1.0
    size = limit = limit * max(1 - clock.t / clock.deadline, 0.01)
    memory["n"] += 1
    rate = max(0.1, 1 / memory["n"])
    if loss is not None:
        memory["gap"] = memory["gap"] or abs(value - floor) or 1.0
        memory["V"] += rate * ((value - floor) / memory["gap"] - memory["V"])
        if memory["V"] > 0 and memory["s"] > 0 and not at_limit:
            root = math.sqrt(memory["V"])
            wanted = 2 * root * max(root - math.sqrt(clock.plan(1)), 0) * memory["gap"]
            size = min(limit, wanted / memory["s"])
    if work:
        weight = size * memory["d"]
        sums = [moments.advance(p, state[p], g, size * g["lr"], weight) for p, g in work]
        slope, gain, pull = torch.stack(sums).sum(0).tolist()
        memory["s"] += rate * (slope - memory["s"])
        memory["gain"] = memory["gain"] * groups[0]["betas"][1] ** 0.5 + gain
        if pull > 0:
            memory["d"] = max(memory["d"], memory["gain"] / pull)
    V = math.nan if loss is None else max(memory["V"], 0.0)
    return Progress(value, V, clock.plan(1) + 0.05 >= V, norm, size, limit)
