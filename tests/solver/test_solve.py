"""``solve`` against SciPy and closed forms, and its options."""

import re

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_olf as olf
from scripts.benchmarks import published
from scripts.benchmarks.solve_problems import (
    cournot,
    cournot_answer,
    halfspaces,
    quadratic,
    quadratic_programs,
    random_programs,
    robust_regression,
)
from torch_olf import Status

SOLVERS = pytest.mark.parametrize("solver", ["dense", "krylov"])
SEEDED = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def convex(seed, n, m, device="cpu", noise=0.0):
    """Return the pieces of a strictly convex problem with a ball, halfspaces, a plane and a box."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    root, A, target, plane, x0 = draw(n, n), draw(m, n), 2 * draw(n), draw(n), 3 * draw(n)
    target = target * (1 + noise * draw(n))
    return {
        "objective": lambda x: (root @ x).logsumexp(0) + (x - target).square().sum(),
        "x0": x0,
        "ineq": lambda x: torch.cat([A @ x - 1, (x @ x - n / 2)[None]]),
        "eq": lambda x: (plane @ x)[None],
        "bounds": (-1.0, 1.0),
    }


def by_scipy(pieces):
    def on_arrays(function, sign=1):
        return lambda x: sign * function(torch.from_numpy(x)).numpy()

    found = scipy.optimize.minimize(
        on_arrays(pieces["objective"]),
        np.zeros(len(pieces["x0"])),
        method="SLSQP",
        jac="3-point",
        bounds=[pieces["bounds"]] * len(pieces["x0"]),
        constraints=[
            {"type": "ineq", "fun": on_arrays(pieces["ineq"], -1)},
            {"type": "eq", "fun": on_arrays(pieces["eq"])},
        ],
        options={"ftol": 1e-14, "maxiter": 300},
    )
    return found.x


@SEEDED
@given(
    st.integers(0, 10**6),
    st.integers(2, 8),
    st.integers(1, 50),
    st.sampled_from(["dense", "krylov"]),
)
def test_convex_problems_agree_with_scipy(seed, n, m, solver):
    pieces = convex(seed, n, m)
    result = olf.solve(olf.Minimize(**pieces), linear_solver=solver)
    assert result.x.tolist() == pytest.approx(by_scipy(pieces), abs=1e-5)


@SEEDED
@given(st.integers(0, 10**6), st.floats(-8, 8), st.floats(-6, 6))
def test_scaling_and_order_of_constraints_change_nothing(seed, cost_power, row_power):
    pieces = convex(seed, 5, 4)
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(5, generator=generator)
    rows = 10 ** (row_power * torch.rand(5, generator=generator, dtype=torch.float64))
    changed = pieces | {
        "objective": lambda x: 10**cost_power * pieces["objective"](x),
        "ineq": lambda x: rows * pieces["ineq"](x)[order],
    }
    plain, scaled = olf.solve(olf.Minimize(**pieces)), olf.solve(olf.Minimize(**changed))
    torch.testing.assert_close(scaled.x, plain.x, rtol=0, atol=1e-7)
    multipliers = scaled.multipliers.ineq * rows / 10**cost_power
    torch.testing.assert_close(multipliers, plain.multipliers.ineq[order], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "least"), [("hock_schittkowski", 55), ("unconstrained", 16), ("games", 13)]
)
def test_published_problems(name, least):
    assert sum(case.solved(olf.solve(case.problem()).x) for case in published.load(name)) >= least


def test_robust_regression_is_matrix_free_and_cheap(device):
    passes = []

    class Counted(torch.autograd.Function):
        """The identity, which counts its second and higher derivatives."""

        @staticmethod
        def forward(ctx, value, order):
            ctx.order = order
            return value.clone()

        @staticmethod
        def backward(ctx, gradient):
            passes.append(ctx.order)
            return Counted.apply(gradient, ctx.order + 1), None

    result = olf.solve(robust_regression(device=device, wrap=lambda w: Counted.apply(w, 1)))
    assert result.objective.item() == pytest.approx(0.216045, abs=1e-6)
    reported = int(re.search(r"(\d+) Hessian-vector", result.message)[1])
    assert reported <= 500
    assert sum(order > 1 for order in passes) <= 2 * reported + 2 * result.steps


@SOLVERS
def test_cournot_game(device, solver):
    result = olf.solve(cournot(6, device), linear_solver=solver)
    torch.testing.assert_close(torch.stack(result.x).cpu(), cournot_answer(6), rtol=0, atol=1e-7)


def test_large_box_problem_needs_no_matrix(device):
    target = torch.linspace(-2, 2, 100_000, dtype=torch.float64, device=device)
    problem = olf.Minimize(lambda x: (x - target).cosh().sum(), 0 * target, bounds=(-1, 1))
    result = olf.solve(problem)
    torch.testing.assert_close(result.x, target.clamp(-1, 1))
    torch.testing.assert_close(result.multipliers.upper, (target - 1).sinh().relu())
    with pytest.raises(ValueError, match="krylov"):
        olf.solve(problem, linear_solver="dense")


def test_matrix_free_path_finds_the_lowest_eigenvector(device):
    values = torch.linspace(1, 30, 400, dtype=torch.float64, device=device) ** 0.5
    problem = olf.Minimize(
        lambda x: values @ x**2, torch.randn_like(values), eq=lambda x: x @ x - 1
    )
    assert olf.solve(problem, linear_solver="krylov").objective.item() == pytest.approx(1)


def test_matrix_free_path_with_many_constraints(device):
    """Isotonic regression, against SciPy's pool-adjacent-violators."""
    data = torch.linspace(0, 30, 300, dtype=torch.float64) + torch.randn(300)
    target = data.to(device)
    problem = olf.Minimize(lambda x: (x - target).square().sum(), target, ineq=lambda x: -x.diff())
    result = olf.solve(problem, linear_solver="krylov")
    expected = scipy.optimize.isotonic_regression(data.numpy()).x
    assert result.x.tolist() == pytest.approx(expected, abs=1e-7)


