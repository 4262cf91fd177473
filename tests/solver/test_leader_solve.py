"""``solve`` with a leader, against closed forms, nested solves and finite differences."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize, minimize_scalar

import torch_olf as olf

BOTH_SOLVERS = pytest.mark.parametrize("linear_solver", ["dense", "krylov"])


def leading(objective, x0, y0, device, dtype=torch.float64, **options):
    x0, y0 = (torch.as_tensor(start, dtype=dtype, device=device) for start in (x0, y0))
    return olf.Minimax(objective, x0, y0, leader=True, **options)


def rising(x, y):
    return x * x + y


def no_nash(x, y):
    return -3 * x * x - y * y + 4 * x * y


def below(x, y):
    return y - x


#: The objective, the start, the options, and the answer (x, y).
CLOSED_FORMS = {
    "an inequality": (rising, (2, 0), {"ineq": below}, (-0.5, -0.5)),
    "an equality": (rising, (2, 0), {"eq": below}, (-0.5, -0.5)),
    "both kinds in one tensor": (
        rising, (2, 0), {"ineq": lambda x, y: torch.stack([y - x, -0.25 - x])}, (-0.25, -0.25),
    ),
    "a bound on the leader": (rising, (2, 0), {"ineq": below, "bounds": [(1, 3), None]}, (1, 1)),
    "a fixed follower": (no_nash, (0.9, 0), {"bounds": [(0.8, 2), (1, 1)]}, (2, 1)),
    "no slope at the start": (
        lambda x, y: (x - 2) ** 2 + y, (1, 0),
        {"ineq": lambda x, y: y * y - x * x, "bounds": [(0.1, None), None]}, (1.5, 1.5),
    ),
    "no Nash point": (no_nash, (0.5, 0.3), {}, (0, 0)),
    "a far start": (no_nash, (500, -300), {}, (0, 0)),
    "bilinear": (lambda x, y: x * y, (1, 2), {}, (0, 0)),
    "a kink": (lambda x, y: x * y - 0.1 * x * x, (1, 0.2), {"bounds": [None, (-1, 1)]}, (0, 0)),
    "a multiplier for a follower": (
        lambda x, y: x * x + y * (1 - x), (-1, 2), {"bounds": [None, (0, None)]}, (1, 2),
    ),
    "no feasible response at the start": (
        lambda x, y: 5 * (x * x - 1) ** 2 - (y - x) ** 2, (0.1, 0),
        {"ineq": lambda x, y: y - 2 * x, "bounds": [None, (0.5, None)]}, (1, 1),
    ),
    "one feasible response at the end": (
        rising, (2, 1), {"ineq": below, "bounds": [(0, None), (0, None)]}, (0, 0),
    ),
    "next to the leader's maximum": (
        lambda x, y: (x * x - 1) ** 2 - (y - x) ** 2, (0.01, 0), {}, (1, 1),
    ),
    "Rosenbrock's valley": (
        lambda x, y: (1 - x[0]) ** 2 + 20 * y * (x[1] - x[0] ** 2) - y * y, ([-1.2, 1], 0), {},
        (1, 1, 0),
    ),
}  # fmt: skip


@BOTH_SOLVERS
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(device, name, dtype, error, linear_solver):
    objective, start, options, answer = CLOSED_FORMS[name]
    problem = leading(objective, *start, device, dtype, **options)
    result = olf.solve(problem, linear_solver=linear_solver)
    assert result.success and result.x.dtype == dtype
    assert result.z[: problem.size].tolist() == pytest.approx(answer, abs=error)


def test_the_default_is_still_the_variational_equilibrium():
    assert olf.solve(olf.Minimax(rising, 2.0, 0.0, ineq=below)).x.item() == pytest.approx(0.5)


def test_a_multiplier_is_what_its_owner_gains_from_more_room(device):
    def value(room):
        ineq = lambda x, y: torch.stack([2 * (y - x), -0.25 - x]) - y.new_tensor(room)  # noqa: E731
        return olf.solve(leading(rising, 2, 0, device, ineq=ineq))

    first, h = value([0, 0]), 1e-6
    slopes = [(value(room).objective - first.objective).item() / h for room in ([h, 0], [0, h])]
    assert first.multipliers.ineq.tolist() == pytest.approx([slopes[0], -slopes[1]], abs=1e-5)


@BOTH_SOLVERS
def test_a_follower_leaves_a_minimum_that_symmetry_would_hold_it_at(device, linear_solver):
    # At y = 0 the leader would fall without end. The follower's maximum is 3x⁴.
    problem = leading(lambda x, y: -(x**4) + 4 * x * x * y * y - y**4, 1, 0, device)
    result = olf.solve(problem, linear_solver=linear_solver)
    assert result.success and result.x.abs() < 1e-2


def test_a_nonconvex_problem_matches_a_nested_search(device):
    def objective(x, y, sin=torch.sin):
        return -x * x + 0.05 * x**4 + 3 * y * sin(x) - y * y - 0.1 * y**4 + 0.3 * x

    def value(x):
        inner = lambda y: -objective(x, y, np.sin)  # noqa: E731
        return -minimize_scalar(inner, bounds=(-9, 0.2 * x), options={"xatol": 1e-11}).fun

    for start in (-20.0, -1.0, 1.0, 20.0):
        result = olf.solve(leading(objective, start, 5, device, ineq=lambda x, y: y - 0.2 * x))
        x = result.x.item()
        nested = minimize_scalar(value, bounds=(x - 0.1, x + 0.1), options={"xatol": 1e-8})
        assert result.success and x == pytest.approx(nested.x, abs=1e-3)
        assert result.objective.item() == pytest.approx(nested.fun, abs=1e-6)


@pytest.mark.parametrize("shape", [(3, 3), (12, 20)])
def test_a_matrix_game_has_the_value_of_its_linear_program(device, shape):
    (n, k), A = shape, np.random.default_rng(0).normal(size=shape).round(1)
    rows = np.c_[A.T, -np.ones(k)], np.zeros(k), [[1] * n + [0]], [1]
    value = linprog([0] * n + [1], *rows, [(0, None)] * n + [(None, None)]).fun
    payoff = torch.tensor(A, device=device)
    masses = lambda x, y: torch.stack([x.sum(), y.sum()]) - 1  # noqa: E731
    options = {"eq": masses, "bounds": [(0, None)] * 2}
    result = olf.solve(leading(lambda x, y: x @ payoff @ y, [0] * n, [0] * k, device, **options))
    assert result.success and result.objective.item() == pytest.approx(value, abs=1e-8)


def planted(seed, device):
    """A quadratic problem with a local minimax at 0, and a quartic that keeps the leader near."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 6, 2)
    Gx, Gy, A, C = (rng.normal(size=shape) for shape in ((k, n), (k, k), (2, n), (n, k)))
    active = rng.random(k) < 0.5
    lam, slack = active * rng.uniform(0.5, 2, k), ~active * rng.uniform(0.5, 2, k)
    K = np.block([[np.eye(k), Gy[active].T], [Gy[active], np.zeros((active.sum(),) * 2)]])
    coupling = np.hstack([C, -Gx[active].T])
    P = np.eye(n) - coupling @ np.linalg.solve(K, coupling.T)  # The Schur complement is I.
    data = P, C, Gx.T @ lam - A[0], Gy.T @ lam, np.block([[Gx, Gy], [A, np.zeros((2, k))]])

    def objective(x, y, P, C, p, q, *_):
        return x @ P @ x / 2 + x @ C @ y - y @ y / 2 + p @ x + q @ y + (x @ x) ** 2

    def ineq(x, y, *data):
        return data[-2] @ torch.cat([x, y]) - data[-1]

    def value(x):
        limits = {"type": "ineq", "fun": lambda y: slack - Gx @ x - Gy @ y}
        inner = lambda y: -objective(x, y, *data)  # noqa: E731
        return -minimize(inner, np.zeros(k), constraints=limits, options={"ftol": 1e-13}).fun

    args = [torch.tensor(part, device=device) for part in (*data, np.r_[slack, 0, 1])]
    starts = 5 * rng.normal(size=n), 5 * rng.normal(size=k)
    return leading(objective, *starts, device, ineq=ineq, args=args), value, A


