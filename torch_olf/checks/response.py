"""What a leader's move does to its cost, once the follower has responded.

The judge cannot ask an engine for that response, so it takes a few Newton steps of its own on the
follower's conditions. They start next to a solution, and one that does not settle proves nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks.judge import ROUNDING_UNITS, Judge
from torch_olf.checks.subject import Sample
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import HUGE, stiffness

#: Newton steps per response: three or four to converge, and as many to change the active set.
STEPS = 8
#: A response has settled when its next step is worth under this share of the leader's change.
SETTLED = 0.01


class Outcome(NamedTuple):
    """Where both players end, the change of the leader's cost or NaN, and how much is in doubt."""

    x: Tensor
    change: rw.Number
    doubt: rw.Number


class Responder:
    """Finds the follower's responses near a judged point.

    Args:
        free: The variables that no bound holds there.
        active: The constraints that push there.
        slope: The size of the forces and of the curvature there.
    """

    def __init__(self, judge: Judge, free: Tensor, active: Tensor, slope: rw.Number) -> None:
        self.subject, self.around, self.slope = judge.subject, judge.around, slope
        assert self.subject.players.follower is not None
        self.own, self.binds = self.subject.players.follower
        self._held, self._kept = ~free & ~self.own, active & ~self.binds

    def outcome(self, x: Tensor, rows: rw.Flag) -> Outcome:
        """Return what comes of the leader's move to ``x``, in some rows."""
        found = self._settle(x, rows, yielding=False)
        if not rw.some(again := rows & rw.no(rw.finite(found.change))):
            return found
        # On a kink that bends, a linear follower is content only if the leader bends too.
        return _where(again, self._settle(x, again, yielding=True), found)

    def _settle(self, x: Tensor, going: rw.Flag, *, yielding: bool) -> Outcome:
        subject, around, y = self.subject, self.around, self.around.y
        level = rw.largest(around.here.costs) + around.extent + rw.dot(y.abs(), around.slope.c)
        size = rw.maximum(rw.largest(around.x), 1.0)
        terms = level + self.slope * (rw.norm(x - around.x) + size) ** 2
        rounding = ROUNDING_UNITS * subject.precision * terms
        found = Outcome(x, rw.constant(math.nan, x), rw.constant(0.0, x))
        for _ in range(STEPS):
            here = Sample(*(part[0] for part in around.survey(x[None], y[None])))
            change = self._lagrangian(here, y) - self._lagrangian(around.here, around.y)
            if not rw.some(going := going & rw.finite(change + rw.total(here.gradient))):
                break
            x, y = rw.where(going, x, around.x), rw.where(going, y, around.y)
            dx, dy, worth, concave = self._newton_step(x, y, here, yielding)
            settled = going & concave & (worth <= SETTLED * abs(change) + rounding)
            unbalanced = rw.dot(around.here.gradient.abs(), (x - around.x).abs())
            found = _where(settled, Outcome(x, change, rounding + worth + 2 * unbalanced), found)
            if not rw.some(going := going & rw.no(settled) & (rw.largest(dx) <= size)):
                break
            x, y = subject.clip(x + dx), y + dy
            y[..., : subject.inequalities].clamp_(min=0)
        return found

    def _lagrangian(self, here: Sample, y: Tensor) -> rw.Number:
        """Return the leader's, which errs only by the square of what is left to correct."""
        weights = torch.where(self.binds, -y, y * (self._kept | (here.c > 0)))
        return rw.total(here.costs[..., :1]) + rw.dot(weights, here.c)

    def _newton_step(
        self, x: Tensor, y: Tensor, here: Sample, yielding: bool
    ) -> tuple[Tensor, Tensor, rw.Number, rw.Flag]:
        """Return a step, how much of the cost it is worth, and whether the follower is concave.

        The leader stands still, or if it is ``yielding``, it is held by a stiff spring.
        """
        subject, own, slope, info = self.subject, self.own, self.slope, torch.finfo(x.dtype)
        system, G = subject.linearise(x, y), here.gradient
        fixed = self._held if yielding else self._held | ~own
        if subject.box is not None:
            lower, upper = subject.box
            fixed = fixed | ((x <= lower) & (~own | (G >= 0))) | ((x >= upper) & (~own | (G <= 0)))
        touched = self._kept | (here.c > 0) | (self.binds & (y > 0))
        touched[..., subject.inequalities :] = True
        active, sizes = touched & (self.binds | yielding), system.row_sizes.clamp(min=info.eps**0.5)
        none, least = torch.zeros_like(x), info.eps**0.75
        shift = torch.where(own, none + least * slope, none + stiffness(x) ** 0.5 * slope)
        dual = torch.where(active, least * sizes * sizes / slope, HUGE)
        concave, solve = system.factor(shift.masked_fill(fixed, HUGE), dual)
        dx, dy, solved = solve(-G * (own & ~fixed), -here.c * active, info.eps**0.5)
        dx, dy = (dx * ~fixed).nan_to_num(0.0), (dy * active).nan_to_num(0.0)
        # A leader that stands off its own constraints has yet to pay for the way back.
        off = rw.norm(here.c * (touched & ~active) / sizes)
        worth = rw.dot(G.abs(), dx.abs()) + rw.dot(here.c.abs(), dy.abs())
        worth = worth + 2 * slope * off * rw.norm(x - self.around.x)
        # Constraints that cannot all stay active ask for huge multipliers. The sign is enough.
        most = 2 * rw.largest(y * sizes) + rw.largest(G)
        share = rw.minimum(most / rw.maximum(rw.largest(dy * sizes), info.tiny), 1.0)
        return dx * share, dy * share, worth, concave & solved


def _where(rows: rw.Flag, new: Outcome, old: Outcome) -> Outcome:
    return Outcome(*(rw.where(rows, a, b) for a, b in zip(new, old, strict=True)))
