"""All the constraints of a run: their term in the Lagrangian, and their update after a step."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_olf.optim import observation
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, is_game, precision_of, trained
from torch_olf.optim.minibatch import routing
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.multipliers import gains
from torch_olf.optim.minibatch.multipliers.constraint import Constraint, flattened
from torch_olf.optim.minibatch.multipliers.multiplier import Entries, Tick, pick
from torch_olf.optim.minibatch.step_size import is_near_plan
from torch_olf.optim.observation import Key, Mean, Observation, Target, describe
from torch_olf.optim.reductions import confirmed_norm, gathered, total_norm
from torch_olf.optim.schema import Size, StepIndex

#: The range of ω per step. Below it a multiplier would trail the training that it has to follow.
SLOWEST = 0.05
FASTEST = 0.7
#: A controller must be faster than the plan that it tracks.
HEADROOM = 2.5
#: The share of the excess that a step may correct. Adam's momentum spreads it over ten steps.
CORRECTION = 3.0
GAME_CORRECTION = 0.5
#: The objective's gradient vanishes at its own minimum. Its pull keeps this share of its peak.
LEAST_PULL = 0.05
#: The share of the usual step that is remembered from one step to the next.
STEP_MEMORY = 0.9999
#: While the step still rises by this factor, a violation says little about λ, which would wind up.
RISING, RISING_PACE = 1.05, 0.2
#: Every step has a probe at first, while slopes change fast, then ever fewer: one in ``INTERVAL``
#: from step ``INTERVAL * WARM_UP`` on.
WARM_UP, INTERVAL = 20, 10

UNMET = (
    "{name} is not being met: its violation has stayed near {state.violation:.3g} while its "
    "multiplier grew to {state.multiplier:.3g}. It may be infeasible, or conflict with another "
    "constraint or with the bounds. Loosen it, or give the law more time."
)


@dataclass
class ObjectivePull:
    """The average norm of the objective's gradient, its peak, and the step of the latest probe."""

    probed: StepIndex = -1
    pull: Size = 0.0
    peak: Size = 0.0

    def learn(self, found: Sequence[Tensor], step: int) -> None:
        """Take in a probe."""
        pull, self.probed = confirmed_norm(found, float(total_norm(found))), step
        if math.isfinite(pull):
            earlier = self.pull or pull
            self.pull = earlier + gains.REFRESH * (pull - earlier)
            self.peak = max(self.peak, self.pull) or 1.0


