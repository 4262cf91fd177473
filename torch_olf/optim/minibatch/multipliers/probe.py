"""Extra backward passes, which measure how a constraint c answers to its multipliers.

With u a mix of the entries and P = 1/√v, a probe takes G = ∇(uᵀc) and the objective's gradient F.
For several entries it also takes ∇c·√P·z with random z, whose square is on average proportional to
the diagonal of ∇c·P·∇cᵀ, as in Hutchinson's estimator. Each is linear in the batch, so that a probe
can be averaged over accumulated batches and over ranks.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import if_supported, out_of_memory
from torch_olf.optim.distributed import passes, shards
from torch_olf.optim.groups import Group, blocked, parameters, trained
from torch_olf.optim.minibatch import routing
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.direction import real
from torch_olf.optim.minibatch.multipliers.entries import Coverage, weighted
from torch_olf.optim.reductions import gathered

#: The weight of what does not act at present: slack entries, and parameters held by a bound.
#: It is not zero, so that there is a measurement when nothing acts yet.
IDLE = 1e-3
#: The length of what ``_sums`` returns.
_SUMS = 10

#: Gives √v, by which a step divides a parameter's gradient, from its state and its group.
Rms = Callable[[dict[str, Any], Group], Tensor]
#: A direction in the space of some parameters.
_Tangent = dict[Tensor, Tensor]


class Model(NamedTuple):
    """The parameters, as a step will move them."""

    groups: Sequence[Group]
    state: Mapping[Tensor, Any]
    rms: Rms
    partition: shards.Partition


class Answer(NamedTuple):
    """What a probe says of the mix uᵀc."""

    #: By parameter, how far a step of size 1 moves it for each unit of its weight.
    response: list[float]
    #: The weight at which it pulls as hard as the objective; 0 if all who feel it are resting.
    price: float
    #: The squared cosine between its gradient and the objective's.
    balance: float
    #: The weight at which it cancels as much of the objective's gradient as it can.
    least_squares: float
    #: The norm of its gradient, and that of the gradients which Adam's divisor holds along it.
    norm: float
    divisor: float
    #: Whether it depends on a follower's parameters.
    follower: bool
    #: The 1-norm of its gradient: the most that a step of size 1 can move it.
    steepest: float


def gradients(groups: Sequence[Group], owed: Sequence[routing.Share]) -> list[Tensor]:
    """Return the shares' gradient for every trained parameter, and keep the graph."""
    try:
        found = routing.gradients(owed)
    except RuntimeError as error:
        if out_of_memory(error):
            raise
        raise RuntimeError(
            "observe could not differentiate the loss or a constraint by itself, which it does to "
            "set the multipliers' gains. Call observe before any backward pass of this batch, and "
            f"give torch.utils.checkpoint use_reentrant=False. PyTorch said: {error}"
        ) from error
    by_parameter = dict(zip((p for _, owner in owed for p in owner), found, strict=True))
    return [_dense(by_parameter.get(p), p) for p in trained(groups)]


def take(
    model: Model, values: Tensor, mix: Tensor, coverage: Coverage, *, seed: int, draws: int
) -> tuple[list[Tensor], Tensor]:
    """Return G, and a table with a column for each entry.

    Its rows are a count of 1, the mix, the slope along a follower's z, and that along each √P·z.
    """
    tangents = _tangents(model, seed, draws)
    weights, G = trained(model.groups), None
    slopes = [torch.zeros_like(mix) for _ in tangents]
    if any(tangents) and values.requires_grad:
        G = _with_slopes(weights, values, mix / coverage, tangents, slopes)
    if G is None:
        G = gradients(model.groups, [(weighted(mix, values, coverage), weights)])
    return G, torch.stack([torch.ones_like(mix), mix, *slopes])


def measure(
    batch: Batch,
    rms: Rms,
    G: Sequence[Tensor],
    F: Sequence[Tensor],
    grads: Mapping[Tensor, Tensor | None],
) -> list[float]:
    """Return a list that the next read fills with sums over a mix's and the objective's gradients.

    It has a row for each rank that holds other state, and in that, one for each parameter.
    """
    owned = [(group, p) for group in batch.groups for p in trained([group])]
    partition, state = batch.partition, batch.state
    rows = [
        _sums(group, p, grads[p], state.get(p) if partition.weight(p) else None, rms, g, f)
        for (group, p), g, f in zip(owned, G, F, strict=True)
    ]
    table, ranks = gathered(rows), partition.ranks
    if partition.splits(p for _, p in owned):  # The ranks' units differ, so each keeps its row.
        own, table = table, table.new_zeros(ranks.size, *table.shape)
        weights = own.new_tensor([partition.weight(p) / ranks.size for _, p in owned])
        table[ranks.rank] = torch.cat([own[:, :2], own[:, 2:] * weights[:, None]], 1)
        table = ranks.total(table)
    found: list[float] = []
    batch.reads.later(table, found.extend)
    return found


