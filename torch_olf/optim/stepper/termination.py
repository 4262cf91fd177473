"""Where rounding ends a search, whether a step kept the plan, and what its user is warned of."""

import functools
import math

import torch
from torch import Tensor

from torch_olf.checks import messages
from torch_olf.checks.callables import Flaw, find_flaw
from torch_olf.checks.curvature import find_escape
from torch_olf.checks.judge import Judge, Tolerance
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import LinearMap, generic
from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim.clock import Clock
from torch_olf.optim.stepper.merit import Merit, MeritPoint
from torch_olf.optim.stepper.subject import ClosureSubject, SetSubject
from torch_olf.optim.stepper.subproblem import DENSE_SIZE

#: A step is on schedule if V exceeds the plan by no more than this share, or than rounding.
PROMISE = 1e-3
#: A loss or S is exact to about this many times what one rounding changes it by.
ROUNDINGS = 4
#: The noise holds while V stays within this factor of where it was measured.
NOISE_RANGE = 100.0
#: Within this factor of the noise, rounding may be why a step fails.
NEAR_NOISE = 1e5
#: The share of its scale up to which a residual counts as zero, or the root of the rounding unit.
SOLVED = 1e-4
#: The share of the digits that each residual must have lost, where the plan asks for all of them.
SOLVED_DIGITS = 0.7
#: The residuals that a message lists.
LISTED = 4

CONCAVE = (
    "OLF met negative curvature. Without floor it descends ½|gradient|², which is zero at saddles "
    "and maxima too, where a player can still improve. To train a network, pass floor=0, or "
    "another lower bound of the loss."
)
BELOW_FLOOR = (
    "The loss is {loss:.6g}, which is below floor={floor:g}, so the law has nothing to govern. "
    "Each step now lowers the loss as far as its work allows. Set floor to a lower bound of the "
    "loss."
)


class NoiseFloor:
    """Where rounding ends the search of one step. It keeps what it learns in ``state``."""

    def __init__(self, merit: Merit, start: MeritPoint) -> None:
        self.merit, self.start, self.state = merit, start, merit.state.termination
        if self.state.typical is None:
            self.state.typical = min(1.0, rw.largest(start.call.x)) or 1.0
        if self.state.start is None or self.state.start[0] != len(start.call.x):
            self.state.start = len(start.call.x), start.call.x
        self.origin = self.state.start[1]
        self._verdict: tuple[MeritPoint, bool] | None = None
        # How far the step starts below the floor, in units of V.
        depth = 0.0 if merit.floor is None else (merit.floor - start.call.losses[None]) / merit.unit
        # Breaking a constraint may well buy a loss below the constrained minimum.
        if depth > 0 and not start.V and depth > 2 * (self.noise(start) + self.hidden_noise()):
            self.state.below = True
        self.below_floor = self.state.below and depth > 0

    def noise(self, point: MeritPoint) -> float:
        """Return the V below which rounding rules. For ½|S|² it costs a product, so it is kept."""
        merit = self.merit
        if (residual := merit.state.residual) is not None and residual.rounding:
            squares, rounding = point.call.losses[None], ROUNDINGS * residual.rounding
            # Of many independent roundings, only a small part lies along the residual.
            own = ROUNDINGS * merit.closure.precision * (squares + point.V)
            return own + rounding * (0.5 * rounding + math.sqrt(2 * squares / self._rows(point)))
        if not merit.squares:
            moved = rw.dot(point.vector.abs(), self._magnitudes(point))
            return ROUNDINGS * merit.closure.precision * (merit.rounded_value(point) + moved)
        V, noise = self.state.noise or (0.0, 0.0)
        remote = 0 < noise < merit.closure.precision * point.V and point.V <= V
        if not (remote or V / NOISE_RANGE <= point.V <= V * NOISE_RANGE):
            V, noise = self.state.noise = point.V, self._sampled_noise(point)
        return noise

    def measure_rounding(self, jacobian: LinearMap, point: MeritPoint) -> None:
        """Learn from a residual's Jacobian what one rounding of the parameters does to it."""
        assert self.merit.state.residual is not None
        # A parameter that began small is small by nature, and its column may be huge.
        typical = self.state.typical or 1.0
        sizes = self.origin.abs().clamp(max=typical).where(self.origin != 0, typical)
        change = jacobian.jvp(generic(point.z, 0) * (point.z.abs() + sizes))
        self.merit.state.residual.rounding = self.merit.closure.precision * float(rw.length(change))

    @staticmethod
    def _rows(point: MeritPoint) -> int:
        return 1 if point.call.residual is None else len(point.call.residual)

    def _magnitudes(self, point: MeritPoint) -> Tensor:
        """Return the size of each entry's rounding, in rounding units.

        An entry near zero counts as typical, because the closure adds it to larger numbers.
        """
        return point.z.abs() + (self.state.typical or 1.0)

    def _sampled_noise(self, point: MeritPoint) -> float:
        """Return the ½|S|² that one random rounding of z would cause."""
        rounding = self.merit.jacobian(point).jvp(generic(point.z, 0) * self._magnitudes(point))
        size = ROUNDINGS * self.merit.closure.precision * float(rw.length(rounding))
        return 0.5 * size * size

    def hidden_noise(self) -> float:
        """Return the rounding in V that cancellation inside a loss may add to ``noise``."""
        if self.merit.floor is None or self.merit.state.residual is not None:
            return 0.0
        # A cross-entropy is a difference of logits, of about log(1 / precision) at the end.
        precision, unit = self.merit.closure.precision, self.merit.unit
        return -math.log(precision) * precision * min(unit, 1.0) / unit

    @functools.cached_property
    def subject(self) -> ClosureSubject:
        """The closure, as the judge sees it."""
        merit = self.merit
        return ClosureSubject(merit.closure, self.origin, merit.constraints.inequalities)

    def judge(self, point: MeritPoint, relative: float) -> Judge:
        """Return the judge of a state."""
        call, subject = point.call, self.subject
        here, tol = subject.known(call), Tolerance(relative)
        sets = self.merit.closure.variables.sets
        if sets is None:
            return Judge(subject, call.x, call.weights, tol, here)
        theta = self.merit.set_multipliers(point)
        theta = torch.zeros_like(sets.sizes) if theta is None else theta
        whole = SetSubject(subject, sets, call, relative * rw.largest(call.x * sets.member))
        y = whole.join(call.weights, theta)
        return Judge(whole, call.x, y, tol, whole.completed(here, call.x, theta))

    def solved(self, point: MeritPoint) -> bool:
        """Return whether S is near its noise, and each of its entries at its own rounding."""
        if NEAR_NOISE * self.noise(point) < point.V:
            return False
        if self._verdict is None or self._verdict[0] is not point:
            relative = self.merit.closure.precision**SOLVED_DIGITS
            self._verdict = point, self.judge(point, relative).solved
        return self._verdict[1]


