"""Adam's moments, and the move along Adam's direction."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.groups import Group


def moving(group: Group) -> list[Tensor]:
    """Return the group's parameters that have a gradient."""
    found = [p for p in group["params"] if p.grad is not None and p.numel()]
    if any(p.grad.is_sparse for p in found):
        raise RuntimeError(
            "OLFAdam, like Adam, does not support sparse gradients. Build the embedding with "
            "sparse=False, or give its parameters to torch.optim.SparseAdam."
        )
    return found


def rms(state: dict[str, Any]) -> Tensor:
    """Return √v, given one parameter's state."""
    return state["exp_avg_sq"].sqrt()


def precondition(state: dict[str, Any], vector: Tensor) -> Tensor:
    """Return P·vector in Adam's metric P = 1/(√v + eps), given one parameter's state."""
    return vector / (state["exp_avg_sq"].sqrt() + 1e-8)


def advance(p: Tensor, state: dict[str, Any], group: Group, size: float, weight: float) -> Tensor:
    """Move one parameter by ``size``, and return its share of the sums that set later steps."""
    assert p.grad is not None
    dtype = torch.promote_types(p.dtype, torch.float32)
    g = p.grad.to(dtype)
    if not state:
        state["step"] = 0
        state["start"] = p.detach().clone()
        for name in ("exp_avg", "exp_avg_sq", "pull"):
            state[name] = torch.zeros_like(p, dtype=dtype)
    state["step"] += 1
    beta1, beta2 = group["betas"]
    state["exp_avg"].lerp_(g, (1 - beta1) / (1 - beta1 ** state["step"]))
    state["exp_avg_sq"].lerp_(g * g, (1 - beta2) / (1 - beta2 ** state["step"]))
    state["pull"].mul_(beta2**0.5).add_(g, alpha=weight)
    sums = torch.stack(
        [
            (g * precondition(state, g)).sum() * group["lr"],
            (g * (state["start"] - p)).sum() * weight,
            state["pull"].abs().sum(),
        ]
    )
    p.mul_(1 - size * group["weight_decay"]).sub_(precondition(state, state["exp_avg"]) * size)
    return sums
