"""The observations that belong to the gradient which the next step will use."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_olf.optim.observation import Observation


@dataclass(eq=False)
class _Entry:
    observation: Observation
    differentiated: bool = False
    hooks: list[RemovableHandle] = field(default_factory=list)


class Ledger:
    """Keeps an observation for as long as its gradient is kept.

    ``GradScaler`` skips a step without telling the optimizer. What shows it is that gradients
    were cleared with no step in between. Observations that still await their backward pass
    outlive the clearing, because Lightning clears between the two passes.
    """

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Observation]:
        return (entry.observation for entry in self._entries)

    def add(self, observation: Observation, parameters: Callable[[], Iterable[Tensor]]) -> None:
        """Record an observation, and watch for its backward pass."""
        entry = _Entry(observation.detach())

        def on_backward(_: Tensor) -> None:
            if not entry.differentiated and all(p.grad is None for p in parameters()):
                self.drop_differentiated()
            entry.differentiated = True

        for loss in observation.losses.values():
            if loss.requires_grad:
                entry.hooks.append(loss.register_hook(on_backward))
        self._entries.append(entry)

    def drop_differentiated(self) -> None:
        """Forget the observations whose gradients have been cleared."""
        self._entries = [entry for entry in self._entries if not entry.differentiated]

    def take(self) -> list[Observation]:
        """Return the observations, detached, and start afresh."""
        entries, self._entries = self._entries, []
        for entry in entries:
            for hook in entry.hooks:
                hook.remove()
        return [entry.observation for entry in entries]
