"""The termination test of ``solve``: when it asks the judge, and what it does with the answer."""

from torch import Tensor

from torch_olf.checks.callables import find_flaw
from torch_olf.checks.certificates import infinite, recedes
from torch_olf.checks.curvature import clearly_curved, find_escape, flatness
from torch_olf.checks.judge import Judge, Tolerance
from torch_olf.checks.subject import Sample
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.choice import Kind
from torch_olf.linear.kkt.system import KKTSystem
from torch_olf.results import Status
from torch_olf.solver.best_point import keep_if_best
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import CONSTRAINT_SLOPE, COST_SLOPE, Iterate
from torch_olf.solver.state import Stage, State

#: No residual need be under this share of its own scale, unless the user's units ask for it.
RELATIVE = 1e-7
#: After a refusal, the error must fall by this factor before the judge is asked again.
AGAIN = 1e-2
#: An error of up to this many rounding units of the largest terms may be rounding.
FLOOR = 1000
#: An earlier Hessian may be off by this many times what one random direction shows. Where even that
#: would leave it positive, it serves for the test.
OTHER_DIRECTIONS = 10
#: A ray is examined when x has grown by this factor, in a step that kept this share of its slope.
GROWTH, PERSISTING = 3, 0.4
#: The first is not before x is this many times the start.
FAR = 8
#: Starts in all, escapes from false solutions included.
STARTS = 12


def looks_solved(context: Context, state: State, iterate: Iterate) -> rw.Flag:
    """Return whether the residuals are small enough to be worth judging."""
    small = iterate.error < state.termination.target
    return rw.some(small) and small & (iterate.user_error <= context.tol)


def looks_like_rounding(context: Context, iterate: Iterate, system: KKTSystem) -> rw.Flag:
    """Return whether the residuals, which no step lowers, might be all rounding."""
    sizes = rw.maximum(rw.largest(iterate.x), 1.0) * (system.size + CONSTRAINT_SLOPE)
    terms = COST_SLOPE + sizes + CONSTRAINT_SLOPE * rw.largest(iterate.w)
    return iterate.error <= FLOOR * context.problem.precision * terms


def judge_of(context: Context, iterate: Iterate, hasty: bool = False) -> Judge:
    """Return the judge of an iterate, which has been evaluated already."""
    problem, (cost_scale, rows) = context.problem, iterate.scale
    gradient = iterate.gradient.detach()
    F = gradient if problem.has_costs else iterate.costs
    here = Sample(context.subject.per_player(iterate.costs), iterate.constraints, gradient, F)
    y = problem.separate(iterate.w)[0] * rows / cost_scale
    tol = Tolerance(max(context.tol, RELATIVE), context.tol, context.strict, hasty=hasty)
    return Judge(context.subject, iterate.x, y, tol, here)


def terminate(context: Context, state: State, known: Iterate | None) -> Iterate:
    """End at a solution, start again from a nearby point where a player does better, or go on."""
    iterate = context.at(state, state.x, state.w, known)
    state.w = iterate.w  # It has the multipliers of equal bounds.
    # In a batch, the rows that pass at a glance leave before anything costly is measured.
    for hasty in (True, False)[state.x.ndim == 1 :]:
        judge = judge_of(context, iterate, hasty)
        solved = _accept(context, state, iterate, judge)
        if hasty and rw.some(state.stage != Stage.TERMINATION):
            return iterate
    waiting = state.stage == Stage.TERMINATION
    if rw.some(waiting):
        # A gradient that is tiny, but not beside its own scale, is that of a plateau.
        searching = waiting & (solved | (judge.feasible & (iterate.user_error <= context.tol)))
        # A search costs far more, so in a batch those rows come back alone.
        if rw.every(searching):
            _search(context, state, judge, solved)
            waiting, searching = state.stage == Stage.TERMINATION, False
        state.termination.update(waiting & rw.no(searching), target=AGAIN * iterate.error)
        state.update(waiting & rw.no(searching), stage=state.resume)
    return iterate


def _accept(context: Context, state: State, iterate: Iterate, judge: Judge) -> rw.Flag:
    """End the rows that need no search for a better point, and return all that are stationary."""
    solved = judge.solved
    if context.strict:
        solved = solved & (iterate.user_error <= context.tol)
    if not rw.some(solved):
        return solved
    if judge.by_rounding:
        # Far out on a ray that has no end, rounding drowns a slope that is really there.
        endless = _recede(context, solved, context.subject.start, state.x, suspected=True)
        state.update(endless, stage=Stage.RESTORATION)
        solved = solved & rw.no(endless)
    flaw = solved * find_flaw(judge.around)
    state.termination.update(solved, flaw=flaw)
    state.update(flaw > 0, stage=Stage.DONE, status=Status.STALLED)
    solved = solved & (flaw == 0)
    clear = solved & _clearly_minimal(context, state, iterate, judge)
    state.update(clear, stage=Stage.DONE, status=Status.CONVERGED)
    return solved


