"""Matrix products in the full precision of float32, where the caller has allowed TF32.

TF32 rounds the inputs of a product to three digits, which meets no tolerance. The setting belongs
to the process, and other threads rely on it. So it stays, and this thread's products use float64.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from torch_olf.devices import widest

#: The side of the product that shows the precision. A smaller one may not use tensor cores.
SIDE = 64
#: The operations that TF32 applies to.
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm", "convolution", "convolution_backward"}


class _Widened(TorchDispatchMode):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.overloadpacket.__name__ not in PRODUCTS or args[0].dtype != torch.float32:
            return op(*args, **kwargs or {})
        if kwargs and "out" in kwargs:
            return op(*args, **kwargs)
        wide = op(*tree_map_only(Tensor, Tensor.double, args), **kwargs or {})
        return tree_map_only(Tensor, Tensor.float, wide)


def _rounds(like: Tensor) -> bool:
    """Return whether products on ``like``'s device lose digits that float64 there would keep."""
    matrix = like.new_full((SIDE, SIDE), 1 + 2.0**-14)
    return (matrix @ matrix)[0, 0].item() <= SIDE and widest(like.device) == torch.float64


@contextlib.contextmanager
def full_products(like: Tensor) -> Iterator[None]:
    """Keep the products of tensors like ``like`` as precise as their dtype, in this thread."""
    with _Widened() if like.dtype == torch.float32 and _rounds(like) else contextlib.nullcontext():
        yield
