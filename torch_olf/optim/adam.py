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
from torch_olf.optim import descent, observation
from torch_olf.optim.backward import MinibatchOptimizer
from torch_olf.optim.groups import Group, check_players


class OLFAdam(MinibatchOptimizer):
    """Adam's direction, with the step that keeps V = (loss − floor)/(its first value) on a plan.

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
        self._memory["descent"] = descent.new_memory(estimate=lr is None)

    @torch._disable_dynamo
    def observe(self, loss: Any, ineq: Any = None, eq: Any = None) -> Tensor:
        """Record a loss for the next step, and return the tensor to call ``backward`` on."""
        seen = observation.parse(loss, ineq, eq)
        check_players(self.param_groups, list(seen.losses))
        self._record(seen)
        return seen.losses[None]

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure returned."""
        returned, seen = self._collect(closure)
        with torch.no_grad():
            progress = descent.descend(
                self.param_groups,
                self.state,
                self._memory["descent"],
                self._clock,
                None if seen is None else seen.losses[None],
                floor=self.floor or 0.0,
                warn=self._warn_once,
            )
        if progress is not None:
            self._clock.steps += 1
            self._report(
                Snapshot(
                    step=self._clock.steps,
                    t=self._clock.t,
                    V=progress.V,
                    plan=self._clock.plan(),
                    on_schedule=progress.on_schedule,
                    residuals={"stationarity": progress.gradient_norm},
                    objective=progress.loss,
                )
            )
        return returned

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in ("lr", "weight_decay"):
            if not isinstance(group[name], Real) or not 0 <= group[name] < math.inf:
                raise ValueError(f"{name} got {group[name]!r}. It needs a finite number >= 0.")
            group[name] = float(group[name])
        betas = group["betas"]
        is_pair = isinstance(betas, tuple | list) and len(betas) == 2
        if not is_pair or not all(isinstance(beta, Real) and 0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas got {betas!r}. It needs two numbers in [0, 1).")
        group["betas"] = (float(betas[0]), float(betas[1]))
