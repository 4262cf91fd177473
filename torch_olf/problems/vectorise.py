"""``torch.vmap`` for flat tuples of tensors, without its walks over trees.

Those take a tenth of a small flow's time. The short way uses private functions of torch. It is
tried once on a known case, and the public function serves if a release of torch has changed them.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

Outputs = tuple[Tensor, ...]
Function = Callable[..., Outputs]


def vectorised(function: Function, count: int) -> Function:
    """Return ``function`` mapped over the first dimension of its first ``count`` arguments."""
    return functools.partial(_chosen(), function, count)


def _public(function: Function, count: int, *given: Tensor) -> Outputs:
    return torch.vmap(function, (0,) * count + (None,) * (len(given) - count))(*given)


def _direct(function: Function, count: int, *given: Tensor) -> Outputs:
    functorch, size = torch._C._functorch, given[0].shape[0]
    level = functorch._vmap_increment_nesting(size, "error")
    try:
        found = function(
            *(functorch._add_batch_dim(x, 0, level) for x in given[:count]), *given[count:]
        )
        return tuple(functorch._remove_batch_dim(y, level, size, 0) for y in found)
    finally:
        functorch._vmap_decrement_nesting()


@functools.cache
def _chosen() -> Callable[..., Outputs]:
    def known(row: Tensor, shared: Tensor) -> Outputs:
        return row.dot(shared), shared

    case = torch.ones(3, 2, device="cpu").cumsum(0), torch.ones(2, device="cpu")
    # The public function also loads the batching rules that torch writes in Python.
    expected = _public(known, 1, *case)
    try:
        if all(map(torch.equal, _direct(known, 1, *case), expected)):
            return _direct
    except (AttributeError, RuntimeError, TypeError):
        pass
    return _public
