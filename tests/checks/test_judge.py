"""What the judge must refuse in every layer, each beside the good input that it must let pass."""

import math
import random
import warnings

import pytest
import torch

import torch_olf as olf
from torch_olf import Status

F32, F64 = torch.float32, torch.float64
RESULTS = {
    "dense": olf.solve,
    "krylov": lambda problem: olf.solve(problem, linear_solver="krylov"),
    "flow": lambda problem: olf.integrate(problem, olf.PrescribedTime(1.0)).result,
}
each_layer = pytest.mark.parametrize("run", RESULTS.values(), ids=RESULTS)


def failing(run, problem):
    with pytest.warns(olf.ConvergenceWarning):
        return run(problem)


def stepped(groups, losses, steps=20, law=None):
    """Return the stepper after its run, and its warnings."""
    optimizer = olf.optim.OLF(groups, law or olf.PrescribedTime(steps))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", olf.ConvergenceWarning)
        for _ in range(steps):
            optimizer.step(lambda: losses(optimizer))
    return optimizer, " ".join(str(warning.message) for warning in caught)


FAR = pytest.mark.parametrize(("dtype", "at"), [(F32, 1e4), (F32, 1e6), (F64, 1e14)])


@FAR
@each_layer
def test_a_gap_of_one_is_no_rounding_however_far_out(device, run, dtype, at):
    def between(lower, upper):
        return olf.Minimize(
            lambda x: (x - at).square().sum(),
            torch.full((1,), at + 9, dtype=dtype, device=device),
            ineq=lambda x: torch.cat([x - upper, lower - x]),
        )

    assert not failing(run, between(at + 1, at)).success
    if run is not RESULTS["flow"] or at == 1e4:  # Further out, a flow's rounding stops it early.
        assert run(between(at - 4, at + 4)).x.item() == pytest.approx(at, abs=0.5)


@FAR
@pytest.mark.parametrize(("gap", "possible"), [(1, False), (-1, True)])
def test_the_stepper_is_on_schedule_only_if_the_constraints_hold(device, dtype, at, gap, possible):
    x = torch.full((1,), at, dtype=dtype, device=device, requires_grad=True)

    def losses(opt):
        return opt.observe((x - at).square().sum(), ineq=torch.cat([x - at, at + gap - x]))

    optimizer, said = stepped([x], losses)
    assert optimizer.snapshot.on_schedule == possible
    assert bool(said) != possible


def test_contradictory_constraints_far_from_the_start_are_named(device):
    problem = olf.Minimize(
        lambda x: (x - 1e4).square().sum(),
        torch.zeros(1, device=device),
        ineq=lambda x: {"most": x - 1e4, "least": 10001 - x},
    )
    result = failing(olf.solve, problem)
    assert result.status == Status.INFEASIBLE
    assert "most" in result.message and "least" in result.message


@each_layer
def test_a_steep_objective_does_not_excuse_a_violation(device, run):
    problem = olf.Minimize(
        lambda x: 1e12 * (x - 0.3).square().sum(),
        torch.ones(1, device=device),
        eq=lambda x: torch.cat([x - 0.29, x - 0.31]),
    )
    assert failing(run, problem).status == Status.INFEASIBLE


