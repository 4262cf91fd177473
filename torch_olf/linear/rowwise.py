"""Arithmetic with one number per problem, so that each algorithm is written once.

A single problem has vectors of shape ``(n,)``, and its numbers are Python floats and bools, which
cost a fiftieth of a tensor operation. A batch has vectors of shape ``(rows, n)``, and its numbers
are tensors of shape ``(rows, 1)``. Both broadcast against their vectors, and both take the usual
operators, except ``~``. Floats raise on division by zero, so divisors need a floor.
"""

import math
from typing import Any

import torch
from torch import Tensor

#: A float, or a tensor of shape (rows, 1).
Number = Any
#: A bool, or a tensor of shape (rows, 1).
Flag = Any

#: Python reduces a vector of up to this length three times as fast as torch dispatches to do it.
SHORT = 32


def constant(value: float | bool, like: Tensor) -> Number:
    """Return ``value`` for each row of the vectors ``like``."""
    if like.ndim == 1:
        return value
    dtype = {bool: torch.bool, int: torch.int64}.get(type(value), like.dtype)
    return like.new_full((*like.shape[:-1], 1), value, dtype=dtype)


def total(v: Tensor) -> Number:
    """Return the sum of the entries."""
    if v.ndim > 1:
        return v.sum(-1, keepdim=True)
    return sum(v.tolist()) if v.shape[0] <= SHORT else v.sum().item()


def dot(a: Tensor, b: Tensor) -> Number:
    """Return the inner product."""
    return a.dot(b).item() if a.ndim == 1 else (a * b).sum(-1, keepdim=True)


def norm(v: Tensor) -> Number:
    """Return the Euclidean norm."""
    if v.ndim > 1:
        return torch.linalg.vector_norm(v, dim=-1, keepdim=True)
    return math.hypot(*v.tolist()) if v.shape[0] <= SHORT else torch.linalg.vector_norm(v).item()


def largest(v: Tensor) -> Number:
    """Return the largest magnitude, or 0 of no entries. It may overlook a NaN."""
    if v.ndim > 1:
        return v.abs().amax(-1, keepdim=True) if v.shape[-1] else constant(0.0, v)
    return max(map(abs, v.tolist()), default=0.0) if v.shape[0] <= SHORT else v.abs().max().item()


def least(v: Tensor) -> Number:
    """Return the smallest entry. It may overlook a NaN."""
    if v.ndim > 1:
        return v.amin(-1, keepdim=True)
    return min(v.tolist()) if v.shape[0] <= SHORT else v.min().item()


def length(v: Tensor) -> Tensor:
    """Return the norm over the last dimension as a tensor, without float32's overflow."""
    if v.dtype == torch.float64 or not v.shape[-1]:
        return torch.linalg.vector_norm(v, dim=-1)
    size = v.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny)
    return torch.linalg.vector_norm(v / size, dim=-1) * size[..., 0]


def advance(x: Tensor, step: Number, direction: Tensor) -> Tensor:
    """Return ``x + step * direction``."""
    if isinstance(step, Tensor):
        return torch.addcmul(x, step, direction)
    return x.add(direction, alpha=step) if abs(step) < 1e38 else x + step * direction


def where(condition: Flag, a: Any, b: Any) -> Any:
    """Return ``a`` where the condition holds and ``b`` elsewhere, for numbers or vectors."""
    if not isinstance(condition, Tensor):
        return a if condition else b
    chosen = torch.where(condition, a, b)
    # Two floats would get the default dtype, and promote a float32 problem to it.
    return chosen.float() if isinstance(a, float) and isinstance(b, float) else chosen


def maximum(a: Number, b: Number) -> Number:
    """Return the larger number; a NaN in ``a`` stays."""
    if isinstance(a, Tensor):
        return a.clamp(min=b)
    return b.clamp(min=a) if isinstance(b, Tensor) else max(a, b)


def minimum(a: Number, b: Number) -> Number:
    """Return the smaller number; a NaN in ``a`` stays."""
    if isinstance(a, Tensor):
        return a.clamp(max=b)
    return b.clamp(max=a) if isinstance(b, Tensor) else min(a, b)


def log(a: Number) -> Number:
    """Return the logarithm of a positive number."""
    return a.log() if isinstance(a, Tensor) else math.log(a)


def finite(a: Number) -> Flag:
    """Return whether the number is neither NaN nor infinite."""
    return a.isfinite() if isinstance(a, Tensor) else math.isfinite(a)


def no(flag: Flag) -> Flag:
    """Return the negation."""
    return ~flag if isinstance(flag, Tensor) else not flag


def some(flag: Flag) -> bool:
    """Return whether the flag holds in any row."""
    return bool(flag.any()) if isinstance(flag, Tensor) else flag


def every(flag: Flag) -> bool:
    """Return whether the flag holds in all rows."""
    return bool(flag.all()) if isinstance(flag, Tensor) else flag


def share(flag: Flag) -> float:
    """Return the share of the rows in which the flag holds."""
    return int(flag.sum()) / len(flag) if isinstance(flag, Tensor) else float(flag)


def times(matrix: Tensor, v: Tensor) -> Tensor:
    """Return the product of each row's matrix and vector."""
    return matrix.mv(v) if v.ndim == 1 else (v.unsqueeze(-2) @ matrix.mT).squeeze(-2)