def test_coupled_minimax_is_the_variational_equilibrium():
    result = olf.solve(olf.Minimax(lambda x, y: x**2 + y, 0.0, 0.0, ineq=lambda x, y: y - x))
    assert [result.x.item(), result.y.item()] == pytest.approx([0.5, 0.5])


@SOLVERS
@pytest.mark.parametrize(("owner", "answer"), [(0, [-1, 2]), (1, [1, 0])])
def test_an_owned_constraint_binds_its_owner_alone(solver, owner, answer):
    costs = [lambda a, b: (a - 1) ** 2, lambda a, b: (b - 2) ** 2]
    game = olf.Game(costs, [0.0, 0.0], ineq=lambda a, b: {"cap": a + b - 1}, owners={"cap": owner})
    result = olf.solve(game, linear_solver=solver)
    assert [x.item() for x in result.x] == pytest.approx(answer, abs=1e-9)
    assert result.multipliers.ineq["cap"].item() == pytest.approx(4)
    assert max(olf.best_response_gap(game, result)) < 1e-9


def test_best_response_gap_is_what_each_player_would_gain():
    game = olf.Minimax(
        lambda x, y: (x - 1) ** 2 + x * y - y**2, 0.0, 0.0, bounds=[None, (None, 0.5)]
    )
    gaps = olf.best_response_gap(game, game.pack(3.0, 0.0))
    assert [gap.item() for gap in gaps] == pytest.approx([4, 3 * 0.5 - 0.25])
    greedy = olf.Minimax(lambda x, y: x * y, 1.0, 0.0)
    assert olf.best_response_gap(greedy, greedy.z0)[1] == torch.inf
    with pytest.raises(TypeError, match="no costs"):
        olf.best_response_gap(olf.VariationalInequality(lambda x: x, 1.0), torch.zeros(1))


def test_structure_names_and_units_of_the_result(device):
    start = {"a": torch.zeros(2, 2, device=device), "b": [torch.zeros((), device=device)]}
    problem = olf.Minimize(
        lambda v: (v["a"] - 2).square().sum() + (v["b"][0] + 3) ** 2,
        start,
        ineq=lambda v: {"a/b (1)": v["a"][0] - 1},
        eq=lambda v: {"pin": v["a"][1, 1] - 5},
        bounds=({"a": None, "b": [-1]}, None),
    )
    result = olf.solve(problem)
    assert result.x["a"].tolist() == [pytest.approx([1, 1]), pytest.approx([2, 5])]
    assert result.multipliers.ineq["a/b (1)"].tolist() == pytest.approx([2, 2])
    assert result.multipliers.eq["pin"].item() == pytest.approx(-6)
    assert result.multipliers.lower["b"][0].item() == pytest.approx(4)
    assert set(result.residuals) == {"stationarity", "ineq", "eq", "bounds", "a/b (1)", "pin"}
    assert not start["a"].any() and result.x["a"].device == start["a"].device


def test_a_module_as_the_variable(device):
    model = torch.nn.Linear(3, 1).double().to(device)
    X = torch.randn(20, 3, dtype=torch.float64, device=device)
    y = X[:, :1] * 2 + 1

    def loss(parameters):
        return (torch.func.functional_call(model, parameters, X) - y).square().mean()

    result = olf.solve(olf.Minimize(loss, dict(model.named_parameters())))
    assert [*result.x["weight"][0].tolist(), result.x["bias"].item()] == pytest.approx(
        [2, 0, 0, 1], abs=1e-9
    )
    assert model.weight.grad is None and not result.x["bias"].requires_grad


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision(device, dtype):
    start = torch.zeros(3, dtype=dtype, device=device)
    result = olf.solve(olf.Minimize(lambda x: (x - 2).square().sum(), start, bounds=(None, 1.5)))
    assert result.x.dtype == dtype and result.x.tolist() == [1.5] * 3


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes(mode):
    with mode():
        problem = olf.Minimax(
            lambda x, y, a: a * (x - 1) ** 2 - y**2,
            0.0,
            1.0,
            args=(torch.tensor(2.0),),
            bounds=[(2, 3), None],
        )
        assert olf.solve(problem).x.item() == 2


