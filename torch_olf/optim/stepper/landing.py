"""One step's search for a state at which V equals the plan's next level."""

from __future__ import annotations

import math

from torch import Tensor

from torch_olf.feedback import Feedback
from torch_olf.linear import rowwise as rw
from torch_olf.linear.trust_region import Step
from torch_olf.optim.stepper.modeller import Modeller
from torch_olf.optim.stepper.settling import settle
from torch_olf.optim.stepper.system import Point, System

#: A step is on schedule if V exceeds the plan by no more than this share, or than rounding.
PROMISE = 1e-3
#: The search ends within this share of the level, which leaves room for the user's own rounding.
TOLERANCE = PROMISE / 2
#: Where levels lie closer than that, it ends within this share of their distance.
SPACING_SHARE = 0.02
#: The calls and products after which a step builds no further model.
MOST_WORK = 4000
#: The same where the progress so far will not reach the level: on schedule, and already behind.
HOPELESS_WORK = (2000, 150)
#: The trials of one model. Each failure at least halves the trust region.
MOST_TRIALS = 60
#: A trust region shrinks when a step gains less than the first share of its prediction, and
#: grows when it gains more than the second (Nocedal and Wright, algorithm 4.1).
POOR, GOOD = 0.25, 0.75
#: A prediction this close to the gain lets it grow twice as fast.
EXACT = 0.02
#: How much more a step asks of a merit whose fall did not bring V to the level.
AMBITION = 4.0
#: The noise holds while V stays within this factor of where it was measured.
NOISE_RANGE = 100.0
#: Within this factor of the noise, rounding may be why a step fails.
NEAR_NOISE = 1e5
#: The measurements of the noise before a step is declared late.
NOISE_PROBES = 4


