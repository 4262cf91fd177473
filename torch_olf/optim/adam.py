"""OLFAdam: minibatch training whose step is set by a law."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_olf.laws import Law
from torch_olf.monitor.snapshot import Callback, Snapshot, with_outlook
from torch_olf.optim import advice, observation, report
from torch_olf.optim.base import LawOptimizer
from torch_olf.optim.clock import TimeStep
from torch_olf.optim.groups import (
    Group,
    check_players,
    free_gradients,
    is_game,
    parameters,
    project,
    with_plain_rates,
)
from torch_olf.optim.interrupts import Interrupts
from torch_olf.optim.minibatch import projected, routing
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.descent import Descent
from torch_olf.optim.minibatch.direction import AdamDirection
from torch_olf.optim.minibatch.forecast import Forecast
from torch_olf.optim.minibatch.game.barrier import Solutions, weighted
from torch_olf.optim.minibatch.game.rule import USUAL_ENTRIES, Play
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.minibatch.multipliers.plan import Plans
from torch_olf.optim.minibatch.multipliers.probe import Model
from torch_olf.optim.minibatch.pending import CUT_GRAPH, PendingObservations
from torch_olf.optim.minibatch.scratch import Scratch
from torch_olf.optim.minibatch.step_size import StepLimit, is_near_plan
from torch_olf.optim.outlook import ClockOutlook
from torch_olf.optim.reads import WrongGuess
from torch_olf.optim.schema import OPTIONAL
from torch_olf.optim.trainer import TrainerBatch
from torch_olf.ranks import ProcessGroup
from torch_olf.results import Multipliers

NOT_FINITE = (
    "The loss or a gradient is not finite, so the step was skipped: parameters and state are "
    "unchanged. Later ones will be skipped silently. If it persists, check the data and the loss."
)
NO_GRADIENT = (
    "A loss was observed, but no parameter has a gradient, so the step was skipped. "
    "Call backward() on what observe() returns, before step()."
)
PAST_DEADLINE = (
    "The law's deadline, t={deadline:g}, has passed. Training goes on with small steps. "
    "To use the whole run, set the law's T to the number of steps times dt, or loop until "
    "opt.done. To extend it, call opt.replan(olf.PrescribedTime(T)) with the time to add."
)


@dataclasses.dataclass
class MinibatchState:
    """What ``OLFAdam`` keeps beside each parameter's state. A run uses one of the two rules."""

    descent: Descent
    game: Play
    constraints: Controller
    #: None until a step on one loss has been taken.
    forecast: Annotated[Forecast | None, OPTIONAL] = None


