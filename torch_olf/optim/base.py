"""What both optimizers share: a clock, reports, warnings and checkpoints."""

from __future__ import annotations

import copy
import math
import weakref
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_olf.laws import Law
from torch_olf.monitor.snapshot import Callback, Snapshot, as_callbacks, is_reporter, shared_by
from torch_olf.optim import callers, checkpoint, groups, schema
from torch_olf.optim.clock import Clock, TimeStep
from torch_olf.optim.distributed import join, portable, shards, zero
from torch_olf.optim.minibatch.multipliers.plan import default_share
from torch_olf.ranks import ProcessGroup, Ranks
from torch_olf.results import ConvergenceWarning
from torch_olf.warn import warn

#: The topics of the warnings that concern one plan, and may be given again for the next.
_OF_ONE_PLAN = frozenset({"deadline", "missed", "slow plan"})


class LawOptimizer(torch.optim.Optimizer):
    """An optimizer that follows a law.

    A subclass keeps what belongs to one parameter in ``state``, and the rest of its run in
    ``_memory``. ``checkpoint`` says how both are saved.

    Lightning's wrappers subclass the optimizer, and forward only the attributes that they lack. So
    no attribute of an instance has a default in the class, and what sets one goes to ``_itself``.

    Attributes:
        snapshot: How the run stood after the latest step; None before the first.
    """

    #: The name under which checkpoints are written, which a user's subclass inherits.
    _kind: ClassVar[str]
    _memory_type: ClassVar[type]
    #: What a copy takes over. The rest of ``__dict__`` is put there by schedulers and wrappers.
    _copied: ClassVar[tuple[str, ...]] = ("floor", "snapshot", "_clock", "_ranks")
    _memory: Any

    def __init__(
        self,
        params: ParamsT,
        law: Law,
        defaults: dict[str, Any],
        *,
        floor: float | None,
        dt: TimeStep,
        callback: Callback | Iterable[Callback] | None,
        process_group: ProcessGroup,
    ) -> None:
        if floor is not None and not (isinstance(floor, Real) and math.isfinite(floor)):
            raise ValueError(f"floor got {floor!r}. It needs a finite number: the loss to aim for.")
        self.floor = None if floor is None else float(floor)
        self.snapshot: Snapshot | None = None
        self._clock = Clock(law, dt)
        self._callbacks = as_callbacks(callback)
        self._warned: set[str] = set()
        self._sets: list[tuple[Any, Any]] = []
        wrapper = callers.zero_wrapper()
        self._ranks = Ranks(process_group if wrapper is None else wrapper.process_group)
        self._attach(wrapper)
        super().__init__(params, {**groups.DEFAULTS, **defaults})
        self.register_step_pre_hook(LawOptimizer._prepare)
        join.enrol(self)

    def _attach(self, wrapper: Any = None) -> None:
        """Set what ties the optimizer to this process, and is never copied."""
        self._itself, self._is_primed = weakref.ref(self), False
        self._partition = shards.Partition(self._ranks)
        self._zero = wrapper and weakref.proxy(wrapper)
        if wrapper is not None:
            zero.adopt(wrapper)

    @property
    def done(self) -> bool:
        """Whether the law's deadline has been reached. Under a law with none, it never is."""
        return self._clock.done

    def replan(self, law: Law) -> None:
        """Follow a new law from now: its time starts at 0, and its plan at the present V.

        This extends a run, or brings one with no deadline to an end. All else goes on: the count
        of steps, the averages, the multipliers, and the constraints' own laws.

        Args:
            law: The new law. Its ``T`` is the time to add.

        Raises:
            TypeError: If ``law`` is no ``Law``.

        Example:
            >>> x = torch.ones(3, requires_grad=True)
            >>> opt = olf.optim.OLFAdam([x], olf.Exponential(0.1))
            >>> loss = opt.step(lambda: x @ x)
            >>> opt.replan(olf.PrescribedTime(T=50))  # 50 more steps
            >>> while not opt.done:
            ...     loss = opt.step(lambda: x @ x)
            >>> opt.snapshot.step
            51
        """
        own: Any = self._itself()
        clock = self._clock
        V = None if self.snapshot is None else self._present_V(self.snapshot)
        V = clock.V0 if V is None or math.isnan(V) else V
        own._clock = clock.replanned(law, V, default_share(clock)[0])
        own._warned -= _OF_ONE_PLAN

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which may carry a role, "bounds" and a "set"."""
        if self._zero is not None:
            param_group = zero.whole_group(self._zero, len(self.param_groups))
            self._partition.owners = zero.owners(self._zero)
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise
        self._sets.append((self.param_groups[-1]["set"], self.param_groups[-1]["bounds"]))
        if self._zero is not None:
            zero.show_options(self._zero, self.param_groups)

    def state_dict(self) -> dict[str, Any]:
        """Return the run so far, as data that ``torch.load`` accepts with its defaults.

        The optimizer's arguments are not part of it. A law that ``replan`` was given is. With
        sharded parameters, every rank must ask.
        """

        def save(_: object, saved: dict[str, Any]) -> None:
            shapes, clock = checkpoint.shapes(self.param_groups), self._clock
            run = clock.steps, clock.V0, sorted(self._warned), self.snapshot, self._memory
            whole = checkpoint.SavedRun(self._kind, shapes, *run)
            whole.note(clock)
            checkpoint.write(saved, whole)
            is_portable = callers.is_checkpointing()
            if shards.any_sharded(groups.parameters(self.param_groups)) or (
                is_portable and self._zero
            ):
                checkpoint.pool_sums(saved, self._ranks)
            if is_portable:
                portable.pack(saved, self.param_groups, self._usual_entries, self._partition)

        self._prepare()
        # As a hook, so that the user's own hooks see the whole of it.
        with self.register_state_dict_post_hook(save, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A state that does not fit is refused, and nothing changes."""
        if (own := self._itself()) is not self:
            return LawOptimizer.load_state_dict(own, state_dict)  # type: ignore[arg-type]
        accepted: dict[str, Any] = {}
        self._unprime()

        def check(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            kind = self._kind, self._memory_type
            if portable.is_packed(saved):
                saved = portable.unpacked(saved, checkpoint.root_of(self.param_groups))
            run, options, state = checkpoint.read(saved, *kind, self.param_groups, self._partition)
            clock = run.resume(self._clock)
            accepted.update(snapshot=run.snapshot, _clock=clock, _memory=run.memory)
            accepted.update(state=state, _warned=set(run.warned))
            # torch would cast the state to each parameter's dtype.
            return {**saved, "param_groups": options, "state": {}}

        def install(_: object) -> None:
            self.state.update(accepted.pop("state"))
            self.__dict__.update(accepted)

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            return super().load_state_dict(state_dict)

    def join_hook(self, **options: Any) -> Any:
        """Let ``Join([model, opt])`` list the optimizer, which takes part even if it does not."""
        from torch.distributed.algorithms.join import JoinHook

        return JoinHook()

    @property
    def join_device(self) -> torch.device:
        """As for any ``Joinable``."""
        return groups.precision_of(self.param_groups).device

    @property
    def join_process_group(self) -> Any:
        """As for any ``Joinable``."""
        return self._ranks.group

    def __getstate__(self) -> dict[str, Any]:
        self._prepare()
        # Callbacks hold files and closures. Like torch's hooks, they are not pickled.
        own = {name: getattr(self, name) for name in self._copied}
        saved = {"_memory": schema.plain(self._memory), "_warned": sorted(self._warned)}
        return {**super().__getstate__(), **own, **saved, "_format": checkpoint.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({k: v for k, v in state.items() if k not in ("_ledger", "_format")})
        # A pickle has plain data. A copy has typed state, and load_state_dict passes none.
        if isinstance(state.get("_memory"), Mapping):
            for options in (self.defaults, *self.param_groups):
                options.update(groups.DEFAULTS | options)
            self._memory, states = checkpoint.unpickle(state, self._kind, self._memory_type)
            self.state = defaultdict(dict, states)
            self._callbacks, self._warned = [], set(state["_warned"])
        if "_sets" not in vars(self):
            vars(self).setdefault("_ranks", Ranks())  # Release 0.1.0 had none.
            self._attach()
            self.register_step_pre_hook(LawOptimizer._prepare)
        self._sets = [(group["set"], group["bounds"]) for group in self.param_groups]

    def __deepcopy__(self, memo: dict[int, Any]) -> LawOptimizer:
        twin = memo[id(self)] = type(self).__new__(type(self))
        state = self.__getstate__() | {"_memory": self._memory, "_warned": self._warned}
        twin.__setstate__(copy.deepcopy(state, memo))
        twin._callbacks = list(self._callbacks)
        return twin

    def _present_V(self, snapshot: Snapshot) -> float:
        """Return the V from which a new plan starts."""
        return float(snapshot.V)

    def _check_group(self, group: groups.Group) -> None:
        """Raise if a new group's options make no sense."""
        groups.check_group(group)
        for p in group["params"]:
            shards.check(p, self._ranks)
        groups.refuse_idle_options(group, self.defaults, type(self).__name__)

    def _usual_entries(self, p: Tensor, group: groups.Group) -> Sequence[str]:
        """Return the names of the tensors in ``p``'s shape that its state has in any run."""
        return ()

    def _needs_every_rank(self) -> str | None:
        """Return why a step cannot be taken by only some of the ranks, if it cannot."""
        if self._partition.splits(groups.parameters(self.param_groups)):
            return "each rank keeps a part of the optimizer's state"
        return None

    def _declines_priming(self) -> bool:
        """Return whether this step is only meant to show the form of the state, and show that."""
        if not callers.is_priming():
            return False
        if not self.state:
            self.state.update(portable.placeholders(self.param_groups, self._usual_entries))
            self._is_primed = True
        return True

    def _unprime(self) -> None:
        if self._is_primed:
            self.state.clear()
            self._itself()._is_primed = False  # type: ignore[union-attr]

    def _prepare(self, *hook_arguments: object) -> None:
        """Before a step or a copy, take in what others have done to the optimizer."""
        self._unprime()
        self._notice_sets()

    def _notice_sets(self) -> None:
        """Check each set that the user has replaced or given other bounds."""
        replaced = [
            (i, group)
            for i, (group, known) in enumerate(zip(self.param_groups, self._sets, strict=False))
            if group["set"] is not known[0] or group["bounds"] is not known[1]
        ]
        for _, group in replaced:
            groups.check_set(group)
        for i, group in replaced:
            gains_or_loses = (group["set"] is None) != (self._sets[i][0] is None)
            if gains_or_loses and groups.is_game(self.param_groups):
                # A game steps the groups with a set by another rule, which has its own state.
                for p in group["params"]:
                    self.state.pop(p, None)
            self._sets[i] = group["set"], group["bounds"]

    def _announce(self, snapshot: Snapshot | None, notes: Mapping[str, str]) -> None:
        """Call back on one rank, and warn once per topic. Either may raise, so this comes last."""
        if snapshot is not None:
            shared_by(snapshot, self._ranks)
        if snapshot is not None and self._callbacks and is_reporter(snapshot):
            for callback in self._callbacks:
                callback(snapshot)
        for topic, message in notes.items():
            if topic not in self._warned:
                self._warned.add(topic)
                warn(message, ConvergenceWarning)
