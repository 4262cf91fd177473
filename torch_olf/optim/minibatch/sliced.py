"""The step on one loss, slice by slice: in a "set", and where the run's limit would be too slow.

It is Adam's step, projected in its own metric. Each entry's limit is the run's, or its own from
``adagrad`` where that is longer. The law's step holds both back.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.distributed import shards
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch import adagrad
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.direction import Update, leave_to_owner, prepare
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
#: The law has set a group's step if its entries take this share of the law's step, on average.
AT_LAW = 0.9


class Allowance(NamedTuple):
    """What the run lets a slice's own step be."""

    clock: Clock
    #: The law's step, in the units of ``Update.size``, and the limit's decay.
    longest: float
    decay: float
    #: Whether a slice gets its own step however far its boundary is.
    bold: bool
    #: Whether there are constraints. Only they need the limit in Adam's units.
    constrained: bool
    #: The first distance, if any parameter is about to need it.
    first: Tensor | None = None
    #: The parameter's limit before the decay.
    scale: float = 0.0


def starts_far_outside(batch: Batch) -> bool:
    """Return whether any slice is further from its set than the set is large."""
    whole = ((group, shards.whole(p)) for group, parameters in batch.on_sets for p in parameters)
    sliced = ((Slices(group, p), p) for group, p in whole)
    found = [own.is_far(own.wide(p)).any() for own, p in sliced]
    return bool(found and gathered(found).any())


def residual(group: Group, p: Tensor) -> Tensor:
    """Return the gradient without the part that the group's set holds back."""
    assert p.grad is not None
    if group["set"] is None:
        return p.grad
    x, g = shards.whole(p), shards.whole(p.grad)
    own = Slices(group, x)
    x = own.wide(x)
    return shards.assembled(shards.part(own.residual(x, own.felt(x, own.wide(g))), p), p)


def advance(
    p: Tensor,
    S: Tensor,
    state: dict[str, Any],
    group: Group,
    move: Update,
    law: Allowance,
    ratio: float,
) -> tuple[Tensor, Tensor]:
    """Step ``p``, whose residual is S, and whose limit is ``ratio`` times the model's.

    Return its ``Sums``, and three means over its entries: the limit if that is asked for, the step,
    and the step as a share of the law's. Under ZeRO both are weighted for a mean over the ranks.
    """
    weight = move.partition.weight(p) if move.partition.owners else 1
    if not weight:
        return (nothing := leave_to_owner(p, state, group)), nothing[:3]
    move = move._replace(size=move.size * ratio)
    law = law._replace(longest=law.longest * ratio, scale=move.weight * ratio)
    with shards.gathered(p, state) as (x, kept):  # A slice may span the shards.
        own = Slices(group, x)
        # In a function of its own, so that its temporaries are freed: fresh memory is slow.
        y, w, sums, lengths = _unprojected(own, x, shards.whole(S), kept, group, move, law)
        x.copy_(y := own.project_in(w, y))
        if "residue" in kept:
            kept["residue"].copy_(y.sub_(x))
    sums[:2] *= ratio
    return (sums, lengths) if weight == 1 else (sums * weight, lengths * weight)


def _unprojected(
    own: Slices,
    p: Tensor,
    S: Tensor,
    state: dict[str, Any],
    group: Group,
    move: Update,
    law: Allowance,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Update the state. Return the step's end and metric, and what ``advance`` returns."""
    assert p.grad is not None
    is_new = not state
    x = own.wide(p) + state["residue"] if "residue" in state else own.wide(p)
    x = own.project(x) if is_new else x
    raw = own.felt(x, own.wide(p.grad))
    rates = prepare(p, state, group, move)
    g, m, v = raw / move.unit, state["exp_avg"], state["exp_avg_sq"]
    if is_new:
        m.copy_(g)
    if move.estimate and "adagrad" not in state:
        assert law.first is not None
        state["adagrad"] = adagrad.start(own, x, raw, law.first, law.clock)
    P = adagrad.inverse_root(own, v.mul_(1 - rates[1]).addcmul_(g, g, value=rates[1]).clone())
    sums = _sums(own, state, x, g, own.wide(S) / move.unit, P, rates[1], move)
    m.lerp_(g, max(rates[0], WINDOWS / law.clock.horizon(WINDOWS) * move.estimate))

    w = _limit(own, state["adagrad"], x, raw, P, move, law) if move.estimate else P.clone()
    w.mul_(law.decay)
    lengths = x.new_zeros(3)
    if law.constrained:
        lengths[0] = (w / P).mean() * group["lr"]
    if not law.longest:
        lengths[2] = 1.0
    elif law.longest < math.inf:
        torch.minimum(w, P.mul_(law.longest), out=w)
        lengths[2] = torch.div(w, P, out=P).nanmean()
        lengths[1] = lengths[2] * (law.longest * group["lr"])
    else:
        lengths[1] = torch.div(w, P, out=P).nanmean() * group["lr"]
    y = torch.mul(x, 1 - move.size * group["lr"] * group["weight_decay"], out=P)
    if law.longest:
        ahead = g.lerp_(m, group["betas"][0]) if move.betas and not own.is_simplex else m
        move.direction.move([y], [ahead], [w], group["lr"])
    return y, w, sums, lengths


def _sums(
    own: Slices,
    state: dict[str, Any],
    x: Tensor,
    g: Tensor,
    S: Tensor,
    P: Tensor,
    rate: float,
    move: Update,
) -> Tensor:
    """Return the ``Sums`` of S, which is used up. A gradient that only presses gains nothing."""
    sums, spare = x.new_zeros(4), torch.empty_like(S)
    # A simplex's weights have their own scale, so the run's limit ignores them.
    if move.estimate and not own.is_simplex:
        sums[2] = own.dot(S, torch.sub(state["adagrad"]["origin"], x, out=spare)).sum()
        sums[3] = torch.abs(state["pull"].lerp_(S, move.pull_rate), out=spare).sum()
    # A boundary also pushes entries that have had no gradient. None counts for more than Pg could.
    PS = torch.mul(P, S, out=spare).clamp_(-(rate**-0.5), rate**-0.5)
    sums[0] = own.dot(PS, S).sum()
    sums[1] = own.dot(PS, torch.sub(state["exp_avg"], g, out=S)).sum() + sums[0]
    return sums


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
    # The run's limit need not cross the set more than once.
    least = P * (adagrad.DIAMETER * extent).clamp_max(law.scale)
    return torch.maximum(w.mul_(ratio), least, out=w)
