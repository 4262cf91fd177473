"""OLFAdam: minibatch training whose step is set by a law."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_olf.laws import Law
from torch_olf.monitor.snapshot import Callback, Snapshot
from torch_olf.optim import bounds, descent, moments, observation, routing
from torch_olf.optim.backward import MinibatchOptimizer
from torch_olf.optim.constraints import controller, report
from torch_olf.optim.game import rule as game
from torch_olf.optim.groups import Group, check_players, is_game
from torch_olf.results import Multipliers


class OLFAdam(MinibatchOptimizer):
    """Adam's direction, with the step that keeps V = (loss − floor)/(its first value) on a plan.

    Constraints go through ``observe``, and get multipliers that follow the law. A group with
    "maximize" or "player" makes the run a game, in which V = ½|S|², and ``floor`` and ``betas``
    have no part. A group's "bounds" hold after every step.

    Args:
        params: Parameters, or groups of them.
        law: How fast V must fall. With ``dt=1`` its ``T`` counts steps.
        floor: The loss to aim for.
        lr: The limit on the step, in Adam's units. None estimates it; a group's "lr" is then a
            multiplier that starts at 1.
        betas: Adam's averaging factors, for the gradient and for its square.
        weight_decay: Decoupled weight decay, as in AdamW.
        dt: The law's time per step.
        callback: One or several callables, given a ``Snapshot`` after each step.
    """

    _kind = "OLFAdam"

    def __init__(
        self,
        params: ParamsT,
        law: Law,
        *,
        floor: float = 0.0,
        lr: float | None = None,
        betas: tuple[float, float] = (0.9, 0.999),
        weight_decay: float = 0.0,
        dt: float = 1.0,
        callback: Callback | Iterable[Callback] | None = None,
    ) -> None:
        if floor is None:
            raise ValueError("floor got None. OLFAdam needs a finite number: the loss to aim for.")
        defaults = {"lr": 1.0 if lr is None else lr, "betas": betas, "weight_decay": weight_decay}
        super().__init__(params, law, defaults, floor=floor, dt=dt, callback=callback)
        self._memory = {"descent": descent.new_memory(estimate=lr is None)}
        self._memory["game"] = game.new_memory(estimate=lr is None)
        self._memory["constraints"] = controller.new_memory()

    @property
    def multipliers(self) -> Multipliers:
        """A copy of the multipliers of the constraints that a step has seen."""
        return self._constraints().multipliers()

    @torch._disable_dynamo
    def observe(self, loss: Any, *, ineq: Any = None, eq: Any = None) -> Tensor:
        """Record values for the next step, and return the tensor to call ``backward`` on.

        Args:
            loss: One number, or a dict with one for each "player" of the parameter groups.
            ineq: What must be <= 0: a tensor, an ``olf.Indexed``, or a dict of them by name.
            eq: What must be 0, in the same forms.
        """
        seen = observation.parse(loss, ineq, eq)
        check_players(self.param_groups, list(seen.losses))
        penalty = None
        if seen.constraints:
            constraints = self._constraints()
            constraints.check(seen, self._ledger)
            penalty = constraints.penalty(seen)
            if torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
                constraints.probe(seen)
                # Not with this one's: the earlier gradients may yet turn out to be cleared.
                observation.pooled_probes(list(self._ledger))
        self._record(seen)
        return routing.lagrangian(self.param_groups, seen.losses, penalty)

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned."""
        returned, seen = self._collect(closure)
        with torch.inference_mode(False), torch.no_grad():
            snapshot = self._play(seen) if is_game(self.param_groups) else self._descend(seen)
        if snapshot is not None:
            self._clock.steps += 1
            standings = self._constraints().standings()
            self._report(report.extended(snapshot, standings))
            for key, own in standings.items():
                if own.hopeless:
                    self._warn_once(observation.describe(key), report.unmet(key, own))
        return returned

    def _descend(self, seen: observation.Mean | None) -> Snapshot | None:
        """Take a step on one loss, whose V is then joined with the constraints'."""
        constraints = self._constraints()
        loss = None if seen is None else seen.losses[None]
        if seen is not None and seen.constraints:
            loss = seen.losses[None] + _nan_unless_finite(seen.constraints.values())
        with bounds.free_gradients(self.param_groups):
            progress = descent.descend(
                self.param_groups,
                self.state,
                self._memory["descent"],
                self._clock,
                loss,
                floor=self.floor or 0.0,
                warn=self._warn_once,
                slope_factor=self._slope_factor,
                at_limit=constraints.behind(),
            )
        if progress is None:
            return None
        self._constrain(seen, [progress.limit * group["lr"] for group in self.param_groups])
        on_schedule = progress.on_schedule and not constraints.behind()
        V = constraints.joined(progress.V)
        return self._snapshot(V, on_schedule, progress.gradient_norm, progress.loss)

    def _play(self, seen: observation.Mean | None) -> Snapshot | None:
        """Take a step of a game, in which V is ½|S|²."""
        constraints, clock = self._constraints(), self._clock
        if all(p.grad is None for p in self._parameters()):
            if seen is not None:
                self._warn_once("no gradient", descent.NO_GRADIENT)
            return None
        residual: Tensor | float = 0.0
        if seen is not None:
            values = [*seen.losses.values(), *seen.constraints.values()]
            residual = _nan_unless_finite(values).double() + constraints.coming_residual(seen)
        with bounds.free_gradients(self.param_groups):
            move = game.play(
                self.param_groups,
                self.state,
                self._memory["game"],
                clock,
                residual,
                hurry=constraints.behind(),
            )
        if move is None:
            self._warn_once("non-finite", descent.NOT_FINITE)
            return None
        self._constrain(seen, move.steps)
        norm = math.hypot(move.stationarity, constraints.residual())
        V = 0.5 * norm * norm
        on_schedule = game.keeps_up(V, clock) and not constraints.behind()
        if clock.t >= clock.deadline and clock.V0:
            self._warn_once("deadline", descent.PAST_DEADLINE.format(deadline=clock.deadline))
        return self._snapshot(V, on_schedule, move.stationarity, _objective(seen))

    def _constrain(self, seen: observation.Mean | None, steps: list[float]) -> None:
        """Finish a step: restore the bounds, and move the multipliers."""
        bounds.project(self.param_groups)
        if seen is not None and seen.constraints:
            self._constraints().update(seen, steps, self._rms)

    def _constraints(self) -> controller.Controller:
        return controller.Controller(self._memory["constraints"], self.param_groups, self._clock)

    def _rms(self, group: Group, p: Tensor) -> Tensor | None:
        """Return what a step divides p's gradient by, or None before p's first step."""
        if not self.state.get(p):
            return None
        if is_game(self.param_groups):
            return game.rms(self.state[p], self._memory["game"], group)
        return moments.rms(self.state[p])

    def _snapshot(self, V: float, on_schedule: bool, gradient: float, objective: Any) -> Snapshot:
        """Return the snapshot of the step that is about to be counted."""
        step = self._clock.steps + 1
        return Snapshot(
            step=step,
            t=step * self._clock.dt,
            V=V,
            plan=self._clock.plan(1),
            on_schedule=on_schedule,
            residuals={"stationarity": gradient},
            objective=objective,
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in ("lr", "weight_decay"):
            if not isinstance(group[name], Real) or not 0 <= float(group[name]) < math.inf:
                raise ValueError(f"{name} got {group[name]!r}. It needs a finite number >= 0.")
            group[name] = float(group[name])
        betas = group["betas"]
        is_pair = isinstance(betas, tuple | list) and len(betas) == 2
        if not is_pair or not all(isinstance(b, Real) and 0 <= float(b) < 1 for b in betas):
            raise ValueError(f"betas got {betas!r}. It needs two numbers in [0, 1).")
        group["betas"] = (float(betas[0]), float(betas[1]))
        if self._clock.steps and is_game(self.param_groups) != is_game(self.param_groups[:-1]):
            raise ValueError(
                'A group with "maximize" or "player" cannot join a run that began with one loss '
                "to minimise: a game has another V. Build a new optimizer with all the groups."
            )


def _nan_unless_finite(values: Iterable[Tensor]) -> Tensor:
    """Return 0 or NaN, so that the step's one transfer to the host checks these values too."""
    first, *rest = ((value * 0).sum() for value in values)
    return sum((zero.to(first) for zero in rest), first)


def _objective(seen: observation.Mean | None) -> Any:
    """Return the loss as a float, or one per player by name."""
    if seen is None:
        return math.nan
    losses = {name: float(loss) for name, loss in seen.losses.items()}
    return losses.get(None, losses)
