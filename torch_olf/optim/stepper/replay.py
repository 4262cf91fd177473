"""Makes the many calls of a closure in one step act as one: same random numbers, same buffers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.module import _global_forward_pre_hooks
from torch.utils import _python_dispatch
from torch.utils.hooks import RemovableHandle

from torch_olf.devices import if_supported
from torch_olf.linear.jacobian import ignoring
from torch_olf.ranks import Ranks

T = TypeVar("T")
#: Buffers by their module and name: the tensor that was registered, and a copy of its values.
Buffers = dict[tuple[nn.Module, str], tuple[Tensor, Tensor]]
#: The states of torch's default generators.
Streams = dict[torch.device, Tensor]

#: Who watches the modules now, on any thread, and the key of the one hook that serves them.
_MEETING: list[Callable[[nn.Module], None]] = []
_HOOK_KEY, _LOCK = RemovableHandle(_global_forward_pre_hooks).id, threading.Lock()


class Replay:
    """Calls a closure from the state that its first call met, so dropout draws the same masks.

    All threads share the default generators. So these are rewound only over numbers that the
    closure alone has drawn. Once another thread draws too, the closure gets copies of them.

    Attributes:
        precision: The rounding unit of the autocast regions that modules ran in, or 0.
    """

    def __init__(self, device: torch.device, ranks: Ranks) -> None:
        self._device, self._ranks, self._thread = device, ranks, threading.get_ident()
        self._modules: set[nn.Module] = set()
        self._before: Buffers = {}
        self._after: Buffers | None = None
        self._start = self._end = _read({torch.device("cpu"), device})
        self._random = self._shared = False
        self.precision = 0.0

    def __call__(self, closure: Callable[[], T]) -> T:
        if self._after is None:
            returned = self._first_call(closure)
            if not self._test_generators(closure):
                return returned
        self.undo()
        if not self._random:
            return closure()
        self._shared |= not _same(_read(self._end), self._end)
        if self._shared:
            with _OwnGenerators(self._start):
                return closure()
        _write(self._start)
        return closure()

    def finish(self) -> None:
        """Leave the buffers as one call does."""
        _restore(self._after or self._before)

    def undo(self) -> None:
        """Leave the buffers as they were. The generators move on, so that a retry draws afresh."""
        if self._after is None:
            _stop_meeting(self._meet)  # Ctrl-C may have cut the first call short at any line.
        _restore(self._before)

    def _first_call(self, closure: Callable[[], T]) -> T:
        # An optimizer is not told its model, so the first call shows which modules run.
        torch.clear_autocast_cache()
        _start_meeting(self._meet)
        try:
            with ignoring("Using `torch.compile.*global"):
                returned = closure()
        finally:
            _stop_meeting(self._meet)
        self._after = {key: _held(*key) for key in self._before}
        return returned

    def _test_generators(self, closure: Callable[[], object]) -> bool:
        """Find out who drew from them in the first call. Return whether that took another."""
        self._end = _read(self._start)
        moved = torch.tensor(float(not _same(self._start, self._end)), device=self._device)
        # A model may communicate as it runs, so every rank must make the same calls.
        if not self._ranks.average([moved])[0]:
            return False
        self.undo()
        with _OwnGenerators(self._start) as own:
            closure()
        # A closure that seeds the generators repeats itself, and has just left them at the seed.
        seeded = all(map(_is_at_seed, _read(self._end).items()))
        self._random = not (seeded or _same(own.streams(), self._start))
        self._shared = not _same(own.streams(), self._end)
        return True

    def _meet(self, module: nn.Module) -> None:
        if threading.get_ident() != self._thread:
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
                    self._before[part, name] = _held(part, name)


def _start_meeting(meet: Callable[[nn.Module], None]) -> None:
    """Show each module that runs to ``meet``.

    The hook and its key are always the same, or older torch would compile a model at every step.
    """
    with _LOCK:
        _MEETING.append(meet)
        _global_forward_pre_hooks[_HOOK_KEY] = _announce


def _stop_meeting(meet: Callable[[nn.Module], None]) -> None:
    """Undo ``_start_meeting``, however far it got."""
    with _LOCK:
        if meet in _MEETING:
            _MEETING.remove(meet)
        if not _MEETING:
            _global_forward_pre_hooks.pop(_HOOK_KEY, None)


def _announce(module: nn.Module, _: Any) -> None:
    if not torch.compiler.is_compiling():
        for meet in tuple(_MEETING):
            meet(module)


class _OwnGenerators(_python_dispatch.TorchDispatchMode):
    """Sends this thread's draws to generators of its own, at some microseconds per operation."""

    def __init__(self, start: Streams) -> None:
        super().__init__()
        self._generators = {d: torch.Generator(d).set_state(state) for d, state in start.items()}

    def streams(self) -> Streams:
        """Return how far the draws have come."""
        return {device: generator.get_state() for device, generator in self._generators.items()}

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True  # Or a compiled model would refuse to run.

    def __enter__(self) -> _OwnGenerators:
        # The base class would also set flags that all threads share.
        _python_dispatch._push_mode(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _python_dispatch._pop_mode()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, given = kwargs or {}, [*args, *(kwargs or {}).values()]
        is_random = torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())
        # In a backward pass, a checkpoint repeats earlier draws and sees to the generators itself.
        is_random = is_random and torch._C._current_graph_task_id() < 0
        if not is_random or any(isinstance(a, torch.Generator) for a in given):
            return op(*args, **kwargs)
        on = kwargs.get("device") or next((a.device for a in given if torch.is_tensor(a)), "cpu")
        device = torch.empty(0, device=on).device  # With the index that "cuda" leaves out.
        if device not in self._generators:
            return op(*args, **kwargs)
        with if_supported():
            return op.overloadpacket(*args, **{**kwargs, "generator": self._generators[device]})
        # A fused kernel takes no generator, so it borrows the default one. A real fault recurs.
        shared = _read([device])
        try:
            _write({device: self._generators[device].get_state()})
            return op(*args, **kwargs)
        finally:
            self._generators[device].set_state(_read([device])[device])
            _write(shared)


def _read(devices: Iterable[torch.device]) -> Streams:
    return {
        d: torch.get_rng_state() if d.type == "cpu" else torch.get_device_module(d).get_rng_state(d)
        for d in devices
    }


def _write(streams: Streams) -> None:
    for device, state in streams.items():
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)


def _is_at_seed(stream: tuple[torch.device, Tensor]) -> bool:
    generator = torch.Generator(stream[0]).set_state(stream[1])
    return generator.manual_seed(generator.initial_seed()).get_state().equal(stream[1])


def _same(a: Streams, b: Streams) -> bool:
    return all(state.equal(b[device]) for device, state in a.items())


def _restore(buffers: Buffers) -> None:
    for (module, name), (tensor, values) in buffers.items():
        if getattr(module, name) is not tensor:
            setattr(module, name, tensor)
        # Constant buffers may be expanded views, which cannot be written.
        if 0 not in tensor.stride():
            tensor.data.copy_(values)
    # Autocast would go on using its casts of the previous parameters.
    torch.clear_autocast_cache()


def _held(module: nn.Module, name: str) -> tuple[Tensor, Tensor]:
    buffer = getattr(module, name)
    return buffer, buffer.detach().clone()
