"""Arithmetic on floats and on tensors alike, so that each formula is written once.

Floats stay floats, which costs far less than one tensor operation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

#: A float or a tensor. A result is a float if every argument is.
Values = Any


def evaluate(formula: Callable[..., Values], *arguments: Values) -> Values:
    """Apply ``formula`` to floats, or else to tensors of one shape, in the highest precision."""
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    if not tensors:
        if not any(getattr(argument, "ndim", 0) for argument in arguments):
            return formula(*map(float, arguments))
        return evaluate(formula, *(_array_as_tensor(argument) for argument in arguments))
    dtype = torch.result_type(tensors[0], tensors[-1])
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    device = max(tensors, key=lambda tensor: tensor.device.type != "cpu").device
    widest = torch.float32 if device.type == "mps" else torch.float64
    widened = [torch.as_tensor(argument, dtype=widest, device=device) for argument in arguments]
    return formula(*torch.broadcast_tensors(*widened)).to(dtype)


def _array_as_tensor(argument: Values) -> Values:
    return torch.tensor(argument) if getattr(argument, "ndim", 0) else argument


def broadcast(sigma: Values, t: Values) -> Values:
    """Give the rate of a law that ignores time the shape that it would have if it did not."""
    if not isinstance(t, Tensor):
        return sigma
    if isinstance(sigma, Tensor) and (t.ndim == 0 or t.shape == sigma.shape):
        return sigma
    return sigma + torch.zeros_like(t)


def where(condition: Values, chosen: Values, otherwise: Values) -> Values:
    """Select like ``torch.where``. With a tensor condition, one branch must be a tensor."""
    if isinstance(condition, Tensor):
        return torch.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def full_like(x: Values, value: float) -> Values:
    return torch.full_like(x, value) if isinstance(x, Tensor) else value


def at_least(x: Values, lowest: float) -> Values:
    return x.clamp(min=lowest) if isinstance(x, Tensor) else max(x, lowest)


def at_most(x: Values, highest: float) -> Values:
    return x.clamp(max=highest) if isinstance(x, Tensor) else min(x, highest)


def exp(x: Values) -> Values:
    return x.exp() if isinstance(x, Tensor) else math.exp(x)


def expm1(x: Values) -> Values:
    return x.expm1() if isinstance(x, Tensor) else math.expm1(x)


def log(x: Values) -> Values:
    return x.log() if isinstance(x, Tensor) else math.log(x)


def power(x: Values, exponent: float) -> Values:
    """Return max(x, 0)^exponent. Its derivatives at 0 are 0, where those of ``**`` diverge."""
    if isinstance(x, Tensor):
        if not x.requires_grad:
            return x.relu() ** exponent
        zero = x <= 0
        return (x.masked_fill(zero, 1.0) ** exponent).masked_fill(zero, 0.0)
    try:
        return 0.0 if x <= 0 else x**exponent
    except OverflowError:
        return math.inf


def polynomial(coefficients: tuple[float, ...], x: Values) -> Values:
    """Return the sum of coefficients[n]·xⁿ."""
    if isinstance(x, Tensor):
        degrees = torch.arange(len(coefficients), dtype=x.dtype, device=x.device)
        return x.unsqueeze(-1) ** degrees @ x.new_tensor(coefficients)
    total = 0.0
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
