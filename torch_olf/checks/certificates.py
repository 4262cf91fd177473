"""The evidence without which no run is called infeasible or unbounded."""

import torch
from torch import Tensor

from torch_olf.checks.judge import Judge, Tolerance
from torch_olf.checks.neighbourhood import SMALLEST, scatter, violations
from torch_olf.checks.subject import ProblemSubject, Sample, Subject
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import pull_back, tracked

#: A measurement is clear of its doubt from this multiple of it.
CLEAR = 4
#: Variables from this size on are as good as infinite. In float32 it is less.
INFINITE = 1e20
#: The points of a ray that are examined, the first of them, and the probes around each.
RUNGS, FIRST_RUNG, PROBES = 16, 1e-2, 3
#: From rung to rung, a cost must fall by this share of the most that it has fallen before.
UNDIMINISHED = 0.9
#: A variable that moves by less than this share of what another does, for their sizes, stays put.
STILL = 1e-3


class _ConstraintsAlone(ProblemSubject):
    """A problem without its costs."""

    def sample(self, x: Tensor, y: Tensor) -> Sample:
        values = self.problem.evaluate(tracked(x))
        (forces,) = pull_back([values.constraints], [values.x], [y], False)
        none = torch.zeros_like(forces)
        return Sample(none[..., :1], values.constraints.detach(), forces, none)


def conflict(subject: ProblemSubject, x: Tensor, weights: Tensor) -> tuple[rw.Flag, Tensor]:
    """Judge a point at which |weights · violation| is least.

    Returns whether it is feasible, and a mask of the constraints that cannot hold together near
    it. Those are a local Farkas certificate: a sum of them is violated, clear of its rounding,
    and their gradients cancel in it, or it curves up before it has fallen.
    """
    eps, alone = subject.precision, _ConstraintsAlone(subject.problem)
    broken = violations(subject.values(x)[1], subject.inequalities) * weights
    broken = broken / rw.maximum(rw.largest(broken), torch.finfo(x.dtype).tiny)
    y = broken * weights * (broken.abs() > eps**0.5)
    judge = Judge(alone, x, y, Tolerance(max(eps**0.5 / 10, 100 * eps) / CLEAR))
    around, feasible = judge.given, judge.feasible
    if rw.every(feasible):
        return feasible, torch.zeros_like(y, dtype=torch.bool)
    *_, (scaled, rounding) = judge.constraint_allowances()
    violation = rw.dot(y, around.here.c)
    violated = violation > CLEAR * rw.dot(y.abs(), scaled + rounding)
    net, stack = judge.projected(around.here.gradient).abs(), x.expand(PROBES, *x.shape)
    gross = around.survey(stack, scatter(PROBES, y) * y).gradient.abs().amax(0)
    bend = around.wide[0].gradient / around.size
    held = (net <= eps**0.25 * gross) | (net * net <= eps**0.5 * violation * bend)
    locked = rw.total(~held) == 0
    return feasible, (broken.abs() > STILL) & (violated & locked & rw.no(feasible))


def infinite(x: Tensor) -> float:
    """Return the size from which variables like ``x`` are as good as infinite."""
    return min(INFINITE, torch.finfo(x.dtype).max ** 0.4)


def recedes(
    subject: Subject, origin: Tensor, x: Tensor, *, linearly: bool = False, suspected: bool = False
) -> rw.Flag:
    """Return whether the cost falls without limit along the ray from ``origin`` through ``x``.

    It must fall at least like a logarithm, or else ``linearly``, until it is lost in its rounding,
    while the constraints hold to theirs. That far out, rounding hides whether they can hold at
    all, so a problem is unbounded only if it also has a feasible point. To be ``suspected``, the
    ray need not be seen to fall beyond ``x``.
    """
    direction, found = x - origin, rw.constant(False, x)
    # A player's cost may well do that away from an equilibrium.
    if subject.bounded_below or not subject.players.symmetric:
        return found
    moves = direction.abs() / origin.abs().clamp(min=SMALLEST)
    steady = direction * (moves > STILL * rw.largest(moves))
    for way in (direction, steady)[: 1 + (not steady.equal(direction))]:
        found = found | _falls_along(subject, x - way, way, linearly, suspected)
    return found


def _falls_along(
    subject: Subject, origin: Tensor, way: Tensor, linearly: bool, suspected: bool
) -> rw.Flag:
    far, length = infinite(way), way.abs().amax(-1, keepdim=True)
    ratio = ((far / FIRST_RUNG) / length).clamp(min=1 / FIRST_RUNG**2).pow(1 / (RUNGS - 1))
    counts = torch.arange(RUNGS, dtype=way.dtype, device=way.device).view(-1, *[1] * way.ndim)
    shares = FIRST_RUNG * ratio**counts
    points = subject.clip(origin + shares * way)
    leaves = rw.largest(points[-1] - points[-2]) > 0
    if not rw.some(leaves):
        return leaves
    # No direction is known better than the root of the rounding unit: its error has a square.
    spans = points.abs().maximum(subject.start.abs()).clamp(min=SMALLEST)
    blur = scatter(PROBES, way, subject.precision**0.5).unsqueeze(1) * spans
    stack = torch.cat([points[None], subject.clip(points + blur)]).flatten(0, 1)
    found = subject.survey(subject.values, subject.values(origin), stack)
    costs, c = (part.unflatten(0, (PROBES + 1, RUNGS)) for part in found)
    doubt, leeway = (CLEAR * (part[1:] - part[0]).abs().amax(0) for part in (costs, c))
    cost, doubt = costs[0], (doubt + CLEAR * subject.precision * costs[0].abs())[1:]
    fall, beyond = cost[:-1] - cost[1:], shares[1:] >= 1
    broken = violations(c[0], subject.inequalities).abs()[1:]
    # The share of their leeway that the constraints use. A cost can gain that much from them.
    used = torch.constant_pad_nd((broken / leeway[1:]).nan_to_num(0.0), (0, 1)).amax(-1, True)
    used = used.masked_fill(~beyond, 0).amax(0)
    clear = (fall > (1 / CLEAR + CLEAR * used) * doubt) | (cost[1:] == -torch.inf)
    due = UNDIMINISHED * (fall - doubt).nan_to_num(0.0, 0.0).cummax(0).values
    slows = torch.cat([torch.zeros_like(clear[:1]), fall[1:] + doubt[1:] < due[:-1]])
    # At the far end, a fall that has stopped is excused only by a doubt that has outgrown it.
    largest = fall.where(clear, 0).nan_to_num(0.0, 0.0).amax(0)
    slows[-1] |= (fall[-1] < UNDIMINISHED * largest) & (doubt[-1] < CLEAR**3 * largest)
    if linearly:
        slows[1:] |= (fall[1:] - ratio * fall[:-1]).abs() > ratio * (fall[:-1] / 2 + doubt[1:])
    # Once the cost is all rounding, or has overflowed downwards, it may be NaN too.
    lost = ((doubt > fall.abs()) | (cost[1:] == -torch.inf)).cummax(0).values
    undefined = ~(cost[1:] + broken.sum(-1, keepdim=True)).isfinite() & ~lost
    fails = ((slows | (used > 1) | undefined) & beyond).any(0)
    # A fall that ends at x may be that into a valley, whose far side the doubt hides.
    onward = (clear & beyond).any(0) | suspected
    return leaves & (rw.total(fails | ~onward) == 0) & (rw.total(clear.sum(0)) > 1)
