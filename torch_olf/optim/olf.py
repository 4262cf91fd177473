"""OLF: the paper's dynamics as a stepper, which lands on one level of the plan per step."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_olf.feedback import HGD, Feedback, check_feedback
from torch_olf.laws import Law
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import recording
from torch_olf.monitor.snapshot import Callback, Snapshot, with_outlook
from torch_olf.optim import advice, callers, observation, report
from torch_olf.optim.base import LawOptimizer
from torch_olf.optim.clock import Clock, TimeStep
from torch_olf.optim.distributed.shards import any_sharded
from torch_olf.optim.groups import Group, check_players, is_game, parameters, precision_of
from torch_olf.optim.interrupts import Interrupts
from torch_olf.optim.migration import STEPPERS_OPTIONS
from torch_olf.optim.outlook import ClockOutlook
from torch_olf.optim.reads import HostReads
from torch_olf.optim.stepper.accumulation import ACCUMULATED, LeftGradients
from torch_olf.optim.stepper.closure import Closure
from torch_olf.optim.stepper.levenberg import LevenbergLoop
from torch_olf.optim.stepper.merit import (
    AugmentedLagrangian,
    CustomMerit,
    Merit,
    MeritPoint,
    StationarityMerit,
)
from torch_olf.optim.stepper.residual_merit import ResidualMerit
from torch_olf.optim.stepper.set_merit import SetMerit
from torch_olf.optim.stepper.state import StepperState
from torch_olf.optim.stepper.termination import NoiseFloor, StepOutcome
from torch_olf.optim.stepper.trust_region import TrustRegionLoop, next_level
from torch_olf.problems.context import math_attention
from torch_olf.ranks import ProcessGroup
from torch_olf.results import ConvergenceWarning, Multipliers
from torch_olf.warn import warn


class _NotFinite(Exception):
    """The closure gave a NaN or inf at the parameters that the step began with."""


class OLF(LawOptimizer):
    """Each ``step(closure)`` moves the parameters until V equals the law's next level.

    The closure must compute the same function at each call, and is called several times a step.

    Args:
        params: Parameters, or groups of them with "maximize", "follows", "player", "bounds" and
            "set".
        law: How fast V must fall. With ``dt=1`` its ``T`` counts steps.
        feedback: Which way to move.
        floor: The loss to aim for. V is then loss - floor, divided by its first value, which a
            network needs. With None, and in a game, V is ½|S|², which is zero at saddles too.
        dt: The law's time per step, or "seconds" for the wall clock's.
        callback: One or several callables, given a ``Snapshot`` after each step.
        process_group: The ranks that take each step together. None is the default group, if
            there is one, and False this process alone.

    Raises:
        TypeError: If ``law`` is no ``Law``, or an option has the wrong type.
        ValueError: If an option is out of range, or a group has one that would have no effect.

    Example:
        >>> x = torch.tensor([1.0, -2.0], dtype=torch.float64, requires_grad=True)
        >>> opt = olf.optim.OLF([x], olf.PrescribedTime(T=10, mu=2))
        >>> for _ in range(5):
        ...     loss = opt.step(lambda: x.cosh().sum())
        >>> round(opt.snapshot.V / opt.snapshot.plan, 2)
        1.0
    """

    _kind, _memory_type = "OLF", StepperState
    _copied = (*LawOptimizer._copied, "feedback")
    _memory: StepperState
    # GradScaler then shows itself, and can be refused.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        law: Law,
        feedback: Feedback = HGD(),  # noqa: B008
        *,
        floor: float | None = None,
        dt: TimeStep = 1.0,
        callback: Callback | Iterable[Callback] | None = None,
        process_group: ProcessGroup = None,
    ) -> None:
        self.feedback = check_feedback(feedback)
        if floor is not None and feedback.lyapunov is not None:
            raise ValueError("floor and HGD(lyapunov=...) each define V. Give only one of them.")
        shared: Any = {"floor": floor, "dt": dt, "callback": callback}
        super().__init__(params, law, STEPPERS_OPTIONS, process_group=process_group, **shared)
        self._memory = StepperState()
        #: The closure of the step that is running.
        self._closure: Closure | None = None
        self._left = LeftGradients(parameters(self.param_groups))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.update(STEPPERS_OPTIONS | options)
        self._closure, self._left = None, LeftGradients(parameters(self.param_groups))

    @property
    def multipliers(self) -> Multipliers:
        """The constraints' multipliers, as ``.ineq`` and ``.eq``, in their shapes and names."""
        return report.multipliers(self._memory.dual.multipliers)

    @torch._disable_dynamo
    def observe(
        self, loss: Any = None, *, residual: Any = None, ineq: Any = None, eq: Any = None
    ) -> Tensor:
        """Record a loss or a residual, and constraints. Return the result from the closure.

        Calling ``backward`` on the result is harmless, and not needed.

        Args:
            loss: One number, or a dict with one for each "player" of the parameter groups.
            residual: In place of a loss, what should vanish: a tensor, or a dict of them by name.
                V is then ½|residual|², and the steps are Levenberg-Marquardt steps.
            ineq: What must be <= 0: a tensor, an ``olf.Indexed``, or a dict of them by name.
            eq: What must be 0, in the same forms.

        Raises:
            TypeError: If both a loss and a residual are given, or a value has the wrong type.
            ValueError: If a residual or a constraint has changed its shape.

        Example:
            >>> x = torch.ones((), dtype=torch.float64, requires_grad=True)
            >>> opt = olf.optim.OLF([x], olf.PrescribedTime(T=5))
            >>> while not opt.done:
            ...     loss = opt.step(lambda: opt.observe(residual=x**2 - 2))
            >>> round(x.item(), 6)
            1.414214
        """
        seen = observation.parse(loss, ineq, eq, residual)
        observation.check_positions([seen], reads := HostReads())
        reads.deliver()
        if seen.residuals and any(g["maximize"] or g["player"] for g in self.param_groups):
            raise ValueError(
                'observe got a residual, and a group has "maximize" or a "player". All parameters '
                "lower a residual together. For a game, pass its losses."
            )
        check_players(self.param_groups, list(seen.losses), may_rest=True)
        if resting := {group["player"] for group in self.param_groups} - seen.losses.keys():
            raise ValueError(
                f"observe got losses for {list(seen.losses)}, and none for {sorted(resting)}. In "
                "OLF the players cannot rest, because V needs every gradient. Pass a dict with "
                "one loss for each, or use OLFAdam, where a player that is left out rests."
            )
        first, *others = seen.losses.values()
        total = sum(others, first)
        if self._closure is None or not torch.is_grad_enabled():
            return total
        return self._closure.record(seen, total)

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters until V is at the plan's next level.

        Args:
            closure: Returns the loss, or what ``observe`` returned. It is called several times.
                If it raises, the parameters and the state stay as they were.

        Returns:
            What the closure returned before the move.
        """
        if closure is None and self._declines_priming():
            return None
        self._check_step(closure)
        assert closure is not None
        with Interrupts() as interrupts, recording(), torch.no_grad(), math_attention:
            current = self._closure = Closure(closure, self.param_groups, self._ranks, self._left)
            state, clock = self._memory.fork(), copy.copy(self._clock)
            if (lap := clock.read()) is not None:
                (mean,) = self._ranks.average([precision_of(self.param_groups).new_full((), lap)])
                clock.begin_step(lap, float(mean))
            try:
                snapshot, notes = interrupts.allow(lambda: self._tick(current, state, clock))
            except BaseException as error:
                current.undo()
                if not isinstance(error, _NotFinite):
                    raise
                self._skip(f"The closure's {error} has a NaN or inf")
                clock.end_step(taken=False)
                self._left = LeftGradients(current.variables.parameters)
                self._clock = clock
                return current.returned
            finally:
                self._closure = current.graph = None
            self._memory, self._clock, self.snapshot = state, clock, snapshot
            self._left = LeftGradients(current.variables.parameters)
        self._announce(snapshot, notes)
        return current.returned

    def replan(self, law: Law) -> None:
        """Follow a new law from now: its time starts at 0, and its plan at the present V."""
        if self._closure is not None:
            raise RuntimeError(
                "replan was called inside the closure, while a step follows the old plan. "
                "Call it between two steps, or from a callback."
            )
        super().replan(law)
        if self._memory.residual is not None:  # The new plan may be for other rows.
            self._memory.residual = dataclasses.replace(self._memory.residual, shapes={})

    def _skip(self, trouble: str) -> None:
        if self._clock.V0 is None:
            raise ValueError(
                f"{trouble} at the start. Start from parameters at which it is defined, or give "
                'their group "bounds" that keep them there.'
            ) from None
        message = f"{trouble}, so this step was skipped and nothing has changed. Check its data."
        warn(message, ConvergenceWarning)

    def _check_step(self, closure: object) -> None:
        if vars(self).pop("found_inf", None) is not None:
            vars(self).pop("grad_scale", None)
            raise RuntimeError(
                "OLF cannot step through a GradScaler, because it needs the gradients themselves. "
                "Call opt.step(closure) with an unscaled loss, in float32 or bfloat16."
            )
        if not callable(closure):
            got = "no closure" if closure is None else f"a {type(closure).__name__}"
            raise TypeError(
                f"OLF.step got {got}. It evaluates the loss several times, so it needs a callable: "
                "opt.step(lambda: criterion(model(X), Y)). For minibatches, use OLFAdam."
            )
        if callers.accelerate_accumulates():
            raise ValueError(ACCUMULATED)
        self._refuse_parts(parameters(self.param_groups))

    def _refuse_parts(self, found: Iterable[Tensor]) -> None:
        if self._zero is not None or any_sharded(found):
            raise NotImplementedError(
                "OLF needs all the parameters on every rank, as one vector, so it cannot work on "
                "sharded ones or under ZeroRedundancyOptimizer. Use DistributedDataParallel, or "
                "OLFAdam."
            )

    def _needs_every_rank(self) -> str:
        return "a step of OLF runs the model many times, and none of them as DDP expects"

    def _check_group(self, group: Group) -> None:
        self._refuse_parts(group["params"])
        super()._check_group(group)
        check_feedback(self.feedback, constrained=bool(group["bounds"] or group["set"]))

    def _tick(
        self, closure: Closure, state: StepperState, clock: Clock
    ) -> tuple[Snapshot, dict[str, str]]:
        """Take the step on copies of the state and the clock. Return its report and warnings."""
        merit, start = self._begin(closure, state, clock)
        if clock.V0 is None:
            clock.start(start.V)
            if merit.squares and merit.box is not None:  # The smoothing follows the plan.
                merit, start = self._begin(closure, state, clock)
        floor, feedback, known = NoiseFloor(merit, start), self.feedback, state.termination
        level = -math.inf if floor.below_floor else next_level(merit, feedback, start, clock)
        kind = LevenbergLoop if isinstance(merit, ResidualMerit) else TrustRegionLoop
        loop = kind(merit, feedback, floor, start, level)
        # Under constraints or in a game, negative curvature may belong to the solution.
        plain = merit.squares and merit.box is None and len(closure.variables.roles) == 1
        end = loop.run(watch=plain and not known.concave)
        clock.end_step()
        known.concave |= loop.concave
        outcome = StepOutcome(floor, end, clock, stalled=loop.stalled, rests=loop.rests)
        known.behind = not outcome.on_schedule
        merit.remember(end)
        residuals, multipliers = merit.constraints.read(end.call)
        change = (end.z - start.z)[: merit.size]
        snapshot = Snapshot(
            step=clock.steps,
            t=clock.t,
            V=end.V,
            plan=clock.plan(),
            on_schedule=not (known.behind or (floor.below_floor and not merit.constraints.size)),
            residuals=residuals,
            objective=end.call.losses.get(None, end.call.losses),
            multipliers=multipliers,
            lr=float(rw.length(change)) / math.sqrt(merit.size or 1),
            limited=known.behind and not loop.landed(end),
        )
        notes = outcome.warnings(snapshot, lags=feedback.lags, watched=plain)
        notes |= advice.unused_rates(self.param_groups, self.defaults)
        if clock.deadline < math.inf:  # Without one, short steps are a way to trace the flow.
            notes |= advice.far_deadline(clock)
        closure.finish(end.call)
        return with_outlook(snapshot, ClockOutlook(clock)), notes

    def _begin(
        self, closure: Closure, state: StepperState, clock: Clock
    ) -> tuple[Merit, MeritPoint]:
        """Make the first call, and choose V from what it observed."""
        call = closure.run(closure.variables.project(closure.start))
        check_feedback(self.feedback, constrained=len(call.constraints) > 0)
        if closure.layout is not None and call.residual is not None:
            for name, values in closure.layout.named(call.residual).items():
                if not values.isfinite().all():
                    raise _NotFinite(observation.describe(("residual", name)))
        if not math.isfinite(sum(call.losses.values())):
            raise _NotFinite("loss")
        if not call.constraints.isfinite().all():
            named = closure.named(call.constraints)
            broken = next(key for key, values in named.items() if not values.isfinite().all())
            raise _NotFinite(observation.describe(broken))
        merit: Merit
        if self.feedback.lyapunov is not None:
            merit = CustomMerit(closure, state, call, self.feedback.lyapunov)
        elif call.residual is not None:
            merit = ResidualMerit(closure, state, call, self.floor or 0.0)
        elif self.floor is not None and not is_game(self.param_groups):
            merit = AugmentedLagrangian(closure, state, call, self.floor)
        else:
            level = math.inf if clock.V0 is None else clock.plan(1)
            kind = StationarityMerit if closure.variables.sets is None else SetMerit
            merit = kind(closure, state, call, level)
        if state.lyapunov not in (None, merit.name):
            raise ValueError(
                f"This run's plan was made for V = {state.lyapunov}, and V is now {merit.name}. "
                "Resume with the floor, feedback, players and kind of closure of that run, or "
                "start a new optimizer."
            )
        state.lyapunov, start = merit.name, merit.start(call)
        if math.inf == start.V:
            raise _NotFinite("gradient" if self.feedback.lyapunov is None else "lyapunov")
        return merit, start
