"""Whether a stationary point is a solution: can a player still improve by a small move?

Curvature proposes directions, and the callables confirm them. That also catches flat points such
as the zero of x³, and no rounding error in a Hessian can reject a true minimum.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import probe, recording
from torch_olf.linear.saddle import DenseSaddle, Saddle
from torch_olf.linear.saddle_krylov import Effort
from torch_olf.problems.local import (
    COST_SLOPE,
    CURVATURE_SHARE,
    Local,
    Scale,
    measure_scale,
    prefers_dense,
)
from torch_olf.problems.problem import Problem

#: The moves tried along each direction, as shares of the size of x. The last few lead back
#: from a far plateau, such as that of a decayed exponential.
LADDER = (1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.9, 0.99, 1.0)
#: A change of a cost counts when it passes this many rounding units.
NOISE = 16


class Escape(NamedTuple):
    """Whether a player can improve, which one, and the point that it would move to."""

    found: rw.Flag
    player: rw.Number
    x: Tensor


def _restrictions(local: Local) -> tuple[Tensor, Tensor]:
    """Return which variables are free to move, and which constraints they must follow."""
    problem, bounds = local.problem, local.problem.bounds
    # A constraint with no force on it may be left, so it does not restrict the directions.
    active, held = problem.separate(local.binding(problem.precision**0.4))
    holds = torch.zeros_like(local.x)
    if bounds.size:
        holds.index_add_(-1, bounds.index, (held & bounds.present).to(holds.dtype))
    return holds == 0, active


def clearly_curved(local: Local, saddle: Saddle, margin: rw.Number) -> rw.Flag:
    """Return whether each player's curvature is known to pass ``margin``, at no great cost."""
    return isinstance(saddle, DenseSaddle) and saddle.exceeds(*_restrictions(local), margin)


def find_escape(local: Local, saddle: Saddle, margin: float, regular: rw.Flag) -> Escape:
    """Look for a feasible move that lowers a player's cost, along curvature under ``margin``.

    Where the point is not known to be ``regular``, the least curvature is tried in any case.
    """
    x, bounds = local.x, local.problem.bounds
    escape = Escape(rw.constant(False, x), rw.constant(0, x), x)
    free, active = _restrictions(local)
    hint = probe(x) * _uneven(x)
    hint = torch.where(x <= bounds.lower, hint.abs(), hint)
    hint = torch.where(x >= bounds.upper, -hint.abs(), hint)
    flat, directions = saddle.flat_directions(free, active, margin, hint)
    for direction in directions:
        found, player, better = _follow(local, saddle, direction * free, active)
        fresh = found & (flat | rw.no(regular)) & rw.no(escape.found)
        escape = Escape(
            escape.found | fresh,
            rw.where(fresh, player, escape.player),
            rw.where(fresh, better, escape.x),
        )
    return escape


def _uneven(x: Tensor) -> Tensor:
    """Return sizes from 1 to 2, so that no symmetry of the problem cancels the hint."""
    return torch.linspace(1, 2, x.shape[-1], dtype=x.dtype, device=x.device)


def _follow(local: Local, saddle: Saddle, direction: Tensor, active: Tensor) -> Escape:
    """Try the ladder of moves both ways along one player's part of ``direction``."""
    problem, x = local.problem, local.x
    player = problem.player_of[direction.abs().argmax(-1, keepdim=True)]
    direction = direction * (problem.player_of == player)
    size = rw.maximum(rw.largest(x * (direction != 0)), 1.0)
    direction = direction * (size / rw.maximum(rw.largest(direction), problem.precision**2))
    shares = torch.tensor([LADDER, [-s for s in LADDER]], dtype=x.dtype, device=x.device)
    trials = problem.bounds.clip(x + shares.view(-1, *[1] * x.ndim) * direction)
    change, doubt = _changes(local, saddle, trials, player, active)
    change, doubt = change.unflatten(0, (2, -1)), doubt.unflatten(0, (2, -1))
    # Beyond a rise lies another basin, which says nothing about this point.
    open_path = (change <= doubt).cumprod(1).bool()
    gain = torch.where(open_path & (change < -doubt), -change, 0).flatten(0, 1)
    best, index = gain.max(0, keepdim=True)
    better = trials.gather(0, index.expand(1, *x.shape))[0]
    return Escape(rw.total(best[0]) > 0, rw.total(player), better)


def _changes(
    local: Local, saddle: Saddle, trials: Tensor, player: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the change of the player's Lagrangian at each trial, and how much is in doubt."""
    problem, scale = local.problem, local.scale
    with torch.no_grad():
        values = problem.evaluate(torch.cat([local.x.unsqueeze(0), trials]))
    costs, c = values.costs * scale.costs, values.constraints * scale.constraints
    if problem.sign is not None:
        costs = costs * (1 - 2 * player)
    else:
        costs = costs.gather(-1, player.expand(len(costs), *player.shape))
    binds = problem.binds(player)
    forces = c * problem.separate(local.w)[0] * binds
    lagrangian = costs + forces.sum(-1, keepdim=True)
    change, moves = lagrangian[1:] - lagrangian[0], trials - local.x
    distance = moves.norm(dim=-1, keepdim=True)
    level = costs[0].abs() + forces[0].abs().sum(-1, keepdim=True)
    level = level + saddle.size * (distance + rw.largest(local.x)) ** 2
    doubt = NOISE * problem.precision * level + 2 * (local.R * moves).abs().sum(-1, keepdim=True)
    if problem.constraint_count:
        # What the way back onto the constraints could cost.
        off = torch.where(active, c[1:] - c[0], c[1:].relu() - c[0].relu()) * binds
        off = (off / saddle.row_sizes.clamp(min=problem.precision)).norm(dim=-1, keepdim=True)
        slope = saddle.size * (distance + off) + change.abs() / distance.clamp(min=1e-30)
        doubt = doubt + 2 * slope * off
    return change, doubt


def improvable(problem: Problem, z: Tensor) -> Tensor:
    """Return whether a player can improve at the stationary state ``z``: one bool per problem."""
    if not problem.has_costs:
        return z.new_zeros(z.shape[:-1], dtype=torch.bool)
    with recording():
        x, w = z.detach().clone().split([problem.size, problem.state_size - problem.size], -1)
        effort = None if prefers_dense(problem) else Effort()
        bare = Local(problem, Scale.unit(problem), x, torch.zeros_like(w)).differentiate(twice=True)
        scale = measure_scale(bare, bare.linearise(effort))
        local = Local(problem, scale, x, w * scale.costs / scale.entries(problem))
        saddle = local.linearise(effort and Effort())
        # The point alone has no scale by which to call its curvature clear, so always look.
        found = find_escape(local, saddle, 2 * COST_SLOPE / CURVATURE_SHARE, False).found
    return torch.as_tensor(found, device=z.device).reshape(z.shape[:-1])
