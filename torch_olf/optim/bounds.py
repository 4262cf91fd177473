"""A parameter group's bounds: the projection on them, and the gradient that they block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_olf.optim.groups import Group


def project(groups: Sequence[Group]) -> None:
    """Move every trained parameter to the nearest point within its group's bounds."""
    for group in groups:
        if group["bounds"] is not None:
            for p in group["params"]:
                if p.requires_grad:
                    p.clamp_(*limits(group, p))


def blocked(group: Group, p: Tensor, gradient: Tensor) -> Tensor:
    """Return where ``p`` is at a bound that its gradient pushes it against."""
    lower, upper = limits(group, p)
    falls, rises = gradient > 0, gradient < 0
    if group["maximize"]:
        falls, rises = rises, falls
    return (falls & (p <= lower)) | (rises & (p >= upper))


@contextmanager
def free_gradients(groups: Sequence[Group]) -> Iterator[None]:
    """Hide the blocked entries of each ``.grad``, which say nothing about the step to take."""
    hidden = [
        (group, p, p.grad)
        for group in groups
        if group["bounds"] is not None
        for p in group["params"]
        if p.grad is not None and not p.grad.is_sparse
    ]
    try:
        for group, p, gradient in hidden:
            # A product, so that a gradient which is not finite stays so.
            p.grad = gradient * ~blocked(group, p, gradient)
        yield
    finally:
        for _, p, gradient in hidden:
            p.grad = gradient


def limits(group: Group, p: Tensor) -> tuple[Tensor, Tensor]:
    """Return the group's lower and upper bound as tensors of ``p``'s dtype and device."""
    lower, upper = group["bounds"]
    return _side(lower, -torch.inf, p), _side(upper, torch.inf, p)


def _side(bound: float | Tensor | None, absent: float, p: Tensor) -> Tensor:
    if isinstance(bound, Tensor):
        return bound.to(p)
    return p.new_full((), absent if bound is None else bound)
