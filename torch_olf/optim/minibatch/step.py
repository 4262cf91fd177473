"""One step on a minibatch: move the parameters, then the multipliers, and report."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim import report
from torch_olf.optim.groups import free_gradients, is_game, project
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.descent import Descent
from torch_olf.optim.minibatch.game.rule import Play
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.minibatch.step_size import StepLimit, is_near_plan

NOT_FINITE = (
    "The loss or a gradient is not finite, so the step was skipped: parameters and state are "
    "unchanged. Later ones will be skipped silently. If it persists, check the data and the loss."
)
NO_GRADIENT = (
    "A loss was observed, but no parameter has a gradient, so the step was skipped. "
    "Call backward() on what observe() returns, before step()."
)
PAST_DEADLINE = (
    "The law's deadline, t={deadline:g}, has passed. Training goes on with small steps. "
    "To use the whole run, set the law's T to the number of steps times dt."
)


@dataclass
class MinibatchState:
    """What ``OLFAdam`` keeps beside each parameter's state. A run uses one of the two rules."""

    descent: Descent
    game: Play
    constraints: Controller

    @classmethod
    def new(cls, estimate: bool) -> MinibatchState:
        """Return the state before the first step. Without ``estimate``, "lr" limits the step."""
        return cls(Descent(StepLimit(estimate)), Play(estimate), Controller())


def take_step(run: MinibatchState, batch: Batch) -> Snapshot | None:
    """Step on the parameters' gradients, and tick the clock. None means that nothing changed."""
    groups, seen, clock, constraints = batch.groups, batch.seen, batch.clock, run.constraints
    if not batch.moving:
        if seen.losses:
            batch.notes["no gradient"] = NO_GRADIENT
        return None
    rule = run.game if is_game(groups) else run.descent
    with free_gradients(groups):
        advance = rule.step(batch, constraints)
    if advance is None:
        batch.notes["non-finite"] = NOT_FINITE
        return None
    project(groups)
    constraints.update(batch, advance.steps, rule.rms)
    if clock.V0 and clock.t >= clock.deadline:
        batch.notes["deadline"] = PAST_DEADLINE.format(deadline=clock.deadline)
    V, keeps_up = rule.judge(advance, constraints, clock)
    clock.steps += 1
    plan = clock.plan()
    residuals, multipliers = report.summary(advance.stationarity, constraints.norms())
    return Snapshot(
        step=clock.steps,
        t=clock.t,
        V=V,
        plan=plan,
        on_schedule=keeps_up
        and is_near_plan(V, plan, clock.V0 or 0.0)
        and constraints.keep_up(plan / (clock.V0 or math.inf)),
        residuals=residuals,
        objective=advance.objective,
        multipliers=multipliers,
    )
