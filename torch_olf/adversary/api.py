"""``worst_case``, and the checks of its input."""

import math
import reprlib
from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_olf.adversary import ascent, regions
from torch_olf.problems.sets import Ball, Box, ConvexSet, Simplex


def worst_case(
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    within: Ball | Simplex | None = None,
    bounds: Any = None,
    steps: int = 10,
) -> Tensor:
    """Maximise ``loss(delta)`` for each row of ``delta`` by itself, with no step size to choose.

    It takes ``steps`` backward passes and one more forward pass, and leaves every ``.grad`` alone.
    The search is local, so the true worst case may be worse than the one found.

    Args:
        loss: Takes a tensor like ``start``, and returns one value per row. A row's value must not
            depend on the other rows, so put batch normalisation in evaluation mode.
        start: Where to begin, with one row per example. It is projected on the set first.
        within: A ``Ball`` or a ``Simplex``. Its ``dim=None`` means all but the first dimension.
        bounds: ``(lower, upper)``, each None, a number, or a tensor that broadcasts to ``start``.
            Without ``within`` both must be finite.
        steps: The number of gradient steps.

    Returns:
        For each row, the feasible point with the highest finite loss that was seen, detached.

    Raises:
        ValueError: If the set is empty or unbounded, or the loss is not one value per row with a
            gradient.

    Example:
        >>> w = torch.tensor([3.0, -4.0])
        >>> olf.worst_case(lambda delta: delta @ w, torch.zeros(1, 2), within=olf.Ball(0.5))
        tensor([[ 0.3000, -0.4000]])
    """
    _check(loss, start, steps)
    # Evaluation loops switch gradients off. Only the loss makes a graph: all else is detached.
    with torch.inference_mode(False), torch.enable_grad():
        x = start.detach().to(torch.promote_types(start.dtype, torch.float32))
        per_row, box = _per_row(within, start), _read_box(bounds, start, x.dtype)
        if not x.numel():
            return start.detach().clone()
        region = regions.build(per_row, box, x)
        if not math.isfinite(x.sum()) and not x.isfinite().all():
            raise ValueError("start has entries that are not finite. Begin at zero, for example.")
        return ascent.maximise(_Oracle(loss, start), region, x, int(steps)).to(start)


class _Oracle:
    """The user's loss, as a function of a point in at least single precision."""

    def __init__(self, loss: Callable[[Tensor], Tensor], start: Tensor) -> None:
        self.loss, self.dtype = loss, start.dtype

    def values(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self._call(x).detach()

    def values_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        point = x.detach().requires_grad_()
        values = self._call(point)
        gradient = _gradient(values, point) if values.requires_grad else None
        if gradient is None:
            raise ValueError(
                "The loss does not depend on its argument, so its graph is cut. Compute it from "
                "the tensor that it is given, without .detach(), .item() or torch.no_grad()."
            )
        return values.detach(), gradient.to_dense() if gradient.is_sparse else gradient

    def _call(self, x: Tensor) -> Tensor:
        values, rows = self.loss(x if x.dtype == self.dtype else x.to(self.dtype)), x.shape[0]
        if not isinstance(values, Tensor) or not values.is_floating_point():
            got = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(
                f"The loss returned {got}. It needs a real floating-point tensor with one value "
                "per row, computed from its argument."
            )
        if values.shape == (rows,):
            return values
        if values.shape[:1] != (rows,) or values.numel() != rows:
            raise ValueError(
                f"The loss has shape {tuple(values.shape)}, and start has {rows} rows. It needs "
                'one value per row: pass reduction="none", and sum over the other dimensions.'
            )
        return values.reshape(rows)


def _gradient(values: Tensor, point: Tensor) -> Tensor | None:
    """Return the gradient of the values' sum, and free their graph."""
    if torch.overrides.has_torch_function((values, point)):
        return torch.autograd.grad(values.sum(), point, allow_unused=True)[0]
    # On a small network the sum, and the public function's checks, take 8% of an attack.
    return torch.autograd.graph._engine_run_backward(
        (values,), (torch.ones_like(values),), False, False, (point,), True, accumulate_grad=False
    )[0]


def _check(loss: Any, start: Any, steps: Any) -> None:
    if not callable(loss):
        raise TypeError(
            f"loss is a {type(loss).__name__}. It needs a function of the perturbation, such as "
            'lambda delta: F.cross_entropy(model(x + delta), y, reduction="none").'
        )
    if not isinstance(start, Tensor) or not start.is_floating_point():
        got = start.dtype if isinstance(start, Tensor) else type(start).__name__
        raise TypeError(f"start got {got}. It needs a real floating-point tensor.")
    if not start.ndim:
        raise ValueError("start is one number. It needs one row per example: pass start[None].")
    if isinstance(steps, bool) or not isinstance(steps, int | Integral) or int(steps) < 0:
        raise ValueError(f"steps got {steps!r}. It needs an integer of at least 0.")


def _per_row(within: Any, start: Tensor) -> ConvexSet | None:
    if within is None:
        return None
    if not isinstance(within, Ball | Simplex):
        raise TypeError(f"within got {within!r}. It needs an olf.Ball or an olf.Simplex.")
    if within.dim is None:
        return within.spanning(tuple(range(1, start.ndim)))
    if {0, -start.ndim} & set(within.dim):
        raise ValueError(
            f"{within!r} spans the first dimension, and the rows of start must be independent. "
            'For a set that they share, give an optimizer a group with "maximize" and "set".'
        )
    return within


def _read_box(bounds: Any, start: Tensor, dtype: torch.dtype) -> Box | None:
    if bounds is None:
        return None
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(
            f"bounds got {reprlib.repr(bounds)}. It needs a pair (lower, upper). Each side is "
            "None, a number, or a tensor that broadcasts to start."
        )
    sides = []
    for side, absent in zip(bounds, (-1, 1), strict=True):
        side = absent * torch.inf if side is None else side
        # In start's dtype first, so that rounding the answer cannot take it over a bound.
        side = torch.as_tensor(side, dtype=start.dtype, device=start.device)
        side = side.detach() if side.requires_grad else side
        side = side if side.dtype == dtype else side.to(dtype)
        try:
            if side.shape != start.shape:
                side.expand_as(start)
        except RuntimeError:
            raise ValueError(
                f"bounds has shape {tuple(side.shape)}, which does not broadcast to start's "
                f"{tuple(start.shape)}. Give each side as a number, or as a tensor like start."
            ) from None
        sides.append(side)
    return sides[0], sides[1]
