"""The observations that belong to the gradient which the next step will use."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_olf.optim import gradients
from torch_olf.optim.observation import Observation

Parameters = Callable[[], Iterable[Tensor]]


@dataclass(eq=False)
class _Entry:
    observation: Observation
    #: What the backward pass multiplied the loss by; None until it has run.
    weight: Tensor | None = None
    hooks: list[RemovableHandle] = field(default_factory=list)


class Ledger:
    """Keeps an observation for as long as its gradient is kept.

    ``GradScaler`` skips a step without telling the optimizer. What shows it is that gradients
    were cleared with no step in between. Observations that still await their backward pass
    outlive the clearing, because Lightning clears between the two passes.

    Attributes:
        raw_norm: The gradient's norm as the last backward pass left it, before any clipping.
    """

    def __init__(self) -> None:
        self.raw_norm: Tensor | None = None
        self._entries: list[_Entry] = []
        self._pass: int | None = None

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Observation]:
        return (entry.observation for entry in self._entries)

    def add(self, observation: Observation, parameters: Parameters) -> None:
        """Record an observation, and watch for its backward pass."""
        entry = _Entry(observation.detach())
        follows_a_pass = any(other.weight is not None for other in self._entries)

        def on_backward(weight: Tensor | None) -> None:
            if weight is None:
                return
            is_first = self.notice_pass(parameters)
            if is_first and follows_a_pass and all(p.grad is None for p in parameters()):
                self.drop_differentiated()
            entry.weight = weight.detach()
            if entry not in self._entries:
                self._entries.append(entry)

        for loss in observation.losses.values():
            if loss.requires_grad:
                entry.hooks.append(loss.register_hook(on_backward))
        self._entries.append(entry)

    def notice_pass(self, parameters: Parameters) -> bool:
        """From a hook, have the gradient measured when this pass ends. True once per pass."""
        current = torch._C._current_graph_task_id()
        if current == self._pass:
            return False
        self._pass = current

        def measure() -> None:
            self.raw_norm = _gradient_norm(parameters)

        # Queued twice over, to come after DistributedDataParallel's averaging.
        queue = torch.autograd.Variable._execution_engine.queue_callback
        queue(lambda: queue(measure))
        return True

    def slope_factor(self, parameters: Parameters) -> Tensor | None:
        """Return the gradient of the mean loss as a multiple of what is in ``.grad`` now.

        It undoes clipping, and any factor between the observed losses and their backward passes.
        """
        if self.raw_norm is None or (norm := _gradient_norm(parameters)) is None:
            return None
        factor = self.raw_norm / norm
        weights = [entry.weight for entry in self._entries if entry.weight is not None]
        return (
            factor / torch.stack(weights).sum(dtype=factor.dtype).to(factor) if weights else factor
        )

    def drop_differentiated(self) -> None:
        """Forget the observations whose gradients have been cleared."""
        self._entries = [entry for entry in self._entries if entry.weight is None]
        self.raw_norm = None

    def take(self) -> list[Observation]:
        """Return the observations, detached, and start afresh."""
        entries, self._entries, self.raw_norm = self._entries, [], None
        for entry in entries:
            for hook in entry.hooks:
                hook.remove()
        return [entry.observation for entry in entries]


@torch.no_grad()
def _gradient_norm(parameters: Parameters) -> Tensor | None:
    grads = [p.grad for p in parameters() if p.grad is not None and not p.grad.is_sparse]
    return gradients.norm(grads) if grads else None
