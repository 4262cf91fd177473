"""Whether a stationary point is a solution: can a player still improve by a small move?

Curvature proposes directions, and the callables confirm them. That also catches flat points such
as the zero of x³, and no rounding error in a Hessian can reject a true minimum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks.balance import balanced
from torch_olf.checks.judge import ROUNDING_UNITS, Judge
from torch_olf.checks.neighbourhood import scatter
from torch_olf.checks.response import Responder
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import KKTSystem, StoredSystem

#: The moves tried along each direction, as shares of the size of x. The last few lead back
#: from a far plateau, such as that of a decayed exponential.
LADDER = (1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.9, 0.99, 1.0)
#: A leader's moves. Each costs a solve for the follower, so there are fewer.
LEADER_LADDER = (1e-4, 3e-3, 0.02, 0.1)
#: At one of these shares of the move, the change of slope must explain this share of the gain.
ON_THE_WAY, EXPLAINED = (0.5, 0.9, 1.0), 1e-2


class Escape(NamedTuple):
    """Whether a player can improve, which one, and the point that it would move to."""

    found: rw.Flag
    player: rw.Number
    x: Tensor


def flatness(judge: Judge) -> float:
    """Return the curvature, per unit of slope, at which Newton's method stops at an inflection."""
    return 0.1 * judge.subject.precision**0.22


def clearly_curved(judge: Judge, system: StoredSystem | None, margin: rw.Number) -> rw.Flag:
    """Return whether each player's curvature passes ``margin``, in the units of ``system``."""
    if judge.subject.players.follower is not None:
        return False  # A leader's curvature is not its own block's.
    return system is not None and system.exceeds(*_restrictions(judge), margin)


def _restrictions(judge: Judge) -> tuple[Tensor, Tensor]:
    """Return which variables are free to move, and which constraints they must follow.

    A bound or an inequality with next to no force on it may be left, so it restricts nothing.
    """
    around, slope, subject = judge.around, judge.around.slope, judge.subject
    least = (slope.F + slope.gradient).mul_(max(around.share, judge.tol.relative))
    free = (around.here.gradient - judge.residual).abs_() <= least
    if subject.box is not None:
        free &= subject.box[0] < subject.box[1]
    active = judge.around.y * slope.c > rw.largest(least * around.size)
    active[..., subject.inequalities :] = True
    return free, active


def find_escape(judge: Judge) -> Escape:
    """Look for a feasible move that lowers a player's cost, where its curvature is least."""
    if judge.subject.players.follower is None:
        return _search(judge)
    judge, units = balanced(judge)
    escape = _search(judge)
    return escape._replace(x=escape.x * units)


def _search(judge: Judge) -> Escape:
    subject, x = judge.subject, judge.around.x
    escape = Escape(rw.constant(False, x), rw.constant(0, x), x)
    if not subject.players.number:
        return escape
    system, (free, active) = subject.linearise(x, judge.around.y), _restrictions(judge)
    slope = rw.maximum(rw.largest(judge.around.slope.F), system.size)
    margin = flatness(judge) * rw.where(slope > 0, slope, 1.0)
    hint = judge.around.inward(scatter(1, x)[0] * judge.around.share * judge.around.size)
    hint, follower = hint / judge.around.size, subject.players.follower
    movers = free if follower is None else free & follower.variables
    for direction in system.flat_directions(movers, active, margin, hint):
        escape = _first(escape, _follow(judge, system, direction * movers, active))
    if follower is None or rw.every(escape.found):
        return escape
    # Where the follower touches a limit with no force, the leader's cost has a piece on either
    # side. The piece on which the follower is held curves the least.
    at_bound, touched = judge.touched()
    held = free & ~(at_bound & follower.variables), active | (touched & follower.constraints)
    pieces = [held] + [(free, active)] * (not (held[0].equal(free) and held[1].equal(active)))
    responder = Responder(judge, free, active, rw.where(slope > 0, slope, 1.0))
    for piece in pieces:
        for direction in system.leader_directions(*piece, margin, hint):
            for way in (direction, -direction):
                escape = _first(escape, _lead(judge, responder, way * rw.no(escape.found)))
    return escape


def _first(known: Escape, other: Escape) -> Escape:
    fresh = other.found & rw.no(known.found)
    return Escape(*(rw.where(fresh, new, old) for new, old in zip(other, known, strict=True)))


