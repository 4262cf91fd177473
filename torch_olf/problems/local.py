"""The problem near one point, in scaled units: its residuals and their linearisation."""

from __future__ import annotations

import copy
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import DENSE_ENTRIES
from torch_olf.linear.saddle import DenseSaddle, Players, Saddle
from torch_olf.linear.saddle_krylov import Effort, KrylovSaddle
from torch_olf.problems.problem import Problem

#: Up to this many variables the dense path is the faster (scripts/benchmarks/linear_solvers.py).
DENSE_VARIABLES = 150
#: A product costs a backward pass per player, so each player moves that limit up by this much.
DENSE_PER_PLAYER = 25
#: Many constraints make the preconditioner weak, so each moves it up by this much, for this many.
DENSE_PER_CONSTRAINT, COUNTED_CONSTRAINTS = 0.6, 500
#: Scaled costs have a gradient of this size at the start, and scaled constraints of the second.
COST_SLOPE, CONSTRAINT_SLOPE = 100.0, 10.0
#: Curvature counts for this share of a slope. It sets the scale at a start that is stationary.
CURVATURE_SHARE = 1e-2
#: A constraint's value under this is taken for rounding error, which says nothing of its scale.
NOISE_LEVEL = 1e-12


class Scale(NamedTuple):
    """The factor of all costs, and that of each entry of ``ineq`` and ``eq``.

    One factor serves all players: under a shared constraint, their ratios are part of the problem.
    """

    costs: rw.Number
    constraints: Tensor

    @staticmethod
    def unit(problem: Problem) -> Scale:
        """Return the user's own units."""
        x = problem.x0
        return Scale(rw.constant(1.0, x), x.new_ones(*x.shape[:-1], problem.constraint_count))

    def entries(self, problem: Problem) -> Tensor:
        """Return the factor of each constraint in the order of (λ, μ), bounds included."""
        ones = self.constraints.new_ones(*self.constraints.shape[:-1], problem.bounds.size)
        return problem.interleave(self.constraints, ones)


class Local:
    """The scaled problem at variables ``x`` and multipliers ``w`` = (λ, μ). Grad must be enabled.

    Attributes:
        costs: The costs, or an operator's values, in the user's units.
        cost: Their scaled sum.
        c: The constraints in the order of ``w``, bounds included.
        R: The gradient of the Lagrangian, once :meth:`differentiate` has run.
    """

    def __init__(self, problem: Problem, scale: Scale, x: Tensor, w: Tensor) -> None:
        self.problem, self.scale, self.x, self.w, self.R = problem, scale, x, w, x
        self._values = values = problem.evaluate(x.detach().requires_grad_())
        self.costs = values.costs.detach()
        self.cost = rw.total(self.costs) * scale.costs
        self.c = values.constraints
        if problem.constraint_count:
            self.c = self.c.detach() * scale.constraints
        if problem.bounds.size:
            self.c = problem.interleave(self.c, problem.bounds.values(x))
        self._recorded: tuple[Tensor, Tensor] | None = None

    def differentiate(self, *, twice: bool, holding: Tensor | None = None) -> Local:
        """Compute ``R``; ``twice`` records its graph for :meth:`linearise`.

        The bounds in the mask ``holding`` get the multipliers that cancel their variables' part.
        """
        problem, bounds = self.problem, self.problem.bounds
        general, of_bounds = problem.separate(self.w)
        y = general
        if problem.constraint_count:
            y = (general * self.scale.constraints).div_(self.scale.costs).requires_grad_(twice)
        gradient = problem.lagrangian_gradient(self._values, y, create_graph=twice)
        self._recorded = (gradient, y) if twice else None
        self.R = gradient.detach() * self.scale.costs
        if not bounds.size:
            return self
        if holding is not None:
            needed = self.R.index_select(-1, bounds.index).mul_(bounds.sign).neg_()
            needed[..., : bounds.inequalities].relu_()
            of_bounds = torch.where(holding, needed, of_bounds)
            self.w = problem.interleave(general, of_bounds)
        self.R = bounds.add_forces(self.R, of_bounds)
        return self

    def rescaled(self, scale: Scale, w: Tensor, saddle: DenseSaddle) -> Local:
        """Return this point, which has the user's units and no multipliers, with others of both."""
        problem, other = self.problem, copy.copy(self)
        other.scale, other.w, other._recorded = scale, w, None
        other.cost, other.R = self.cost * scale.costs, self.R * scale.costs
        general, of_bounds = problem.separate(w)
        if problem.constraint_count:
            other.c = self.c * scale.entries(problem)
            other.R = other.R + rw.times(saddle.B.mT, general * scale.constraints)
        if problem.bounds.size:
            other.R = problem.bounds.add_forces(other.R, of_bounds)
        return other

    def linearise(self, effort: Effort | None) -> Saddle:
        """Return the linearised conditions: dense, or matrix-free and counted in ``effort``."""
        if self._recorded is None:
            self.differentiate(twice=True)
        assert self._recorded is not None
        problem, (gradient, y) = self.problem, self._recorded
        count = len(problem.players) if problem.has_costs else 0
        of = problem.player_of if count > 1 else None
        players = Players(count, of, problem.symmetric, bool(problem.owned))
        x, c = self._values.x, self._values.constraints
        if effort is None:
            return DenseSaddle.of(gradient, c, x, y, players).scaled(*self.scale)
        if problem.owned:
            y = problem.separate(self.w)[0].detach().requires_grad_()
            weights = y * self.scale.constraints / self.scale.costs
            gradient = problem.lagrangian_gradient(self._values, weights, create_graph=True)
        scaled = (gradient * self.scale.costs, c * self.scale.constraints)
        return KrylovSaddle(*scaled, x, y, players, effort)

    def binding(self, least: float) -> Tensor:
        """Return the equalities, and the inequalities whose λ passes their slack and ``least``."""
        binding = self.w > (-self.c).clamp(min=least)
        binding[..., self.problem.inequality_count :] = True
        return binding

    @functools.cached_property
    def errors(self) -> Tensor:
        """Per constraint, what is left of its unsmoothed condition: min(λ, -g), or h."""
        return complementarity(self.w, self.c, self.problem.inequality_count)


