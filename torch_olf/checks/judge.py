"""The termination test: whether a point is feasible and stationary.

Each residual is held against its own scale, so that neither a tiny objective nor a steep neighbour
lets it pass, and their norm is held against a ceiling in the user's units. Rounding excuses an
entry as far as it is measured there. The costly measurements are made only for a point that has
not passed without them.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks.neighbourhood import Neighbourhood
from torch_olf.checks.subject import Sample, Subject
from torch_olf.linear import rowwise as rw

#: A residual within this many rounding units of its terms is rounding.
ROUNDING_UNITS = 16
#: So is one within this many deviations of its measured noise. That estimate has about seven
#: degrees of freedom, so among n entries the worst needs n^(1/7) times as many.
DEVIATIONS, FREEDOM = 5, 7
#: Distances to constraints are held against the way from the start, or this share of a unit move.
LEAST_MOVE = 0.03
#: Forces drown the costs' from this multiple of them, if they leave its inverse as a share.
DROWNED = 30

#: Per entry, what its scale allows, and what rounding can cause.
Allowance = tuple[Tensor, Tensor]


class Tolerance(NamedTuple):
    """What a layer promises of a success.

    Attributes:
        relative: The bound on each residual, as a share of its scale.
        ceiling: The bound on the norm of the violations, and on that of the gradient.
        strict: Whether rounding is no excuse for passing the ceiling.
        granted: A residual that passes whatever its scale.
        hasty: Whether to refuse a point that only the costly measurements could pass.
    """

    relative: float
    ceiling: float = math.inf
    strict: bool = False
    granted: float = 0.0
    hasty: bool = False


class Judge:
    """What holds at x, with the multipliers y of the constraints. Bounds need none.

    Attributes:
        given: The measurements under y as it was given.
    """

    def __init__(
        self, subject: Subject, x: Tensor, y: Tensor, tol: Tolerance, here: Sample | None = None
    ) -> None:
        self.subject, self.tol = subject, tol
        self.x, self.given = x, Neighbourhood(subject, x, y, here)
        # Variables that have hardly moved may well be a large offset plus something small.
        moved = rw.largest((x - subject.start).div_(self.given.size))
        share = rw.minimum(rw.maximum(moved * self.given.stretch, LEAST_MOVE), 1.0)
        self._closeness = tol.relative * share / self.given.stretch

    @property
    def solved(self) -> rw.Flag:
        """Whether the first-order conditions hold."""
        return rw.some(self.feasible) and self.feasible & self.stationary

    @property
    def by_rounding(self) -> bool:
        """Whether the answers have needed the noise to be measured."""
        return any("noise" in vars(made) for made in (self.given, self.around))

    @functools.cached_property
    def feasible(self) -> rw.Flag:
        """Whether the constraints and the bounds hold. The costs have no part in this."""
        x, c = self.x, self.given.here.c
        holds = rw.finite(rw.total(x))
        if self.subject.box is not None:
            holds = holds & _within((self.subject.clip(x) - x).abs_(), self._touching)
        if not c.shape[-1]:
            return holds
        count, doubt = self.subject.inequalities, _doubt(self.given, "c")
        broken = torch.cat([c[..., :count], c[..., count:].abs()], -1)
        broken = broken if doubt is None else broken + doubt
        return holds & self._passes(broken.relu_(), self.constraint_allowances())

    @functools.cached_property
    def stationary(self) -> rw.Flag:
        """Whether the forces balance, with none from a constraint or bound that is not touched."""
        subject, (costs, c, gradient, _) = self.subject, self.around.here
        defined = rw.finite(rw.total(costs))
        if subject.box is not None:
            # Next to a bound is as good as on it, unless a cost has a pole there.
            on = self.x.where(self.residual == gradient, torch.where(gradient > 0, *subject.box))
            if not on.equal(self.x):
                there = subject.survey(subject.values, (costs, c), on[None])[0][0]
                defined = defined & (rw.total(there == -math.inf) == 0)
        residual = self.residual.abs()
        if (doubt := _doubt(self.around, "gradient")) is not None:
            residual += doubt * (self.residual == gradient)
        passed = defined & self._passes(residual, self._gradient_allowances())
        if c.shape[-1] and rw.some(passed) and rw.some(drowned := passed & self._drowned()):
            # Such multipliers show nothing, so the costs must balance without them.
            tol = self.tol._replace(relative=self.tol.relative * DROWNED, ceiling=math.inf)
            alone = Judge(subject, self.x, torch.zeros_like(self.given.y), tol)
            passed = passed & (rw.no(drowned) | alone.stationary)
        return passed

    def _drowned(self) -> rw.Flag:
        """Return whether forces far beyond the costs' cancel, and leave much of those unopposed.

        Their curvature would count as scale, and excuse that.
        """
        around = self.around
        costs = rw.largest(around.slope.F * around.size)
        huge = rw.dot(around.y.abs(), around.slope.c) > DROWNED * costs
        return rw.some(huge) and huge & (DROWNED * rw.largest(self.residual * around.size) > costs)

    @functools.cached_property
    def around(self) -> Neighbourhood:
        """The measurements under the multipliers that may act: none negative, none with slack."""
        given, y, count = self.given, self.given.y, self.subject.inequalities
        if not y.shape[-1]:
            return given
        # With no objective every feasible point is a solution, whatever forces were left on it.
        dropped = torch.zeros_like(y, dtype=torch.bool) | (rw.largest(given.slope.F) == 0)
        if count:
            lam, slack = y[..., :count], -given.here.c[..., :count]
            for scaled, rounding in self.constraint_allowances():
                touching = scaled.clamp(max=self.tol.ceiling) + rounding
                loose = (slack > touching[..., :count]) & (lam > 0)
                if self.tol.hasty or not loose.any():
                    break
            dropped[..., :count] |= loose | (lam < 0)
        if not dropped.any():
            return given
        return Neighbourhood(self.subject, self.x, y.masked_fill(dropped, 0))

    @functools.cached_property
    def residual(self) -> Tensor:
        """What the bounds leave of the Lagrangian's gradient there."""
        return self.projected(self.around.here.gradient)

    def projected(self, gradient: Tensor) -> Tensor:
        """Return ``gradient``, less the entries that push against a bound that x touches."""
        if self.subject.box is None:
            return gradient
        (lower, upper), x = self.subject.box, self.x
        gap = torch.where(gradient > 0, x - lower, upper - x)
        return gradient.masked_fill((gap <= self._touching) & (gradient == gradient), 0)

    def touched(self) -> tuple[Tensor, Tensor]:
        """Return the variables that touch a bound, and the constraints that are touched."""
        x, box = self.x, self.subject.box
        gap = torch.full_like(x, math.inf) if box is None else torch.minimum(x - box[0], box[1] - x)
        scaled, rounding = next(self.constraint_allowances())
        return gap <= self._touching, self.given.here.c >= -(scaled + rounding)

    @functools.cached_property
    def _touching(self) -> Tensor:
        rounding = self.x.abs().mul_(2 * self.subject.precision).add_(self.tol.granted)
        return rounding.add_(self.given.size * self._closeness)

    def _passes(self, residual: Tensor, allowances: Iterator[Allowance]) -> rw.Flag:
        for scaled, rounding in allowances:
            rest = (residual - rounding).relu_()
            low = rw.norm(residual if self.tol.strict else rest) <= self.tol.ceiling
            passed = low & _within(rest, scaled)
            if self.tol.hasty or rw.every(passed):
                break
        return passed

    @functools.cached_property
    def _certain(self) -> rw.Number:
        """The rounding of x, per unit of slope, that is there whatever the callables do with it."""
        least = rw.minimum(rw.least(self.x.abs().div_(self.given.size)), 1.0)
        return ROUNDING_UNITS * self.subject.precision * least

    def constraint_allowances(self) -> Iterator[Allowance]:
        """Yield what each constraint may be off by: more, as more is measured."""
        around, granted = self.given, self.tol.granted
        rounding = around.slope.c * self._certain
        yield around.slope.c * self._closeness + granted, rounding
        near, whole = around.wide
        scaled = around.slope.c.maximum(near.c).maximum(whole.c) * self._closeness + granted
        yield scaled, rounding
        yield scaled, rounding + _excuse(around, "c")

    def _gradient_allowances(self) -> Iterator[Allowance]:
        around, slope, eps = self.around, self.around.slope, self.subject.precision
        relative, granted = self.tol.relative, self.tol.granted
        own, forces = slope.F + slope.gradient, slope.F
        if around.y.shape[-1]:
            # A variable that no cost depends on takes the usual scale of the others. So does one
            # whose price is rounding beside theirs, as computed data leave it in place of a zero.
            dust = slope.F * around.span <= ROUNDING_UNITS * eps * around.extent
            untouched = (slope.F == 0) | (dust & (slope.gradient == 0))
            usual = (own * around.span).masked_fill_(untouched, math.nan).nanmedian(-1, True)[0]
            forces = torch.fmax(forces, usual * untouched / around.span)
        rounding = forces * (ROUNDING_UNITS * eps) + slope.gradient * self._certain
        yield own.maximum(forces) * relative + granted, rounding
        near, whole = around.wide
        own = own.maximum(whole.gradient)
        # Huge multipliers that cancel would excuse anything, and show nothing about the costs.
        most = rw.largest(own * around.span) * max(around.share, relative)
        most = (most + around.extent * ROUNDING_UNITS**2 * eps) / around.span
        scaled = (own.maximum(forces).maximum(near.gradient) * relative).minimum(most) + granted
        yield scaled, rounding.minimum(most)
        yield scaled, (rounding + _excuse(around, "gradient")).minimum(most)


def _within(values: Tensor, limits: Tensor) -> rw.Flag:
    """Return whether no entry passes its limit, or is NaN."""
    holds = (values <= limits).all(-1, keepdim=values.ndim > 1)
    return holds if holds.ndim else bool(holds)


def _excuse(around: Neighbourhood, block: str) -> Tensor:
    noise = getattr(around.noise, block)
    return noise * (around.earned * DEVIATIONS * noise.shape[-1] ** (1 / FREEDOM))


def _doubt(around: Neighbourhood, block: str) -> Tensor | None:
    earned = around.earned
    return (1 - earned) * getattr(around.noise, block) if rw.some(earned < 1) else None
