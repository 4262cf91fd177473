"""The loop of one step on a residual: Levenberg-Marquardt steps, corrected for curvature."""

import math

import torch

from torch_olf.devices import out_of_memory
from torch_olf.linear import rowwise as rw
from torch_olf.linear.trust_region import LEAST_DAMPING
from torch_olf.optim.stepper.closure import Call
from torch_olf.optim.stepper.linear_model import LinearModel, Proposal
from torch_olf.optim.stepper.merit import MeritPoint
from torch_olf.optim.stepper.residual_merit import ResidualMerit
from torch_olf.optim.stepper.root_finding import find_residual_level
from torch_olf.optim.stepper.subproblem import FINE_STEP
from torch_olf.optim.stepper.termination import NEAR_NOISE
from torch_olf.optim.stepper.trust_region import EXACT, GOOD, MOST_TRIALS, POOR, TrustRegionLoop

#: The first damping, as a share of the curvature along the residual (Marquardt's customary value).
FIRST_DAMPING = 1e-3
#: The damping falls by the first factor after a good step, and by the second after an exact one.
EASING = (3.0, 10.0)
#: It rises by the first factor after a poor step, and ever faster up to the second (Nielsen, 1999).
STIFFENING = (2.0, 16.0)
#: A step may promise up to this many times the logarithmic fall that the level asks for.
OVERSHOOT = 1.5
#: The most corrections of one step. Each costs a call and a solve, and no Jacobian.
CORRECTIONS = 8
#: A correction longer than this share of its step has left the region of the model.
BEND = 0.5
#: A step that gains this share of its prediction needs no correction.
STRAIGHT = 0.9
#: The work that one Jacobian counts as, in calls. It is the same on every rank.
JACOBIAN_WORK = 3


