"""Groups the entries of a vector so that one backward pass serves a whole group.

Entries that reach no row of a batch in common can share a pass, as in the colouring of a sparse
Jacobian (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable

import torch
from torch import Tensor

#: The most groups that are told apart, and so the most passes of one Jacobian.
MOST_GROUPS = 128


def find_owners(reach: Callable[[Tensor], Tensor], weights: Tensor) -> Tensor | None:
    """Return for each colour and each row the one entry that reaches it, or -1.

    Args:
        reach: Takes a seed for the entries, and returns the size of each row's gradient.
        weights: A seed of order 1, without a pattern.

    Returns None once the search has taken as many passes as there are entries.
    """
    pending, colours = [torch.arange(len(weights), device=weights.device)], list[Tensor]()
    passes = groups = 0
    while pending:
        members = pending.pop()
        owners, shared = _decode(reach, weights, members)
        passes += 1 + int(members[0] ^ members[-1]).bit_length()
        if any(shared):
            high = (members >> shared.index(max(shared))) % 2 == 1
            pending += [members[high], members[~high]]
        else:
            groups += 1
            _colour(colours, owners)
        if pending and (passes > len(weights) or groups + len(pending) > MOST_GROUPS):
            return None
    return torch.stack(colours) if colours else None


def _decode(
    reach: Callable[[Tensor], Tensor], weights: Tensor, members: Tensor
) -> tuple[Tensor, list[int]]:
    """Return each row's owner among ``members``, and by bit the rows whose owners differ in it.

    Doubling the seed of the entries that have a bit doubles their rows exactly, and leaves the
    other rows as they were. Any other result comes from two owners.
    """
    seed = torch.zeros_like(weights)
    seed[members] = weights[members]
    index, base = torch.arange(len(weights), device=weights.device), reach(seed)
    info = torch.finfo(base.dtype)
    live = base > info.tiny / info.eps**2  # Near underflow, doubling is no longer exact.
    owners, shared = torch.zeros_like(base, dtype=torch.long), []
    for bit in range(int(members[-1]).bit_length()):
        has = (index >> bit) % 2
        if has[members].all() or not has[members].any():
            owners += has[members[0]] << bit
            shared.append(0)
            continue
        ratio = reach(seed * (1 + has)) / base
        owners += (ratio > 1.5).long() << bit
        shared.append(int((live & (((ratio - 1.5).abs() - 0.5).abs() > 16 * info.eps)).sum()))
    return owners.where(live & torch.isin(owners, members), -1), shared


def _colour(colours: list[Tensor], owners: Tensor) -> None:
    """Give each of a group's entries the first colour in which all its rows are free."""
    for i, taken in enumerate(colours):
        blocked = torch.isin(owners, owners[taken >= 0])
        colours[i], owners = taken.maximum(owners.where(~blocked, -1)), owners.where(blocked, -1)
    if (owners >= 0).any():
        colours.append(owners)