class StepOutcome:
    """Judges the end of a step, after the clock has moved.

    Attributes:
        on_schedule: Whether V is on the plan or ahead of it. Where the plan is finer than rounding,
            it is whether the point is a solution, entry by entry.
    """

    def __init__(
        self, floor: NoiseFloor, end: MeritPoint, clock: Clock, *, stalled: bool, rests: bool
    ) -> None:
        self._floor, self._merit, self._end, self._clock = floor, floor.merit, end, clock
        self._stalled, self._rests = stalled, rests
        allowed = clock.plan() * (1 + PROMISE)
        self.on_schedule = allowed >= end.V
        if rests:  # The last step judged this very point.
            self.on_schedule |= not floor.state.behind
        elif not (self.on_schedule or self._merit.squares):
            close = allowed + floor.noise(end) + stalled * floor.hidden_noise() >= end.V
            self.on_schedule = close and self._feasible
        elif not self.on_schedule and NEAR_NOISE * (noise := floor.noise(end)) >= end.V:
            close = min((math.sqrt(allowed) + math.sqrt(noise)) ** 2, 2 * clock.plan()) >= end.V
            self.on_schedule = close or floor.solved(end)

    @property
    def _loose(self) -> float:
        return max(SOLVED, math.sqrt(self._merit.closure.precision))

    @functools.cached_property
    def _feasible(self) -> bool:
        return (
            not self._merit.constraints.size or self._floor.judge(self._end, self._loose).feasible
        )

    def warnings(self, snapshot: Snapshot, *, lags: bool, watched: bool) -> dict[str, str]:
        """Return the step's warnings by topic.

        A feedback that ``lags`` promises no plan. The steps may have ``watched`` the curvature.
        """
        notes, floor, clock, start = {}, self._merit.floor, self._clock, self._floor.start
        if self._floor.below_floor:
            notes["floor"] = BELOW_FLOOR.format(loss=start.call.losses[None], floor=floor)
        if self._floor.state.concave:
            notes["concave"] = CONCAVE
        elif not self.on_schedule and (self._stalled or clock.t >= clock.deadline):
            # A floor that cannot be reached is usual.
            if not (lags or (floor is not None and (self._rests or self._feasible))):
                notes["missed"] = _missed(snapshot, self._stalled)
        elif self._merit.squares and self._arrives() and (doubt := self._doubt(watched)):
            notes["not optimal"] = doubt
        return notes

    def _arrives(self) -> bool:
        """Return whether this step is the first at which S has all but vanished."""
        clock, start, end = self._clock, self._floor.start, self._end
        level = (clock.V0 or 0.0) * self._loose**2
        if level >= end.V:
            return level < start.V or clock.plan_steps == 1
        return self.on_schedule and self._stalled and not self._rests

    def _doubt(self, watched: bool) -> str | None:
        """Return why the stationary point is no solution, if it is none."""
        judge = self._floor.judge(self._end, self._loose)
        if flaw := find_flaw(judge.around):
            return messages.FLAWS[Flaw(flaw)]
        # In a large model, a search of its own would cost half as much again as the whole run.
        if watched and len(self._end.call.x) > DENSE_SIZE and self._end is not self._floor.start:
            return None
        found, index, _ = find_escape(judge)
        name, sign = self._floor.subject.roles[index]
        who = ("the minimiser" if sign > 0 else "the maximiser") + f' "{name}"' * bool(name)
        if self._floor.subject.players.follower is not None:
            who = "the leader" if sign > 0 else "the follower"
        return messages.not_optimal(who) if found else None


def _missed(snapshot: Snapshot, stalled: bool) -> str:
    """Return the warning for a run that will not arrive."""
    ranked = sorted(snapshot.residuals.items(), key=lambda item: -item[1])
    listed = ", ".join(f"{name} = {value:.3g}" for name, value in ranked[:LISTED])
    cause = "it has stalled: no step lowers it" if stalled else "the deadline has passed"
    return (
        f"V is {snapshot.V:.3g}, the plan is {snapshot.plan:.3g}, and {cause}. The largest "
        f"residuals are {listed}. The law needs a solution, and ∇V ≠ 0 on the way to it: check "
        "that the constraints can be met and the loss is bounded, or start elsewhere."
    )
