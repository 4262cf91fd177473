"""The trust-region loop of one step, which ends where V equals the plan's next level."""

import math

from torch import Tensor

from torch_olf.feedback import Feedback
from torch_olf.laws.numerical import FloatRate
from torch_olf.linear import rowwise as rw
from torch_olf.linear.trust_region import Step
from torch_olf.optim.clock import Clock
from torch_olf.optim.stepper.lookahead import LOOKAHEAD_SIZE, newton_iterates
from torch_olf.optim.stepper.merit import Merit, MeritPoint, StationarityMerit
from torch_olf.optim.stepper.root_finding import find_floor, find_level
from torch_olf.optim.stepper.state import TrustRegionState
from torch_olf.optim.stepper.subproblem import SubproblemBuilder
from torch_olf.optim.stepper.termination import NEAR_NOISE, PROMISE, NoiseFloor

#: The search ends within this share of the level, which leaves room for the user's own rounding.
TOLERANCE = PROMISE / 2
#: Where levels lie closer than that, it ends within this share of their distance.
SPACING_SHARE = 0.02
#: The calls and products after which a step builds no further model.
MOST_WORK = 4000
#: The same where the progress so far will not reach the level: on schedule, and already behind.
HOPELESS_WORK = (2000, 150)
#: The work, beside one product per unknown, after which a descent on ½|S|² counts as slow.
PATIENT_WORK = 60
#: After a look ahead that failed, the next waits until V has fallen by this factor.
RETRY = 4.0
#: The trials of one model. Each failure at least halves the trust region.
MOST_TRIALS = 60
#: A trust region shrinks when a step gains less than the first share of its prediction, and
#: grows when it gains more than the second (Nocedal and Wright, algorithm 4.1).
POOR, GOOD = 0.25, 0.75
#: A prediction this close to the gain lets it grow twice as fast.
EXACT = 0.02
#: How much more a step asks of a merit whose fall did not bring V to the level.
AMBITION = 4.0


def next_level(merit: Merit, feedback: Feedback, start: MeritPoint, clock: Clock) -> float:
    """Return the V to aim for: the plan's next level, unless the feedback asks for another."""
    level = clock.plan(1)
    if feedback.leads and merit.squares and 0 < start.V < clock.plan():
        return start.V * (level / clock.plan())  # A run that is ahead does not wait.
    if feedback.lags and start.V:
        return max(level, _regularised(merit, feedback, start, clock))
    return level


def _regularised(merit: Merit, feedback: Feedback, start: MeritPoint, clock: Clock) -> float:
    """Follow dV/dt = -share·sigma for one step, with the feedback's share at its start."""
    share = feedback.share(float(rw.length(merit.gradient(start))))
    sigma, now, level = FloatRate(clock.bound), clock.plan(), clock.plan(1)
    # In place of dt, the time that makes this exact for the plan itself.
    planned = sigma(now, clock.t) / now if level > 0 else 0.0
    span = math.log(now / level) / planned if planned else clock.dt
    return start.V * math.exp(-share * span * sigma(start.V, clock.t) / start.V)


