"""The step that a slice of a set gets for itself: AdaGrad's, on the changes of its gradient.

    x ← x − w·g        w = D/√(Σ Δg² + g²/K²)

D is a distance. While the gradient holds steady the step is K·D. Curvature and rotation bring it
down to about 1/L, and noise to D/√t. Summing the changes is from Rakhlin and Sridharan (2013), and
taking the distance travelled for D from Ivgi, Hinder and Carmon (2023). On a simplex D is each
weight's own size, as in multiplicative weights.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.distributed import shards
from torch_olf.optim.minibatch.slices import Slices, largest, tiny
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import Count, shaped

#: K is at most exp(GROWTH/T). So a run of 5 steps may go 50 times as far as it has come, and a long
#: one only as far again.
GROWTH = 20.0
#: A run of fewer steps is planned as one of this many.
FEWEST_STEPS = 3.0
#: The first D is at most this many times the weights' size over T, and Polyak's step over √T.
FIRST = 2.0
#: A set's diameter, in units of its extent. D is never more.
DIAMETER = 2.0
#: An entry's gradient counts as at least this share of its slice's. That bounds the spread of w.
LEAST_SHARE = 1e-6

_Alike = Annotated[Tensor, shaped("parameter")]
_Sizes = Annotated[Tensor, shaped("parameter", signed=False)]
#: What ``start`` returns. Nothing in it depends on the slices, so the set may be replaced.
STATE = {
    "steps": Count,
    "origin": _Alike,
    #: How far each entry has been from its origin, and at least the first distance.
    "reach": _Sizes,
    #: The largest entry of a gradient so far, which is the unit of the next two.
    "peak": Annotated[Tensor, shaped(signed=False)],
    "gradient": _Alike,
    "variation": _Sizes,
}


def first_distance(size: Tensor, slope: Tensor, loss: float, clock: Clock) -> Tensor:
    """Return the first D, from the weights' mean magnitude and the gradient's 1-norm; or else 0.

    Polyak's step, loss/slope, tells a distance even where the weights are all zero.
    """
    T = clock.horizon(FEWEST_STEPS)
    guesses = torch.stack([size * (FIRST / T), abs(loss) / slope * (FIRST / math.sqrt(T))])
    return guesses.where(guesses > 0, math.inf).min().nan_to_num(posinf=0.0)


def start(own: Slices, x: Tensor, g: Tensor, first: Tensor, clock: Clock) -> dict[str, Any]:
    """Return the state before a parameter's first step."""
    T, extent, first, peak = (
        clock.horizon(FEWEST_STEPS),
        own.extent().amax(),
        first.to(x),
        largest(g),
    )
    # A constant in the loss inflates Polyak's step. So where neither the weights nor a near
    # boundary confirm it, the weights are taken to need a size of 1 at most.
    is_told = (first > 0) & (x.any() | (first * T >= extent))
    cautious = first.where(first > 0, math.inf).minimum(extent.clamp_max(1.0) * (FIRST / T))
    return {
        "steps": 0,
        "origin": x.clone(),
        "reach": torch.zeros_like(x).add_(first.where(is_told, cautious)),
        "peak": peak,
        "gradient": g / peak,
        "variation": torch.zeros_like(x),
    }


def learn(state: dict[str, Any], g: Tensor) -> tuple[Tensor, Tensor]:
    """Count a step. Return its gradient and the one before, in units of the peak."""
    peak = state["peak"].maximum(largest(g))
    ratio = state["peak"] / peak
    state["variation"].mul_(ratio.square())
    before = state["gradient"].mul_(ratio)
    state.update(peak=peak, gradient=g / peak, steps=state["steps"] + 1)
    return state["gradient"], before


def preconditioner(
    own: Slices, state: dict[str, Any], before: Tensor, clock: Clock, *, rotates: bool
) -> Tensor:
    """Add the gradient's change to the variation, and return w/D.

    Unless the gradient ``rotates``, as in a game, its growth only says that a step was right.
    """
    g = state["gradient"]
    along, square = own.dot(before, g), own.dot(g, g)
    kept = (along / square).nan_to_num_(0.0).clamp_(0, 1)
    change = before - g if rotates else torch.addcmul(before, g, kept, value=-1)
    state["variation"].addcmul_(change, change)
    # 1/K is one minus the cosine of the gradient's turn. Noise makes K = 1, as does a first step.
    cosine = (along / (square.sqrt() * own.dot(before, before).sqrt())).nan_to_num_(0.0, 0.0, 0.0)
    least = math.exp(-GROWTH / clock.horizon(FEWEST_STEPS)) if state["steps"] > 1 else 1.0
    damping = torch.mul(g, (1 - cosine).clamp_(least, 1.0), out=change)
    return inverse_root(own, torch.addcmul(state["variation"], damping, damping, out=damping))


def distance(own: Slices, state: dict[str, Any], x: Tensor) -> Tensor:
    """Take in the point that has been reached, and return D."""
    if own.is_simplex:
        # With the mean weight added, a weight can reach zero and can leave it.
        return x.clamp_min(0).add_(own.size / own.count)
    reach = torch.maximum(state["reach"], (x - state["origin"]).abs_(), out=state["reach"])
    D = own.rms(reach).minimum(DIAMETER * own.extent())
    # The solutions in an L1 ball are sparse, so a few entries go much further than the rest.
    return reach + D if own.norm == 1 else D


def inverse_root(own: Slices, squares: Tensor) -> Tensor:
    """Return 1/√squares, in place, with a floor that follows each slice's own scale."""
    floor = own.sum(squares).mul_(LEAST_SHARE**2 / own.count).add_(tiny(squares))
    return squares.add_(floor).rsqrt_()


def total(tensors: Sequence[Tensor]) -> Tensor:
    """Return the sum of all the entries' magnitudes, in at least single precision.

    If some are sharded, the sum is the mean of what the ranks get.
    """
    sizes = ((shards.local(tensor).abs(), shards.count(tensor)) for tensor in tensors)
    sums = [t.sum(dtype=torch.promote_types(t.dtype, torch.float32)) * n for t, n in sizes]
    return gathered(sums).sum()