def _clearly_minimal(context: Context, state: State, iterate: Iterate, judge: Judge) -> rw.Flag:
    regular, margin = state.active_set.regular, COST_SLOPE * flatness(judge)
    stored = context.first is not None or context.backend.kind is not Kind.KRYLOV
    if not (context.problem.has_costs and rw.some(regular) and stored):
        return not context.problem.has_costs
    if (known := context.known_system(state.scale)) is not None:
        # The judge has the gradient at a near point, which shows how far off that system is.
        (points, there), here = judge.around.near, judge.around.here
        moves, change = points - iterate.x, (there.gradient - here.gradient) * state.cost_scale
        miss = change.sum(0) - known.response(moves.sum(0))[0]
        doubt = OTHER_DIRECTIONS * rw.largest(miss / judge.around.size) / judge.around.share
        if rw.every(rw.no(regular) | (doubt <= margin)):
            return regular & clearly_curved(judge, known, margin + doubt)
        if rw.some(clear := regular & clearly_curved(judge, known, margin + doubt)):
            return clear
    return regular & clearly_curved(judge, iterate.linearise(context.backend).stored, margin)


def _search(context: Context, state: State, judge: Judge, solved: rw.Flag) -> None:
    state.update(solved, stage=Stage.DONE, status=Status.CONVERGED)
    escape = find_escape(judge)
    if rw.some(escape.found):
        keep_if_best(context, state, escape.found, rw.where(solved, escape.player, -1))
        state.update(escape.found & solved, status=Status.NOT_OPTIMAL)
        again = escape.found & (state.starts < STARTS) & (state.steps < context.max_steps)
        state.update(again, stage=Stage.START, x=escape.x)


def watch_growth(
    context: Context, state: State, before: Iterate, after: Iterate, rows: rw.Flag = True
) -> None:
    """Send the rows that a step takes towards infinity to the restoration, which judges them."""
    size, anchor, far = rw.largest(after.x), state.termination.anchor, infinite(after.x)
    minimising = context.problem.symmetric
    gone = rows & ((size > far) | (minimising and after.cost < -far))
    grown = gone | (rows & (size > GROWTH * rw.largest(anchor)))
    if not rw.some(grown):
        return
    first, last = (rw.dot(end.R, after.x - before.x) for end in (before, after))
    grown = gone | (grown & (last < PERSISTING * rw.minimum(first, 0.0)))
    endless = _recede(context, grown, before.x, after.x)
    if minimising and rw.some(gone & rw.no(endless)):
        # No ray follows a curved constraint, but the steps themselves have.
        fallen = _keeps_falling(context, anchor, after)
        endless = endless | (gone & fallen & judge_of(context, after).feasible)
    state.termination.update(grown, anchor=after.x)
    state.update(gone, stage=Stage.RESTORATION, status=Status.STALLED)
    state.update(endless, stage=Stage.RESTORATION, status=Status.UNBOUNDED)


def _keeps_falling(context: Context, anchor: Tensor, last: Iterate) -> rw.Flag:
    """Return whether the cost has doubled since ``anchor``, or fallen at least like a logarithm."""
    points = context.problem.bounds.inside(context.subject.start), anchor
    first, earlier = (Iterate(context.problem, last.scale, x, last.w).cost for x in points)
    small, middle, large = (rw.log(1 + rw.largest(x)) for x in (*points, last.x))
    fall, before = earlier - last.cost, abs(first - earlier)
    steady = (fall * (middle - small) > before * (large - middle)) & (large > middle)
    return (last.cost < 2 * rw.minimum(earlier, 0.0)) | (steady & (middle > small))


def _recede(
    context: Context, rows: rw.Flag, origin: Tensor, x: Tensor, suspected: bool = False
) -> rw.Flag:
    """Return in which of some rows the ray has no end. A ray is costly, so it must lead far out."""
    first = rw.largest(context.subject.start)
    rows = rows & (rw.largest(x) > FAR * rw.where(first > 0, first, 1.0))
    if not rw.some(rows) or rw.every(rows):
        return rw.some(rows) and recedes(context.subject, origin, x, suspected=suspected)
    index = rows[:, 0].nonzero()[:, 0]
    found = recedes(context.select(index).subject, origin[index], x[index], suspected=suspected)
    return rows.index_put((index,), found)