def complementarity(w: Tensor, c: Tensor, count: int) -> Tensor:
    """Return min(λ, -g) for the first ``count`` constraints, and h for the others."""
    if not count:
        return c
    if count == c.shape[-1]:
        return torch.minimum(w, -c)
    return torch.cat([torch.minimum(w[..., :count], -c[..., :count]), c[..., count:]], -1)


def violations(c: Tensor, count: int) -> Tensor:
    """Return max(g, 0) for the first ``count`` constraints, and h for the others."""
    return torch.cat([c[..., :count].relu(), c[..., count:]], -1)


def prefers_dense(problem: Problem) -> bool:
    """Return whether dense matrices are expected to be the faster, and fit in memory."""
    limit = DENSE_VARIABLES + DENSE_PER_PLAYER * len(problem.players)
    limit += int(DENSE_PER_CONSTRAINT * min(problem.constraint_count, COUNTED_CONSTRAINTS))
    return problem.size <= limit and fits_dense(problem)


def fits_dense(problem: Problem) -> bool:
    """Return whether the dense system, with its copies, stays within the memory limit."""
    n, m = problem.size, problem.constraint_count
    return 4 * problem.x0.numel() * (n + m + min(m, 3 * n)) <= DENSE_ENTRIES


def measure_scale(local: Local, saddle: Saddle) -> Scale:
    """Return the scale that gives standard slopes, from a point in the user's units with w = 0."""
    info = torch.finfo(local.x.dtype)
    slope = rw.maximum(rw.largest(local.R), CURVATURE_SHARE * saddle.size)
    usable = (slope > info.tiny**0.5) & rw.finite(slope)
    costs = COST_SLOPE / rw.where(usable, slope, COST_SLOPE)
    if not local.problem.constraint_count:
        return Scale(costs, local.scale.constraints)
    # A constraint far from its zero may be flat here by chance, as x² - 1 is at 0.
    values = local.problem.separate(local.c)[0].abs()
    values = values * (values > NOISE_LEVEL)
    slopes = saddle.row_sizes.maximum(values * (0.1 / rw.maximum(rw.largest(local.x), 1.0)))
    usable = (slopes > info.tiny**0.5) & slopes.isfinite()
    return Scale(costs, torch.where(usable, CONSTRAINT_SLOPE / slopes, 1.0))
