"""One step's search for a state at which V equals the plan's next level."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_olf.feedback import HGD, Feedback, Gradient
from torch_olf.linear import rowwise as rw
from torch_olf.linear.damped import Step, reduced
from torch_olf.linear.subspace import Subspace
from torch_olf.optim.stepper import models
from torch_olf.optim.stepper.models import Model
from torch_olf.optim.stepper.settling import settle
from torch_olf.optim.stepper.system import Point, System

#: V has landed within this share of the level: half of what is promised.
TOLERANCE = 5e-4
#: Where levels lie closer than that, it must land within this share of their distance.
SPACING_SHARE = 0.02
#: The calls and products after which a step begins nothing new.
MOST_WORK = 2000
#: The same for a step whose progress so far shows that it will not reach the level.
HOPELESS_WORK = 150
#: A trust region shrinks when a step gains less than the first share of its prediction, and
#: grows when it gains more than the second (Nocedal and Wright, algorithm 4.1).
POOR, GOOD = 0.25, 0.75
#: The earlier steps that join a new basis, to make up for what a restart forgets.
EARLIER_STEPS = 2
#: A basis is used again while its prediction of S errs by less than this share of the change.
MISMATCH = 0.3
#: The longest basis that is used again, and what a longer one is cut to.
KEPT_BASIS = (20, 8)
#: A step that lowers V by less than this share follows the flow closely, with a new basis.
FINE_STEP = 0.05
#: The least share of V that one linear solve aims for. Beyond it the model seldom holds.
DEEPEST = 1e-4
#: The noise is measured again when V has changed by this factor.
NOISE_RANGE = 100.0


class Landing:
    """Takes damped steps, each aimed at the level, inside a trust region.

    Attributes:
        stalled: Whether no step could lower V any further.
        concave: Whether S was seen to fall along some direction, if ``watch`` asked for that.
    """

    def __init__(self, system: System, feedback: Feedback, level: float, watch: bool) -> None:
        self._system, self._memory, self._level = system, system.memory, level
        # On one number, the gradient flow is HGD's orbit.
        scalar_gradient = isinstance(feedback, Gradient) and not system.squares
        self._feedback = HGD() if scalar_gradient else feedback
        self._watch, self._tolerance, self._radius = watch, TOLERANCE, math.inf
        self._reuse, self.stalled, self.concave = False, False, False

    def run(self, start: Point) -> Point:
        """Return the state on the level, or else the best one that the work allowed."""
        memory, point = self._memory, start
        if start.V <= self._level:
            return start
        if memory.get("resting") == start.merit:
            self.stalled = True
            return start
        self._begin(start)
        while not (self._landed(point) or self.stalled or self._spent(start, point)):
            point = self._advance(point)
        memory["radius"] = None if self.stalled else self._radius
        memory["resting"] = point.merit if self.stalled else None
        return point

    def noise(self, point: Point) -> float:
        """Return the V below which rounding rules."""
        V, noise = self._memory.get("noise", (0.0, 0.0))
        if not self._system.squares:
            return self._system.noise(point)
        if not V / NOISE_RANGE <= point.V <= V * NOISE_RANGE:
            V, noise = self._memory["noise"] = point.V, self._system.noise(point)
        return noise

    def _begin(self, start: Point) -> None:
        memory, level = self._memory, self._level
        if level > 0:
            spacing = SPACING_SHARE * (start.V / level - 1)
            self._tolerance = min(TOLERANCE, max(spacing, 8 * self._system.closure.precision))
        # The model of ½|S|² bounds its own steps. That of a loss may fall without end.
        first = math.inf if self._system.squares else max(1.0, float(rw.length(start.z)))
        self._radius = memory.get("radius") or first
        self._reuse = level < (1 - FINE_STEP) * start.V and not isinstance(self._feedback, Gradient)
        if memory.get("size") != len(start.z):
            memory.update(size=len(start.z), basis=None, free=None, earlier=[])

    def _landed(self, point: Point) -> bool:
        return point.V <= self._level * (1 + self._tolerance)

    def _spent(self, start: Point, point: Point) -> bool:
        """Return whether to give up: a run that is behind already needs good prospects."""
        work = self._system.closure.work
        if work < HOPELESS_WORK or work >= MOST_WORK or not self._memory["behind"]:
            return work >= MOST_WORK
        goal = max(self._level, self.noise(point))
        if self._level < 0 or not 0 < goal < point.V < start.V:
            return True
        return work * math.log(start.V / goal) > MOST_WORK * math.log(start.V / point.V)

    def _advance(self, point: Point) -> Point:
        """Linearise at ``point``, and return a better state if the model shows one."""
        system, closure = self._system, self._system.closure
        noise, drop = self.noise(point), point.V - self._level
        if system.squares and point.V <= noise * closure.precision:
            self.stalled = True
            return point
        model = self._model(point, drop)
        resolution = closure.precision * abs(point.merit)
        while closure.work < MOST_WORK + HOPELESS_WORK:
            step = model.step(self._feedback, point, drop, self._radius)
            if not step.drop > resolution or (point.z + step.change).equal(point.z):
                break
            trial = system.evaluate(point.z + step.change)
            gain = point.merit - trial.merit
            self._learn(model, point, trial, step)
            if gain > 0:
                # Within the noise, small gains are luck.
                self.stalled = system.squares and model.fresh and 2 * gain < point.V <= noise
                return self._arrive(point, trial, step.drop >= 0.99 * drop)
            if not model.fresh or (point.V if system.squares else step.drop) <= noise:
                break
        revised = system.revise(point, 0.0)
        self.stalled = model.fresh and revised is point
        if revised is not point:
            self._radius = max(
                self._radius, math.sqrt(closure.precision) * rw.norm(system.magnitudes(point))
            )
        self._memory["basis"] = None
        return revised

    def _arrive(self, point: Point, trial: Point, aimed: bool) -> Point:
        """Return the state on the level along an accepted step, or else its end."""
        ahead_is_fine = isinstance(self._feedback, Gradient)
        if self._landed(trial) and (
            ahead_is_fine or trial.V >= self._level * (1 - self._tolerance)
        ):
            return trial
        if aimed or self._landed(trial):
            return settle(self._system, point, trial, self._level, self._tolerance)
        return self._system.revise(trial, point.merit - trial.merit)

    def _model(self, point: Point, drop: float) -> Model:
        system, memory = self._system, self._memory
        if len(point.z) <= models.DENSE_SIZE:
            model = models.dense_model(system, point)
        elif not system.squares:
            model = models.hessian_model(system, point, drop, self._radius, memory["earlier"])
        else:
            free = None
            if system.box is not None:
                free = models.free_entries(system, point, system.gradient(point))
                if memory["free"] is None or not free.equal(memory["free"]):
                    memory.update(basis=None, free=free)
            space = None
            if self._reuse and memory["basis"] is not None:
                space = Subspace.resumed(memory["basis"], models.room_for(len(point.z)))
            # With room to spare below the level, the damping has a choice of steps.
            ratio = self._level / point.V
            goal = point.V * max(ratio * max(ratio, MARGIN), DEEPEST)
            model = models.residual_model(system, point, goal, self._radius, space, free)
        if self._watch and model.fresh and not self.concave and len(model.directions):
            matrix = reduced(model.projected())
            curvatures = torch.linalg.eigvalsh(matrix + matrix.T)
            doubt = math.sqrt(system.linear(point).accuracy) * curvatures.abs().max()
            self.concave = bool(curvatures[0] < -doubt)
        return model

    def _learn(self, model: Model, point: Point, trial: Point, step: Step) -> None:
        """Update the trust region, and what the next model may take over."""
        length, memory = float(rw.length(step.change)), self._memory
        quality = (point.merit - trial.merit) / step.drop
        if quality > GOOD:
            self._radius = max(self._radius, (4 if abs(quality - 1) < 0.02 else 2) * length)
        elif quality < POOR and model.fresh:
            self._radius = length * (0.5 if quality > 0 else 0.25)
        if quality > 0 and len(point.z) > models.DENSE_SIZE and not self._system.squares:
            memory["earlier"] = [step.change, *memory["earlier"]][:EARLIER_STEPS]
        memory["basis"] = None
        if model.space is not None and quality > 0 and self._reuse:
            memory["basis"] = _worth_keeping(model.space, point, trial, step.change)


MARGIN = 0.5


def _worth_keeping(space: Subspace, point: Point, trial: Point, change: Tensor) -> Any:
    """Return the basis, if it has predicted the change in S."""
    coordinates = space.directions @ change
    predicted = space.matrix @ coordinates @ space.images
    if rw.length(trial.vector - point.vector - predicted) > MISMATCH * rw.length(predicted):
        return None
    if space.size > KEPT_BASIS[0] or space.size == space.room:
        matrix = reduced(space.matrix)
        rest = torch.linalg.lstsq(matrix, reduced(space.images @ trial.vector)[:, None]).solution
        flattest = torch.linalg.svd(matrix).Vh[2 - KEPT_BASIS[1] :].T
        space = space.restricted(torch.cat([reduced(coordinates)[:, None], rest, flattest], 1))
    return space.state()
