"""Whether the callables can be believed: they must not be random, nor have a graph that is cut."""

import enum

import torch
from torch import Tensor

from torch_olf.checks.judge import ROUNDING_UNITS
from torch_olf.checks.neighbourhood import SPACING, Neighbourhood
from torch_olf.checks.subject import Sample
from torch_olf.linear import rowwise as rw

#: The calls that must agree, if they draw from torch's generator. A coin passes once in 30,000.
REPEATS = 16
#: How closely a disagreement must follow the distance.
PROPORTION = 0.3


class Flaw(enum.IntEnum):
    """Why a small gradient says nothing."""

    NONE = 0
    CUT = 1
    RANDOM = 2


def find_flaw(around: Neighbourhood, failed: bool = False) -> rw.Number:
    """Return each row's ``Flaw``. Where a run has ``failed``, it looks harder."""
    miss, allowed = _disagreement(around, *around.near)
    wrong, cut = miss.abs() > allowed, rw.constant(False, around.x)
    if doubtful := bool(wrong.any()):
        # A wrong slope adds up in proportion to the distance. Rounding does not.
        for factor in (around.share**-0.25, around.share**-0.5):
            points = around.subject.clip(around.x + factor * around.moves)
            ratio = _disagreement(around, points, around.survey(points))[0] / (factor * miss)
            wrong &= (ratio - 1).abs() < PROPORTION
        cut = rw.total(wrong.any(0)) > 0
    random = (failed or doubtful or around.drew) and _is_random(around)
    return rw.where(random, int(Flaw.RANDOM), cut * int(Flaw.CUT))


def _disagreement(around: Neighbourhood, points: Tensor, there: Sample) -> tuple[Tensor, Tensor]:
    """Return by how much each player's Lagrangian defies its slopes, and how much is allowed.

    The mean slope along a move lies between those at its ends, across a kink too.
    """
    subject, here, moves = around.subject, around.here, points - around.x
    first, last = here.gradient, there.gradient
    if not subject.players.number:  # An operator has no values, but the constraints have.
        first, last = first - here.F, last - there.F
    change, level = there.costs - here.costs, rw.largest(here.costs) + around.extent
    if subject.players.of is not None:
        change = change.take_along_dim(around.player, -1)
    if around.y.shape[-1]:
        change += ((there.c - here.c) * around.y * subject.signs(around.player)).sum(-1, True)
        level = level + rw.norm(here.c * around.y)
    allowed = ((last - first) * moves).abs_().sum(-1, True)
    miss = change.sub_(((first + last) * moves).sum(-1, True), alpha=0.5)
    return miss, allowed.add_(ROUNDING_UNITS * subject.precision * level)


def _is_random(around: Neighbourhood) -> rw.Flag:
    """Return whether calls at one point differ by more than the order of a sum can cause."""
    # One by one, since the places in a stack are rounded differently.
    repeats = [around.survey(around.near[0][:1]) for _ in range(REPEATS if around.drew else 3)]
    calls = [torch.cat(column) for column in zip(*repeats, strict=True)]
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
