"""A constraint as a flat vector, of which a step may see only some entries."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_olf.devices import wide, widest
from torch_olf.optim.observation import Indexed, Key, Mean, values_of

#: Positions in a flattened constraint; None for all of them.
Entries = Tensor | None
#: The share of a constraint that was seen. As a tensor, times how often each position is repeated.
Coverage = Tensor | float

#: Up to this length norms are taken in one call, and in the highest precision against overflow.
#: Beyond it, the copies cost too much.
_SHORT = 1024


def pick(vector: Tensor, entries: Entries) -> Tensor:
    """Return some entries of a vector, or the vector itself for all of them."""
    return vector if entries is None else vector.index_select(0, entries)


def put(vector: Tensor, entries: Entries, values: Tensor) -> Tensor:
    """Return the vector with these values at some entries, or the values themselves for all."""
    return values if entries is None else vector.index_copy_(0, entries, values)


def norms(vectors: Sequence[Tensor]) -> Tensor:
    """Return the norms of vectors of one length, in the highest precision."""
    if vectors[0].shape[0] <= _SHORT:
        dtype = widest(vectors[0].device)
        return torch.linalg.vector_norm(torch.stack(list(vectors)), dim=1, dtype=dtype)
    return wide(torch.stack(torch._foreach_norm(list(vectors))))


def flattened(constraint: Tensor | Indexed) -> tuple[Entries, Tensor, Coverage]:
    """Return a constraint's flat positions, their values, and their coverage.

    A position that is repeated has its mean value each time.
    """
    values = values_of(constraint)
    if values.itemsize < 4 or not values.is_floating_point():
        values = values.float()
    if not isinstance(constraint, Indexed):
        return None, values if values.ndim == 1 else values.reshape(-1), 1.0
    index, width = constraint.index, math.prod(values.shape[1:])
    coverage: Coverage = len(index) / constraint.size or 1.0
    # To count the distinct ones on another device would make the host wait.
    if not index.is_cpu or len(index.unique()) < len(index):
        rows, ordered = values.reshape(len(index), width), index.sort().values
        first = torch.searchsorted(ordered, index.contiguous())
        counts = (torch.searchsorted(ordered, index + 1) - first).to(values.dtype)[:, None]
        values = torch.zeros_like(rows).index_add(0, first, rows)[first] / counts
        distinct = counts.reciprocal().sum().round()
        coverage = (counts * (distinct / constraint.size)).expand_as(rows).reshape(-1)
    if width != 1:
        index = (index[:, None] * width + torch.arange(width, device=index.device)).reshape(-1)
    return index, values if values.ndim == 1 else values.reshape(-1), coverage


def weighted(weight: Tensor, values: Tensor, coverage: Coverage) -> Tensor:
    """Return Σ weight·c over the whole constraint, as these entries estimate it."""
    if isinstance(coverage, Tensor):
        return (weight * values / coverage).sum()
    term = (weight * values).sum()  # Autocast would take a dot product in half precision.
    return term if coverage == 1 else term / coverage


def observed(seen: Mean, key: Key, count: int | None) -> tuple[Entries, Tensor]:
    """Return the entries of a constraint that a step saw, given their number, and their values."""
    whole = seen.constraints[key].reshape(-1)
    if count is None or count == len(whole):
        return None, whole
    # Unlike nonzero(), this does not read the device.
    ranks = torch.arange(1, count + 1, device=whole.device)
    entries = torch.searchsorted(seen.seen[key].reshape(-1).cumsum(0), ranks)
    return entries, pick(whole, entries)
