"""Muon's direction (Jordan et al., 2024): a matrix's momentum, with its singular values made equal.

Its length is that of Adam's step, which is called grafting (Agarwal et al., 2020). So the law's
step and the limit keep Adam's units, and one limit serves matrices and vectors.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.direction import AdamDirection, Tensors

#: Jordan's quintic. Five rounds take singular values between 0.002 and 1 to between 0.68 and 1.21.
QUINTIC, ROUNDS = (3.4445, -4.7750, 2.0315), 5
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
    entrywise = False

    def move(
        self, x: Tensors, g: Tensors, m: Tensors, P: Tensors, size: float, group: Group
    ) -> None:
        M = torch.stack(list(m)).reshape(len(m), self.rows, -1)
        tiny = torch.finfo(M.dtype).tiny
        length = vector_norm(torch.stack(list(P)).reshape_as(M).mul_(M), dim=(1, 2), keepdim=True)
        M.lerp_(torch.stack(list(g)).reshape_as(M), 1 - group["betas"][0])
        M.div_(M.abs().amax((1, 2), keepdim=True).clamp_min_(tiny))
        if self.is_complex:
            M = torch.view_as_complex(M.view(len(m), self.rows, -1, 2))
        U = orthogonalised(M)
        U = U * (length / vector_norm(U, dim=(1, 2), keepdim=True).clamp_min_(tiny))
        steps = torch.view_as_real(U) if self.is_complex else U
        torch._foreach_add_(x, list(steps.reshape(len(x), *x[0].shape)), alpha=-size)


def orthogonalised(M: Tensor) -> Tensor:
    """Return about UVᴴ for each matrix UΣVᴴ of a batch, by the Newton–Schulz iteration."""
    a, b, c = QUINTIC
    is_tall = M.shape[1] > M.shape[2]
    X = M / vector_norm(M, dim=(1, 2), keepdim=True).clamp_min_(torch.finfo(M.dtype).tiny)
    X = (X.mT if is_tall else X).to(_precision(M))
    for _ in range(ROUNDS):
        A = X @ X.mH
        X = torch.baddbmm(X, torch.baddbmm(A, A, A, beta=b, alpha=c), X, beta=a)
    return (X.mT if is_tall else X).to(M.dtype)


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
    is_native = device.type == "cpu" and torch.backends.mkldnn.is_available()
    return is_native and bool(torch.cpu.get_capabilities().get("avx512_bf16"))
