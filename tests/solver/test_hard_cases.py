"""Small inputs that break optimizers, each with an answer known in closed form."""

import math

import pytest
import torch

import torch_olf as olf
from torch_olf import Status

pytestmark = pytest.mark.parametrize("solver", ["dense", "krylov"])


@pytest.fixture
def t(device):
    return lambda *values: torch.tensor(values, dtype=torch.float64, device=device)


def solved(problem, solver, **options):
    result = olf.solve(problem, linear_solver=solver, **options)
    assert result.success
    return result


def failed(problem, solver, **options):
    with pytest.warns(olf.ConvergenceWarning) as caught:
        result = olf.solve(problem, linear_solver=solver, **options)
    assert not result.success
    assert result.message in str(caught[0].message)
    assert result.z.isfinite().all()
    return result


def near(actual, expected, tol=1e-7):
    assert actual.flatten().tolist() == pytest.approx(expected, abs=tol)


def test_start_at_the_solution_takes_no_step(t, solver):
    result = solved(olf.Minimize(lambda x: (x - 2).square().sum(), t(2, 2)), solver)
    assert result.steps == 0
    near(result.x, [2, 2], 0)


@pytest.mark.parametrize("start", [0.5, 0.0])
def test_cosine_ends_at_a_minimum(t, solver, start):
    near(solved(olf.Minimize(torch.cos, t(start)), solver).objective, [-1])


def test_saddle_is_left(t, solver):
    result = solved(olf.Minimize(lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, t(1, 0)), solver)
    near(result.x.abs(), [0, math.sqrt(0.5)])


def test_saddle_is_left_along_a_curved_constraint(t, solver):
    problem = olf.Minimize(lambda x: x[0], t(2, 0), eq=lambda x: x @ x - 1)
    near(solved(problem, solver).x, [-1, 0])


def test_maximum_at_a_corner_is_left(t, solver):
    warm = t(0, 0, 0, 0, 0, 0)
    problem = olf.Minimize(lambda x: -x[0] * x[1], t(0, 0), bounds=(0, 1))
    near(solved(problem, solver, warm_start=warm).x, [1, 1])


@pytest.mark.parametrize(
    "objective",
    [lambda x: x**3 / 3 + x, lambda x: -(x**2), lambda x: -x.log(), lambda x: 3 * x],
    ids=["no-stationary-point", "concave", "fading-slope", "linear"],
)
def test_no_minimum_is_unbounded(t, solver, objective):
    assert failed(olf.Minimize(objective, t(1)), solver).status == Status.UNBOUNDED


def test_inflection_point_is_no_success(t, solver):
    assert failed(olf.Minimize(lambda x: x**3, t(1)), solver).status == Status.UNBOUNDED


@pytest.mark.parametrize("start", [0.01, 50])
def test_inflection_point_is_left_whatever_the_scale(t, solver, start):
    near(solved(olf.Minimize(lambda x: x**3 + x**4, t(start)), solver).x, [-0.75])


def test_infimum_at_infinity_is_no_success(t, solver):
    result = failed(olf.Minimize(lambda x: (-x).exp(), t(0)), solver, max_steps=60)
    assert result.status == Status.LIMIT_REACHED


@pytest.mark.parametrize("limit", [{"bounds": (0, None)}, {"ineq": lambda x: -x}])
def test_unbounded_under_a_constraint(t, solver, limit):
    assert failed(olf.Minimize(lambda x: -x, t(1), **limit), solver).status == Status.UNBOUNDED


def test_infeasible_names_the_culprits(t, solver):
    def ineq(x):
        return {"low": x + 1, "high": 1 - x, "idle": x - 9}

    result = failed(olf.Minimize(torch.square, t(3), ineq=ineq), solver)
    assert result.status == Status.INFEASIBLE
    assert "low" in result.message and "high" in result.message and "idle" not in result.message
    assert result.residuals["low"] + result.residuals["high"] == pytest.approx(2)


@pytest.mark.parametrize(
    "limits",
    [
        {"eq": lambda x: torch.stack([x.sum() - 1, x.sum() - 2])},
        {"eq": lambda x: x @ x + 1},
        {"ineq": lambda x: 3 - x.sum(), "bounds": (0, 1)},
        {"ineq": lambda x: torch.stack([x @ x - 1, 3 - x[0]])},
    ],
    ids=["two-planes", "imaginary-sphere", "against-bounds", "ball-and-halfspace"],
)
def test_infeasible(t, solver, limits):
    result = failed(olf.Minimize(lambda x: x @ x, t(0.3, 2), **limits), solver)
    assert result.status == Status.INFEASIBLE