def test_the_rounding_of_a_steep_variable_does_not_hide_a_flat_one_from_the_stepper(device):
    x = torch.zeros(2, device=device, requires_grad=True)
    optimizer, _ = stepped([x], lambda _: 1e10 * (x[0] - 1.1) ** 2 + (x[1] - 5).abs() ** 1.5, 3)
    assert optimizer.snapshot.on_schedule == (abs(x[1].item() - 5) < 1e-2)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_rounding_inside_a_callable_is_measured(device, dtype):
    """The residuals of this fit are large, so its gradient rounds far above the default tol."""
    X = torch.randn(2000, 30, dtype=F64, device=device)
    y = 1e4 * torch.randn_like(X[:, 0])
    A, b = X.to(dtype), y.to(dtype)
    result = olf.solve(olf.Minimize(lambda w: 1e4 * (A @ w - b).square().sum(), 0 * A[0]))
    assert result.residuals["stationarity"] > 1e-5
    best = torch.linalg.lstsq(X, y[:, None]).solution[:, 0]
    torch.testing.assert_close(result.x.double(), best, rtol=0, atol=1e4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_slope_along_a_flat_valley_is_unbounded_and_none_is_solved(device, dtype):
    def valley(slope):
        start = torch.tensor([0.3, 2.0], dtype=dtype, device=device)
        return olf.Minimize(lambda x: (x[0] - 3 * x[1]) ** 2 - slope * x[0], start)

    assert failing(olf.solve, valley(1.0)).status == Status.UNBOUNDED
    assert olf.solve(valley(0.0)).objective.item() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_an_optimal_face_with_no_end_is_not_followed(device, dtype):
    problem = olf.Minimize(
        lambda x: x[0] - x[1],
        torch.zeros(2, dtype=dtype, device=device),
        ineq=lambda x: torch.stack([1 + x[1] - x[0], -x.sum(), -x[0] - 3 * x[1]]),
    )
    result = olf.solve(problem)
    assert result.objective.item() == pytest.approx(1, abs=1e-4)
    assert result.x.abs().max() < 100


@pytest.mark.parametrize("limit", [1e6, 1e15])
def test_a_far_constraint_is_not_infinity(device, limit):
    start = torch.ones(2, dtype=F64, device=device)
    problem = olf.Minimize(
        lambda x: -x.sum(), start, ineq=lambda x: x[0] - limit, eq=lambda x: x[0] - x[1]
    )
    assert olf.solve(problem).x.tolist() == pytest.approx([limit] * 2, rel=1e-9)


def test_a_pole_at_a_bound_is_unbounded(device):
    start = torch.ones(1, dtype=F64, device=device)
    problem = olf.Minimize(lambda x: -1 / x, start, bounds=(0, None))
    assert failing(olf.solve, problem).status == Status.UNBOUNDED


def test_an_infimum_at_infinity_is_not_unbounded(device):
    problem = olf.Minimize(lambda x: 1 / x, torch.ones(1, dtype=F64, device=device))
    assert failing(olf.solve, problem).status == Status.STALLED


def test_a_game_that_runs_away_is_not_called_unbounded(device):
    start = torch.ones(1, dtype=F64, device=device)
    endless = olf.Minimax(lambda x, y: x + y, start, start)
    assert failing(olf.solve, endless).status == Status.STALLED
    result = failing(olf.solve, olf.VariationalInequality(torch.reciprocal, start))
    assert result.status == Status.STALLED
    assert "grow without bound" in result.message


def test_variables_in_very_different_units_are_solved(device):
    units = torch.tensor([1e-6, 1e6, 1.0, 1e-3], device=device)
    A = torch.tensor([[1.0, 2, -1, 1], [2, -1, 1, 3]], device=device)
    problem = olf.Minimize(
        lambda x: (x / units - 2).square().sum(),
        3 * units,
        ineq=lambda x: (x / units).square().sum() - 1,
        eq=lambda x: A @ (x / units),
    )
    along = torch.ones(4, device=device) - A.pinverse() @ A.sum(1)
    torch.testing.assert_close(
        olf.solve(problem).x / units, along / along.norm(), atol=1e-4, rtol=0
    )


def cut(x):
    return x.detach().exp().sum() + (x + 3).square().sum()


@pytest.mark.parametrize("dtype", [F32, F64])
@each_layer
def test_a_partly_cut_graph_is_named(device, run, dtype):
    start = torch.zeros(1, dtype=dtype, device=device)
    result = failing(run, olf.Minimize(cut, start))
    assert result.status == Status.STALLED
    assert "graph is cut" in result.message
    whole = olf.Minimize(lambda x: (x.exp() + (x + 3).square()).sum(), start)
    assert run(whole).x.item() == pytest.approx(-3.0243, abs=1e-4)


@each_layer
def test_a_cut_constraint_of_an_operator_is_named(device, run):
    start = torch.zeros(2, dtype=F64, device=device)
    problem = olf.VariationalInequality(
        lambda x: x - 2, start, eq=lambda x: x.sum() + 0.2 * x[0].detach() - 1
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", olf.ConvergenceWarning)
        assert "graph is cut" in run(problem).message


def test_the_stepper_names_a_partly_cut_graph(device):
    x = torch.zeros(1, dtype=F64, device=device, requires_grad=True)
    assert "graph is cut" in stepped([x], lambda _: cut(x))[1]


@each_layer
def test_a_detach_that_changes_no_slope_is_harmless(device, run):
    start = torch.tensor([1.0, -2.0], dtype=F64, device=device)

    def stable(x):
        top = x.max().detach()
        return (x - top).exp().sum().log() + top + x @ x / 2

    assert run(olf.Minimize(stable, start)).x.tolist() == pytest.approx([-0.5, -0.5], abs=1e-6)
    costs = [lambda a, b: (a - b.detach() / 9 - 1) ** 2, lambda a, b: b**2]
    assert run(olf.Game(costs, list(start))).x[0].item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "noisy",
    [
        lambda x: (torch.dropout(x, 0.5, True) - 2).square().sum(),
        lambda x: (x - 2 + 1e-2 * torch.randn_like(x)).square().sum(),
        lambda x: (x - 2 + 1e-2 * random.random()).square().sum(),
    ],
    ids=["dropout", "torch", "python"],
)
@each_layer
def test_a_random_callable_is_named(device, run, noisy):
    random.seed(0)
    result = failing(run, olf.Minimize(noisy, torch.zeros(2, dtype=F64, device=device)))
    assert not result.success
    assert "random" in result.message


@each_layer
def test_a_callable_that_draws_numbers_and_ignores_them_is_solved(device, run):
    start = torch.zeros(2, dtype=F64, device=device)
    problem = olf.Minimize(lambda x: (x - 2).square().sum() + 0 * torch.rand(()), start)
    assert run(problem).x.tolist() == pytest.approx([2, 2])


@each_layer
def test_a_callable_may_refuse_the_points_that_the_judge_adds(device, run):
    data = torch.tensor([-0.1, 0.1], dtype=F64, device=device)

    def surprise(x):
        return -torch.distributions.Normal(x[0], x[1]).log_prob(data).sum()

    result = run(olf.Minimize(surprise, data.new_tensor([0.01, 0.11])))
    assert result.x.tolist() == pytest.approx([0, 0.1], abs=1e-6)


def test_only_the_flawed_row_of_a_batch_fails(device):
    shares = torch.tensor([0.0, 1.0], dtype=F64, device=device)
    problem = olf.Minimize(
        lambda x, share: share * cut(x) + x @ x, 0 * shares[:, None], args=(shares,), batched=True
    )
    result = failing(olf.solve, problem)
    assert result.success.tolist() == [True, False]
    assert "graph is cut" in result.message[1]


@pytest.mark.parametrize("size", [2, 400])
@pytest.mark.parametrize("law", [None, olf.Exponential(2.0)], ids=["deadline", "exponential"])
@pytest.mark.parametrize(("sign", "warns"), [(1, True), (-1, False)])
def test_the_stepper_warns_where_a_player_can_improve(device, size, law, sign, warns):
    x, y = (torch.ones(size, dtype=F64, device=device, requires_grad=True) for _ in range(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    _, said = stepped(groups, lambda opt: opt.observe(x @ x + sign * y @ y, ineq=x - 5), law=law)
    assert y.abs().max() < 1e-4
    assert "the maximiser can still improve" in said if warns else not said


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_the_stepper_warns_a_lone_maximiser_at_its_minimum(device, start):
    y = torch.full((2,), start, device=device, requires_grad=True)
    assert "can still improve" in stepped([{"params": [y], "maximize": True}], lambda _: y @ y)[1]


def test_a_warm_start_is_judged_as_the_run_that_found_it(device):
    start = torch.zeros(3, device=device)
    problem = olf.Minimize(lambda x: 1e6 * (x.exp() - math.pi * x).sum(), start)
    result = olf.solve(problem)
    assert result.residuals["stationarity"] > 1e-5
    assert olf.solve(problem, warm_start=result).success