@pytest.mark.parametrize("seed", range(10))
def test_planted_problems_end_where_a_nested_solve_finds_nothing_better(device, seed):
    problem, value, A = planted(seed, device)
    result = olf.solve(problem)
    x, best = result.x.cpu().numpy(), result.objective.item()
    assert result.success and value(x) == pytest.approx(best, rel=1e-7, abs=1e-6)
    moves = 1e-2 * np.random.default_rng(0).normal(size=(12, len(x)))
    nearby = [value(x + move) for move in moves if (A @ (x + move) <= [0, 1]).all()]
    assert nearby and min(nearby) > best - 1e-6


@BOTH_SOLVERS
def test_rows_differ_in_whom_an_entry_binds(device, linear_solver):
    # The first entry is y - x <= 0, then x >= 1 alone, then y + x <= 0, then x >= 1 with y >= 9.
    rows = [[-1, 1, 0], [-1, 0, 1], [1, 1, 0], [-1, 0, 1]]
    A = torch.tensor(rows, dtype=torch.float64, device=device)
    problem = leading(
        lambda x, y, a: x * x + y, [2] * 4, [0] * 4, device,
        ineq=lambda x, y, a: torch.stack([a @ torch.stack([x, y, 1 + 0 * x]), y - 5]),
        bounds=[None, (A.new_tensor([-9, -9, -9, 9]), None)], args=(A,), batched=True,
    )  # fmt: skip
    with pytest.warns(olf.ConvergenceWarning, match="1 of 4 rows"):
        result = olf.solve(problem, linear_solver=linear_solver)
    assert result.status.tolist() == [0, 0, 0, olf.Status.INFEASIBLE]
    assert result.x[:3].tolist() == pytest.approx([-0.5, 1, 0.5])
    assert result.y[:3].tolist() == pytest.approx([-0.5, 5, -0.5])