def test_infeasible_comes_before_unbounded(t, solver):
    problem = olf.Minimize(
        lambda x: -x[1], t(0, 0), ineq=lambda x: torch.stack([x[0] + 1, 1 - x[0]])
    )
    assert failed(problem, solver).status == Status.INFEASIBLE


def test_start_where_the_constraint_is_flat(t, solver):
    problem = olf.Minimize(lambda x: x[0] ** 2 + 2 * x[1] ** 2, t(0, 0), eq=lambda x: x @ x - 1)
    near(solved(problem, solver).x.abs(), [1, 0])


def test_waechter_biegler_trap(t, solver):
    """Line-search interior methods without restoration jam here (Math. Programming 88, 2000)."""
    problem = olf.Minimize(
        lambda x: x[0],
        t(-2, 3, 1),
        eq=lambda x: torch.stack([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
        bounds=(t(-math.inf, 0, 0), None),
    )
    near(solved(problem, solver).x, [1, 0, 0.5])


def test_linear_program(t, solver):
    A, b = t([1, 2], [3, 1]), t(4, 6)
    problem = olf.Minimize(lambda x: -x.sum(), t(9, -9), ineq=lambda x: A @ x - b, bounds=(0, None))
    result = solved(problem, solver)
    near(result.x, [1.6, 1.2])
    near(result.multipliers.ineq, [0.4, 0.2])


@pytest.mark.parametrize(
    ("limits", "answer"),
    [
        ({"eq": lambda x: torch.stack([x.sum() - 1, x.sum() - 1])}, [0, 1]),
        ({"ineq": lambda x: torch.stack([x.sum() - 1, 1 - x.sum()])}, [0, 1]),
        ({"ineq": lambda x: x.sum() - 100}, [1, 2]),
        ({"ineq": lambda x: x[:0], "eq": lambda x: torch.zeros(0)}, [1, 2]),
        ({"bounds": ([5, -math.inf], [5, 1.5])}, [5, 1.5]),
        ({"bounds": (3, 3)}, [3, 3]),
        ({"bounds": ([1, 2], None)}, [1, 2]),
        ({"ineq": lambda x: x.sum() - 3}, [1, 2]),
    ],
    ids=["twice", "no-interior", "idle", "empty", "pinned", "all-pinned", "just-bound", "just-on"],
)
def test_degenerate_constraints(t, solver, limits, answer):
    target = t(1, 2)
    near(
        solved(olf.Minimize(lambda x: (x - target).square().sum(), t(0, 0), **limits), solver).x,
        answer,
    )


def test_minimisers_that_are_not_isolated(t, solver):
    result = solved(olf.Minimize(lambda x: (x[:2] @ x[:2] - 1) ** 2, t(2, 1, 7)), solver)
    near(result.x[:2].norm(), [1])
    near(result.x[2], [7])


def test_feasibility_problem(t, solver):
    result = solved(olf.Minimize(lambda x: 0 * x.sum(), t(3, 1), eq=lambda x: x @ x - 1), solver)
    near(result.x.norm(), [1])


@pytest.mark.parametrize(
    ("objective", "answer"),
    [
        (lambda x: x - x.log(), 1),
        (lambda x: x - x.sqrt(), 0.25),
        (lambda x: x * x.log(), 1 / math.e),
    ],
)
def test_steps_that_leave_the_domain_are_shortened(t, solver, objective, answer):
    near(solved(olf.Minimize(objective, t(30)), solver).x, [answer])


def test_start_outside_the_domain_but_with_bounds(t, solver):
    near(solved(olf.Minimize(lambda x: x - x.log(), t(-4), bounds=(0, None)), solver).x, [1])


def test_minimum_at_a_bound_where_the_slope_is_infinite(t, solver):
    near(solved(olf.Minimize(torch.sqrt, t(1), bounds=(0, None)), solver).x, [0])


def test_squared_norm_from_zero(t, solver):
    near(solved(olf.Minimize(lambda x: x.norm() ** 2 - x[0], t(0, 0)), solver).x, [0.5, 0])


def test_kink_is_no_success(t, solver):
    result = failed(
        olf.Minimize(lambda x: (x - math.pi).abs() + 0.3 * x + 1e-20 * x**2, t(1)), solver
    )
    assert result.status == Status.STALLED
    near(result.x, [math.pi], 1e-4)


def test_edge_of_the_domain_is_non_finite(t, solver):
    problem = olf.Minimize(lambda x: x + 0 * x.log().log(), t(5))
    assert failed(problem, solver).status == Status.NON_FINITE


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("a", "b"), [(1e-8, 1), (1e8, 1), (1, 1e6), (1, 1e-6), (1e20, 1)])
def test_scale_does_not_change_the_answer(t, solver, dtype, a, b):
    target = t(3, 4).to(dtype)
    problem = olf.Minimize(
        lambda x: a * (x - target).square().sum(), 0 * target, ineq=lambda x: b * (x @ x - 1)
    )
    result = solved(problem, solver)
    assert result.x.dtype == dtype
    near(result.x, [0.6, 0.8], 1e-8 if dtype == torch.float64 else 1e-5)
    assert result.multipliers.ineq.item() == pytest.approx(4 * a / b, rel=1e-4)


@pytest.mark.parametrize("limit", [{"bounds": (None, 5)}, {"ineq": lambda x: x - 5}])
def test_tiny_objective_is_not_pushed_by_an_idle_constraint(t, solver, limit):
    near(solved(olf.Minimize(lambda x: 1e-8 * (x - 1) ** 2, t(0), **limit), solver).x, [1])


def test_start_on_a_cliff(t, solver):
    problem = olf.Minimize(lambda x: (x.exp() - 2 * x).sum(), t(40, 1), ineq=lambda x: x.sum() - 90)
    near(solved(problem, solver).x, [math.log(2)] * 2)


def test_far_solution(t, solver):
    result = solved(olf.Minimize(lambda x: (x - 1e12) ** 2, t(0), bounds=(0, None)), solver)
    assert result.x.item() == pytest.approx(1e12, rel=1e-12)


def test_tolerance_under_the_rounding_floor_is_not_claimed(t, solver):
    problem = olf.Minimize(lambda x: 1e8 * (x.exp() - 3.3 * x).sum(), t(*range(-4, 4)).float())
    result = failed(problem, solver, tol=1e-9)
    assert result.status == Status.STALLED
    near(result.x, [math.log(3.3)] * 8, 1e-5)


def test_bilinear_minimax(t, solver):
    result = solved(olf.Minimax(lambda x, y: (x - 1) * (y + 2), t(5), t(5)), solver)
    near(torch.cat([result.x, result.y]), [1, -2])


def test_singular_bilinear_minimax(t, solver):
    A = t([1, 2, 3], [2, 4, 6])
    result = solved(olf.Minimax(lambda x, y: x @ A @ y, t(1, 1), t(1, 2, 3)), solver)
    near(torch.cat([result.x @ A, A @ result.y]), [0] * 5)


def test_minimax_avoids_points_of_wrong_curvature(t, solver):
    problem = olf.Minimax(lambda x, y: x.cos() + y.cos() + 0.1 * x * y.sin(), t(0.1), t(3))
    result = solved(problem, solver)
    assert result.x.cos() < -0.9 and result.y.cos() > 0.9


def test_minimax_with_no_saddle_is_no_success(t, solver):
    result = failed(olf.Minimax(lambda x, y: x**2 + y**2, t(1), t(0)), solver)
    assert result.status in (Status.UNBOUNDED, Status.NOT_OPTIMAL)


def test_game_with_no_equilibrium_is_not_optimal(t, solver):
    """One player follows and the other flees: wherever both rest, one of them sits on a maximum."""
    problem = olf.Minimax(lambda x, y: -(x - y).cos(), t(0.4), t(0))
    result = failed(problem, solver, max_steps=150)
    assert result.status in (Status.NOT_OPTIMAL, Status.LIMIT_REACHED, Status.STALLED)


@pytest.mark.parametrize(("factor", "answer"), [(1, [0.5, 0.5]), (10, [10 / 11, 1 / 11])])
def test_one_players_scale_is_part_of_the_game(t, solver, factor, answer):
    costs = [lambda a, b: factor * (a - 1) ** 2, lambda a, b: (b - 1) ** 2]
    result = solved(olf.Game(costs, [t(0), t(0)], ineq=lambda a, b: a + b - 1), solver)
    near(torch.cat(result.x), answer)


def test_root_of_an_operator_that_is_not_monotone(t, solver):
    near(solved(olf.VariationalInequality(lambda x: -(x - 1).atan(), t(9)), solver).x, [1])


def test_operator_with_no_root_is_no_success(t, solver):
    assert not failed(
        olf.VariationalInequality(lambda x: x**2 + 1, t(1)), solver, max_steps=200
    ).success