class TrustRegionLoop:
    """Takes damped steps, each aimed at the level, inside a trust region.

    Attributes:
        stalled: Whether no step could lower V any further.
        rests: Whether the last step found that already, at this very point.
        concave: Whether negative curvature was met, if ``run`` was asked to watch for it.
    """

    def __init__(
        self, merit: Merit, feedback: Feedback, floor: NoiseFloor, start: MeritPoint, level: float
    ) -> None:
        self._merit, self._floor, self._start, self._level = merit, floor, start, level
        self._feedback = feedback if merit.squares else feedback.on_loss()
        self._aim, self.stalled, self.concave = level, False, False
        self._ambition, self._bold, self.rests = 1.0, False, False
        spacing = SPACING_SHARE * (start.V / level - 1) if level > 0 else math.inf
        self._tolerance = min(TOLERANCE, max(spacing, 8 * merit.closure.precision))
        self._last = merit.state.region or TrustRegionState(None, None)
        self._radius = self._last.radius or self._first_radius()
        self._builder = SubproblemBuilder(merit, feedback, start, level)

    def run(self, watch: bool) -> MeritPoint:
        """Return the state on the level, or else the best one that the work allowed."""
        point = self._start
        if self.landed(point):
            return point
        self.stalled = self.rests = self._last.resting == point.merit
        if not self.rests and self._may_look_ahead():
            point = self._descend_until(point, watch, PATIENT_WORK + len(point.z))
            point = self._look_ahead(point)
        point = self._descend_until(point, watch, math.inf)
        # A level that is near may have asked for a step below the parameters' rounding.
        settled = self.stalled and 2 * self._level < point.V
        radius = None if self.stalled else self._radius
        self._merit.state.region = TrustRegionState(radius, point.merit if settled else None)
        return point

    def _descend_until(self, point: MeritPoint, watch: bool, work: float) -> MeritPoint:
        closure = self._merit.closure
        while not (self.landed(point) or self.stalled or closure.work > work or self._spent(point)):
            point = self._advance(point, watch)
        return point

    def _may_look_ahead(self) -> bool:
        merit, blind = self._merit, self._floor.state.blind
        fits = merit.squares and merit.sets is None and len(self._start.z) <= LOOKAHEAD_SIZE
        due = blind is None or blind > RETRY * self._start.V or self._level <= 0
        return fits and due and merit.box is not None

    def _look_ahead(self, point: MeritPoint) -> MeritPoint:
        """Return a state on the level, or a better one, if Newton's iterates lead to any."""
        merit, floor, best = self._merit, self._floor, point
        assert isinstance(merit, StationarityMerit)
        if self.landed(point) or (self.stalled and floor.solved(point)):
            return point
        trial = point
        for trial in newton_iterates(merit, point):
            if self.landed(trial):
                self.stalled, floor.state.blind = False, None
                if self._level <= 0:
                    return trial
                return find_level(merit, point, trial, self._level, self._tolerance)
            best = min(best, trial, key=lambda state: state.V)
        # At rounding, V no longer tells a solution from a point whose small rows are wrong.
        if trial is not point and floor.solved(trial):
            self.stalled, floor.state.blind = True, None
            return trial
        if best is point:
            floor.state.blind = point.V
        else:
            self.stalled, self._radius = False, self._first_radius()
        return best

    def _first_radius(self) -> float:
        # The model of ½|S|² bounds its own steps. That of a loss may fall without end.
        return math.inf if self._merit.squares else max(1.0, float(rw.length(self._start.z)))

    def landed(self, point: MeritPoint) -> bool:
        """Return whether a state is on the level, or below it."""
        return self._level * (1 + self._tolerance) >= point.V

    def _spent(self, point: MeritPoint) -> bool:
        """Return whether the work is used up, or would be before the level is reached."""
        work, first = self._merit.closure.work, self._start.V
        late = self._floor.state.behind or self._level < 0
        if work >= MOST_WORK or work < HOPELESS_WORK[late]:
            return work >= MOST_WORK
        goal = max(self._level, self._floor.noise(point))
        if not 0 < goal < point.V < first:
            return True
        return work * math.log(first / goal) > MOST_WORK * math.log(first / point.V)

    def _advance(self, point: MeritPoint, watch: bool) -> MeritPoint:
        """Build a model at ``point``, and return a better state if it shows one."""
        merit, precision = self._merit, self._merit.closure.precision
        noise, drop = self._floor.noise(point), self._ambition * (point.V - self._aim)
        # Entries of S far below its noise may still be resolved, where their scales differ.
        if merit.squares and noise * precision >= point.V:
            self.stalled = True
            return point
        model = self._builder.build(point, drop, self._radius)
        if watch and model.fresh and not self.concave:
            self.concave = model.is_concave(merit.closure.accuracy)
        for _ in range(MOST_TRIALS):
            step = model.step(self._feedback, point, drop, self._radius)
            z = point.z + step.change
            if not step.drop > precision * abs(point.merit) or z.equal(point.z):
                break
            trial = merit.evaluate(model.freedom.project(z))
            gain = point.merit - trial.merit
            poor = model.fresh and gain < POOR * step.drop
            if poor and self._blames_bounds(z) and gain <= 0:
                return point
            if poor and self._blames_rounding(point, noise):
                return point
            self._resize(step, gain / step.drop, model.fresh)
            if gain > 0:
                self._builder.learn(model, point, trial, step.change)
                # Within the noise, small gains are luck.
                self.stalled = merit.squares and model.fresh and 2 * gain < point.V <= noise
                return self._arrive(point, trial, aimed=step.drop >= (1 - EXACT) * drop)
            if not model.fresh or (point.V if merit.squares else step.drop) <= noise:
                break
        return self._recover(point, noise) if model.fresh else point

    def _blames_bounds(self, z: Tensor) -> bool:
        """Turn careful if a poor step to ``z`` left the bounds, and return whether that is new."""
        box, sets, x = self._merit.box, self._merit.sets, z[: self._merit.size]
        if self._builder.careful or box is None:
            return False
        if z.clamp(*box).equal(z) and (sets is None or sets.project(x).equal(x)):
            return False
        self._builder.careful = True
        return True

    def _blames_rounding(self, point: MeritPoint, noise: float) -> bool:
        """Aim at zero after a poor step near the noise, and return whether that is new.

        Rounding swallows a short step entry by entry, where it would spare a full one.
        """
        if self._bold or not self._merit.squares or NEAR_NOISE * noise < point.V:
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

    def _arrive(self, point: MeritPoint, trial: MeritPoint, aimed: bool) -> MeritPoint:
        """Return the state on the level along an accepted step, or else the step's end."""
        if self.landed(trial):
            exact = self._level * (1 - self._tolerance) <= trial.V and self._level > 0
            if exact or self._feedback.leads:
                return trial
        elif not aimed:
            return self._merit.revise(trial, point.merit - trial.merit)
        elif trial.merit != trial.V:  # V does not follow the merit, so ask for more of it.
            self._ambition *= AMBITION
            return trial
        if self._level > 0:
            return find_level(self._merit, point, trial, self._level, self._tolerance)
        if self._merit.squares or self._level < trial.V:
            return trial
        return find_floor(self._merit, point, trial, self._floor.noise)

    def _recover(self, point: MeritPoint, noise: float) -> MeritPoint:
        """After a model that showed no way down, change one thing, or else declare a stall."""
        merit, self._radius = self._merit, self._first_radius()
        if not self._builder.careful and noise < point.V:
            self._builder.careful = True
        elif not self._blames_rounding(point, noise):
            revised = merit.revise(point, 0.0)
            self.stalled = revised is point
            return revised
        return point
