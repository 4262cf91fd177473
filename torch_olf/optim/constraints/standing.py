"""How a constraint stands against the plan, and whether it looks impossible to meet."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch_olf.optim.constraints.multiplier import Tick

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


@dataclass(frozen=True)
class Standing:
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


def judge(state: dict[str, Any], norms: list[float], tick: Tick, last: bool) -> Standing:
    """Update a constraint's record from a step's norms. ``last`` marks the deadline."""
    violation, residual, multiplier, size, surprise = norms
    state["scale"] = scale = max(state["scale"], size)
    if tick.step:
        state["variance"] += tick.averaging * (surprise * surprise - state["variance"])
    error = math.sqrt(state["variance"] * tick.averaging / 2)
    behind = violation > scale * max(tick.allowance, RESOLUTION) + SIGNIFICANCE * error
    stall = state["stall"]
    if not behind or stall is None or violation < PROGRESS * stall["violation"]:
        stall = {"step": tick.step, "violation": violation, "multiplier": abs(multiplier)}
        state["stall"] = stall
    waited = tick.step - stall["step"]
    hopeless = (
        waited > max(PATIENCE * tick.step, 0 if last else PATIENCE_STEPS)
        and abs(multiplier) >= GROWTH * stall["multiplier"]
    )
    if not behind:
        state["stall"] = None
    share = violation / scale if scale else 0.0
    return Standing(violation, residual, multiplier, share * share, behind, hopeless)
