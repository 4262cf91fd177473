"""A constraint as a flat vector, of which a step may see only some entries."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_olf.optim.observation import Indexed, Key, Mean, values_of

#: Positions in a flattened constraint; None for all of them.
Entries = Tensor | None

#: Up to this length norms are taken in one call, and in float64 against overflow. Beyond it, the
#: copies cost too much.
_SHORT = 1024


def pick(vector: Tensor, entries: Entries) -> Tensor:
    """Return some entries of a vector, or the vector itself for all of them."""
    return vector if entries is None else vector.index_select(0, entries)


def put(vector: Tensor, entries: Entries, values: Tensor) -> Tensor:
    """Return the vector with these values at some entries, or the values themselves for all."""
    return values if entries is None else vector.index_copy_(0, entries, values)


def norms(vectors: Sequence[Tensor]) -> Tensor:
    """Return the norms of vectors of one length, in float64."""
    if vectors[0].shape[0] <= _SHORT:
        return torch.linalg.vector_norm(torch.stack(list(vectors)), dim=1, dtype=torch.float64)
    return torch.stack(torch._foreach_norm(list(vectors))).double()


def flattened(constraint: Tensor | Indexed) -> tuple[Entries, Tensor, float]:
    """Return a constraint's distinct flat positions, their values, and their share of the whole."""
    values = values_of(constraint)
    if values.itemsize < 4 or not values.is_floating_point():
        values = values.float()
    if not isinstance(constraint, Indexed):
        return None, values if values.ndim == 1 else values.reshape(-1), 1.0
    index, width = constraint.index, math.prod(values.shape[1:])
    distinct, inverse, counts = index.unique(return_inverse=True, return_counts=True)
    if distinct.shape != index.shape:
        totals = values.new_zeros(len(distinct), width)
        index = distinct
        values = totals.index_add(0, inverse, values.reshape(len(inverse), width)) / counts[:, None]
    coverage = index.shape[0] / constraint.size or 1.0
    if width != 1:
        index = (index[:, None] * width + torch.arange(width, device=index.device)).reshape(-1)
    return index, values if values.ndim == 1 else values.reshape(-1), coverage


def observed(seen: Mean, key: Key) -> tuple[Entries, Tensor]:
    """Return the entries of a constraint that a step saw, and their values."""
    whole = seen.constraints[key].reshape(-1)
    entries = seen.seen[key].reshape(-1).nonzero()[:, 0] if key in seen.seen else None
    if entries is not None and entries.shape == whole.shape:
        entries = None
    return entries, pick(whole, entries)