def test_a_nonconvex_batch_ends_in_the_well_of_each_start(device):
    starts = torch.tensor([-3, -0.2, 0.05, 0.3, 1.2], dtype=torch.float64, device=device)
    objective = lambda x, y: (x * x - 1) ** 2 - (y - x) ** 2  # noqa: E731
    options = {"bounds": [None, (-2, 2)], "batched": True}
    result = olf.solve(leading(objective, starts, -starts, device, **options))
    assert result.success.all() and torch.allclose(result.x.abs(), torch.ones_like(starts))


def test_data_that_changes_in_place_may_change_an_entrys_owner(device):
    a = torch.tensor([-1.0, 0.0], dtype=torch.float64, device=device)
    ineq = lambda x, y: a @ torch.stack([x, y])  # noqa: E731
    problem = leading(rising, 2, 0, device, ineq=ineq, bounds=[None, (None, 5)])
    a[1] = 1
    assert olf.solve(problem).x.item() == pytest.approx(-0.5)


def test_an_entry_that_involves_the_follower_only_at_the_end(device):
    # Below y = 1e5, which no probe reaches, the entry is -x <= 0.
    ineq = lambda x, y: (y - 1e5).relu() - x  # noqa: E731
    objective = lambda x, y: (x - 2) ** 2 + y  # noqa: E731
    result = olf.solve(leading(objective, 1, 0, device, ineq=ineq, bounds=[None, (None, 1e5 + 9)]))
    assert result.success and result.x.item() == pytest.approx(1.5)


def test_a_large_nonconvex_problem_needs_no_matrix(device):
    x = 0.1 * torch.randn(3000, dtype=torch.float64, device=device)
    weights = 1 + torch.rand_like(x)
    objective = lambda x, y: ((x * x - 1) ** 2 - weights * (y - x) ** 2).sum()  # noqa: E731
    result = olf.solve(leading(objective, x, torch.randn_like(x), device))
    assert result.success and "products" in result.message
    assert (result.x.abs() - 1).abs().max() < 1e-8