class Landing:
    """Takes damped steps, each aimed at the level, inside a trust region.

    Attributes:
        stalled: Whether no step could lower V any further.
        concave: Whether negative curvature was met, if ``watch`` asked to look for it.
    """

    def __init__(
        self, system: System, feedback: Feedback, start: Point, level: float, watch: bool
    ) -> None:
        self._system, self._memory, self._start, self._level = system, system.memory, start, level
        self._feedback = feedback if system.squares else feedback.on_loss()
        self._aim, self._watch, self.stalled, self.concave = level, watch, False, False
        self._ambition, self._bold = 1.0, False
        spacing = SPACING_SHARE * (start.V / level - 1) if level > 0 else math.inf
        self._tolerance = min(TOLERANCE, max(spacing, 8 * system.closure.precision))
        self._radius = self._memory.get("radius") or self._first_radius()
        self._modeller = Modeller(system, feedback, start, level)

    def run(self) -> Point:
        """Return the state on the level, or else the best one that the work allowed."""
        point = self._start
        if self._landed(point):
            return point
        self.stalled = self._memory.get("resting") == point.merit
        while not (self._landed(point) or self.stalled or self._spent(point)):
            point = self._advance(point)
        self._memory["radius"] = None if self.stalled else self._radius
        # A level that is near may have asked for a step below the parameters' rounding.
        settled = self.stalled and 2 * self._level < point.V
        self._memory["resting"] = point.merit if settled else None
        return point

    def keeps(self, point: Point, plan: float) -> bool:
        """Return whether V is on the plan or ahead of it, as far as rounding lets that be told."""
        system, allowed = self._system, plan * (1 + PROMISE)
        if allowed >= point.V:
            return True
        noise = self._noise(point)
        if not system.squares:
            return allowed + noise + self.stalled * system.hidden_noise() >= point.V
        if noise < point.V <= NEAR_NOISE * noise:
            noise = max(noise, *(system.noise(point, seed) for seed in range(1, NOISE_PROBES)))
            self._memory["noise"] = point.V, noise
        return math.sqrt(point.V) <= math.sqrt(allowed) + math.sqrt(noise)

    def _first_radius(self) -> float:
        # The model of ½|S|² bounds its own steps. That of a loss may fall without end.
        return math.inf if self._system.squares else max(1.0, float(rw.length(self._start.z)))

    def _noise(self, point: Point) -> float:
        """Return the V below which rounding rules. For ½|S|² it costs a product, so it is kept."""
        if not self._system.squares:
            return self._system.noise(point)
        V, noise = self._memory.get("noise", (0.0, 0.0))
        if not V / NOISE_RANGE <= point.V <= V * NOISE_RANGE:
            V, noise = self._memory["noise"] = point.V, self._system.noise(point)
        return noise

    def _landed(self, point: Point) -> bool:
        return self._level * (1 + self._tolerance) >= point.V

    def _spent(self, point: Point) -> bool:
        """Return whether the work is used up, or would be before the level is reached."""
        work, first = self._system.closure.work, self._start.V
        if work >= MOST_WORK or work < HOPELESS_WORK[self._memory["behind"] or self._level < 0]:
            return work >= MOST_WORK
        goal = max(self._level, self._noise(point))
        if not 0 < goal < point.V < first:
            return True
        return work * math.log(first / goal) > MOST_WORK * math.log(first / point.V)

    def _advance(self, point: Point) -> Point:
        """Build a model at ``point``, and return a better state if it shows one."""
        system, precision = self._system, self._system.closure.precision
        noise, drop = self._noise(point), self._ambition * (point.V - self._aim)
        # Entries of S far below its noise may still be resolved, where their scales differ.
        if system.squares and noise * precision >= point.V:
            self.stalled = True
            return point
        model = self._modeller.model(point, drop, self._radius)
        if self._watch and model.fresh and not self.concave:
            self.concave = model.is_concave(system.linear(point).accuracy)
        for _ in range(MOST_TRIALS):
            step = model.step(self._feedback, point, drop, self._radius)
            z = point.z + step.change
            if not step.drop > precision * abs(point.merit) or z.equal(point.z):
                break
            trial = system.evaluate(z)
            gain = point.merit - trial.merit
            poor = model.fresh and gain < POOR * step.drop
            if poor and self._blames_bounds(z) and gain <= 0:
                return point
            if poor and self._blames_rounding(point, noise):
                return point
            self._resize(step, gain / step.drop, model.fresh)
            if gain > 0:
                self._modeller.learn(model, point, trial, step.change)
                # Within the noise, small gains are luck.
                self.stalled = system.squares and model.fresh and 2 * gain < point.V <= noise
                return self._arrive(point, trial, aimed=step.drop >= (1 - EXACT) * drop)
            if not model.fresh or (point.V if system.squares else step.drop) <= noise:
                break
        return self._recover(point, noise) if model.fresh else point

    def _blames_bounds(self, z: Tensor) -> bool:
        """Turn careful if a poor step to ``z`` left the bounds, and return whether that is new."""
        box = self._system.box
        if self._modeller.careful or box is None or z.clamp(*box).equal(z):
            return False
        self._modeller.careful = True
        return True

    def _blames_rounding(self, point: Point, noise: float) -> bool:
        """Aim at zero after a poor step near the noise, and return whether that is new.

        Rounding swallows a short step entry by entry, where it would spare a full one.
        """
        if self._bold or not self._system.squares or NEAR_NOISE * noise < point.V:
            return False
        self._bold, self._aim, self._radius = True, 0.0, math.inf
        return True

    def _resize(self, step: Step, quality: float, fresh: bool) -> None:
        """Update the trust region from the share of its prediction that a step gained."""
        length = float(rw.length(step.change))
        if quality > GOOD:
            self._radius = max(self._radius, (4 if abs(quality - 1) < EXACT else 2) * length)
        elif quality < POOR and fresh:
            self._radius = length / (2 if quality > -1 else 4)

    def _arrive(self, point: Point, trial: Point, aimed: bool) -> Point:
        """Return the state on the level along an accepted step, or else the step's end."""
        if self._landed(trial):
            exact = self._level * (1 - self._tolerance) <= trial.V and self._level > 0
            if exact or self._feedback.leads:
                return trial
        elif not aimed:
            return self._system.revise(trial, point.merit - trial.merit)
        elif trial.merit != trial.V:  # V does not follow the merit, so ask for more of it.
            self._ambition *= AMBITION
            return trial
        return settle(self._system, point, trial, self._level, self._tolerance)

    def _recover(self, point: Point, noise: float) -> Point:
        """After a model that showed no way down, change one thing, or else declare a stall."""
        system, self._radius = self._system, self._first_radius()
        if not self._modeller.careful and noise < point.V:
            self._modeller.careful = True
        elif not self._blames_rounding(point, noise):
            revised = system.revise(point, 0.0)
            self.stalled = revised is point
            return revised
        return point
