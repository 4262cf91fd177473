"""Which entries of the constraints involve a follower's variables, and so bind the follower.

Autograd's graph cannot tell: ``torch.stack`` and a matrix with zeros link every entry to every
variable. Nor can the start alone, where a slope may vanish by chance. So the slopes are read at
points near and far, and an entry involves the follower if one of them is not exactly zero.
"""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_olf.linear.jacobian import probe

#: How far the points lie from the start, in multiples of each variable's size. The near ones stay
#: within a narrow domain, and the far ones reach the other side of a kink such as relu(y - 5).
DISTANCES = (1.0, 1e-3, 30.0, 1e3)

#: Returns the constraints' derivative at a point along a direction.
Slopes = Callable[[Tensor, Tensor], Tensor]


def points_around(start: Tensor) -> Iterator[Tensor]:
    """Yield ``start``, and then pairs of opposite points at each distance."""
    yield start
    for seed, distance in enumerate(DISTANCES, 1):
        move = _generic(start, seed) * start.abs().clamp(min=1) * distance
        yield start + move
        yield start - move


def involved(slopes: Slopes, points: Iterator[Tensor], follower: Tensor, known: Tensor) -> Tensor:
    """Return the mask ``known``, and the entries that move with the ``follower``'s variables."""
    for point in points:
        if known.all():
            break
        # The user never asked for these points, and a callable may refuse them.
        with contextlib.suppress(ArithmeticError, AssertionError, RuntimeError, ValueError):
            known = known | (slopes(point, _generic(point, 0) * follower).abs() > 0)
    return known


def _generic(like: Tensor, seed: int) -> Tensor:
    """Return reproducible entries of order 1, the same in each row. Signs alone would cancel."""
    generator = torch.Generator(like.device).manual_seed(seed)
    sizes = like.new_empty(like.shape[-1]).uniform_(0.5, 1.5, generator=generator)
    return probe(like, seed + len(DISTANCES) + 1) * sizes