@SOLVERS
def test_warm_start_takes_a_third_of_the_steps(device, solver):
    cold = warm = 0
    for seed in range(4):
        before = olf.solve(olf.Minimize(**convex(seed, 10, 10, device)), linear_solver=solver)
        problem = olf.Minimize(**convex(seed, 10, 10, device, noise=0.01))
        first = olf.solve(problem, linear_solver=solver)
        second = olf.solve(problem, warm_start=before, linear_solver=solver)
        torch.testing.assert_close(second.x, first.x)
        cold, warm = cold + first.steps, warm + second.steps
        assert olf.solve(problem, warm_start=second.z, linear_solver=solver).steps == 0
    assert 3 * warm <= cold


def test_a_bad_warm_start_still_solves(device):
    pieces = convex(0, 6, 6, device)
    problem = olf.Minimize(**pieces)
    result = olf.solve(problem, warm_start=50 * torch.randn_like(problem.z0))
    torch.testing.assert_close(result.x, olf.solve(problem).x)


def rosenbrock():
    return olf.Minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1.0])


@pytest.mark.parametrize(("limit", "steps"), [({"max_steps": 3}, 3), ({"max_seconds": 0}, 0)])
def test_limits(limit, steps):
    with pytest.warns(olf.ConvergenceWarning, match=next(iter(limit))):
        result = olf.solve(rosenbrock(), **limit)
    assert (result.status, result.steps) == (Status.LIMIT_REACHED, steps)
    assert result.objective <= 24.2
    assert olf.solve(rosenbrock(), warm_start=result).x.tolist() == pytest.approx([1, 1])


def test_callbacks_see_each_step(capsys):
    seen = []
    result = olf.solve(rosenbrock(), callback=seen.append, progress=True, tol=1e-12)
    assert [snapshot.step for snapshot in seen] == list(range(result.steps + 1))
    assert pytest.approx(0.5 * (215.6**2 + 88**2)) == seen[0].V
    assert seen[-1].residuals == result.residuals and result.residuals["stationarity"] <= 1e-12
    assert "solve" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"max_steps": 2.5},
        {"max_seconds": -1},
        {"linear_solver": "lu"},
        {"callback": 3},
        {"warm_start": torch.zeros(5)},
        {"warm_start": torch.full((2,), torch.nan)},
        {"warm_start": "last"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        olf.solve(rosenbrock(), **options)


def test_infinite_gradient_at_the_start_names_the_callable():
    with pytest.raises(ValueError, match="gradient of objective"):
        olf.solve(olf.Minimize(lambda x: x.sqrt() + x**2, 0.0))


def test_operation_without_a_second_derivative(device):
    points = torch.tensor([[0.0, 0], [2, 0], [0, 2], [2, 2]], dtype=torch.float64, device=device)
    problem = olf.Minimize(lambda x: torch.cdist(x[None], points).sum(), points[1] * 0.3 + 0.2)
    with pytest.raises(NotImplementedError, match=r"no second derivative.*cdist"):
        olf.solve(problem)


@SOLVERS
@pytest.mark.parametrize("rows", [(), (2,)])
def test_the_default_dtype_has_no_part(device, solver, rows):
    start = torch.zeros(*rows, 2, device=device)
    torch.set_default_dtype(torch.float64)
    try:
        problem = olf.Minimize(
            lambda x: x.cos().sum(),
            start,
            ineq=lambda x: x[0].square() - 1,
            bounds=(-2, 2),
            batched=bool(rows),
        )
        result = olf.solve(problem, linear_solver=solver, differentiable=True)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(result.x.abs(), start + start.new_tensor([1, 2]))


@pytest.mark.parametrize(("dtype", "solver"), [(torch.float32, "dense"), (torch.float64, "krylov")])
@pytest.mark.parametrize("seed", range(8))
def test_variables_of_very_different_sizes(dtype, solver, seed):
    data = [tensor[0] for tensor in random_programs(1, 5, 3, seed)]
    expected = olf.solve(quadratic_programs(*data)).x
    sizes = (10.0 ** torch.linspace(-3, 3, 5)).to(dtype)
    data = [tensor.to(dtype) for tensor in data]
    problem = olf.Minimize(
        lambda y: 1e-8 * quadratic(y / sizes, *data),
        0 * sizes,
        ineq=lambda y: halfspaces(y / sizes, *data),
    )
    found = olf.solve(problem, linear_solver=solver).x / sizes
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-3)
