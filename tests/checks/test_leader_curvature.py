"""The judge at stationary points of a leader's problem, each of which is known in closed form."""

import pytest
import torch

import torch_olf as olf

CONVERGED, NOT_OPTIMAL = olf.Status.CONVERGED, olf.Status.NOT_OPTIMAL


def on_simplex(first, second):
    """The larger of two costs, at equal weights y = (½, ½) + (t, -t)."""
    return lambda x, t: (0.5 + t[0]) * first(x) + (0.5 - t[0]) * second(x)


#: The objective, the options, the multipliers at 0, the size of x, and who can improve there.
POINTS = {
    "no Nash point": (lambda x, y: -3 * x * x - y * y + 4 * x * y, {}, [], 1, None),
    "too weak a response": (lambda x, y: -3 * x * x - y * y + 3 * x * y, {}, [], 1, "leader"),
    "a convex follower": (lambda x, y: 3 * x * x + y * y + 4 * x * y, {}, [], 1, "follower"),
    "a follower in other units": (
        lambda x, y: -3 * x * x - (y / 100) ** 2 + 4 * x * y / 100, {}, [], 1, None,
    ),
    "bilinear": (lambda x, y: x * y - x * x, {}, [], 1, None),
    "an inflection": (lambda x, y: x**3 - (y - x) ** 2, {}, [], 1, "leader"),
    "a quartic response": (lambda x, y: -(x**4) + 4 * x * x * y * y - y**4, {}, [], 1, None),
    "a curved response": (lambda x, y: -(x**4) + 4 * x * x * y - y * y, {}, [], 1, None),
    "a weak curved response": (lambda x, y: -(x**4) + x * x * y - y * y, {}, [], 1, "leader"),
    "a follower that is dragged along": (
        lambda x, y: x * x - 2 * y * y + y - x, {"ineq": lambda x, y: y - x}, [1.0], 1, "leader",
    ),
    "a convex follower that is held": (
        lambda x, y: -x * x + 2 * y * y + y - x, {"ineq": lambda x, y: y - x}, [1.0], 1, None,
    ),
    "a concave leader that is held": (
        lambda x, y: x - x * x - y * y, {"ineq": lambda x, y: -x}, [1.0], 1, None,
    ),
    "a concave kink": (
        lambda x, y: x * x + y,
        {"ineq": lambda x, y: torch.cat([y - x, y + x])}, [0.5, 0.5], 1, "leader",
    ),
    "a response on one side only": (
        lambda x, y: -3 * x * x - y * y + 4 * x * y,
        {"bounds": [None, (0, None)]}, [0.0], 1, "leader",
    ),
    "a valley along a kink": (
        on_simplex(lambda x: x[0] + 3 * x[1] ** 2, lambda x: -x[0] - x[1] ** 2), {}, [], 2, None,
    ),
    "a ridge along a curved kink": (
        on_simplex(lambda x: x[0] + x[1] ** 2, lambda x: -x[0] - 3 * x[1] ** 2),
        {}, [], 2, "leader",
    ),
    "a leader on a circle": (
        lambda x, y: x[0] + 0.2 * x[1] ** 2 - (y - x[1]) ** 2,
        {"eq": lambda x, y: (x[0] + 1) ** 2 + x[1] ** 2 - 1}, [-0.5], 2, "leader",
    ),
}  # fmt: skip


def stationary(name, dtype, device):
    objective, options, multipliers, size, who = POINTS[name]
    x, y = (torch.zeros(n, dtype=dtype, device=device) for n in (size, 1))
    problem = olf.Minimax(objective, x, y, leader=True, **options)
    return problem, torch.cat([x, y, x.new_tensor(multipliers)]), who


@pytest.mark.filterwarnings("ignore::torch_olf.ConvergenceWarning")
@pytest.mark.parametrize("linear_solver", ["dense", "krylov"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", POINTS)
def test_solve_stays_at_a_minimax_and_at_no_other_point(device, name, dtype, linear_solver):
    problem, z, who = stationary(name, dtype, device)
    result = olf.solve(problem, warm_start=z, max_steps=3, linear_solver=linear_solver)
    stayed = result.success and result.z[: problem.size].abs().max() < 1e-4
    assert stayed == (who is None)
    assert who is not None or result.steps == 0


@pytest.mark.filterwarnings("ignore::torch_olf.ConvergenceWarning")
@pytest.mark.parametrize("name", POINTS)
def test_a_flow_names_the_player_who_can_improve(device, name):
    problem, z, who = stationary(name, torch.float64, device)
    result = olf.integrate(problem, olf.PrescribedTime(T=1.0), z0=z, tol=1e-5).result
    assert result.status == (CONVERGED if who is None else NOT_OPTIMAL)
    assert who is None or f"the {who}" in result.message
