"""Each row of a batch is as if it were solved alone."""

import pytest
import torch
from scipy.optimize import linprog

import torch_olf as olf
from scripts.benchmarks.solve_problems import quadratic_programs, random_programs
from torch_olf import Status


@pytest.mark.parametrize("solver", ["dense", "krylov"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_rows_match_single_solves(device, solver, dtype):
    data = [tensor.to(device, dtype) for tensor in random_programs(6)]
    batch = olf.solve(quadratic_programs(*data), linear_solver=solver)
    assert batch.success.all() and len(batch.message) == 6
    for row in range(6):
        alone = olf.solve(quadratic_programs(*(tensor[row].double() for tensor in data)))
        tol = 1e-8 if dtype == torch.float64 else 2e-4
        torch.testing.assert_close(batch.x[row].double(), alone.x, rtol=0, atol=tol)


def test_failed_rows_leave_the_others_alone(device):
    def problem(low, slope, **options):
        return olf.Minimize(
            lambda x, low, slope: slope.relu() * (x - 0.5) ** 4 + slope * x,
            torch.zeros_like(low),
            ineq=lambda x, low, slope: {"low": low - x, "high": slope.relu() * (x - 2)},
            args=(low, slope),
            **options,
        )

    low = torch.tensor([1, 3, torch.nan, -5, 0], dtype=torch.float64, device=device)
    slope = torch.tensor([1, 1, 1, 1, -1], dtype=torch.float64, device=device)
    seen = []
    with pytest.warns(olf.ConvergenceWarning, match="3 of 5 rows"):
        batch = olf.solve(problem(low, slope, batched=True), callback=seen.append)
    names = ["CONVERGED", "INFEASIBLE", "NON_FINITE", "CONVERGED", "UNBOUNDED"]
    assert [Status(status).name for status in batch.status.tolist()] == names
    assert "low" in batch.message[1] and batch.x.isfinite().all()
    assert seen[-1].V.shape == (5,)
    torch.testing.assert_close(seen[-1].residuals, batch.residuals, equal_nan=True)
    for row in (0, 3):
        alone = olf.solve(problem(low[row], slope[row]))
        assert batch.steps[row] == alone.steps
        torch.testing.assert_close(batch.x[row], alone.x)


def test_finished_rows_are_not_evaluated_again():
    def calls_of_an_easy_row(beside):
        calls = []

        def objective(x, steep):
            calls.append(steep.item())  # This also keeps vmap out.
            return steep * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

        starts = torch.tensor([[1.1, 1.2], [-1.2, 1]], dtype=torch.float64)
        args = (torch.tensor([1, beside], dtype=torch.float64),)
        result = olf.solve(olf.Minimize(objective, starts, args=args, batched=True))
        torch.testing.assert_close(result.x, torch.ones_like(starts))
        return calls.count(1), result.steps[1]

    (calls, few), (more_calls, many) = calls_of_an_easy_row(2), calls_of_an_easy_row(1e5)
    assert many > few + 30 and more_calls < calls + 10


def test_each_row_has_its_own_bounds(device):
    lower = torch.tensor([[-torch.inf], [2], [-4], [0]], dtype=torch.float64, device=device)
    upper = torch.tensor(
        [[torch.inf], [torch.inf], [-4], [0.5]], dtype=torch.float64, device=device
    )
    start = torch.zeros_like(lower)
    result = olf.solve(
        olf.Minimize(lambda x: (x - 1) ** 2, start, bounds=(lower, upper), batched=True)
    )
    assert result.x.flatten().tolist() == pytest.approx([1, 2, -4, 0.5])
    assert result.multipliers.lower.flatten().tolist() == pytest.approx([0, 2, 0, 0])
    assert result.multipliers.upper.flatten().tolist() == pytest.approx([0, 0, 10, 1])


def test_batched_games_and_their_gaps(device):
    cap = torch.tensor([1.0, 2.0, 9.0], dtype=torch.float64, device=device)
    costs = [lambda a, b, cap: a * (a + b - 6), lambda a, b, cap: b * (a + b - 6)]
    game = olf.Game(
        costs, [0 * cap] * 2, ineq=lambda a, b, cap: a + b - cap, args=(cap,), batched=True
    )
    result = olf.solve(game)
    assert result.x[0].tolist() == pytest.approx([0.5, 1, 2])
    assert torch.stack(olf.best_response_gap(game, result)).max() < 1e-8
    assert olf.solve(game, warm_start=result).steps.tolist() == [0, 0, 0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_statuses_of_linear_programs_agree_with_scipy(device, dtype):
    Q, p, G, h = random_programs(16, 3, 6, seed=1)
    h[::4] -= 3
    names = {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}
    options = {"bounds": (None, None), "options": {"presolve": False}}
    expected = [
        names[linprog(*row, **options).status]
        for row in zip(p.numpy(), G.numpy(), h.numpy(), strict=True)
    ]
    assert len(set(expected)) == 3
    with pytest.warns(olf.ConvergenceWarning):
        result = olf.solve(quadratic_programs(*(t.to(device, dtype) for t in (0 * Q, p, G, h))))
    assert result.status.tolist() == expected


def test_only_some_rows_sit_on_a_maximum(device):
    sign = torch.tensor([1.0, -1.0], dtype=torch.float64, device=device)
    problem = olf.Minimize(lambda x, sign: sign * x.cos(), 0 * sign, args=(sign,), batched=True)
    assert olf.solve(problem).objective.tolist() == pytest.approx([-1, -1])
