"""What the primal-dual phases share: steps of slacks and multipliers, and Mehrotra's barrier."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw


class Rates(NamedTuple):
    """A step of the slacks and of λ, each entry as a share of its present value."""

    slack: Tensor
    lam: Tensor

    @classmethod
    def of(cls, change: Tensor, lam: Tensor, aims: Tensor | float) -> Rates:
        """Return them from λ's ``change``, in a step that ``aims`` at a multiple of λ·slack."""
        rise = change / lam
        return cls((aims - 1) - rise, rise)


def to_boundary(rates: Tensor, keep: rw.Number) -> rw.Number:
    """Return the length, up to 1, at which an entry has lost the share ``keep``."""
    return keep / rw.maximum(-rw.least(rates), keep)


def centring(predicted: Rates, products: Tensor) -> rw.Number:
    """Return the share of the mean λ·slack to aim for: the cube of what the predictor leaves."""
    slack, lam = (rates * to_boundary(rates, 1.0) + 1 for rates in predicted)
    left = rw.dot(slack * lam, products) / rw.total(products)
    return rw.minimum(left, 1.0) ** 3


def padded(entries: Tensor, like: Tensor, fill: float = 0.0) -> Tensor:
    """Return entries of the inequalities, followed by ``fill`` for each equality of ``like``."""
    rest = like.shape[-1] - entries.shape[-1]
    return torch.constant_pad_nd(entries, (0, rest), fill) if rest else entries
