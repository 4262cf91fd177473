"""Arithmetic on floats and on tensors alike, so that each formula is written once.

Floats stay floats, which costs far less than one tensor operation. ``linear.rowwise`` has
the selections: ``where``, ``minimum`` and ``maximum``.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.devices import widest

#: A float or a tensor. A result is a float if every argument is.
Values = Any


def evaluate(formula: Callable[..., Values], *arguments: Values) -> Values:
    """Apply ``formula`` to floats, or else to tensors of one shape, in the highest precision."""
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    if not tensors:
        if not any(getattr(argument, "ndim", 0) for argument in arguments):
            return formula(*map(float, arguments))
        converted = (torch.tensor(x) if getattr(x, "ndim", 0) else x for x in arguments)
        return evaluate(formula, *converted)
    dtype = torch.result_type(tensors[0], tensors[-1])
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    device = max(tensors, key=lambda tensor: tensor.device.type != "cpu").device
    widened = [torch.as_tensor(x, dtype=widest(device), device=device) for x in arguments]
    return formula(*torch.broadcast_tensors(*widened)).to(dtype)


def broadcast(sigma: Values, t: Values) -> Values:
    """Give the rate of a law that ignores time the shape that it would have if it did not."""
    if not isinstance(t, Tensor):
        return sigma
    if isinstance(sigma, Tensor) and (t.ndim == 0 or t.shape == sigma.shape):
        return sigma
    return sigma + torch.zeros_like(t)


def full_like(x: Values, value: float) -> Values:
    return torch.full_like(x, value) if isinstance(x, Tensor) else value


def _elementwise(name: str) -> Callable[[Values], Values]:
    of_tensor, of_float = getattr(torch, name), getattr(math, name)
    return lambda x: of_tensor(x) if isinstance(x, Tensor) else of_float(x)


exp, expm1, log = map(_elementwise, ("exp", "expm1", "log"))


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