@dataclass
class Controller:
    """The constraints and what they share. Only ``update`` changes any of it."""

    each: dict[Key, Constraint] = field(default_factory=dict)
    objective: ObjectivePull = field(default_factory=ObjectivePull)
    #: The parameters' usual step.
    step: Size = 0.0
    #: The constraints' V after the first step.
    first: Size = 0.0
    #: As in the next step's ``Tick``, and so is ``rate`` once the law is ``bound``.
    allowance: Size = 1.0
    rate: Size = SLOWEST
    bound: bool = False

    def check(self, seen: Observation, pending: Iterable[Observation]) -> None:
        """Raise if a constraint has changed its shape, or is new and has no graph."""
        known: dict[Key, Sequence[int]] = {}
        for key, constraint in seen.constraints.items():
            if key in self.each:
                known[key] = self.each[key].multiplier.shape
                continue
            earlier = next((o.constraints[key] for o in pending if key in o.constraints), None)
            values = observation.values_of(constraint)
            if earlier is not None:
                known[key] = observation.whole_shape(earlier)
            elif torch.is_grad_enabled() and values.numel() and not values.requires_grad:
                raise ValueError(
                    f"{describe(key)} does not require grad, so its graph is cut. Compute it from "
                    "the parameters, without .detach(), and with a smooth stand-in for any count."
                )
        observation.check_shapes(seen.constraints, known)

    def multipliers(self) -> dict[Key, Tensor]:
        """Return λ, in the constraints' shapes."""
        return {key: c.multiplier.value.reshape(c.multiplier.shape) for key, c in self.each.items()}

    def norms(self) -> dict[Key, Sequence[float]]:
        """Return how each constraint stood when it was last observed."""
        return {key: own.state for key, own in self.each.items()}

    def behind(self) -> bool:
        """Return whether any constraint is behind the plan, beyond its noise."""
        return any(own.state.behind for own in self.each.values())

    def keep_up(self, plan: float) -> bool:
        """Return whether none is behind, nor far from a ``plan`` that started at 1."""
        pairs = ((own.state.violation, own.history.level or 0.0) for own in self.each.values())
        return not self.behind() and all(is_near_plan(v * v, plan * c * c, c * c) for v, c in pairs)

    def joined(self, V: float) -> float:
        """Return the loss's V plus each constraint's, scaled to start at 1 again."""
        return (V + sum(own.state.V for own in self.each.values())) / (1 + self.first)

    def residual(self) -> float:
        """Return the norm of the constraints' blocks of S."""
        return math.hypot(*(own.state.residual for own in self.each.values()))

    def coming_residual(self, seen: Mean) -> Tensor | float:
        """Return that norm before a step, which at the first is the violation in ``seen``."""
        if self.each or not seen.constraints:
            return self.residual()
        broken = (c.clamp_min(0) if key[0] == "ineq" else c for key, c in seen.constraints.items())
        return torch.stack([part.double().norm() for part in broken]).norm()

    def penalty(self, seen: Observation, clock: Clock) -> Tensor:
        """Return Σ weight·c. Some entries stand for all, so λ does not depend on the batch size."""
        terms, tick = [], self._tick(clock)
        for key, constraint in seen.constraints.items():
            entries, values, coverage = flattened(constraint)
            weight = self.each[key].weight(entries, values, tick) if key in self.each else 0.0
            term = (weight * values).sum()
            terms.append(term if coverage == 1 else term / coverage)
        return sum(terms[1:], terms[0])

    def probe(self, seen: Observation, groups: Sequence[Group], clock: Clock) -> None:
        """If a probe is due, add to ``seen`` the gradient that has waited longest for one."""
        waiting: list[tuple[int, Target]] = [(self.objective.probed, None)]
        for key in sorted(seen.constraints.keys() & self.each.keys(), key=describe):
            probed = self.each[key].gains.probed
            waiting += [(step, (key, part)) for part, step in enumerate(probed)]
        oldest, target = min(waiting, key=lambda item: item[0])
        latest = max(step for step, _ in waiting)
        if oldest >= 0 and clock.steps - latest < min(clock.steps // WARM_UP, INTERVAL):
            return
        if target is None:
            owed = routing.shares(groups, seen.losses)
        else:
            entries, values, coverage = flattened(seen.constraints[target[0]])
            mix = self.each[target[0]].direction(target[1], entries, values, self._tick(clock))
            owed = [((mix * values).sum() / coverage, trained(groups))]
        seen.probes[target] = 1, gains.probe(groups, owed)

    def update(self, batch: Batch, steps: Sequence[float], rms: gains.Rms) -> None:
        """Move the multipliers, after a step in which each group could move by ``steps``."""
        seen, clock = batch.seen, batch.clock
        if not seen.constraints:
            return
        if new := [key for key in seen.constraints if key not in self.each]:
            dtype = precision_of(batch.groups).dtype
            for key in new:
                whole = seen.constraints[key].to(dtype)
                self.each[key] = Constraint.new(key[0], whole, indexed=key in seen.seen)
        observed, tick = {key: _observed(seen, key) for key in seen.constraints}, self._tick(clock)
        for target, found in seen.probes.items():
            if target is None:
                self.objective.learn(found, tick.step)
                continue
            key, part = target
            own, (entries, values) = self.each[key], observed[key]
            own.gains.probed[part] = tick.step
            if length := float(own.direction(part, entries, values, tick).norm()):
                slope = gains.measure_slope(batch, steps, rms, found, length)
                own.gains.learn(part, slope, len(values) / len(own.multiplier.value))
        drive = self._drive(max(steps), batch)
        rows = [self.each[key].advance(*found, drive, tick) for key, found in observed.items()]
        last = clock.t < clock.deadline <= clock.t + clock.dt
        for key, norms in zip(observed, gathered(rows).tolist(), strict=True):
            state = self.each[key].state = self.each[key].history.advance(norms, tick, last)
            if state.hopeless:
                batch.notes[describe(key)] = UNMET.format(name=describe(key), state=state)
        if not tick.step:
            self.first = sum(own.state.V for own in self.each.values())
        self._follow(clock)

    def _tick(self, clock: Clock) -> Tick:
        return Tick(clock.steps, self.allowance, self.rate)

    def _drive(self, step: float, batch: Batch) -> gains.Drive:
        """Remember the parameters' step, and return how they are moving."""
        rising, self.step = step > RISING * self.step, max(step, STEP_MEMORY * self.step)
        clock, game = batch.clock, is_game(batch.groups)
        momentum = 0.0 if game else batch.groups[0]["betas"][0]
        horizon = clock.deadline / clock.dt
        return gains.Drive(
            step=step / (GAME_CORRECTION if game else CORRECTION),
            pace=RISING_PACE if rising else step / (self.step or 1.0),
            pull=max(self.objective.pull, LEAST_PULL * self.objective.peak),
            due=1 - self.allowance,
            lag=momentum / (1 - momentum),
            horizon=max(clock.steps, 1 / SLOWEST if horizon == math.inf else horizon, 1),
        )

    def _follow(self, clock: Clock) -> None:
        """Set the next step's allowance, and ω once the law is bound."""
        V0 = clock.V0 or 0.0
        self.allowance = math.sqrt(clock.plan(1) / V0) if V0 else 0.0
        if V0 and not self.bound:
            # The mean rate at which |S| is to fall a hundredfold: the present one has a pole.
            time = float(clock.bound.time_to(V0, 1e-4 * V0))
            asked = HEADROOM * math.log(100) * clock.dt / time if time else math.inf
            self.bound, self.rate = True, min(max(asked, SLOWEST), FASTEST)


def _observed(seen: Mean, key: Key) -> tuple[Entries, Tensor]:
    """Return the entries of a constraint that a step saw, and their values."""
    whole = seen.constraints[key].reshape(-1)
    entries = seen.seen[key].reshape(-1).nonzero()[:, 0] if key in seen.seen else None
    if entries is not None and len(entries) == len(whole):
        entries = None
    return entries, pick(whole, entries)
