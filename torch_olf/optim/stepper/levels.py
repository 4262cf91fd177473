"""The V that a step aims for: the plan's next level, unless the feedback asks for another."""

from __future__ import annotations

import math

from torch_olf.feedback import Feedback
from torch_olf.laws.numerical import FloatRate
from torch_olf.linear import rowwise as rw
from torch_olf.optim.clock import Clock
from torch_olf.optim.stepper.system import Point, System


def next_level(system: System, feedback: Feedback, start: Point, clock: Clock) -> float:
    """Return the level for the step from ``start``, or -inf where the loss is below its floor."""
    if system.is_below_floor(start):
        return -math.inf
    level = clock.plan(1)
    if feedback.leads and system.squares and 0 < start.V < clock.plan():
        return start.V * (level / clock.plan())  # A run that is ahead does not wait.
    if feedback.lags and start.V:
        return max(level, _regularised(system, feedback, start, clock))
    return level


def _regularised(system: System, feedback: Feedback, start: Point, clock: Clock) -> float:
    """Follow dV/dt = -share·sigma for one step, with the feedback's share at its start."""
    share = feedback.share(float(rw.length(system.gradient(start))))
    sigma, now, level = FloatRate(clock.bound), clock.plan(), clock.plan(1)
    # In place of dt, the time that makes this exact for the plan itself.
    planned = sigma(now, clock.t) / now if level > 0 else 0.0
    span = math.log(now / level) / planned if planned else clock.dt
    return start.V * math.exp(-share * span * sigma(start.V, clock.t) / start.V)
