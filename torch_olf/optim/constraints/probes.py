"""Extra backward passes that measure the objective's and the constraints' gradients in turn.

A step has at most one, however many constraints and entries there are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_olf.optim import bounds, gradients, routing
from torch_olf.optim.constraints.gains import Slope
from torch_olf.optim.groups import Group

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

#: Gives √v, by which a step divides a parameter's gradient, or None before its first step.
Rms = Callable[[Group, Tensor], Tensor | None]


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
    return [_dense(by_parameter[p], p) for group in groups for p in routing.trained(group)]


def norm(found: Sequence[Tensor]) -> float:
    """Return the length of a gradient."""
    return gradients.confirmed_norm(found, float(gradients.norm(found)))


def slope(
    groups: Sequence[Group],
    steps: Sequence[float],
    rms: Rms,
    found: Sequence[Tensor],
    length: float,
) -> Slope:
    """Return the sums for the gradient along a direction of the given ``length``.

    ``steps`` has each group's step.
    """
    shares = [step / (max(steps) or 1.0) or IDLE for step in steps]
    owners = [(g, s) for g, s in zip(groups, shares, strict=True) for _ in routing.trained(g)]
    parameters = [p for group in groups for p in routing.trained(group)]
    rows = []
    for (group, share), p, G in zip(owners, parameters, found, strict=True):
        G = G.abs()
        whole, scale = G.square().sum(), rms(group, p)
        scale = torch.zeros_like(G) if scale is None else scale
        if p.grad is not None:
            scale = torch.maximum(scale, p.grad.abs())
            if group["bounds"] is not None:
                G = torch.where(bounds.blocked(group, p, p.grad), G * IDLE, G)
        total = G.sum()
        rows.append(torch.stack([whole, G.square().sum(), total * share, (G * scale).sum(), total]))
    whole, square, reach, against, total = gradients.gathered(rows).sum(0).tolist()
    against = against or SEED * total
    return Slope(whole / length**2, square / length**2, reach / length, against / length)


def _dense(found: Tensor | None, p: Tensor) -> Tensor:
    dtype = torch.promote_types(p.dtype, torch.float32)
    return torch.zeros_like(p, dtype=dtype) if found is None else found.to_dense().to(dtype)
