"""OLFAdam's side of the training loop: closures, and the backward passes between two steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import observation
from torch_olf.optim.base import LawOptimizer


class MinibatchOptimizer(LawOptimizer):
    """An optimizer that steps on the gradients which the user's backward passes left."""

    def _record(self, seen: observation.Observation) -> None:
        """Count an observation towards the next step, unless gradients are off."""
        if not torch.is_grad_enabled():
            return
        if not all(loss.requires_grad for loss in seen.losses.values()) and not seen.constraints:
            raise ValueError(
                "The loss does not require grad, so its graph is cut. Pass it without .detach(), "
                "and evaluate under torch.no_grad()."
            )
        self._ledger.add(seen, self._parameters)

    def _collect(self, closure: Callable[[], Any] | None) -> tuple[Any, observation.Mean | None]:
        """Run the closure, if any. Return its result, and the mean of what this step observed."""
        returned = None
        if closure is not None:
            before = len(self._ledger)
            with torch.enable_grad():
                returned = closure()
                if len(self._ledger) == before and returned is not None:
                    self._ledger.add(observation.parse(returned), self._parameters)
                if isinstance(returned, Tensor) and all(p.grad is None for p in self._parameters()):
                    returned.backward()
        seen = self._ledger.take()
        return returned, observation.mean(seen) if seen else None
