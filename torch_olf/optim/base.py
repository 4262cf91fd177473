"""What both optimizers share: a clock, reports, warnings and checkpoints."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_olf.laws import Law
from torch_olf.monitor.reporting import is_reporter
from torch_olf.monitor.snapshot import Callback, Snapshot, as_callbacks
from torch_olf.optim import checkpoint, groups, schema
from torch_olf.optim.clock import Clock
from torch_olf.optim.ledger import Ledger
from torch_olf.results import ConvergenceWarning


class LawOptimizer(torch.optim.Optimizer):
    """An optimizer that follows a law.

    A subclass keeps what belongs to one parameter in ``state``, and the rest of its run in
    ``_memory``. ``checkpoint`` says how both are saved.

    Attributes:
        snapshot: How the run stood after the latest step; None before the first.
    """

    #: The name under which checkpoints are written, which a user's subclass inherits.
    _kind: ClassVar[str]
    #: What a copy takes over. The rest of ``__dict__`` is put there by schedulers and wrappers.
    _copied: ClassVar[tuple[str, ...]] = ("floor", "snapshot", "_clock", "_warned")
    _memory: Any

    def __init__(
        self,
        params: ParamsT,
        law: Law,
        defaults: dict[str, Any],
        *,
        floor: float | None,
        dt: float,
        callback: Callback | Iterable[Callback] | None,
    ) -> None:
        if floor is not None and not (isinstance(floor, Real) and math.isfinite(floor)):
            raise ValueError(f"floor got {floor!r}. It needs a finite number: the loss to aim for.")
        self.floor = None if floor is None else float(floor)
        self.snapshot: Snapshot | None = None
        self._clock = Clock(law, dt)
        self._callbacks = as_callbacks(callback)
        self._ledger = Ledger()
        self._warned: list[str] = []
        super().__init__(params, {**groups.DEFAULTS, **defaults})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which may carry "maximize", "player" and "bounds"."""
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and with them the observations that they came from."""
        self._ledger.drop_differentiated()
        super().zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """Return the run so far, as data that ``torch.load`` accepts with its defaults.

        The law, ``floor``, ``dt`` and the callbacks are not part of it.
        """
        # As a hook, so that the user's own hooks see the whole of it.
        with self.register_state_dict_post_hook(lambda _, saved: self._save(saved), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A state that does not fit is refused, and nothing changes."""
        accepted: dict[str, Any] = {}

        def check(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            accepted.update(self._read(saved))
            # torch would cast the state to each parameter's dtype.
            return {**saved, "state": {}}

        def install(_: object) -> None:
            self.state.update(accepted.pop("state"))
            self.__dict__.update(accepted)
            self._ledger.take()

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # Callbacks hold files and closures. Like torch's hooks, they are not pickled.
        own = {name: getattr(self, name) for name in self._copied}
        return {**super().__getstate__(), **own, "_memory": schema.plain(self._memory)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_memory" in state:  # torch also calls this to load a state_dict.
            self._callbacks, self._ledger = [], Ledger()
            saved, warned = state["_memory"], state["_warned"]
            self._memory = checkpoint.read_memory(saved, self._kind, self.param_groups, warned)

    def __deepcopy__(self, memo: dict[int, Any]) -> LawOptimizer:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin._callbacks = list(self._callbacks)
        return twin

    def _check_group(self, group: groups.Group) -> None:
        """Raise if a new group's options make no sense."""
        groups.check_group(group)

    def _parameters(self) -> Iterator[Tensor]:
        return (p for group in self.param_groups for p in group["params"])

    def _warn_once(self, topic: str, message: str) -> None:
        """Warn about ``topic``, unless this run already has."""
        if topic not in self._warned:
            self._warned.append(topic)
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def _report(self, snapshot: Snapshot) -> None:
        """Publish the snapshot of a finished step. Only rank 0 calls the callbacks."""
        self.snapshot = snapshot
        if self._callbacks and is_reporter():
            for callback in self._callbacks:
                callback(snapshot)

    def _announce(self, snapshot: Snapshot, notes: Mapping[str, str]) -> None:
        """Tell of a step that is whole. Its callbacks, and its warnings, may well raise."""
        self._report(snapshot)
        for topic, message in notes.items():
            self._warn_once(topic, message)

    def _save(self, state_dict: dict[str, Any]) -> None:
        clock, shapes = self._clock, checkpoint.shapes(self.param_groups)
        run = checkpoint.SavedRun(
            self._kind, shapes, clock.steps, clock.V0, self._warned, self.snapshot, self._memory
        )
        state_dict[checkpoint.KEY] = schema.plain(run)

    def _read(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """Return the attributes that a checkpoint describes, without touching the optimizer."""
        run = checkpoint.read(state_dict, self._kind, self.param_groups)
        ids = (i for group in state_dict["param_groups"] for i in group["params"])
        parameters = dict(zip(ids, self._parameters(), strict=True))
        clock = copy.copy(self._clock)
        clock.restore(run.steps, run.V0)
        return {
            "state": {
                parameters[i]: {
                    k: v.to(parameters[i].device, copy=True) if torch.is_tensor(v) else v
                    for k, v in state.items()
                }
                for i, state in state_dict["state"].items()
            },
            "snapshot": run.snapshot,
            "_clock": clock,
            "_memory": run.memory,
            "_warned": run.warned,
        }
