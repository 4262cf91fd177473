"""The loop over a solve's stages, and the two stages that decide how it ends."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.problems.curvature import clearly_curved, find_escape
from torch_olf.problems.local import Local
from torch_olf.problems.report import read
from torch_olf.results import Status
from torch_olf.solver.approach import approach
from torch_olf.solver.context import Algebra, Context, Observer, flat_state
from torch_olf.solver.derived import least_violation
from torch_olf.solver.polish import polish
from torch_olf.solver.start import STALL_STARTS, STARTS, initial_state, start
from torch_olf.solver.state import Stage, State

#: A violation counts from this multiple of the tolerance.
CLEAR_VIOLATION = 100
#: Curvature is taken to change by at most this many times its size per unit of distance. Where
#: even that would leave it positive, the last step's Hessian serves for the certificate.
THIRD_DERIVATIVE = 10
#: The steps of a first restoration, which only has to leave the jam and decides nothing.
FIRST_RESTORATION = 12


def run(context: Context, x: Tensor, warm: Tensor | None = None, steps: rw.Number = 0) -> State:
    """Take each row through its stages. Each pass uses up a step or a start, or ends a row."""
    state = initial_state(context.problem, x)
    state.steps = state.steps + steps
    while (stage := int(state.stage.min()) if x.ndim > 1 else state.stage) != Stage.DONE:
        waiting = state.stage == stage
        rows = None if rw.every(waiting) else waiting[:, 0].nonzero()[:, 0]
        view, part = (context, state) if rows is None else (context.select(rows), state.take(rows))
        if stage == Stage.START and warm is not None and rw.every(part.starts == 0):
            start(view, part, warm if rows is None else warm[rows])
        else:
            _STAGES[Stage(stage)](view, part)
        if rows is not None:
            state.put(rows, part)
    _fall_back(context, state)
    return state


def certify(context: Context, state: State) -> None:
    """Accept a stationary point, or start again from a nearby one where a player does better."""
    problem, everywhere = context.problem, state.stage == Stage.CERTIFY
    if not problem.has_costs:
        state.update(everywhere, stage=Stage.DONE, status=Status.CONVERGED)
        return
    local, nearby = context.at(state, state.x, state.w), context.nearby
    # Newton's method stops about this far up the curvature of an inflection point.
    margin, clear = 10 * problem.precision**0.22, False
    if nearby is not None and nearby.local is local:
        doubt = THIRD_DERIVATIVE * nearby.saddle.size * nearby.distance
        clear = clearly_curved(local, nearby.saddle, margin + doubt)
    if not rw.some(clear):
        saddle = context.algebra.linearise(local)
        clear = rw.some(state.regular) and state.regular & clearly_curved(local, saddle, margin)
    if rw.some(clear):  # The other rows come back alone, for a search that costs far more.
        state.update(clear, stage=Stage.DONE, status=Status.CONVERGED)
        return
    state.update(everywhere, stage=Stage.DONE, status=Status.CONVERGED)
    escape = find_escape(local, saddle, margin, state.regular)
    if rw.some(escape.found):
        _keep_if_best(context, state, escape.found, escape.player)
        state.update(escape.found, status=Status.NOT_OPTIMAL)
        again = escape.found & (state.starts < STARTS) & (state.steps < context.max_steps)
        state.update(again, stage=Stage.START, x=escape.x)


def restore(context: Context, state: State) -> None:
    """After a stall, find the nearest point of least violation and start again from there."""
    problem, everywhere = context.problem, state.stage == Stage.RESTORE
    _keep_if_best(context, state, everywhere, -1)
    state.update(everywhere, stage=Stage.START)
    state.update(state.starts >= STALL_STARTS, stage=Stage.DONE)
    if not problem.constraint_count:
        return
    x = rw.where(rw.largest(state.x) > context.far, problem.bounds.inside(problem.x0), state.x)
    nearest = least_violation(problem, x, state.constraint_scale)
    algebra = Algebra(nearest, context.algebra.choice)
    algebra.effort = context.algebra.effort
    relay = _relay(context, state)
    first = rw.every(state.starts == 1)
    limit = (
        int(torch.as_tensor(state.steps).max()) + FIRST_RESTORATION if first else context.max_steps
    )
    inner = Context(nearest, None, min(limit, context.max_steps), context.deadline, algebra, relay)
    found = run(inner, x, steps=state.steps)
    state.x, state.w, state.steps = found.x, torch.zeros_like(state.w), found.steps
    violation = _violation(Local(problem, state.scale, state.x, state.w))
    # One more start from there must fail too: it may find a way out of a local trap.
    trapped = (found.status == Status.CONVERGED) & (state.starts > 1)
    infeasible = trapped & (violation > CLEAR_VIOLATION * context.tol)
    state.update(infeasible, stage=Stage.DONE, status=Status.INFEASIBLE)


def _violation(local: Local) -> rw.Number:
    count = local.problem.inequality_count
    return rw.norm(torch.cat([local.c[..., :count].relu(), local.c[..., count:]], -1))


def _keep_if_best(context: Context, state: State, rows: rw.Flag, player: rw.Number) -> None:
    """Keep the current point if it is the least violated yet, and then the lowest.

    For a game, lowest means in V. A tie goes to the point that is already kept.
    """
    problem = context.problem
    z = flat_state(problem, state.scale, state.x, state.w)
    reading = read(problem, z)
    merit = rw.total((reading.objective if problem.symmetric else reading.norm).unsqueeze(-1))
    local = Local(problem, state.scale.unit(problem), state.x, state.w)
    violation = rw.maximum(_violation(local), CLEAR_VIOLATION * context.tol)
    tied = violation == state.kept_violation
    better = (violation < state.kept_violation) | (tied & (merit < state.kept_merit))
    state.update(rows & better, kept=z, kept_violation=violation, kept_merit=merit, player=player)


def _fall_back(context: Context, state: State) -> None:
    """Give each row that ended without a verdict the best point of all its starts."""
    status, problem = state.status, context.problem
    settled = (status == Status.CONVERGED) | (status == Status.INFEASIBLE)
    lost = rw.no(settled | (status == Status.UNBOUNDED)) & rw.finite(state.kept_violation)
    if rw.some(lost):
        _keep_if_best(context, state, lost, -1)
        x, w = state.kept[..., : problem.size], state.kept[..., problem.size :]
        state.update(lost, x=x, w=w * state.cost_scale / state.scale.entries(problem))
        state.update(lost & (state.player >= 0), status=Status.NOT_OPTIMAL)


def _relay(context: Context, state: State) -> Observer | None:
    """Return an observer that reports a restoration's steps as steps of the problem itself."""
    observer, n = context.observer, context.problem.size
    if observer is None:
        return None
    multipliers = flat_state(context.problem, state.scale, state.x, state.w)[..., n:]

    def relay(rows: Tensor | None, z: Tensor) -> None:
        z = torch.cat([z[..., :n], multipliers if rows is None else multipliers[rows]], -1)
        if context.rows is not None:
            rows = context.rows if rows is None else context.rows[rows]
        observer(rows, z)

    return relay


_STAGES = {
    Stage.START: start,
    Stage.APPROACH: approach,
    Stage.POLISH: polish,
    Stage.RESTORE: restore,
    Stage.CERTIFY: certify,
}
