"""OLF: the paper's dynamics as a stepper, which lands on one level of the plan per step."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.optim.optimizer import ParamsT

from torch_olf.feedback import HGD, Feedback, check_feedback
from torch_olf.laws import Law
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import recording
from torch_olf.monitor.snapshot import Callback, Snapshot
from torch_olf.optim import observation
from torch_olf.optim.base import LawOptimizer
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, check_players, is_game
from torch_olf.optim.stepper import advice
from torch_olf.optim.stepper.closure import Closure
from torch_olf.optim.stepper.constraints import Constraints
from torch_olf.optim.stepper.landing import Landing
from torch_olf.optim.stepper.levels import next_level
from torch_olf.optim.stepper.potentials import Custom, Excess
from torch_olf.optim.stepper.stationarity import Stationarity
from torch_olf.optim.stepper.system import Point, System
from torch_olf.results import ConvergenceWarning, Multipliers


class _NotFinite(Exception):
    """The closure gave a NaN or inf at the parameters that the step began with."""


class OLF(LawOptimizer):
    """Each ``step(closure)`` moves the parameters until V equals the law's next level.

    The closure must compute the same function at each call, and is called several times a step.

    Args:
        params: Parameters, or groups of them with "maximize", "player" and "bounds".
        law: How fast V must fall. With ``dt=1`` its ``T`` counts steps.
        feedback: Which way to move.
        floor: The loss to aim for. V is then loss - floor, divided by its first value, which a
            network needs. With None, and in a game, V is ½|S|², which is zero at saddles too.
        dt: The law's time per step.
        callback: One or several callables, given a ``Snapshot`` after each step.
    """

    _kind = "OLF"
    _copied = (*LawOptimizer._copied, "feedback")
    #: The closure of the step that is running.
    _closure: Closure | None = None
    # GradScaler then shows itself, and can be refused.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        law: Law,
        feedback: Feedback = HGD(),  # noqa: B008
        *,
        floor: float | None = None,
        dt: float = 1.0,
        callback: Callback | Iterable[Callback] | None = None,
    ) -> None:
        self.feedback = check_feedback(feedback)
        if floor is not None and feedback.lyapunov is not None:
            raise ValueError("floor and HGD(lyapunov=...) each define V. Give only one of them.")
        super().__init__(params, law, {}, floor=floor, dt=dt, callback=callback)
        self._memory.update(multipliers={}, scales={}, scale=None, behind=False)

    @property
    def multipliers(self) -> Multipliers:
        """The constraints' multipliers, as ``.ineq`` and ``.eq``, in their shapes and names."""
        found: dict[str, Any] = {}
        for (kind, name), values in self._memory["multipliers"].items():
            found.setdefault(kind, {})[name] = values.clone()
        return Multipliers(**{k: v[None] if list(v) == [None] else v for k, v in found.items()})

    @torch._disable_dynamo
    def observe(self, loss: Any, *, ineq: Any = None, eq: Any = None) -> Tensor:
        """Record a loss, or one per player, and constraints. Return the result from the closure.

        Calling ``backward`` on the result is harmless, and not needed.
        """
        seen = observation.parse(loss, ineq, eq)
        check_players(self.param_groups, list(seen.losses))
        first, *others = seen.losses.values()
        total = sum(others, first)
        if self._closure is None or not torch.is_grad_enabled():
            return total
        return self._closure.record(seen, total)

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Land on the next level, and return what the closure returned before the move."""
        self._check_step(closure)
        assert closure is not None
        # Only the plain attention kernel has a second derivative.
        with recording(), torch.no_grad(), sdpa_kernel(SDPBackend.MATH):
            current = Closure(closure, self.param_groups)
            variables = current.variables
            x, gradients = variables.read(), [p.grad for p in variables.parameters]
            memory, clock = dict(self._memory), copy.copy(self._clock)
            try:
                self._closure = current
                snapshot, notes = self._tick(current, x, memory, clock)
            except BaseException as error:
                variables.write(x)
                for p, gradient in zip(variables.parameters, gradients, strict=True):
                    p.grad = gradient
                current.replay.undo()
                if not isinstance(error, _NotFinite):
                    raise
                if self._clock.V0 is None:
                    raise ValueError(advice.not_finite(str(error), first=True)) from None
                message = advice.not_finite(str(error), first=False)
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
                return current.returned
            finally:
                self._closure = current.graph = None
        self._memory, self._clock = memory, clock
        self._report(snapshot)
        for topic, message in notes.items():
            self._warn_once(topic, message)
        return current.returned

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

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_feedback(self.feedback, constrained=group["bounds"] is not None)

    def _tick(
        self, closure: Closure, x: Tensor, memory: dict[str, Any], clock: Clock
    ) -> tuple[Snapshot, dict[str, str]]:
        """Take the step on copies of the memory and the clock. Return its report and warnings."""
        system, constraints, start = self._begin(closure, x, memory, clock)
        if clock.V0 is None:
            clock.start(start.V)
            if system.squares and system.box is not None:  # The smoothing follows the plan.
                system, constraints, start = self._begin(closure, x, memory, clock)
        level = next_level(system, self.feedback, start, clock)
        # Under constraints or in a game, negative curvature may belong to the solution.
        watch = system.squares and system.box is None and not is_game(self.param_groups)
        landing = Landing(system, self.feedback, start, level, watch and not self._knows_concave)
        end = landing.run()
        clock.steps += 1
        memory["behind"] = not landing.keeps(end, clock.plan())
        system.remember(end)
        closure.finish(end.call)
        residuals, multipliers = constraints.read(end.call)
        snapshot = Snapshot(
            step=clock.steps,
            t=clock.t,
            V=end.V,
            plan=clock.plan(),
            on_schedule=not memory["behind"],
            residuals=residuals,
            objective=end.call.losses.get(None, end.call.losses),
            multipliers=multipliers,
        )
        notes = {}
        if level < 0 and self.floor is not None:
            notes["floor"] = advice.below_floor(start.call.losses[None], self.floor)
        if landing.concave:
            notes["concave"] = advice.CONCAVE
        elif memory["behind"] and (landing.stalled or clock.t >= clock.deadline):
            # A floor that cannot be reached is usual, and regularised HGD promises no plan.
            usual = isinstance(system, Excess) and system.is_feasible(end)
            if not (usual or self.feedback.lags or self._knows_concave):
                notes["missed"] = advice.missed(snapshot, landing.stalled)
        return snapshot, notes

    @property
    def _knows_concave(self) -> bool:
        return "concave" in self._warned

    def _begin(
        self, closure: Closure, x: Tensor, memory: dict[str, Any], clock: Clock
    ) -> tuple[System, Constraints, Point]:
        """Make the first call, and choose V from what it observed."""
        box = closure.variables.box
        call = closure.run(x if box is None else x.clamp(*box))
        check_feedback(self.feedback, constrained=len(call.constraints) > 0)
        if not math.isfinite(sum(call.losses.values())):
            raise _NotFinite("loss")
        if not call.constraints.isfinite().all():
            raise _NotFinite(
                closure.describe_entry(int((~call.constraints.isfinite()).nonzero()[0]))
            )
        memory.setdefault("typical", min(1.0, rw.largest(call.x)) or 1.0)
        constraints = Constraints(closure, call, memory)
        if closure.graph is None or closure.graph.call is not call:
            call = closure.run(call.x)
        system: System
        if self.feedback.lyapunov is not None:
            system = Custom(closure, memory, constraints, self.feedback.lyapunov)
        elif self.floor is not None and not is_game(self.param_groups):
            system = Excess(closure, memory, constraints, self.floor)
        else:
            level = math.inf if clock.V0 is None else clock.plan(1)
            system = Stationarity(closure, memory, constraints, level)
        if memory.setdefault("V", system.name) != system.name:
            raise ValueError(advice.other_lyapunov(memory["V"], system.name))
        start = system.start(call)
        if math.inf == start.V:
            raise _NotFinite("lyapunov" if isinstance(system, Custom) else "gradient")
        return system, constraints, start
