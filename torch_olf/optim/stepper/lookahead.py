"""A way to the level that need not lower V on the way: Newton's method with the kinks kept.

A descent on ½|S|² linearises every complementarity, and weighs rows of different units against
each other. So with many active limits, or uneven scales, it crawls along a bent valley. Josephy's
method (1979) linearises only the gradient and the constraints, and solves the rest exactly.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_olf.linear.complementarity import balancing_units, solve_complementarity
from torch_olf.linear.trust_region import reduced
from torch_olf.optim.stepper.merit import MeritPoint, StationarityMerit
from torch_olf.optim.stepper.termination import ROUNDINGS

#: The most unknowns for which the matrix is formed.
LOOKAHEAD_SIZE = 1500
#: The most iterations, and the most in a row that halve neither V nor the step.
MOST_ITERATIONS, PATIENCE = 40, 4
#: How often a step is halved while the closure is not finite at its end.
HALVINGS = 10
#: A solution that halves when the proximal term grows by this factor is that term's work.
FIRMER = 8.0


def newton_iterates(merit: StationarityMerit, point: MeritPoint) -> Iterator[MeritPoint]:
    """Yield Josephy's iterates from ``point``, for as long as they seem to converge."""
    lowest, shortest, idle = math.inf, math.inf, 0
    for _ in range(MOST_ITERATIONS):
        if (found := _target(merit, point)) is None:
            return
        target, length = found
        for _ in range(HALVINGS):
            if math.inf > (trial := merit.evaluate(target)).V:
                break
            target = target.lerp(point.z, 0.5)
        if math.inf == trial.V or trial.z.equal(point.z):
            return
        yield (point := trial)
        idle = 0 if lowest > 2 * point.V or shortest > 2 * length else idle + 1
        lowest, shortest = min(lowest, point.V), min(shortest, length)
        if idle == PATIENCE:
            return


def _dependence(rows: Tensor, accuracy: float) -> Tensor:
    """Return the projector on the combinations of ``rows`` that are zero but for rounding."""
    left, singular, _ = torch.linalg.svd(rows, full_matrices=False)
    null = left[:, singular <= ROUNDINGS * accuracy * singular[0]]
    return null @ null.T


def _solution(M: Tensor, H: Tensor, lower: Tensor, upper: Tensor, accuracy: float) -> Tensor | None:
    """Return the solution of a linear complementarity problem, if its precision shows one.

    A proximal term of the size of its rounding makes it unique. But that term also gives one to a
    problem that has none, so far out that rounding there hides every residual.
    """

    def solved(weight: float) -> Tensor | None:
        found = solve_complementarity(M + torch.full_like(H, weight).diag(), H, lower, upper)
        return found if found is not None and found.isfinite().all() else None

    change = solved(accuracy)
    if change is None or math.sqrt(accuracy) * change.abs().max() <= H.abs().max():
        return change
    firmer = solved(FIRMER * accuracy)
    return change if firmer is not None and 2 * firmer.norm() > change.norm() else None


def _target(merit: StationarityMerit, point: MeritPoint) -> tuple[Tensor, float] | None:
    """Return the solution of the problem that is linearised at ``point``, and its distance."""
    assert merit.box is not None
    H, M = map(reduced, merit.linear_field(point))
    z, lower, upper = (reduced(merit.smoothed(state)) for state in (point.z, *merit.box))
    free = lower < upper
    if not free.any():
        return None
    M = M[free][:, free]
    units = balancing_units(M)
    M, H = units[:, None] * M * units, units * H[free]
    if count := int(free[merit.size + merit.constraints.inequalities :].sum()):
        # Where equalities repeat, rounding would drive their multipliers apart without end.
        repeated = _dependence(M[-count:], merit.closure.accuracy)
        M[-count:, -count:] += repeated
        H[-count:] += repeated @ ((z[free] / units)[-count:] - H[-count:])
    lowest, highest = ((side - z)[free] / units for side in (lower, upper))
    if (change := _solution(M, H, lowest, highest, merit.closure.accuracy)) is None:
        return None
    target = z.masked_scatter(free, z[free] + units * change).clamp(lower, upper)
    return merit.unsmoothed(target.to(point.z)), float(change.norm())
