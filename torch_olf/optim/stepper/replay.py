"""Makes the many calls of a closure in one step act as one: same random numbers, same buffers."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

#: Buffers by their module and name: the tensor that was registered, and a copy of its values.
Buffers = dict[tuple[nn.Module, str], tuple[Tensor, Tensor]]


class Replay:
    """Calls a closure from the state that its first call met, so dropout draws the same masks.

    Attributes:
        precision: The rounding unit of the autocast regions that modules ran in, or 0.
    """

    def __init__(self, closure: Callable[[], Any], device: torch.device) -> None:
        self._closure, self._device = closure, device
        self._modules: set[nn.Module] = set()
        self._before: tuple[list[Tensor], Buffers] = (self._generators(), {})
        self._after: tuple[list[Tensor], Buffers] | None = None
        self.precision = 0.0

    def __call__(self) -> Any:
        # Autocast would go on using its casts of the previous parameters.
        torch.clear_autocast_cache()
        if self._after is not None:
            self._restore(*self._before)
            return self._closure()
        # An optimizer is not told its model, so the first call shows which modules run.
        with warnings.catch_warnings(), register_module_forward_pre_hook(self._meet):
            warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
            returned = self._closure()
        self._after = self._generators(), {key: _held(*key) for key in self._before[1]}
        return returned

    def finish(self) -> None:
        """Leave the generators and buffers as one call does."""
        self._restore(*(self._after or self._before))
        torch.clear_autocast_cache()

    def undo(self) -> None:
        """Leave the buffers as they were. The generators move on, so that a retry draws afresh."""
        self._restore((self._after or self._before)[0], self._before[1])
        torch.clear_autocast_cache()

    def _meet(self, module: nn.Module, _: Any) -> None:
        if torch.compiler.is_compiling():
            return
        kind = self._device.type
        if torch.is_autocast_enabled(kind):
            self.precision = torch.finfo(torch.get_autocast_dtype(kind)).eps
        if module in self._modules:
            return
        # The parts of a compiled or scripted module do not announce themselves.
        for part in set(module.modules()) - self._modules:
            self._modules.add(part)
            for name, buffer in part.named_buffers(recurse=False):
                if not nn.parameter.is_lazy(buffer) and not buffer.is_sparse:
                    self._before[1][part, name] = _held(part, name)

    def _generators(self) -> list[Tensor]:
        states = [torch.get_rng_state()]
        if self._device.type != "cpu":
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def _restore(self, generators: list[Tensor], buffers: Buffers) -> None:
        torch.set_rng_state(generators[0])
        if self._device.type != "cpu":
            torch.get_device_module(self._device).set_rng_state(generators[1], self._device)
        for (module, name), (tensor, values) in buffers.items():
            if getattr(module, name) is not tensor:
                setattr(module, name, tensor)
            # Constant buffers may be expanded views, which cannot be written.
            if 0 not in tensor.stride():
                tensor.data.copy_(values)


def _held(module: nn.Module, name: str) -> tuple[Tensor, Tensor]:
    buffer = getattr(module, name)
    return buffer, buffer.detach().clone()
