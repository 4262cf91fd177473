"""``best_response_gap``: a check of an equilibrium that does not use its multipliers."""

import math

import torch
from torch import Tensor

from torch_olf.problems.context import differentiating
from torch_olf.problems.problem import Problem, check_problem
from torch_olf.problems.products import full_products
from torch_olf.results import ConvergenceWarning, Result, Status
from torch_olf.solver.context import Context
from torch_olf.solver.derived import best_response
from torch_olf.solver.driver import run
from torch_olf.warn import warn


def best_response_gap(problem: Problem, result: Result | Tensor) -> tuple[Tensor, ...]:
    """Return, per player, what it would still gain by moving alone from ``result``.

    Each player's own problem is solved, with the others fixed and under the constraints that bind
    it. The search is local, so where that problem is not convex the gain is a lower bound. It is
    inf where the gain is unbounded, and NaN, with a warning, where the search failed.

    A leader does not move alone. Its gain is that of the follower's best response, which it expects
    at both ends of its move.

    Args:
        problem: A problem whose players have costs.
        result: What ``solve`` returned for it, or a flat state.

    Returns:
        A tuple with one tensor per player. All are near 0 at an equilibrium.

    Raises:
        TypeError: If the problem is a ``VariationalInequality``, which has no costs.

    Example:
        >>> game = olf.Game([lambda a, b: (a - b) ** 2, lambda a, b: (b - 3) ** 2], [0.0, 0.0])
        >>> [round(gap.item(), 6) for gap in olf.best_response_gap(game, game.z0)]
        [0.0, 9.0]
    """
    check_problem(problem)
    if not problem.has_costs:
        raise TypeError(
            "A VariationalInequality has no costs, so no player can gain. Judge the result by "
            "result.residuals."
        )
    with differentiating(problem.x0.device), full_products(problem.x0):
        problem = problem.current().detached().assigned()
        x = problem.state_of(result, "result")[..., : problem.size]
        if problem.follows is None:
            gaps = tuple(_gap(problem, x, player)[0] for player in range(len(problem.players)))
        else:
            gaps = _leader_and_follower_gaps(problem.assigned(x), x)
    unknown = [player for player, gap in enumerate(gaps) if gap.isnan().any()]
    if unknown:
        warn(
            f"The best response of the players {unknown} was not found, so their gap is NaN. "
            "Check that the result is finite and that the callables are smooth there.",
            ConvergenceWarning,
        )
    return gaps


def _leader_and_follower_gaps(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    gap, y = _gap(problem, x, 1)
    x = torch.where(gap.isfinite().unsqueeze(-1), torch.cat([x[..., problem.spans[0]], y], -1), x)
    state, _ = run(Context(problem), x)
    with torch.no_grad():
        gain = (problem.evaluate(x).costs - problem.evaluate(state.x).costs).clamp(min=0)
    solved = torch.as_tensor(state.status == Status.CONVERGED, device=x.device)
    gain = torch.where(gap.isfinite(), gain[..., 0], gap)
    return gain.where(solved.view_as(gap), math.nan), gap


def _gap(problem: Problem, x: Tensor, player: int) -> tuple[Tensor, Tensor]:
    """Return the player's gain, and the move that gives it."""
    own = best_response(problem, x, player)
    state, _ = run(Context(own), own.x0)
    with torch.no_grad():
        gain = (own.evaluate(own.x0).costs - own.evaluate(state.x).costs).clamp(min=0)
    status = torch.as_tensor(state.status, device=x.device)
    failed = torch.where(status == Status.UNBOUNDED, math.inf, math.nan)
    return torch.where(status == Status.CONVERGED, gain, failed)[..., 0], state.x
