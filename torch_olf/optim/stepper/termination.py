"""Where rounding ends a search, whether a step kept the plan, and what its user is warned of."""

from __future__ import annotations

import math

from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim.stepper.jacobian import generic
from torch_olf.optim.stepper.merit import Merit, MeritPoint

#: A step is on schedule if V exceeds the plan by no more than this share, or than rounding.
PROMISE = 1e-3
#: A loss or S is exact to about this many times what one rounding changes it by.
ROUNDINGS = 4
#: The noise holds while V stays within this factor of where it was measured.
NOISE_RANGE = 100.0
#: Within this factor of the noise, rounding may be why a step fails.
NEAR_NOISE = 1e5
#: The measurements of the noise before a step is declared late.
NOISE_PROBES = 4
#: A violation, at unit scale, that deserves no warning.
FEASIBLE = 1e-4
#: The residuals that a message lists.
LISTED = 4

CONCAVE = (
    "OLF met negative curvature. Without floor it descends ½|gradient|², which is zero at saddles "
    "and maxima too. To train a network, pass floor=0, or another lower bound of the loss."
)
BELOW_FLOOR = (
    "The loss is {loss:.6g}, which is below floor={floor:g}, so the law has nothing to govern. "
    "Each step now lowers the loss as far as its work allows. Set floor to a lower bound of the "
    "loss."
)


class Termination:
    """Judges the points of one step, and keeps what it learns in ``state``."""

    def __init__(self, merit: Merit, start: MeritPoint) -> None:
        self._merit, self._start, self.state = merit, start, merit.state.termination
        if self.state.typical is None:
            self.state.typical = min(1.0, rw.largest(start.call.x)) or 1.0
        # How far the step starts below the floor, in units of V.
        depth = 0.0 if merit.floor is None else (merit.floor - start.call.losses[None]) / merit.unit
        # Breaking a constraint may well buy a loss below the constrained minimum.
        if depth > 0 and not start.V and depth > 2 * (self.noise(start) + self._hidden_noise()):
            self.state.below = True
        self.below_floor = self.state.below and depth > 0

    def noise(self, point: MeritPoint) -> float:
        """Return the V below which rounding rules. For ½|S|² it costs a product, so it is kept."""
        merit = self._merit
        if not merit.squares:
            moved = rw.dot(point.vector.abs(), self._magnitudes(point))
            return ROUNDINGS * merit.closure.precision * (merit.rounded_value(point) + moved)
        V, noise = self.state.noise or (0.0, 0.0)
        if not V / NOISE_RANGE <= point.V <= V * NOISE_RANGE:
            V, noise = self.state.noise = point.V, self._sampled_noise(point, 0)
        return noise

    def on_schedule(self, point: MeritPoint, plan: float, stalled: bool) -> bool:
        """Return whether V is on the plan or ahead of it, as far as rounding lets that be told."""
        allowed = plan * (1 + PROMISE)
        if allowed >= point.V:
            return True
        noise = self.noise(point)
        if not self._merit.squares:
            return allowed + noise + stalled * self._hidden_noise() >= point.V
        if noise < point.V <= NEAR_NOISE * noise:
            noise = max(noise, *(self._sampled_noise(point, i) for i in range(1, NOISE_PROBES)))
            self.state.noise = point.V, noise
        return math.sqrt(point.V) <= math.sqrt(allowed) + math.sqrt(noise)

    def warnings(
        self, end: MeritPoint, snapshot: Snapshot, *, stalled: bool, late: bool, lags: bool
    ) -> dict[str, str]:
        """Return a step's warnings by topic. It is ``late`` from the deadline on."""
        notes, floor = {}, self._merit.floor
        if self.below_floor:
            notes["floor"] = BELOW_FLOOR.format(loss=self._start.call.losses[None], floor=floor)
        if self.state.concave:
            notes["concave"] = CONCAVE
        elif self.state.behind and (stalled or late):
            # A floor that cannot be reached is usual, and regularised HGD promises no plan.
            usual = floor is not None and self._is_feasible(end)
            if not (usual or lags):
                notes["missed"] = _missed(snapshot, stalled)
        return notes

    def _magnitudes(self, point: MeritPoint) -> Tensor:
        """Return the size of each entry's rounding, in rounding units.

        An entry near zero counts as typical, because the closure adds it to larger numbers.
        """
        return point.z.abs() + (self.state.typical or 1.0)

    def _sampled_noise(self, point: MeritPoint, seed: int) -> float:
        """Return the ½|S|² that one random rounding of z would cause."""
        rounding = self._merit.jacobian(point).jvp(generic(point.z, seed) * self._magnitudes(point))
        size = ROUNDINGS * self._merit.closure.precision * float(rw.length(rounding))
        return 0.5 * size * size

    def _hidden_noise(self) -> float:
        """Return the rounding in V that cancellation inside a loss may add to ``noise``."""
        if self._merit.floor is None:
            return 0.0
        # A cross-entropy is a difference of logits, of about log(1 / precision) at the end.
        precision, unit = self._merit.closure.precision, self._merit.unit
        return -math.log(precision) * precision * min(unit, 1.0) / unit

    def _is_feasible(self, point: MeritPoint) -> bool:
        """Return whether the constraints hold to half of the dtype's digits, or to ``FEASIBLE``."""
        allowed = max(math.sqrt(self._merit.closure.precision), FEASIBLE)
        return math.sqrt(2 * self._merit.constraints.violation(point.call)) <= allowed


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
