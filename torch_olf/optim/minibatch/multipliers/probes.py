"""Extra backward passes that measure the objective's and the constraints' gradients in turn.

A step has at most one, however many constraints and entries there are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.groups import Group, blocked, trained
from torch_olf.optim.minibatch import gradients, routing
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.multipliers.gains import Slope

#: Every step has a probe at first, while slopes change fast, then ever fewer: one in ``INTERVAL``
#: from step ``INTERVAL * WARM_UP`` on.
WARM_UP = 20
INTERVAL = 10
#: The weight of what does not act at present: inactive entries, and parameters held by a bound.
#: It is not zero, so that there is a measurement when nothing acts yet.
IDLE = 1e-3
#: The size of gradient that is assumed where there has been none at all.
SEED = 1.0
_GOLDEN = 0.6180339887

#: Gives √v, by which a step divides a parameter's gradient, from its state and its group.
Rms = Callable[[dict[str, Any], Group], Tensor]


def is_due(step: int, latest: int) -> bool:
    """Return whether a step has a probe, if the latest was at step ``latest``."""
    return step - latest >= min(step // WARM_UP, INTERVAL)


def direction(entries: Tensor | None, excess: Tensor, active: Tensor) -> Tensor:
    """Return the mix of entries to differentiate: that in which the multipliers are moving."""
    if entries is None:
        entries = torch.arange(len(excess), device=excess.device)
    # Uneven, or the two sides of |c| <= limit would cancel.
    uneven = (entries * _GOLDEN).frac_().add_(0.5).mul_(IDLE).to(excess.dtype)
    return torch.where(active & (excess != 0), excess.sign(), uneven)


def gradient(groups: Sequence[Group], owed: Sequence[routing.Share]) -> list[Tensor]:
    """Return the shares' gradient for every trained parameter, and keep the graph."""
    try:
        found = routing.gradients(owed)
    except RuntimeError as error:
        raise RuntimeError(
            "observe could not differentiate the loss or a constraint by itself, which it does to "
            "set the multipliers' gains. Call observe before any backward pass of this batch, and "
            f"give torch.utils.checkpoint use_reentrant=False. PyTorch said: {error}"
        ) from error
    by_parameter = dict(zip((p for _, owner in owed for p in owner), found, strict=True))
    return [_dense(by_parameter[p], p) for p in trained(groups)]


def slope(
    batch: Batch, steps: Sequence[float], rms: Rms, found: Sequence[Tensor], length: float
) -> Slope:
    """Return the sums for the gradient along a direction of this ``length``, at groups' steps."""
    top, rows = max(steps) or 1.0, []
    pairs = zip(batch.groups, steps, strict=True)
    owned = [(group, step / top or IDLE, p) for group, step in pairs for p in trained([group])]
    for (group, share, p), G in zip(owned, found, strict=True):
        G, state = G.abs(), batch.state.get(p)
        whole, scale = G.square().sum(), rms(state, group) if state else torch.zeros_like(G)
        if p.grad is not None:
            scale = torch.maximum(scale, p.grad.abs())
            if group["bounds"] is not None:
                G = torch.where(blocked(group, p, p.grad), G * IDLE, G)
        total = G.sum()
        rows.append(torch.stack([whole, G.square().sum(), total * share, (G * scale).sum(), total]))
    whole, square, reach, against, total = gradients.gathered(rows).sum(0).tolist()
    against = against or SEED * total
    return Slope(whole / length**2, square / length**2, reach / length, against / length)


def _dense(found: Tensor | None, p: Tensor) -> Tensor:
    dtype = torch.promote_types(p.dtype, torch.float32)
    return torch.zeros_like(p, dtype=dtype) if found is None else found.to_dense().to(dtype)
