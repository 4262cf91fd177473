"""OLFAdam's side of the training loop: closures, and the backward passes between two steps."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import observation
from torch_olf.optim.base import LawOptimizer
from torch_olf.optim.groups import check_players

CUT_GRAPH = (
    "The loss does not require grad, so its graph is cut. Pass the tensor that the model computed, "
    "without .detach() or .item(). To evaluate only, use torch.no_grad()."
)


class MinibatchOptimizer(LawOptimizer):
    """An optimizer that steps on the gradients which the user's backward passes left."""

    #: The gradient of this step's mean loss as a multiple of ``.grad``, where that is known.
    _slope_factor: Tensor | None = None

    def _record(self, seen: observation.Observation) -> None:
        """Count an observation towards the next step, unless gradients are off."""
        if not torch.is_grad_enabled() or torch.is_inference_mode_enabled():
            return
        if not all(loss.requires_grad for loss in seen.losses.values()) and not seen.constraints:
            raise ValueError(CUT_GRAPH)
        self._ledger.add(seen, self._parameters)

    def _collect(self, closure: Callable[[], Any] | None) -> tuple[Any, observation.Mean | None]:
        """Run the closure, if any. Return its result, and the mean of what this step observed."""
        try:
            returned = None if closure is None else self._run(closure)
            self._slope_factor = self._ledger.slope_factor(self._parameters)
        finally:
            seen = self._ledger.take()
        return returned, observation.mean(seen) if seen else None

    def _run(self, closure: Callable[[], Any]) -> Any:
        """Call the closure, and observe and differentiate its loss if it has not done so."""
        accumulating = len(self._ledger) > 0
        earlier = self._ledger.raw_norm
        with torch.inference_mode(False), torch.enable_grad(), self._watching_parameters():
            returned = closure()
            if returned is None:
                return None
            if isinstance(returned, Mapping):
                raise TypeError("The closure returned a dict. Return opt.observe(losses) instead.")
            differentiated = self._ledger.raw_norm is not earlier and self._has_gradient()
            if not differentiated and isinstance(returned, Tensor) and returned.requires_grad:
                if not self._ledger:
                    self._observe_returned(returned)
                self._differentiate(returned, accumulating)
            elif not differentiated and (not self._has_gradient() or isinstance(returned, Real)):
                raise ValueError(CUT_GRAPH)
            elif not self._ledger:
                self._observe_returned(returned)
        return returned

    def _observe_returned(self, returned: Any) -> None:
        if isinstance(returned, Real):
            returned = torch.tensor(float(returned), device=next(self._parameters()).device)
        seen = observation.parse(returned)
        check_players(self.param_groups, list(seen.losses))
        self._ledger.add(seen, self._parameters)

    def _differentiate(self, loss: Tensor, accumulating: bool) -> None:
        """Leave the loss's gradient in ``.grad``, in place of the last step's."""
        earlier = [(p, p.grad) for p in self._parameters()]
        if not accumulating:
            for p, _ in earlier:
                p.grad = None
        try:
            loss.backward()
        except RuntimeError as error:
            for p, grad in earlier:
                p.grad = grad
            # In loss.backward(); step(lambda: loss) the gradient is already there.
            if "a second time" not in str(error) or not self._has_gradient():
                raise

    def _has_gradient(self) -> bool:
        return any(p.grad is not None for p in self._parameters())

    @contextlib.contextmanager
    def _watching_parameters(self) -> Iterator[None]:
        """Notice backward passes that start from a loss which was not observed."""

        def notice(_: Tensor) -> None:
            self._ledger.notice_pass(self._parameters)

        with contextlib.ExitStack() as hooks:
            for p in self._parameters():
                if p.requires_grad and p.is_leaf:
                    hooks.enter_context(p.register_post_accumulate_grad_hook(notice))
            yield