def _lead(judge: Judge, responder: Responder, direction: Tensor) -> Escape:
    """Try longer and longer moves of a leader, each with the follower's response."""
    x, longest = judge.around.x, rw.largest(direction)
    size = rw.maximum(rw.largest(x * (direction != 0)), 1.0)
    direction = direction / rw.maximum(longest, torch.finfo(x.dtype).tiny) * size
    going, best, better = longest > 0, rw.constant(0.0, x), x
    for share in LEADER_LADDER:
        if not rw.some(going):
            break
        point, change, doubt = responder.outcome(judge.subject.clip(x + share * direction), going)
        gained = going & (change < -doubt) & (change < best)
        best, better = rw.where(gained, change, best), rw.where(gained, point, better)
        going = going & (change <= doubt)
    return Escape(best < 0, rw.constant(0, x), better)


def _follow(judge: Judge, system: KKTSystem, direction: Tensor, active: Tensor) -> Escape:
    """Try the ladder of moves both ways along one player's part of ``direction``."""
    subject, x = judge.subject, judge.around.x
    player = direction.abs().argmax(-1, keepdim=True)
    if (of := subject.players.of) is None:
        player = torch.zeros_like(player)
    else:
        player = of[player]
        direction = direction * (of == player)
    size = rw.maximum(rw.largest(x * (direction != 0)), 1.0)
    direction = direction / rw.maximum(rw.largest(direction), torch.finfo(x.dtype).tiny) * size
    ladder = LADDER if subject.together > 1 else LADDER[2::2]  # Each point then costs a call.
    shares = torch.tensor([ladder, [-s for s in ladder]], dtype=x.dtype, device=x.device)
    trials = subject.clip(x + shares.view(-1, *[1] * x.ndim) * direction)
    change, doubt = _changes(judge, system, trials, player, active)
    change, doubt = change.unflatten(0, (2, -1)), doubt.unflatten(0, (2, -1))
    # Beyond a rise lies another basin, which says nothing about this point.
    open_path = (change <= doubt).cumprod(1).bool()
    gain = torch.where(open_path & (change < -doubt), -change, 0).flatten(0, 1)
    best, index = gain.max(0, keepdim=True)
    better = trials.gather(0, index.expand(1, *x.shape))[0]
    if (found := best[0] > 0).any():
        # Numbers that a callable adds and takes away round its values, but leave its slopes alone.
        way = x + shares.new_tensor(ON_THE_WAY).view(-1, *[1] * x.ndim) * (better - x)
        bent = judge.around.survey(way).gradient - judge.around.here.gradient
        slopes = (bent * (better - x)).sum(-1, True)
        found &= slopes.abs().nan_to_num(torch.inf).amax(0) > EXPLAINED * best[0]
    return Escape(rw.total(found) > 0, rw.total(player), better)


def _changes(
    judge: Judge, system: KKTSystem, trials: Tensor, player: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the change of the player's Lagrangian at each trial, and how much is in doubt."""
    subject, around, tiny = judge.subject, judge.around, torch.finfo(trials.dtype).tiny
    x, (first, c0, _, _), binds = around.x, around.here, subject.binds(player)
    costs, c = subject.survey(subject.values, (first, c0), trials)
    change = (costs - first).take_along_dim(player[None], -1)
    change = change + ((c - c0) * judge.around.y * binds).sum(-1, keepdim=True)
    moves = trials - x
    distance = moves.norm(dim=-1, keepdim=True)
    level = rw.largest(first) + around.extent + system.size * (distance + rw.largest(x)) ** 2
    slopes = 2 * around.here.gradient.abs() + ROUNDING_UNITS * subject.precision * around.slope.F
    doubt = ROUNDING_UNITS * subject.precision * level + (slopes * moves.abs()).sum(-1, True)
    if c.shape[-1]:
        # What the way back onto the constraints could cost.
        off = torch.where(active, c - c0, c.relu() - c0.relu()) * binds
        off = (off / system.row_sizes.clamp(min=tiny**0.25)).norm(dim=-1, keepdim=True)
        slope = system.size * (distance + off) + change.abs() / distance.clamp(min=tiny**0.5)
        doubt = doubt + 2 * slope * off
    return change, doubt