def test_a_follower_with_no_variables_leaves_a_minimisation(device):
    result = olf.solve(leading(lambda x, y: (x * x - 1) ** 2 + y.sum(), 0.1, [], device))
    assert result.success and result.x.abs().item() == pytest.approx(1)


def test_a_warm_start_takes_one_step(device):
    def tilted(slope):
        return leading(lambda x, y: x * x + slope * y, 2, 0, device, ineq=below)

    result = olf.solve(tilted(1.1), warm_start=olf.solve(tilted(1.0)))
    assert result.steps == 1 and result.x.item() == pytest.approx(-0.55)


@BOTH_SOLVERS
@pytest.mark.parametrize("batched", [False, True])
def test_gradients_match_finite_differences(device, batched, linear_solver):
    def answer(data):
        start = data.new_ones(*data.shape[:-1], 2)
        problem = olf.Minimax(
            lambda x, y, d: no_nash(x, y).sum() + (x**4).sum() + d[0] * y[0] + d[1] * x.sum(),
            start, start, args=(data,), batched=batched, leader=True,
            ineq=lambda x, y, d: torch.stack([y[0] - d[2] * x[0] - 0.1 * x[1] ** 2, d[3] - x[1]]),
        )  # fmt: skip
        result = olf.solve(problem, differentiable=True, linear_solver=linear_solver, tol=1e-11)
        assert result.multipliers.ineq.min() > 0
        return result.x, result.y, result.objective, result.multipliers.ineq

    rows = [[3.0, -1.0, 1.5, 1.2], [4.0, -2.0, 1.6, 1.1]]
    data = torch.tensor(rows if batched else rows[0], dtype=torch.float64, device=device)
    assert torch.autograd.gradcheck(answer, data.requires_grad_(), eps=1e-5, nondet_tol=1e-9)


NO_SOLUTION = {
    "a follower with no maximum": (lambda x, y: 3 * x * x + y * y + 4 * x * y, {}),
    "a leader with no minimum": (lambda x, y: -3 * x * x - y * y + x * y, {}),
    "a set that vanishes": (rising, {"ineq": below, "bounds": [None, (0, None)]}),
    "a follower that jumps": (lambda x, y: (x - y) ** 2, {"bounds": [None, (-1, 1)]}),
}


@pytest.mark.parametrize("name", NO_SOLUTION)
def test_no_success_without_a_local_minimax(device, name):
    objective, options = NO_SOLUTION[name]
    with pytest.warns(olf.ConvergenceWarning):
        result = olf.solve(leading(objective, 1, 0.5, device, **options), max_steps=40)
    assert result.status not in (olf.Status.CONVERGED, olf.Status.INFEASIBLE)


def test_a_stall_at_the_followers_last_feasible_point_is_explained(device):
    objective, options = NO_SOLUTION["a set that vanishes"]
    with pytest.warns(olf.ConvergenceWarning, match="STALLED.*last feasible point"):
        result = olf.solve(leading(objective, 2, 1, device, torch.float32, **options))
    assert result.x.abs() < 1e-3


def test_the_leaders_gap_foresees_the_response(device):
    problem = leading(rising, 2, 0, device, ineq=below)
    at_answer = olf.best_response_gap(problem, olf.solve(problem))
    assert [gap.item() for gap in at_answer] == pytest.approx([0, 0], abs=1e-8)
    # At (2, 0) the follower would move to 2, which costs the leader 6. Its least cost is -0.25.
    at_start = olf.best_response_gap(problem, problem.z0)
    assert [gap.item() for gap in at_start] == pytest.approx([6.25, 2])


def test_gaps_in_a_batch(device):
    problem = leading(no_nash, [1, 0], [0, 0], device, batched=True)
    leader, follower = olf.best_response_gap(problem, problem.z0)
    assert leader.tolist() == pytest.approx([1, 0]) and follower.tolist() == pytest.approx([4, 0])
