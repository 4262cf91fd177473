"""All the constraints of a run: their term in the Lagrangian, and their update after a step."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.optim import observation
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, is_game, parameters, precision_of
from torch_olf.optim.minibatch import routing
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.multipliers import probe as probes
from torch_olf.optim.minibatch.multipliers.constraint import Constraint, Drive, Lesson
from torch_olf.optim.minibatch.multipliers.demand import Need
from torch_olf.optim.minibatch.multipliers.entries import flattened, observed, weighted
from torch_olf.optim.minibatch.multipliers.plan import SLOWEST_RATE, Plans
from torch_olf.optim.observation import Key, Mean, Observation, describe
from torch_olf.optim.schema import Size
from torch_olf.ranks import UNEVEN, Ranks

#: Gradients change ever more slowly, so the wait between probes is this share of a constraint's
#: age, up to a number of steps. Two probes of any constraints are that share of the wait apart.
WAIT, LONGEST_WAIT = 0.2, 100

UNMET = (
    "{name} is not being met: its violation has stayed near {state.violation:.3g} while its "
    "multiplier grew to {state.multiplier:.3g}. It may be infeasible, or conflict with another "
    "constraint or with the bounds. Loosen it, or give the law more time."
)
MISSED = (
    "{name} is still violated at the deadline, by {state.violation:.3g}. Give the law more time. "
    'If it describes a box, a ball or a simplex, give the group "bounds" or a "set" instead: '
    "those hold after every step."
)


class Survey(NamedTuple):
    """What is read for the constraints before a step, so that they need one more read after it."""

    #: A probe's sums and the rest of it.
    probed: dict[Key, tuple[list[float], Lesson]]
    #: How many entries of an ``Indexed`` were seen.
    counts: dict[Key, list[float]]


@dataclass
class Controller:
    """The constraints of a run. Only ``update`` changes any of it."""

    each: dict[Key, Constraint] = field(default_factory=dict)
    #: The constraints' V after the first step.
    first: Size = 0.0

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
        return {key: own.progress.state for key, own in self.each.items()}

    def allowed(self, plans: Plans, clock: Clock) -> dict[Key, float]:
        """Return the violation that each constraint's plan allows now."""
        pairs = self.each.items()
        return {key: own.progress.state.first * plans.tick(key, clock).share for key, own in pairs}

    def behind(self) -> bool:
        """Return whether any constraint is behind, so that the step should be at its limit."""
        return any(own.progress.hurries for own in self.each.values())

    def needs(self, batch: Batch) -> list[Need]:
        """Return what the constraints ask of a step, if that is not the usual one."""
        seen = batch.seen.constraints
        return [
            Need(own.sensitivity.response, own.demand.step * (key in seen), own.demand.share)
            for key, own in self.each.items()
            if own.demand.step or own.demand.share < 1
        ]

    def keep_up(self) -> bool:
        """Return whether none is behind its plan, nor further from it than noise may excuse."""
        states = (own.progress.state for own in self.each.values())
        return not any(state.behind or state.lost for state in states)

    def joined(self, V: float) -> float:
        """Return the loss's V plus each constraint's, scaled to start at 1 again."""
        return (V + sum(own.progress.V for own in self.each.values())) / (1 + self.first)

    def residual(self) -> float:
        """Return the norm of the constraints' blocks of S, less what slower plans still allow."""
        states = (own.progress.state for own in self.each.values())
        return math.hypot(*(max(state.residual - state.credit, 0.0) for state in states))

    def coming_residual(self, seen: Mean) -> tuple[float, list[Tensor]]:
        """Return that norm before a step. At the first it is made of the violations in ``seen``."""
        if self.each or not seen.constraints:
            return self.residual(), []
        broken = (c.clamp_min(0) if key[0] == "ineq" else c for key, c in seen.constraints.items())
        return 0.0, [wide(part).norm() for part in broken]

    def agreed(self, seen: Observation, ranks: Ranks, step: int) -> Observation:
        """Return ``seen`` with the ranks' mean for each value on which its own weight depends.

        With its own value, each rank would hold its part of the batch to the constraint.
        """
        # Between the two passes, a rank that has joined waits for the gradient, and cannot answer.
        if ranks.size == 1 or ranks.group in UNEVEN:
            return seen
        known = ((key, seen.constraints.get(key), own) for key, own in self.each.items())
        due = {
            key: c
            for key, c, own in known
            if isinstance(c, Tensor) and not own.multiplier.lags(step, own.gain)
        }
        means = ranks.average([c.to(self.each[key].multiplier.value) for key, c in due.items()])
        pairs = zip(due.items(), means, strict=True)
        found = {key: c - c.detach() + mean.to(c.device) for (key, c), mean in pairs}
        return replace(seen, constraints=seen.constraints | found)

    def penalty(self, seen: Observation, plans: Plans, clock: Clock) -> routing.Penalty:
        """Return Σ weight·c. Some entries stand for all, so λ does not depend on the batch size."""
        terms, leaders = [], []
        for key, constraint in seen.constraints.items():
            own, (entries, values, coverage) = self.each.get(key), flattened(constraint)
            if own is None:
                weight = torch.zeros_like(values)
            else:
                weight = own.weight(entries, values, plans.tick(key, clock))
            terms.append(term := weighted(weight, values, coverage))
            if own is not None and own.sensitivity.inner is not None:
                term = weighted(own.leaders_weight(entries, weight), values, coverage)
            leaders.append(term)
        total = sum(terms[1:], terms[0])
        alike = all(a is b for a, b in zip(terms, leaders, strict=True))
        return routing.Penalty(total if alike else sum(leaders[1:], leaders[0]), total)

    def probe(self, seen: Observation, model: probes.Model, plans: Plans, clock: Clock) -> None:
        """If a probe is due, add it to ``seen``. A step has at most one, of one constraint."""
        key, groups = self._due(seen, model.groups, clock.steps), model.groups
        if key is None and self.each:
            return
        # The first step takes this too, so that a graph which allows no probe fails at once.
        F = probes.gradients(groups, routing.shares(groups, seen.losses))
        if key is None:
            return
        own, (entries, values, coverage) = self.each[key], flattened(seen.constraints[key])
        mix, size = own.mix(entries, values, plans.tick(key, clock)), len(own.multiplier.value)
        G, table = probes.take(
            model, values, mix, coverage, seed=clock.steps, draws=own.sensitivity.draws
        )
        if entries is not None:
            table = table.new_zeros(len(table), size).index_copy_(1, entries, table)
        seen.probes[key] = 1, [*G, *F, table]

    def survey(self, batch: Batch, rms: probes.Rms) -> Survey:
        """Return what the step's first read will fill in. Nothing changes."""
        found = Survey({}, {})
        if not batch.seen.constraints:
            return found
        # The rule hides the entries that a bound blocks, and a probe must know which they are.
        grads = {p: p.grad for p in parameters(batch.groups)} if batch.seen.probes else {}

        def ask() -> None:
            for key, (*both, table) in batch.seen.probes.items():
                if (own := self.each.get(key)) is not None:
                    G, F = both[: len(both) // 2], both[len(both) // 2 :]
                    sums = probes.measure(batch, rms, G, F, grads)
                    found.probed[key] = sums, own.lesson(table, batch.reads)
            for key, mask in batch.seen.seen.items():
                batch.reads.later(mask.sum(), found.counts.setdefault(key, []).extend)

        batch.when_shared(ask)
        return found

    def update(self, batch: Batch, step: Advance, survey: Survey, plans: Plans) -> None:
        """Move the multipliers, after the parameters' ``step``."""
        seen, clock = batch.seen, batch.clock
        if not (seen.constraints or self.each):
            return
        drive = _drive(batch, step)
        if new := [key for key in seen.constraints if key not in self.each]:
            dtype = precision_of(batch.groups).dtype
            for key in new:
                whole = seen.constraints[key].to(dtype)
                self.each[key] = Constraint.new(key[0], whole, plans.rate(key, clock))
        for key, (sums, lesson) in survey.probed.items():
            if answer := probes.answer(batch, sums):
                self.each[key].learn(answer, lesson, drive.steps)
            self.each[key].sensitivity.probed = clock.steps
        if seen.constraints:
            self._advance(batch, survey, drive, plans)
        for key, constraint in self.each.items():
            progress, now = constraint.progress, (clock.steps, clock.length)
            if (hopeless := progress.is_hopeless(*now)) or progress.has_missed(*now):
                name, text = describe(key), UNMET if hopeless else MISSED
                batch.notes[name] = text.format(name=name, state=progress.state)
        if not clock.steps:
            self.first = sum(own.progress.V for own in self.each.values())

    def _advance(self, batch: Batch, survey: Survey, drive: Drive, plans: Plans) -> None:
        """Advance the observed constraints, with one transfer to the host for all of them."""
        seen, clock, reads = batch.seen, batch.clock, batch.reads
        for key, whole in seen.constraints.items():
            own, tick = self.each[key], plans.tick(key, clock)
            count = int(survey.counts[key][0]) if key in survey.counts else None
            entries, values = observed(seen, key, count)
            coverage = values.numel() / (whole.numel() or 1)
            settle = functools.partial(own.settle, coverage=coverage, tick=tick, run=clock.share)
            reads.later(own.advance(entries, values, drive, tick, reads), settle)
        reads.deliver()

    def _due(self, seen: Observation, groups: Sequence[Group], step: int) -> Key | None:
        """Return the constraint that has waited longest for a probe, if that is long enough."""
        latest, due = max((own.sensitivity.probed for own in self.each.values()), default=-1), []
        for key in seen.constraints.keys() & self.each.keys():
            own = self.each[key]
            known, stall = own.sensitivity, own.progress.stall
            wait = min(WAIT * own.visits, LONGEST_WAIT)
            # One that has fallen behind, or has yet to be priced, does not wait its turn.
            urgent = not known.price and (stall is not None or bool(known.response))
            urgent = urgent or (stall is not None and stall.step > known.probed + wait / 2)
            ripe = (urgent or step - known.probed >= wait) and step - latest >= WAIT * wait
            if known.probed < 0 or (ripe and not _rests(known.response, groups, seen)):
                due.append((known.probed, describe(key), key))
        return min(due, key=lambda item: item[:2])[2] if due else None


def _rests(response: Sequence[float], groups: Sequence[Group], seen: Observation) -> bool:
    """Return whether a constraint is known to depend only on players that have no loss now."""
    players = (group["player"] for group in groups for _ in group["params"])
    felt = [player for h, player in zip(response, players, strict=False) if h]
    return bool(felt) and not any(player in seen.losses for player in felt)


def _drive(batch: Batch, taken: Advance) -> Drive:
    """Return how the parameters are moving."""
    groups, clock, moving = batch.groups, batch.clock, {id(group) for group, _ in batch.moving}
    steps = [
        taken.own_steps.get(p, step) * (id(group) in moving)
        for step, group in zip(taken.steps, groups, strict=True)
        for p in group["params"]
    ]
    horizon = max(clock.steps, clock.horizon(1, otherwise=1 / SLOWEST_RATE))
    return Drive(steps, 0.0 if is_game(groups) else batch.momentum, horizon)
