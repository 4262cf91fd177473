"""The line search: how far the interior-point phase goes along a Newton direction.

A minimisation must lower its barrier objective or its violation, inside a funnel that closes on
the feasible set (Gould and Toint, 2010). A game has no such objective, and lowers the residual of
its proximal subproblem, which is V where no shift was needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import deadline
from torch_olf.linear import rowwise as rw
from torch_olf.results import Status
from torch_olf.solver.barrier import Rates, padded, to_boundary
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.newton import NewtonStep
from torch_olf.solver.state import State

#: The least share of the way to a bound that a step may go.
TO_BOUNDARY = 0.99
#: The share of the predicted gain that a step must deliver.
ARMIJO = 1e-4
#: The longest step, in multiples of the size of x.
LONGEST = 1e3
#: The factors by which a step is cut, one per trial; the last trial stays where it was.
CUTS = (0.5,) * 6 + (0.25,) * 3 + (0.1,) * 6 + (0.0, 0.0)
#: The funnel starts at this multiple of the first violation, or of 1.
FUNNEL_ROOM = 100.0
#: Under this violation, a step that promises a lower objective must deliver it.
NEARLY_FEASIBLE = 1e-2
#: Above it, a step that adds violation must pay this much of the objective for each unit, beside
#: what the multipliers say that it is worth.
PRICE = 0.3
#: The relative residual of a Krylov solve for a second-order correction.
CORRECTION_RTOL = 1e-2


class Trial(NamedTuple):
    """A point along the direction."""

    length: rw.Number
    iterate: Iterate
    slack: Tensor
    violation: rw.Number


Test = Callable[[Trial], rw.Flag]


class LineSearch:
    """A backtracking search from ``origin``, whose x has the given size; each row on its own."""

    #: Whether steps are judged by a cost even in a game.
    descends = False

    def __init__(
        self, context: Context, state: State, origin: Iterate, step: NewtonStep, size: rw.Number
    ) -> None:
        self.context, self.state, self.origin, self.size = context, state, origin, size
        self.interior = interior = state.interior
        self.minimising = self.descends or context.problem.symmetric
        self.count = interior.slack.shape[-1]
        self._unmet = self._shortfall(origin.c, interior.slack)
        self.violation = self._violation(origin.c, interior.slack)
        self._lam = self._rise = self._growth = interior.slack
        self._descending: rw.Flag = False
        #: The fall of the cost along the whole step, to first order. A game has none.
        self.promise: rw.Number = 0.0
        self._follow(step)
        #: The length that the bounds leave to the search, below which it has had to cut.
        self.allowed = self.longest if self.minimising else rw.minimum(self.longest, self._dual)

    @property
    def worth(self) -> rw.Number:
        """What the violation at the origin is worth to the objective, at its multipliers."""
        return rw.dot(self.origin.w.abs(), self._unmet.abs())

    def _follow(self, step: NewtonStep) -> None:
        """Take a direction, and find how far the bounds let it go."""
        self.step, self.reach = step, rw.largest(step.dx)
        self._dual = self.longest = (
            LONGEST * self.size / rw.maximum(self.reach, LONGEST * self.size)
        )
        if self.count:
            self._keep_positive()

    def _inequalities(self, entries: Tensor) -> Tensor:
        return entries if entries.shape[-1] == self.count else entries[..., : self.count]

    def _keep_positive(self) -> None:
        """Limit the steps of the slacks and of λ, each on its own."""
        interior, lam = self.interior, self._inequalities(self.origin.w)
        keep = rw.maximum(1 - interior.barrier, TO_BOUNDARY)
        keep = rw.minimum(keep, 1 - self.context.problem.precision**0.5)
        aims = (lam * interior.slack).reciprocal_().mul_(interior.barrier)
        self._growth, self._rise = Rates.of(self._inequalities(self.step.dw), lam, aims)
        self._lam, self._dual = lam, self._to_boundary(self._rise, keep)
        self.longest = rw.minimum(self.longest, self._to_boundary(self._growth, keep))

    def _to_boundary(self, rates: Tensor, keep: rw.Number) -> rw.Number:
        return to_boundary(rates, keep)

    def _shortfall(self, c: Tensor, slack: Tensor) -> Tensor:
        return c + padded(slack - self.interior.room, c) if self.count else c

    def _violation(self, c: Tensor, slack: Tensor) -> rw.Number:
        if not self.origin.problem.constraint_count:
            return rw.constant(0.0, c)
        return rw.norm(self._shortfall(c, slack))

    def run(self, diagonal: Tensor, r: Tensor) -> Trial:
        """Return the first acceptable point, with its gradient; at worst that is the origin.

        ``diagonal`` and ``r`` are the constraints' rows of the system that gave the step.
        """
        accepts = self._minimisation(diagonal, r) if self.minimising else self._game()
        twice, length = self.context.curved(self.state), self.longest
        correctable = self.context.problem.symmetric and self.context.problem.constraint_count > 0
        undefined, apart = False, rw.constant(True, self.origin.x)
        for cut in CUTS:
            deadline.check()
            trial = self._try(length, rw.where(apart, self._dual * (length > 0), length))
            if not self.minimising:
                trial.iterate.differentiate(twice=twice)
            moving = length > 0
            defined = rw.finite(trial.iterate.cost + trial.violation)
            undefined = undefined | rw.no(defined)
            good = (accepts(trial) & defined) | rw.no(moving)
            bent = correctable and defined & rw.no(good) & (trial.violation > self.violation)
            if rw.some(bent):
                trial, mended = self._corrected(trial, r, bent, accepts)
                length, good = trial.length, good | mended
            correctable = False
            if rw.every(good):
                if self.minimising:
                    trial.iterate.differentiate(twice=twice)
                good = rw.finite(rw.total(trial.iterate.R)) | rw.no(moving)
                undefined = undefined | rw.no(good)
                if rw.every(good):
                    break
            shorter = length * cut
            if not self.minimising:
                # V is sure to fall only along the direction itself, with one length for both.
                shorter = rw.where(apart & (self._dual < length), self._dual, shorter)
                shorter = rw.where(apart & (self._dual > length), length, shorter)
                apart = apart & good
            length = rw.where(good, length, shorter)
        # What to call it, should the run stall from here on.
        self.state.update(self.interior.failures == 0, status=Status.STALLED)
        self.state.update(undefined, status=Status.NON_FINITE)
        self._close_funnel(trial)
        return trial

    def _corrected(
        self, trial: Trial, r: Tensor, rows: rw.Flag, accepts: Test
    ) -> tuple[Trial, rw.Flag]:
        """Try a step that also cancels the curvature that ``trial`` met in the constraints.

        This is the second-order correction of Wächter and Biegler. Returns the point, and the rows
        in which it is accepted. They keep the new direction.
        """
        first, length, origin = self.step, trial.length, self.origin
        slack = rw.advance(self.interior.slack, length, self.interior.slack * self._growth)
        bend = self._shortfall(trial.iterate.c, slack) - (1 - length) * self._unmet
        rhs = r + bend / rw.maximum(length, origin.problem.precision)
        dx, dw, found = first.diagonals.solve(first.solver, origin.R, rhs, CORRECTION_RTOL)

        def direction(rows: rw.Flag) -> NewtonStep:
            return first._replace(dx=rw.where(rows, dx, first.dx), dw=rw.where(rows, dw, first.dw))

        self._follow(direction(rows := rows & found))
        other = self._try(self.longest, self._dual)
        mended = rows & rw.finite(other.iterate.cost + other.violation)
        mended = mended & accepts(other._replace(length=length)) & (other.length > 0.5 * length)
        if not rw.every(mended == rows):
            self._follow(direction(mended))
        return other._replace(length=rw.where(mended, other.length, length)), mended

    def _try(self, length: rw.Number, dual: rw.Number) -> Trial:
        problem, interior, origin = self.context.problem, self.interior, self.origin
        x = problem.bounds.clip(rw.advance(origin.x, length, self.step.dx))
        w, slack = rw.advance(origin.w, length, self.step.dw), interior.slack
        iterate = Iterate(problem, origin.scale, x, w)
        if self.count:
            slack = rw.advance(slack, length, slack * self._growth)
            if not rw.every(dual == length):
                w[..., : self.count] = rw.advance(self._lam, dual, self._lam * self._rise)
            if self.minimising and problem.ineq.size:
                # A slack that rises to meet its constraint lowers both measures for free.
                slack = slack.maximum(interior.room - self._inequalities(iterate.c))
        return Trial(length, iterate, slack, self._violation(iterate.c, slack))

    def _slopes(self, diagonal: Tensor, r: Tensor) -> tuple[rw.Number, rw.Number]:
        """Return the derivatives along the step: of the cost, and of the slacks' logarithms."""
        origin = self.origin
        slope = rw.dot(origin.R, self.step.dx)
        if origin.problem.constrained:
            slope = slope + rw.dot(origin.w, torch.addcmul(r, diagonal, self.step.dw, value=-1))
        return slope, rw.total(self._growth) if self.count else 0.0

    def _change(self, trial: Trial, noise: rw.Number) -> rw.Number:
        """Return the change of the cost and its barrier, less ``noise``."""
        change, interior = trial.iterate.cost - self.origin.cost - noise, self.interior
        if not self.count:
            return change
        return change - interior.barrier * rw.total((trial.slack / interior.slack).log_())

    def _minimisation(self, diagonal: Tensor, r: Tensor) -> Test:
        interior, origin, violation = self.interior, self.origin, self.violation
        (slope, growth), eps = self._slopes(diagonal, r), origin.problem.precision
        self.promise, fall = -slope, interior.barrier * growth - slope
        noise = 10 * eps * (abs(origin.cost) + self.count * interior.barrier)
        rounding = 100 * eps
        if rw.some(faint := (violation > 0) & (violation <= rounding)):
            # Under large multipliers, removing a violation that is rounding has a visible cost.
            noise = noise + faint * self.worth
        opening = FUNNEL_ROOM * rw.maximum(violation, 1.0)
        interior.funnel = rw.where(rw.finite(interior.funnel), interior.funnel, opening)

        def accepts(trial: Trial) -> rw.Flag:
            change, gain = self._change(trial, noise), fall * trial.length
            self._descending = (gain > violation * violation) & (violation <= NEARLY_FEASIBLE)
            nearer = trial.violation < (1 - ARMIJO * trial.length) * violation
            price = PRICE * rw.maximum(trial.violation - violation, 0.0) + ARMIJO * violation
            if origin.problem.constraint_count and not rw.every(self._descending | nearer):
                added = self._shortfall(trial.iterate.c, trial.slack) - self._unmet
                price = price + rw.maximum(rw.dot(origin.w, added), 0.0)
            either = (nearer & (violation > rounding)) | (change <= -price)
            good = rw.where(self._descending, change <= -ARMIJO * gain, either)
            return good & (trial.violation <= interior.funnel)

        return accepts

    def _close_funnel(self, trial: Trial) -> None:
        if self.minimising and self.context.problem.constraint_count:
            funnel = self.interior.funnel
            closer = rw.maximum(
                0.5 * (funnel + trial.violation), rw.minimum(self.violation, funnel)
            )
            closing = rw.no(self._descending) & (trial.violation < self.violation)
            self.interior.funnel = rw.where(closing, closer, funnel)

    def _game(self) -> Test:
        interior, step = self.interior, self.step

        def residual(
            iterate: Iterate, slack: Tensor, violation: rw.Number, at: rw.Number
        ) -> rw.Number:
            R = rw.norm(rw.advance(iterate.R, step.shift * at, step.dx))
            products = rw.norm(slack * self._inequalities(iterate.w) - interior.barrier)
            return (R * R + violation * violation + products * products) ** 0.5

        first = residual(self.origin, interior.slack, self.violation, 0.0)

        def accepts(trial: Trial) -> rw.Flag:
            now = residual(trial.iterate, trial.slack, trial.violation, trial.length)
            return now <= (1 - ARMIJO * trial.length) * first

        return accepts