def answer(batch: Batch, measured: Sequence[float]) -> Answer | None:
    """Return what the ``measured`` sums say of the mix; None if that has no gradient."""
    groups = batch.groups
    owned = [(group, p) for group in groups for p in trained([group])]
    rows = [_restored(*measured[i : i + _SUMS]) for i in range(0, len(measured), _SUMS)]
    sums = [list(map(sum, zip(*rows[i :: len(owned)], strict=True))) for i in range(len(owned))]
    steepest, square, against, along, pull, whole, objective, constraint = map(
        sum, zip(*sums, strict=True)
    )
    if not (square and math.isfinite(whole + against + pull + objective + constraint)):
        return None
    # The ratio |F|/|G| where both are large. If they share no parameter, any weight will do.
    price = objective / constraint if objective and constraint else math.sqrt((pull or 1) / whole)
    # Not ΣG²/√v itself, which a few coordinates that have had no gradient yet would decide.
    per_weight = square / against if against else 1 / price
    answers = {p: row[0] * per_weight for (_, p), row in zip(owned, sums, strict=True)}
    response = [answers.get(p, 0.0) for p in parameters(groups)]
    balance = min(along / square * along / pull, 1.0) if pull else 0.0
    felt = [group for group, p in owned if answers[p]]
    plays = any(group["player"] in batch.seen.losses for group in felt)
    follower = any(group["follows"] for group in felt)
    norms = math.sqrt(whole), against / math.sqrt(square)
    return Answer(response, price * plays, balance, along / square, *norms, follower, steepest)


def _sums(
    group: Group, p: Tensor, grad: Tensor | None, state: Any, rms: Rms, G: Tensor, F: Tensor
) -> Tensor:
    """Return the largest entries of G and F, and sums in those units, which cannot overflow.

    They are Σ|G|, ΣG², Σ|G|√v, −ΣGF and ΣF² as bounds leave them, then ΣG², Σ|G|F² and ΣG²|F|.
    """
    G, F = real(shards.local(G)), real(shards.local(F))
    g, f = G.abs().ravel(), F.abs().ravel()
    units = [x.max().clamp_(min=torch.finfo(x.dtype).tiny) if len(x) else x.sum() for x in (g, f)]
    both = g.div_(units[0]) * f.div_(units[1])
    whole = [g @ g, both @ f, both @ g]
    if grad is not None and group["bounds"] is not None:
        acting = torch.where(blocked(group, p, grad), IDLE, 1.0).ravel()
        g, f, both = g.mul_(acting), f.mul_(acting), both.mul_(acting.square())
    against = g @ shards.local(rms(state, group)).ravel().to(g) if state else g.new_zeros(())
    along = both.copysign_(G.ravel()).mul_(F.sign().ravel()).sum()
    along = along if group["maximize"] else -along
    return torch.stack([*units, g.sum(), g @ g, against, along, f @ f, *whole])


def _restored(g: float, f: float, *sums: float) -> list[float]:
    """Return the ``_sums`` without their units."""
    units = g, g * g, g, g * f, f * f, g * g, g * f * f, g * g * f
    return [total * unit for total, unit in zip(sums, units, strict=True)]


def _tangents(model: Model, seed: int, draws: int) -> list[_Tangent]:
    """Return z for the followers, and √P·z up to a factor. Ranks and resumed runs draw alike."""
    groups = model.groups if draws else ()
    owned = [(g, p) for g in groups for p in trained([g]) if p.numel() and not p.is_complex()]
    generators = {p.device: torch.Generator(p.device).manual_seed(seed) for _, p in owned}

    def draw(p: Tensor) -> Tensor:
        return torch.empty(p.shape, device=p.device).uniform_(-1, 1, generator=generators[p.device])

    def root(group: Group, p: Tensor) -> Tensor:
        own = model.rms(model.state[p], group) if model.partition.weight(p) else None
        return model.partition.whole_of(p, own).rsqrt().nan_to_num_(0.0, 0.0)

    roots = {p: root(group, p) for group, p in owned if model.state.get(p)}
    if roots:  # Into the range of half precision.
        top = gathered([root.max() for root in roots.values()]).max()
        roots = {p: root.div_(top.to(root.device)) for p, root in roots.items()}
    scaled = [{p: r.copysign(draw(p)).to(p.dtype) for p, r in roots.items()} for _ in range(draws)]
    return [{p: draw(p).to(p.dtype) for group, p in owned if group["follows"]}, *scaled]


def _with_slopes(
    parameters: list[Tensor],
    values: Tensor,
    mix: Tensor,
    tangents: Sequence[_Tangent],
    slopes: Sequence[Tensor],
) -> list[Tensor] | None:
    """Return G, and fill in the entries' slopes along each tangent as far as autograd can.

    G is linear in the mix, so a backward pass through G's own graph gives them. Fused and compiled
    kernels may refuse either pass. The slopes then stay zero, which stands for unknown.
    """
    mix, G = mix.detach().requires_grad_(), None
    with if_supported():
        found, live = passes.recorded_gradients(values, parameters, mix)
        G = [_dense(g, p) for p, g in zip(parameters, found, strict=True)]
        for slope, tangent in zip(slopes, tangents, strict=True):
            if own := [p for p in tangent if p in live and live[p].requires_grad]:
                outputs, seeds = [live[p] for p in own], [tangent[p] for p in own]
                options: Any = {"retain_graph": True, "materialize_grads": True}
                slope.copy_(torch.autograd.grad(outputs, mix, seeds, **options)[0])
    return G


def _dense(found: Tensor | None, p: Tensor) -> Tensor:
    dtype = torch.promote_types(p.dtype, torch.float32)
    if found is None:
        return torch.zeros_like(p, dtype=dtype)
    return (found if found.layout == torch.strided else found.to_dense()).to(dtype)
