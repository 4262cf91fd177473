"""Whether the callables can be believed: they must not be random, nor have a graph that is cut."""

from __future__ import annotations

import enum

import torch
from torch import Tensor

from torch_olf.checks.judge import DEVIATIONS, ROUNDING_UNITS
from torch_olf.checks.neighbourhood import SPACING, Neighbourhood
from torch_olf.checks.subject import Sample
from torch_olf.linear import rowwise as rw

#: The calls at one point that must agree. A coin gives the same side that often once in 30,000.
REPEATS = 16


class Flaw(enum.IntEnum):
    """Why a small gradient says nothing."""

    NONE = 0
    CUT = 1
    RANDOM = 2


def generator_state(device: torch.device) -> Tensor:
    """Return the state of the global generator that random operations on ``device`` draw from."""
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def find_flaw(around: Neighbourhood, suspect: bool) -> rw.Number:
    """Return each row's ``Flaw``. Calls are repeated if they are ``suspect``, or prove to be."""
    off = _disagreement(around, *around.near, 0.0)
    cut = rw.constant(False, around.x)
    if doubtful := bool(off.any()):
        # A wrong slope shows at other distances too, with the same sign. Rounding does not.
        noise = around.noise.costs.amax(-1, True) + (around.noise.c * around.y.abs()).sum(-1, True)
        for factor in (0.5, 2.0):
            points = around.subject.clip(around.x + factor * around.moves)
            again = _disagreement(around, points, around.survey(points), 2 * DEVIATIONS * noise)
            off = off * (again == off)
        cut = rw.total(off.abs().sum(0)) > 0
    random = (suspect or doubtful) and _is_random(around)
    return rw.where(random, int(Flaw.RANDOM), cut * int(Flaw.CUT))


def _disagreement(
    around: Neighbourhood, points: Tensor, there: Sample, noise: Tensor | float
) -> Tensor:
    """Return, per player, the sign by which its Lagrangian's change defies its slopes, or 0.

    The mean slope along a move lies between those at its ends, across a kink too.
    """
    subject, here, moves = around.subject, around.here, points - around.x
    first, last = here.gradient, there.gradient
    if not subject.players.number:  # An operator has no values, but the constraints have.
        first, last = first - here.F, last - there.F
    change = there.costs - here.costs
    if subject.players.of is not None:
        change = change.take_along_dim(around.player, -1)
    miss = change.sub_(((first + last) * moves).sum(-1, True), alpha=0.5)
    if around.y.shape[-1]:
        miss += ((there.c - here.c) * around.y * subject.binds(around.player)).sum(-1, True)
    rounding = ROUNDING_UNITS * subject.precision * (rw.largest(here.costs) + around.extent)
    allowed = ((last - first) * moves).abs_().sum(-1, True).add_(rounding + noise)
    return torch.where(miss.abs() > allowed, miss.sign(), 0)


def _is_random(around: Neighbourhood) -> rw.Flag:
    """Return whether calls at one point differ by more than the order of a sum can cause."""
    calls = around.survey(around.near[0][:1].expand(REPEATS, *around.x.shape))
    reach = around.span / around.size
    terms = around.extent, rw.largest(around.slope.c) * rw.largest(reach)
    sizes = *terms, rw.largest(around.slope.F + around.slope.gradient * reach)
    random = rw.constant(False, around.x)
    for part, size in zip(calls, sizes, strict=False):
        # A random call inflates the slopes by 1/share, so only that share of them is granted.
        level = rw.largest(part[0]) + around.share * size
        spread = rw.largest(part.amax(0) - part.amin(0))
        random = random | (spread > min(SPACING * around.subject.precision, around.share) * level)
    return random
