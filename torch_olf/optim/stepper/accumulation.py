"""Tells the gradients that a loop has accumulated from those that were merely left behind."""

import contextlib
import functools
import math
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_olf.optim.reductions import total_norm

#: Two passes over one loss agree within this many roundings.
_ROUNDINGS = 64.0

ACCUMULATED = (
    "Gradients of earlier batches were accumulated for this step, and OLF would drop them: it "
    "calls the closure many times, and knows only the loss that it computes. Nothing has changed. "
    "Turn accumulation off, or observe all the batches inside the closure, or use OLFAdam. If the "
    "earlier gradients are not wanted, call zero_grad() first."
)


class LeftGradients:
    """The gradients as they were when the optimizer was built, or when its last step ended."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        found = ((p, p.grad) for p in parameters)
        self._known = {p: (weakref.ref(g), _version(g)) for p, g in found if g is not None}

    def first_changed(self, parameters: Iterable[Tensor]) -> Tensor | None:
        """Return a parameter to which some backward pass has given a gradient since."""
        for p in parameters:
            if p.grad is None or p.grad.is_sparse:
                continue
            gradient, version = self._known.get(p, (lambda: None, 0))
            if gradient() is not p.grad or version != _version(p.grad):
                # One is enough to ask, since gradients are cleared together.
                return p if p.grad.any() else None
        return None


@dataclass
class Passes:
    """What a closure's own backward passes did."""

    parameters: Sequence[Tensor]
    #: The gradient that they gave each parameter.
    found: dict[Tensor, Tensor] = field(default_factory=dict)
    #: Whether they would have added to the gradient that was there before.
    kept_earlier: bool = False

    def add(self, p: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.found[p] = gradient.detach().to_dense() + self.found.get(p, 0)

    def require_same(
        self, earlier: Sequence[Tensor | None], losses: Sequence[Tensor], precision: float
    ) -> None:
        """Raise unless the earlier gradient is the closure's own, as when a loop only looks at it.

        A pass from what ``observe`` returned reaches no parameter, so the ``losses`` stand in.
        """
        own: Sequence[Tensor | None] = [self.found.get(p) for p in self.parameters]
        if not self.found and (losses := [loss for loss in losses if loss.requires_grad]):
            own = torch.autograd.grad(losses, self.parameters, retain_graph=True, allow_unused=True)
        before, now = (
            [
                torch.zeros_like(p) if g is None else g.to_dense()
                for p, g in zip(self.parameters, gradients, strict=True)
            ]
            for gradients in (earlier, own)
        )
        difference = total_norm(torch._foreach_sub(before, now))
        if difference > _ROUNDINGS * precision * total_norm(now):
            raise ValueError(ACCUMULATED)


@contextlib.contextmanager
def watching(parameters: Sequence[Tensor], marked: Tensor) -> Iterator[Passes]:
    """Watch a closure. A NaN in one gradient shows whether the closure clears what it finds."""
    passes = Passes(parameters)
    marked.grad = marker = torch.full_like(marked, math.nan)
    reached: list[Tensor] = []
    with contextlib.ExitStack() as hooks:
        for p in parameters:
            hooks.enter_context(p.register_hook(functools.partial(passes.add, p)))
        # Unlike those hooks, this is not called by autograd.grad, as in a gradient penalty.
        hooks.enter_context(marked.register_post_accumulate_grad_hook(reached.append))
        yield passes
    passes.kept_earlier = marked.grad is not None and bool(marked.grad.isnan().all())
    if not reached and marked.grad is marker:
        marked.grad = None
    elif passes.kept_earlier:
        marked.grad = passes.found.get(marked)


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
