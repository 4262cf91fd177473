"""How a constraint stands against the plan, and whether it looks impossible to meet."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.constraints.multiplier import Multiplier, Tick

#: A violation is real beyond this many standard errors of its running average,
SIGNIFICANCE = 3.0
#: and beyond this share of the largest value that the constraint has had.
RESOLUTION = 1e-3
#: A violation makes progress when it falls to this share of what it was.
PROGRESS = 0.7
#: Without progress, a multiplier that grows by this factor is pushing in vain,
GROWTH = 1.5
#: once that has lasted this share of the run, and this many steps if no deadline comes first.
PATIENCE = 0.4
PATIENCE_STEPS = 300
#: At the deadline fewer steps will do, but no verdict rests on a handful.
LAST_PATIENCE_STEPS = 30
#: Up to this length norms are taken in float64, against overflow. Beyond, the copies cost too much.
WIDE_ENTRIES = 1024


class Standing(NamedTuple):
    """One constraint after a step. All but ``multiplier`` are norms over its entries.

    Attributes:
        violation: Of the running average of its values.
        residual: Its block of S, in which a multiplier on a slack inequality counts too.
        multiplier: λ, or its norm if there are several.
        V: The squared violation, as a share of the largest value so far.
        behind: Whether a real violation is above what the plan allows.
        hopeless: Whether that has stayed so for long, against a growing multiplier.
    """

    violation: float
    residual: float
    multiplier: float
    V: float
    behind: bool
    hopeless: bool


def new_state() -> dict[str, Any]:
    """Return the record of a constraint that has not been observed."""
    return {"scale": 0.0, "variance": 0.0, "stall": None}


def norms(multiplier: Multiplier, change: Tensor) -> Tensor:
    """Return the five numbers that ``judge`` takes, still on the device."""
    average, value = multiplier.state["average"], multiplier.state["value"]
    residual = torch.maximum(average, -value) if multiplier.is_inequality else average
    vectors = [multiplier.violation(average), residual, value, average, change]
    dtype = torch.float64 if value.shape[0] <= WIDE_ENTRIES else None
    found = list(torch._foreach_norm(vectors, 2, dtype))
    if value.shape[0] == 1:
        found[2] = value[0].double()
    return torch.stack(found)


def judge(state: dict[str, Any], found: list[float], tick: Tick, last: bool) -> Standing:
    """Update a constraint's record from a step's norms. ``last`` marks the deadline."""
    violation, residual, multiplier, size, change = found
    state["scale"] = scale = max(state["scale"], size)
    if tick.step:
        state["variance"] += tick.averaging * (change * change / 2 - state["variance"])
    error = math.sqrt(state["variance"] * tick.averaging / 2)
    behind = violation > scale * max(tick.allowance, RESOLUTION) + SIGNIFICANCE * error
    stall = state["stall"]
    if not behind or stall is None or violation < PROGRESS * stall["violation"]:
        stall = {"step": tick.step, "violation": violation, "multiplier": abs(multiplier)}
        state["stall"] = stall
    waited = tick.step - stall["step"]
    hopeless = (
        waited > max(PATIENCE * tick.step, LAST_PATIENCE_STEPS if last else PATIENCE_STEPS)
        and abs(multiplier) >= GROWTH * stall["multiplier"]
    )
    if not behind:
        state["stall"] = None
    share = violation / scale if scale else 0.0
    return Standing(violation, residual, multiplier, share * share, behind, hopeless)
