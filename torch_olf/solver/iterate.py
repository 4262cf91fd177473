"""The problem near one point, in scaled units: its residuals and their linearisation."""

from __future__ import annotations

import copy
import functools

import torch
from torch import Tensor

from torch_olf.checks.subject import players_of
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import generic, pull_back
from torch_olf.linear.kkt.choice import Backend
from torch_olf.linear.kkt.system import KKTSystem, Recorded, Scale, StoredSystem
from torch_olf.problems.problem import Problem

#: Scaled costs have a gradient of this size at the start, and scaled constraints of the second.
COST_SLOPE, CONSTRAINT_SLOPE = 100.0, 10.0
#: Two products that differ by this power of the rounding unit are those of one matrix.
AGREEMENT = 0.7


class Iterate:
    """The scaled problem at variables ``x`` and multipliers ``w`` = (λ, μ). Grad must be enabled.

    Attributes:
        costs: The costs, or an operator's values, in the user's units.
        cost: Their scaled sum.
        c: The constraints in the order of ``w``, bounds included.
        R: The gradient of the Lagrangian, once :meth:`differentiate` has run.
        constraints: The callables' values, in the user's units.
        gradient: R in the user's units, and without the bounds.
        system: A linearisation that may stand for the one here, if there is one.
    """

    def __init__(self, problem: Problem, scale: Scale, x: Tensor, w: Tensor) -> None:
        self.problem, self.scale, self.x, self.w = problem, scale, x, w
        self.R = self.gradient = x
        self._values = values = problem.evaluate(x.detach().requires_grad_())
        self.costs = values.costs.detach()
        self.cost = rw.total(self.costs) * scale.costs
        self.c = self.constraints = values.constraints.detach()
        if problem.constraint_count:
            self.c = self.c * scale.constraints
        if problem.bounds.size:
            self.c = problem.interleave(self.c, problem.bounds.values(x))
        self.system: StoredSystem | None = None
        self._y: Tensor | None = None

    def differentiate(self, *, twice: bool, holding: Tensor | None = None) -> Iterate:
        """Compute ``R``; ``twice`` records its graph for :meth:`linearise`.

        The bounds in the mask ``holding`` get the multipliers that cancel their variables' part.
        """
        problem = self.problem
        general, of_bounds = problem.separate(self.w)
        y = general
        if problem.constraint_count:
            y = (general * self.scale.constraints).div_(self.scale.costs).requires_grad_(twice)
        gradient = problem.lagrangian_gradient(self._values, y, create_graph=twice)
        self.gradient, self._y = gradient, y if twice else None
        self._add_bounds(gradient.detach() * self.scale.costs, general, of_bounds, holding)
        return self

    def _add_bounds(
        self, R: Tensor, general: Tensor, of_bounds: Tensor, holding: Tensor | None = None
    ) -> None:
        """Set ``R`` from the callables' part. Equal bounds always hold their variable."""
        bounds = self.problem.bounds
        if holding is None and bounds.size > bounds.inequalities:
            holding = bounds.pinned
        if holding is not None:
            needed = R.index_select(-1, bounds.index).mul_(bounds.sign).neg_()
            needed[..., : bounds.inequalities].relu_()
            of_bounds = torch.where(holding, needed, of_bounds)
            self.w = self.problem.interleave(general, of_bounds)
        self.R = bounds.add_forces(R, of_bounds) if bounds.size else R

    def rescaled(self, scale: Scale, w: Tensor, system: StoredSystem) -> Iterate:
        """Return this point, which has the user's units and no multipliers, with others of both."""
        problem, other = self.problem, copy.copy(self)
        vars(other).pop("error", None)
        other.scale, other.w, other._y, other.system = scale, w, None, system.scaled(scale)
        other.cost, R = self.cost * scale.costs, self.gradient.detach() * scale.costs
        general, of_bounds = problem.separate(w)
        if problem.constraint_count:
            other.c = self.c * entry_scales(problem, scale)
            R = R + system.forces(general * scale.constraints)
        other._add_bounds(R, general, of_bounds)
        return other

    def linearise(self, backend: Backend) -> KKTSystem:
        """Return the linearised conditions."""
        whole = self if self._y is not None else copy.copy(self).differentiate(twice=True)
        assert whole._y is not None
        x, c, players = self._values.x, self._values.constraints, players_of(self.problem)
        return backend.build(Recorded(whole.gradient, c, x, whole._y, players), self.scale)

    def agrees_with(self, system: StoredSystem) -> bool:
        """Return whether ``system`` is the linearisation here, by one random product."""
        if self._y is None or not self.problem.symmetric:
            return False
        seed, (costs, rows) = generic(self.x, 0), self.scale
        inputs = [self._values.x, self._y][: 1 + bool(self.problem.constraint_count)]
        found = pull_back([self.gradient], inputs, [seed], False)
        scaled = (part * factor for part, factor in zip(found, (costs, rows), strict=False))
        pairs = zip(scaled, system.response(seed), strict=False)
        allowed = self.problem.precision**AGREEMENT
        return all(bool(((a - b).abs_() <= allowed * (a.abs() + 1)).all()) for a, b in pairs)

    def binding(self) -> Tensor:
        """Return the equalities, and the inequalities whose λ passes their slack."""
        binding = self.w > (-self.c).relu()
        binding[..., self.problem.inequality_count :] = True
        return binding

    @functools.cached_property
    def error(self) -> rw.Number:
        """The norm of the unsmoothed residuals, or NaN where a cost is not finite."""
        return self._norm(rw.norm(self.R), self.w, self.c) + 0 * self.cost

    @property
    def user_error(self) -> rw.Number:
        """That norm in the user's units."""
        rows, costs = entry_scales(self.problem, self.scale), self.scale.costs
        return self._norm(rw.norm(self.R) / costs, self.w * rows / costs, self.c / rows)

    def _norm(self, R: rw.Number, w: Tensor, c: Tensor) -> rw.Number:
        rest = rw.norm(complementarity(w, c, self.problem.inequality_count))
        return (R * R + rest * rest) ** 0.5


def complementarity(w: Tensor, c: Tensor, count: int) -> Tensor:
    """Return min(λ, -g) for the first ``count`` constraints, and h for the others."""
    if not count:
        return c
    if count == c.shape[-1]:
        return torch.minimum(w, -c)
    return torch.cat([torch.minimum(w[..., :count], -c[..., :count]), c[..., count:]], -1)


def unit_scale(problem: Problem) -> Scale:
    """Return the user's own units."""
    x = problem.x0
    return Scale(rw.constant(1.0, x), x.new_ones(*x.shape[:-1], problem.constraint_count))


def entry_scales(problem: Problem, scale: Scale) -> Tensor:
    """Return the factor of each constraint in the order of (λ, μ), bounds included."""
    rows = scale.constraints
    return problem.interleave(rows, rows.new_ones(*rows.shape[:-1], problem.bounds.size))


def flat_state(problem: Problem, scale: Scale, x: Tensor, w: Tensor) -> Tensor:
    """Return z, in the user's units."""
    return torch.cat([x, w * entry_scales(problem, scale) / scale.costs], -1) if w.numel() else x