class OLFAdam(LawOptimizer):
    """Adam with a deadline in place of a learning rate and a scheduler.

    Pass each loss through ``observe``. V is the loss above ``floor``, as a share of the first, and
    each step is as long as keeps V on the law's plan, up to a limit that the optimizer estimates.
    ``snapshot`` tells how the run stands.

    Constraints go through ``observe`` too, and get multipliers that follow the law. A group's
    "bounds" and "set" hold after every step. A group with "maximize" or "player" makes the run a
    game, in which V = ½|S|², and ``floor`` and ``betas`` have no part.

    Args:
        params: Parameters, or groups of them.
        law: How fast V must fall. With ``dt=1`` its ``T`` counts steps.
        floor: The loss to aim for.
        lr: The limit on the step, in Adam's units. None estimates it; a group's "lr" is then a
            multiplier that starts at 1.
        betas: Adam's averaging factors, for the gradient and for its square.
        weight_decay: Decoupled weight decay, as in AdamW.
        dt: The law's time per step, or "seconds" for the wall clock's.
        constraint_laws: By name, the law that a constraint's violation follows. Its V is the
            squared violation, as a share of the first.
        callback: One or several callables, given a ``Snapshot`` after each step.
        process_group: The ranks that take each step together. None is the default group, if
            there is one, and False this process alone.

    Raises:
        TypeError: If ``law`` is no ``Law``, or an option has the wrong type.
        ValueError: If an option is out of range, or a group has one that would have no effect.

    Example:
        >>> X, model = torch.randn(256, 4), torch.nn.Linear(4, 2)
        >>> Y = X @ torch.randn(4, 2)
        >>> opt = olf.optim.OLFAdam(model.parameters(), olf.PrescribedTime(T=300))
        >>> while not opt.done:
        ...     opt.zero_grad()
        ...     opt.observe((model(X) - Y).square().mean()).backward()
        ...     opt.step()
        >>> opt.snapshot.objective < 1e-3
        True
    """

    _kind, _memory_type = "OLFAdam", MinibatchState
    _direction: ClassVar[AdamDirection] = AdamDirection()
    _copied = (*LawOptimizer._copied, "_plans")
    _memory: MinibatchState

    def __init__(
        self,
        params: ParamsT,
        law: Law,
        *,
        floor: float = 0.0,
        lr: float | Tensor | None = None,
        betas: tuple[float, float] = (0.9, 0.999),
        weight_decay: float = 0.0,
        dt: TimeStep = 1.0,
        constraint_laws: Mapping[str, Law] | None = None,
        callback: Callback | Iterable[Callback] | None = None,
        process_group: ProcessGroup = None,
    ) -> None:
        if floor is None:
            raise ValueError("floor got None. OLFAdam needs a finite number: the loss to aim for.")
        defaults = {"lr": 1.0 if lr is None else lr, "betas": betas, "weight_decay": weight_decay}
        #: Each group's "lr" as it was given, before any warm-up has changed it.
        self._given_rates: list[float] = []
        shared: Any = {"floor": floor, "dt": dt, "callback": callback}
        super().__init__(params, law, defaults, process_group=process_group, **shared)
        #: Whether a share of the loss that a ``Trainer`` accumulates is scaled up to the whole.
        self._whole_losses = False
        self._plans, estimate = Plans(constraint_laws), lr is None
        self._memory = MinibatchState(Descent(StepLimit(estimate)), Play(estimate), Controller())
        self._pending, self._scratch = PendingObservations(), Scratch()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_given_rates", [1.0] * len(self.param_groups))
        vars(self).setdefault("_plans", Plans())  # Release 0.1.0 had none.
        vars(self).setdefault("_whole_losses", False)
        self._pending, self._scratch = PendingObservations(), Scratch()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which may carry a role, "bounds" and a "set"."""
        super().add_param_group(param_group)
        self._given_rates.append(float(self.param_groups[-1]["lr"]))

    @property
    def multipliers(self) -> Multipliers:
        """A copy of the multipliers of the constraints that a step has seen."""
        return report.multipliers(self._memory.constraints.multipliers())

    @torch._disable_dynamo
    def observe(
        self, loss: Any = None, *, residual: Any = None, ineq: Any = None, eq: Any = None
    ) -> Tensor:
        """Record values for the next step, and return the tensor to call ``backward`` on.

        Args:
            loss: One number, or a dict with one for each "player" of the parameter groups.
            residual: In place of ``loss``, a tensor or a dict of them: the loss is ½|residual|².
            ineq: What must be <= 0: a tensor, an ``olf.Indexed``, or a dict of them by name.
            eq: What must be 0, in the same forms.

        Returns:
            The loss, with the constraints' terms added. Log your own loss, and not this one.

        Raises:
            TypeError: If a value is complex, Boolean or of another wrong type.
            ValueError: If a constraint has changed its shape, or a loss names an unknown player.

        Example:
            >>> x = torch.ones(2, requires_grad=True)
            >>> opt = olf.optim.OLFAdam([x], olf.PrescribedTime(T=300))
            >>> while not opt.done:
            ...     opt.zero_grad()
            ...     opt.observe((x - 2).square().sum(), ineq={"sum": x.sum() - 1}).backward()
            ...     opt.step()
            >>> round(x.sum().item(), 1)
            1.0
        """
        plans, factor = self._plans, 1.0
        (ineq, absent), (eq, also_absent) = plans.without_absent(ineq), plans.without_absent(eq)
        seen = observation.parse(loss, ineq, eq, residual)
        if (running := TrainerBatch.running()) is not None:
            factor = running.factor(whole=self._whole_losses)
            if not self._whole_losses:
                self._pending.notes.update(running.advice(self.param_groups))
        return self._observe(seen, factor, absent + also_absent)

    def _observe(
        self, seen: observation.Observation, factor: float = 1.0, absent: Sequence[str] = ()
    ) -> Tensor:
        """Record the losses times ``factor``, and return the Lagrangian in their own units."""
        if factor != 1:
            losses = {name: loss * factor for name, loss in seen.losses.items()}
            return self._observe(dataclasses.replace(seen, losses=losses), 1.0, absent) / factor
        groups, plans, clock = self.param_groups, self._plans, self._clock
        check_players(groups, list(seen.losses), may_rest=True)
        counts = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        penalty, constraints = None, self._memory.constraints
        if seen.constraints:
            constraints.check(seen, self._pending)
            if plans.unseen(constraints.each):
                earlier = (key for other in self._pending for key in other.constraints)
                plans.check([*seen.constraints, *constraints.each, *earlier], absent)
            barriers = self._memory.game.barriers
            agreed = constraints.agreed(seen, self._ranks, clock.steps) if counts else seen
            penalty = constraints.penalty(barriers.unweighted(agreed), plans, clock)
            if counts:
                constraints.probe(
                    agreed,
                    Model(groups, self.state, self._rule().rms, self._partition),
                    plans,
                    clock,
                )
                barriers.probe(seen, groups, constraints, plans)
                # Not with this one's: the earlier gradients may yet turn out to be cleared.
                self._pending.pool_probes()
        elif counts and not all(loss.requires_grad for loss in seen.losses.values()):
            raise ValueError(CUT_GRAPH)
        if counts:
            self._pending.add(seen, groups)
        return routing.lagrangian(groups, seen.losses, penalty)

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A loss or a gradient that is not finite skips it, with a warning.

        Args:
            closure: Optional. It returns the loss, or what ``observe`` returned. If it does not
                call ``backward``, the step clears the old gradients and does so.

        Returns:
            What the closure returned, or None.
        """
        if closure is None and self._declines_priming():
            return None
        groups, pending, returned = self.param_groups, self._pending, None
        with Interrupts() as interrupts:
            try:
                if closure is not None:
                    returned = pending.run(lambda: interrupts.allow(closure), groups)
                scaling = pending.scaling(groups)
            finally:
                observed = pending.take()
            # State that is made in inference mode could not be updated outside it.
            with torch.inference_mode(False), torch.no_grad():
                run = (
                    with_plain_rates(groups),
                    self.state,
                    self._clock,
                    self.floor or 0.0,
                    self._direction,
                )
                seen = observation.mean(observed)
                batch = Batch(*run, seen, scaling, self._scratch, self._partition, pending.notes)
                pending.notes = {}
                observation.check_positions(observed, batch.reads)
                snapshot = self._tick(batch)
                if snapshot is None:
                    self._clock.end_step(taken=False)
            self.snapshot = snapshot or self.snapshot
        self._announce(snapshot, batch.notes)
        return returned

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and with them the observations that they came from."""
        self._pending.drop_differentiated()
        super().zero_grad(set_to_none)

    def _present_V(self, snapshot: Snapshot) -> float:
        # With constraints, the loss's own V is held to the plan too, and may be the larger.
        return max(float(snapshot.V), self._memory.descent.tracker.V)

    def _is_unguided(self) -> bool:
        """Return whether V is 0 only because the floor is no floor, and no constraint has a plan.

        A floor that the user chose, and that was reached from above, was a target that is met.
        """
        tracker = self._memory.descent.tracker
        is_below = tracker.V <= 0 if tracker.began_below() else tracker.V < 0 and not self.floor
        return is_below and not self._memory.constraints.each

    def _usual_entries(self, p: Tensor, group: Group) -> Sequence[str]:
        if is_game(self.param_groups):
            return USUAL_ENTRIES if group["set"] is None else projected.USUAL_ENTRIES
        limit = ["start", "pull"] * self._memory.descent.limit.estimate
        return ["exp_avg", "exp_avg_sq", *limit, *["residue"] * (p.dtype.to_real().itemsize < 4)]

    def _refuse_split_game(self) -> None:
        groups = self.param_groups
        if is_game(groups) and self._partition.splits(parameters(groups)):
            raise NotImplementedError(
                'A group has "maximize" or a "player", and a game needs every player whole on '
                "every rank. So it cannot be sharded, nor played under ZeroRedundancyOptimizer. "
                "Use DistributedDataParallel, or an optimizer for each player's own loss."
            )

    def _rule(self) -> Descent | Play:
        return self._memory.game if is_game(self.param_groups) else self._memory.descent

    def _tick(self, batch: Batch) -> Snapshot | None:
        """Move the parameters, then the multipliers and the clock. None means nothing changed."""
        groups, clock, constraints = batch.groups, self._clock, self._memory.constraints
        rule, plans = self._rule(), self._plans
        if not (batch.moving and isinstance(rule, Descent)):  # That sends its own sums along.
            self._refuse_split_game()
            batch.share()
        if not batch.moving:
            batch.reads.deliver()
            if batch.seen.losses:
                batch.notes["no gradient"] = NO_GRADIENT
            return None
        barriers, players = self._memory.game.barriers, self._memory.game.players
        survey = constraints.survey(batch, rule.rms)
        try:
            solved, advance = self._move(batch)
        except WrongGuess:  # Nothing has changed yet, and the second try guesses nothing.
            solved, advance = self._move(batch)
        if advance is None:
            batch.notes["non-finite"] = NOT_FINITE
            return None
        # A rule leaves what it has moved in its set.
        project(groups, inside={p for _, moved in batch.on_sets for p in moved})
        barriers.update(solved, batch, players, constraints)
        constraints.update(batch, advance, survey, plans)
        batch.reads.deliver()
        batch.notes.update(plans.overdue(constraints.each, clock))
        if clock.V0 and clock.t >= clock.deadline:
            batch.notes["deadline"] = PAST_DEADLINE.format(deadline=clock.deadline)
        V, keeps_up = rule.judge(advance, constraints, clock)
        clock.end_step()
        batch.notes.update(advice.far_deadline(clock))
        if self._memory.game.estimate and "rate" not in self._warned:
            batch.notes.update(advice.small_rates(groups, self._given_rates, clock))
        plan = clock.plan()
        residuals, multipliers = report.summary(advance.stationarity, constraints.norms())
        is_near = is_near_plan(V, plan, clock.V0 or 0.0)
        snapshot = Snapshot(
            step=clock.steps,
            t=clock.t,
            V=V,
            plan=plan,
            on_schedule=keeps_up and is_near and constraints.keep_up() and not self._is_unguided(),
            residuals=residuals,
            objective=advance.objective,
            multipliers=multipliers,
            plans=report.labelled(constraints.allowed(plans, clock)),
            lr=advance.lr,
            limited=advance.limited,
            forecast=self._forecast(batch, advance) if isinstance(rule, Descent) else None,
        )
        gap = self._memory.descent.tracker.gap
        losses = None if gap is None else (batch.floor, gap)
        return with_outlook(snapshot, ClockOutlook(clock, losses, plans, constraints.norms()))

    def _move(self, batch: Batch) -> tuple[Solutions, Advance | None]:
        """Weigh the inequalities that act as sets, and step the parameters."""
        game, rule = self._memory.game, self._rule()
        solved = game.barriers.solve(batch, game.players, rule.rms)
        with weighted(solved), free_gradients(batch.groups):
            return solved, rule.step(batch, self._memory.constraints)

    def _forecast(self, batch: Batch, advance: Advance) -> float | None:
        memory = self._memory
        memory.forecast = memory.forecast or Forecast.new(batch.clock)
        return memory.forecast.update(batch, advance, memory.descent.tracker)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in ("lr", "weight_decay"):
            if not _is_number(group[name]) or not 0 <= float(group[name]) < math.inf:
                raise ValueError(f"{name} got {group[name]!r}. It needs a finite number >= 0.")
            # A rate that is a tensor may be changed in place.
            if not (name == "lr" and isinstance(group[name], Tensor) and group[name].ndim == 0):
                group[name] = float(group[name])
        betas = group["betas"]
        is_pair = isinstance(betas, tuple | list) and len(betas) == 2
        if not is_pair or not all(_is_number(b) and 0 <= float(b) < 1 for b in betas):
            raise ValueError(f"betas got {betas!r}. It needs two numbers in [0, 1).")
        group["betas"] = (float(betas[0]), float(betas[1]))
        self._refuse_split_game()
        if self._clock.steps and is_game(self.param_groups) != is_game(self.param_groups[:-1]):
            raise ValueError(
                'A group with "maximize" or "player" cannot join a run that began with one loss '
                "to minimise: a game has another V. Build a new optimizer with all the groups."
            )


def _is_number(value: Any) -> bool:
    is_tensor = isinstance(value, Tensor) and value.numel() == 1 and value.is_floating_point()
    return is_tensor or isinstance(value, Real)
