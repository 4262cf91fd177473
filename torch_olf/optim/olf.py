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

from torch_olf.feedback import HGD, Feedback, Gradient, check_feedback
from torch_olf.laws import Law
from torch_olf.laws.numerical import FloatRate
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import recording
from torch_olf.monitor.snapshot import Callback, Snapshot
from torch_olf.optim import observation
from torch_olf.optim.base import LawOptimizer
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, check_players, is_game
from torch_olf.optim.stepper.closure import Closure
from torch_olf.optim.stepper.constraints import Constraints
from torch_olf.optim.stepper.landing import Landing
from torch_olf.optim.stepper.potentials import Custom, Excess
from torch_olf.optim.stepper.stationarity import Stationarity
from torch_olf.optim.stepper.system import Point, System
from torch_olf.results import ConvergenceWarning, Multipliers

#: A step is on schedule if V exceeds the plan by no more than this share, or than rounding.
SCHEDULE_TOLERANCE = 1e-3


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
        if floor is not None and getattr(feedback, "lyapunov", None) is not None:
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
    def observe(self, loss: Any, ineq: Any = None, eq: Any = None) -> Tensor:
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
                snapshot = self._tick(current, x, memory, clock)
            except BaseException as error:
                variables.write(x)
                for p, gradient in zip(variables.parameters, gradients, strict=True):
                    p.grad = gradient
                current.replay.undo()
                if not isinstance(error, _NotFinite):
                    raise
                self._refuse_not_finite(str(error))
                return current.returned
            finally:
                self._closure = current.graph = None
        self._memory, self._clock = memory, clock
        self._report(snapshot)
        return current.returned

    def _check_step(self, closure: object) -> None:
        if hasattr(self, "found_inf"):
            del self.found_inf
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

    def _tick(self, closure: Closure, x: Tensor, memory: dict[str, Any], clock: Clock) -> Snapshot:
        """Take the step, on copies of the memory and the clock."""
        system, constraints, start = self._begin(closure, x, memory, clock)
        if clock.V0 is None:
            clock.start(start.V)
        level = self._level(system, start, clock)
        watch = system.squares and system.box is None and not is_game(self.param_groups)
        landing = Landing(system, self.feedback, level, watch and "concave" not in self._warned)
        end = landing.run(start)
        clock.steps += 1
        plan = clock.plan()
        allowed = plan * (1 + SCHEDULE_TOLERANCE)
        memory["behind"] = end.V > allowed and end.V > _blurred(system, allowed, landing.noise(end))
        system.remember(end)
        closure.variables.write(end.call.x)
        closure.variables.leave_gradient(end.call.gradient)
        closure.replay.finish()
        residuals, multipliers = constraints.read(end.call)
        snapshot = Snapshot(
            step=clock.steps,
            t=clock.t,
            V=end.V,
            plan=plan,
            on_schedule=not memory["behind"],
            residuals=residuals,
            objective=end.call.losses.get(None, end.call.losses),
            multipliers=multipliers,
        )
        self._warn_of(landing, system, snapshot, clock)
        return snapshot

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
        if isinstance(self.feedback, HGD) and self.feedback.lyapunov is not None:
            system = Custom(closure, memory, constraints, self.feedback.lyapunov)
        elif self.floor is not None and not is_game(self.param_groups):
            system = Excess(closure, memory, constraints, self.floor)
        else:
            level = math.inf if clock.V0 is None else clock.plan(1)
            system = Stationarity(closure, memory, constraints, level)
        start = system.start(call)
        if start.V == math.inf:
            raise _NotFinite("lyapunov" if isinstance(system, Custom) else "gradient")
        return system, constraints, start

    def _level(self, system: System, start: Point, clock: Clock) -> float:
        """Return the V that this step aims for."""
        if isinstance(system, Excess) and system.is_below_floor(start):
            self._warn_once(
                "floor",
                f"The loss is {start.call.losses[None]:.6g}, which is below floor={self.floor:g}, "
                "so the law has nothing to govern. Each step now lowers the loss as far as its "
                "work allows. Set floor to a lower bound of the loss.",
            )
            return -math.inf
        now, level = clock.plan(), clock.plan(1)
        if isinstance(self.feedback, Gradient) and system.squares and 0 < start.V < now:
            return start.V * (level / now)
        if not (isinstance(self.feedback, HGD) and self.feedback.eta and start.V):
            return level
        # Regularised HGD: dV/dt = -sigma·|∇V|² / (|∇V|² + eta), at the V that the run has reached.
        slope = float(rw.length(system.gradient(start)))
        share, sigma = (
            (slope / math.hypot(slope, self.feedback.eta**0.5)) ** 2,
            FloatRate(clock.bound),
        )
        rate = sigma(start.V, clock.t) / start.V
        planned = sigma(now, clock.t) / now if level > 0 else 0.0
        span = math.log(now / level) / planned if planned else clock.dt
        return max(level, start.V * math.exp(-share * rate * span))

    def _warn_of(self, landing: Landing, system: System, snapshot: Snapshot, clock: Clock) -> None:
        if landing.concave:
            self._warn_once(
                "concave",
                "OLF met negative curvature. Without floor it descends ½|gradient|², which is zero "
                "at saddles and maxima too. To train a network, pass floor=0, or another lower "
                "bound of the loss.",
            )
        missed = not snapshot.on_schedule and (landing.stalled or clock.t >= clock.deadline)
        explained = "concave" in self._warned or getattr(self.feedback, "eta", 0)
        if (
            missed
            and not explained
            and not (isinstance(system, Excess) and not system.closure.shapes)
        ):
            ranked = sorted(snapshot.residuals.items(), key=lambda item: -item[1])
            listed = ", ".join(f"{name} = {value:.3g}" for name, value in ranked[:4])
            cause = "no step lowers it" if landing.stalled else "the deadline has passed"
            self._warn_once(
                "missed",
                f"V is {snapshot.V:.3g}, the plan is {snapshot.plan:.3g}, and {cause}. The largest "
                f"residuals are {listed}. The law needs a solution, and ∇V ≠ 0 on the way to it: "
                "check that the constraints can be met and the loss is bounded, or start elsewhere.",
            )

    def _refuse_not_finite(self, what: str) -> None:
        if self._clock.V0 is None:
            raise ValueError(
                f"The closure's {what} has a NaN or inf at the start. Start from parameters at "
                'which it is defined, or give their group "bounds" that keep them there.'
            ) from None
        warnings.warn(
            f"The closure's {what} has a NaN or inf, so this step was skipped and nothing has "
            "changed. Check its data.",
            ConvergenceWarning,
            stacklevel=2,
        )


def _blurred(system: System, V: float, noise: float) -> float:
    """Return the most that rounding can make of ``V``."""
    return (math.sqrt(V) + math.sqrt(noise)) ** 2 if system.squares else V + noise
