"""The step on one loss, slice by slice: in a "set", and where the run's limit would be too slow.

It is Adam's step, projected in its own metric. Each entry's limit is the run's, or its own from
``adagrad`` where that is longer. The law's step holds both back.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch import adagrad
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.direction import Update, prepare
from torch_olf.optim.minibatch.slices import Slices
from torch_olf.optim.reductions import gathered

#: Multiplies D on a simplex. Momentum makes a longer step stable than a game can take.
SIMPLEX_STEP = 3.0
#: Unless the run is bold, a slice gets its own step once it has gone this share of the way to its
#: boundary. So a loose set leaves training as it is.
NEAR = 0.25
#: A parameter whose gradient is this far below the run's gets a shorter step, and no overflow.
_WIDEST_RATIO = 1e9
#: Momentum averages over at most 1/WINDOWS of the run, or a short run would end before it turned.
WINDOWS = 10.0


class Allowance(NamedTuple):
    """What the run lets a slice's own step be."""

    clock: Clock
    #: The law's step, in the units of ``Update.size``, and the limit's decay.
    longest: float
    decay: float
    #: Whether a slice gets its own step however far its boundary is.
    bold: bool
    #: The first distance, if any parameter is about to need it.
    first: Tensor | None = None


def starts_far_outside(batch: Batch) -> bool:
    """Return whether any slice is further from its set than the set is large."""
    found = [(Slices(group, p), p) for group, parameters in batch.on_sets for p in parameters]
    return bool(found and gathered([own.is_far(own.wide(p)).any() for own, p in found]).any())


def residual(group: Group, p: Tensor) -> Tensor:
    """Return the gradient without the part that the group's set holds back."""
    assert p.grad is not None
    if group["set"] is None:
        return p.grad
    own = Slices(group, p)
    x = own.wide(p)
    return own.residual(x, own.felt(x, own.wide(p.grad)))


def advance(
    p: Tensor, S: Tensor, state: dict[str, Any], group: Group, move: Update, law: Allowance
) -> tuple[Tensor, Tensor]:
    """Step ``p``, whose residual is S. Return its ``Sums``, and its limit in Adam's units.

    The sums are those of S: a gradient that only presses on the boundary gains nothing.
    """
    assert p.grad is not None
    own, is_new = Slices(group, p), not state
    x = own.wide(p) + state["residue"] if "residue" in state else own.wide(p)
    x = own.project(x) if is_new else x
    raw = own.felt(x, own.wide(p.grad))
    rates = prepare(p, state, group, move)
    g, S, m, v = raw / move.unit, own.wide(S) / move.unit, state["exp_avg"], state["exp_avg_sq"]
    if is_new:
        m.copy_(g)
    P = adagrad.inverse_root(own, v.mul_(1 - rates[1]).addcmul_(g, g, value=rates[1]).clone())
    # A boundary also pushes entries that have had no gradient. None counts for more than Pg could.
    PS, sums = (P * S).clamp_(-(rates[1] ** -0.5), rates[1] ** -0.5), x.new_zeros(4)
    sums[0] = own.dot(PS, S).sum()
    sums[1] = own.dot(PS, m - g).sum() + sums[0]
    m.lerp_(g, max(rates[0], WINDOWS / max(adagrad.horizon(law.clock), WINDOWS) * move.estimate))

    if not move.estimate:
        w = P * law.decay
    else:
        if "adagrad" not in state:
            assert law.first is not None
            state["adagrad"] = adagrad.start(own, x, raw, law.first, law.clock)
        w = _limit(own, state["adagrad"], x, raw, P, move, law).mul_(law.decay)
        if not own.is_simplex:  # Its weights have their own scale, so the run's limit ignores them.
            sums[2] = own.dot(S, state["adagrad"]["origin"] - x).sum()
            sums[3] = state["pull"].lerp_(S, move.pull_rate).abs().sum()
    limit = torch.div(w, P, out=PS).mean() * group["lr"]

    y = x * (1 - move.size * group["lr"] * group["weight_decay"])
    if law.longest:
        torch.minimum(w, P.mul_(law.longest), out=w)
        move.direction.move([y], [g], [m], [w], group["lr"], group)
    y = own.project_in(w, y)
    p.copy_(y)
    if "residue" in state:
        state["residue"].copy_(y.sub_(p))
    return sums, limit


def _limit(
    own: Slices,
    state: dict[str, Any],
    x: Tensor,
    g: Tensor,
    P: Tensor,
    move: Update,
    law: Allowance,
) -> Tensor:
    """Return the largest factor by which each entry's momentum may move it."""
    _, before = adagrad.learn(state, g)
    w = adagrad.preconditioner(own, state, before, law.clock, rotates=False)
    w.mul_(adagrad.distance(own, state, x))
    ratio = (move.unit / state["peak"]).clamp_max_(_WIDEST_RATIO)
    if own.is_simplex:
        return w.mul_(SIMPLEX_STEP * ratio)
    extent = own.extent()
    if not law.bold:
        # An L1 ball is nearest where all the entries are alike.
        nearest = extent.minimum(own.size / own.count) if own.norm == 1 else extent
        ratio = ratio * (own.rms(state["reach"]) >= NEAR * nearest)
    # The run's limit, which is the weight of this gradient, need not cross the set more than once.
    return w.mul_(ratio).maximum(P * (adagrad.DIAMETER * extent).clamp_max(move.weight))