class LevenbergLoop(TrustRegionLoop):
    """Trusts a least damping in place of a radius, which then needs no search.

    In a set, and where autograd cannot give the Jacobian, the steps are Newton's on the merit.
    """

    _merit: ResidualMerit

    def _advance(self, point: MeritPoint, watch: bool) -> MeritPoint:
        merit, closure = self._merit, self._merit.closure
        if merit.sets is not None or not closure.has_products:
            return super()._advance(point, watch)
        closure.twice = False
        if (resumed := self._resume(point)) is not None:
            return resumed
        closure.work += JACOBIAN_WORK
        try:
            model = LinearModel(merit, point)
        except RuntimeError as error:  # Any other real fault recurs in the differences.
            if out_of_memory(error):
                raise
            closure.use_differences()
            return point
        self._floor.measure_rounding(model.jacobian, point)
        trial = self._descend(model, point) if model.total else None
        if trial is not None:
            return trial
        revised, merit.memory.damping = merit.revise(point, 0.0), None
        if revised is point and NEAR_NOISE * self._floor.noise(point) < point.V:
            # The residual's own curvature may still show a way down, as at a saddle.
            return super()._advance(point, watch)
        self.stalled = revised is point
        return revised

    def _resume(self, point: MeritPoint) -> MeritPoint | None:
        """Go on along the step that the last level cut short, which spares a Jacobian."""
        merit = self._merit
        ahead, merit.memory.ahead = merit.memory.ahead, None
        if ahead is None or not ahead[0].equal(point.z) or merit.constraints.size:
            return None
        call = merit.run(ahead[1])
        if not call.losses[None] < point.call.losses[None]:
            return None
        return self._reach(point, call, aimed=False, keep=True)

    def _reach(self, point: MeritPoint, call: Call, aimed: bool, keep: bool) -> MeritPoint | None:
        """Return the state on the level on the way to a call, or else at it, if that is better."""
        merit, level = self._merit, self._level + self._merit.floor
        if self._level > 0 and not merit.constraints.size and call.losses[None] < level:
            end, within = call.x, self._tolerance * self._level
            call, aimed = find_residual_level(merit.run, point.call, call, level, within), False
            merit.memory.ahead = (call.x, end) if keep else None
        trial = merit.start(call)
        return self._arrive(point, trial, aimed) if trial.merit < point.merit else None

    def _descend(self, model: LinearModel, point: MeritPoint) -> MeritPoint | None:
        """Return a better state, or None if no damping shows one."""
        memory, noise = self._merit.memory, self._floor.noise(point)
        curvature = float(rw.length(point.vector)) ** 2 / (2 * model.total)
        if not curvature:
            return None
        least, drop = LEAST_DAMPING * curvature, self._ambition * (point.V - self._aim)
        damping = max(memory.damping or FIRST_DAMPING * curvature, least)
        step = model.propose(damping, drop)
        while 0 <= step.drop <= min(noise, drop) and damping > least:
            damping /= EASING[1] ** 2
            step = model.propose(damping, drop)
        # A long step of a large model is cut short instead, which spares factorisations.
        fine = model.direct and self._level > (1 - FINE_STEP) * self._start.V
        if aims := (fine or model.spectral) and not self._feedback.inverts:
            step = _aimed(model, step, drop)
        factor = STIFFENING[0]
        for _ in range(MOST_TRIALS):
            if step.drop > 0:
                call, gain, exact = self._follow(model, point, step)
                aimed, keep = step.drop >= (1 - EXACT) * drop, not (aims or self._feedback.inverts)
                if gain > 0 and (trial := self._reach(point, call, aimed, keep)) is not None:
                    memory.damping = _adapted(damping, step, gain / step.drop, exact)
                    return trial
            if abs(step.drop) <= noise:
                break
            damping, factor = step.damping * factor, min(2 * factor, STIFFENING[1])
            step = model.propose(damping, drop)
        return None

    def _follow(
        self, model: LinearModel, point: MeritPoint, step: Proposal
    ) -> tuple[Call, float, bool]:
        """Return the best call near a step's end, its gain, and whether the model was exact.

        The first correction is the geodesic acceleration of Transtrum and Sethna (2012), with the
        step itself as the difference. The further ones are those of a chord method.
        """
        merit = self._merit
        call = merit.run(point.z + step.change)
        gain, length = model.gain(call), rw.length(step.change)
        exact = abs(gain / step.drop - 1) < EXACT
        for _ in range(CORRECTIONS if model.direct else 0):
            if gain > STRAIGHT * step.drop or gain == -math.inf:
                break
            change = model.corrected(step, call)
            if not rw.length(change - step.change) <= BEND * length:
                break
            better = merit.run(point.z + change)
            if not (more := model.gain(better)) > gain:
                break
            call, gain = better, more
        return call, gain, exact


def _adapted(trusted: float, step: Proposal, quality: float, exact: bool) -> float:
    """Return the least damping to trust, after a step that gained this share of its prediction."""
    if quality > GOOD:
        return min(trusted, step.damping / EASING[exact])
    return step.damping * STIFFENING[0] if quality < POOR else trusted


def _aimed(model: LinearModel, step: Proposal, drop: float) -> Proposal:
    """Return a step with more damping, if this one would go far beyond the level."""
    if not 0 < drop < model.total:
        return step

    def fall(gain: float) -> float:
        return -math.log(max(1 - gain / model.total, torch.finfo(torch.float64).eps))

    def odds(gain: float) -> float:
        """Return damping / curvature of the one direction that would gain as much."""
        return 1 / math.expm1(fall(gain) / 2)

    aim = -model.total * math.expm1(-fall(drop) * math.sqrt(OVERSHOOT))
    for _ in range(MOST_TRIALS):
        if fall(step.drop) <= OVERSHOOT * fall(drop):
            break
        # Flatter directions make the true gain fall no faster, so this never falls short.
        shorter = model.propose(step.damping * max(odds(aim) / odds(step.drop), 2.0), drop)
        if shorter.drop < drop:
            break
        step = shorter
    return step
