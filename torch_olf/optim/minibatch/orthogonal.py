"""Muon's direction (Jordan et al., 2024): a matrix's momentum, with its singular values made equal.

Its columns, and then its rows, get the lengths that they have in Adam's step: grafting (Agarwal et
al., 2020), line by line. So the law's step and the limit keep Adam's units, a row of a table rests
when Adam's would, and the weights of a faint input move as fast as those of a strong one.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.direction import EPS, AdamDirection, Tensors

#: Jordan's quintic. Five rounds take singular values between 0.002 and 1 to between 0.68 and 1.21.
QUINTIC, ROUNDS = (3.4445, -4.7750, 2.0315), 5
#: Less of an orthogonalised step lies along the steepest curvature, so it can exceed Adam's.
STRIDE = 2.0
#: A CPU multiplies in bfloat16 faster than in float32 only from about this many multiplications.
_LEAST_FOR_BFLOAT16 = 2**21


class MuonDirection(AdamDirection):
    """Chooses between an orthogonalised step and Adam's."""

    def of(self, p: Tensor, group: Group) -> AdamDirection:
        # Projecting a step that mixes entries would not stop at the constrained minimum.
        is_free = group["bounds"] is None and group["set"] is None
        if p.ndim < 2 or not (is_free and group.get("orthogonalize", True)):
            return self
        rows, columns = p.shape[0], math.prod(p.shape[1:])
        return Orthogonal(rows, columns, p.is_complex()) if min(rows, columns) > 1 else self


@dataclass(frozen=True)
class Orthogonal(AdamDirection):
    """The direction of all parameters that are matrices of one shape, a row for each output."""

    rows: int
    columns: int
    is_complex: bool
    entrywise, looks_ahead, stride = False, True, STRIDE

    def move(self, x: Tensors, m: Tensors, P: Tensors, size: float) -> None:
        momentum = self._stacked(m)
        U = momentum.clone(memory_format=torch.contiguous_format)
        orthogonalise(torch.view_as_complex(U.unflatten(2, (-1, 2))) if self.is_complex else U)
        # Below this a sum of squares has underflowed, and dividing by its root would overshoot.
        least = math.sqrt(torch.finfo(U.dtype).tiny)
        squares = torch.mul(U, U)
        columns = squares.sum(1, keepdim=True).sqrt_().clamp_min_(least)
        torch.mul(momentum, self._stacked(P), out=squares).square_()
        U.mul_(squares.sum(1, keepdim=True).sqrt_().div_(columns))
        rows = vector_norm(U, dim=2, keepdim=True).clamp_min_(least)
        U.mul_(squares.sum(2, keepdim=True).sqrt_().div_(rows))
        torch._foreach_add_(x, U.view(len(x), *x[0].shape).unbind(), alpha=-size)

    def _stacked(self, tensors: Tensors) -> Tensor:
        """Return the tensors as a batch of real matrices, to read only."""
        batch = tensors[0] if len(tensors) == 1 else torch.stack(tensors)
        return batch.reshape(len(tensors), self.rows, -1)


def orthogonalise(M: Tensor) -> None:
    """Overwrite each matrix UΣVᴴ of a batch with about UVᴴ, by the Newton–Schulz iteration."""
    a, b, c = QUINTIC
    is_tall = M.shape[1] > M.shape[2]
    X = M.div_(vector_norm(M, dim=(1, 2), keepdim=True).add_(EPS)).to(_precision(M))
    # On a CPU the batched product copies a transposed factor, and the plain one does not.
    X, add_product = (X[0], torch.addmm) if len(X) == 1 else (X, torch.baddbmm)
    for _ in range(ROUNDS):
        A = X.mH @ X if is_tall else X @ X.mH
        B = add_product(A, A, A, beta=b, alpha=c)
        B.diagonal(dim1=-2, dim2=-1).add_(a)
        X = X @ B if is_tall else B @ X
    M.copy_(X)


def _precision(M: Tensor) -> torch.dtype:
    """Return the dtype to iterate in. The iteration is too rough to need more than bfloat16."""
    is_large = M[0].numel() * min(M.shape[1:]) >= _LEAST_FOR_BFLOAT16
    is_faster = M.dtype == torch.float32 and is_large and _has_bfloat16(M.device)
    return torch.bfloat16 if is_faster else M.dtype


@functools.cache
def _has_bfloat16(device: torch.device) -> bool:
    """Return whether the hardware multiplies in bfloat16. Emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    if not (device.type == "cpu" and torch.backends.mkldnn.is_available()):
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return torch.cpu._is_avx512_bf16_supported()  # In older releases of torch.
