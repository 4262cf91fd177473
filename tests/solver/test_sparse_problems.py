"""Large problems in plain tensor code, against the dense path, SciPy and published optima."""

import pytest
import scipy.optimize
import torch
from torch.nn.functional import pad

import torch_olf as olf
from scripts.benchmarks.programs import control, shapes
from torch_olf.linear.kkt.dense import DenseSystem
from torch_olf.linear.sparse import factorisation

DOUBLE = torch.float64


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(DenseSystem, "of", lambda _: pytest.fail("A dense matrix was formed."))


@pytest.fixture
def no_extra(monkeypatch):
    monkeypatch.setattr(factorisation, "available", lambda: False)


def wave(size, device="cpu"):
    return torch.linspace(0, 20, size, dtype=DOUBLE, device=device).sin()


def smoothing(target, **options):
    return olf.Minimize(
        lambda x, t: (x - t).cosh().sum() + 30 * x.diff().square().sum(),
        torch.zeros_like(target),
        eq=lambda x, t: x.mean() - 0.1,
        ineq=lambda x, t: x[::2] ** 2 + x[1::2] ** 2 - 0.8,
        bounds=(-0.5, None),
        args=(target,),
        **options,
    )


def neighbours(target, **options):
    def first(x, y):
        return ((x - target).square() + x * y.roll(1) + x**4).sum()

    def second(x, y):
        return (y.square() - 3 * x * y + y.diff(prepend=y[:1]).square()).sum()

    def limits(x, y):
        return {"shared": x + y - 0.4, "own": y.mean() - x.mean() + 0.05}

    start = torch.zeros_like(target)
    return olf.Game([first, second], [start, start], ineq=limits, **options)


def saddle(target, **options):
    return olf.Minimax(
        lambda x, y: ((x - target).square() + x * y.roll(1) - y.cosh()).sum(),
        torch.zeros_like(target),
        torch.zeros_like(target),
        ineq=lambda x, y: y - x.roll(-1) - 0.1,
        **options,
    )


def transport(target):
    def operator(x):
        around = pad(x, (1, 1))
        return 3 * x - 2 * around[:-2] - 0.5 * around[2:] + x**3 - target

    return olf.VariationalInequality(operator, torch.zeros_like(target), bounds=(0, 0.5))


KINDS = {
    "minimisation": smoothing,
    "game": neighbours,
    "game with owners": lambda target: neighbours(target, owners={"own": 1}),
    "minimax": saddle,
    "leader": lambda target: saddle(target, leader=True),
    "inequality": transport,
    "fit": lambda t: olf.LeastSquares(
        lambda x: torch.cat([x.sinh() - t, 3 * x.diff(), x.sum()[None]]), 0 * t, bounds=(-0.4, 1)
    ),
    "batch": lambda target: smoothing(torch.stack([target, -target, 0.1 * target]), batched=True),
    "float32": lambda target: smoothing(target.float()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem_has_the_dense_answer(kind, device):
    problem = KINDS[kind](wave(40, device))
    sparse, dense = (olf.solve(problem, linear_solver=name) for name in ("sparse", "dense"))
    tol = 1e-3 if kind == "float32" else 1e-7
    torch.testing.assert_close(sparse.z, dense.z, rtol=tol, atol=tol)


@pytest.mark.parametrize(
    "make", [control.chain, control.rocket, control.steering, control.robot, shapes.cam]
)
def test_auto_reaches_the_published_optimum_with_no_dense_matrix(make, device, never_dense):
    program = make(900)
    result = olf.solve(program.problem(device))
    value, violation = program.measure(result.x)
    assert result.steps < 100 and violation < 1e-8
    assert value == pytest.approx(program.published, rel=5e-4)


def test_auto_leaves_products_that_prove_slow(device, never_dense):
    program = shapes.torsion(2500)
    result = olf.solve(program.problem(device))
    assert result.objective.item() == pytest.approx(program.published, rel=2e-3)
    assert int(result.message.split(" and ")[1].split()[0]) < 100


def test_a_sparse_matrix_in_the_callables(never_dense):
    A = (torch.rand(150, 400, dtype=DOUBLE) < 0.01) * torch.rand(150, 400, dtype=DOUBLE)
    sparse, price = A.to_sparse(), torch.randn(400, dtype=DOUBLE)

    def rows(x):
        return torch.sparse.mm(sparse, x[:, None])[:, 0] - 0.5

    result = olf.solve(olf.Minimize(lambda x: price @ x, 0 * price, ineq=rows, bounds=(0, 1)))
    expected = scipy.optimize.linprog(price.numpy(), A.numpy(), [0.5] * 150, bounds=(0, 1)).fun
    assert result.objective.item() == pytest.approx(expected, rel=1e-9)


def test_a_coupling_that_only_appears_on_the_way_is_found(device):
    def cost(x):
        return (x - 3).square().sum() + 50 * (x + x.flip(0) - 4).relu().pow(3).sum()

    problem = olf.Minimize(cost, wave(60, device))
    sparse, dense = (olf.solve(problem, linear_solver=name) for name in ("sparse", "dense"))
    assert sparse.steps == dense.steps
    torch.testing.assert_close(sparse.x, dense.x)


def test_a_saddle_in_one_of_many_variables_is_left(device, never_dense):
    target = wave(300, device)

    def cost(x):
        return (x[1:] - target[1:]).square().sum() + (x[0] ** 2 - 1) ** 2

    result = olf.solve(olf.Minimize(cost, 0 * target), linear_solver="sparse")
    assert result.x[0].abs().item() == pytest.approx(1)


def test_a_conflict_with_a_dense_constraint_is_named(device, never_dense):
    problem = olf.Minimize(
        lambda x: x.diff().square().sum(),
        wave(400, device),
        ineq=lambda x: {"small": x.square() - 1, "rich": 2 - x.mean()},
    )
    with pytest.warns(olf.ConvergenceWarning, match="rich"):
        assert olf.solve(problem).status == olf.Status.INFEASIBLE


@pytest.mark.parametrize("make", [smoothing, neighbours])
def test_the_gradient_is_that_of_differences(make, device):
    def total(target):
        result = olf.solve(make(target), differentiable=True, linear_solver="sparse")
        return result.z[:40].square().sum()

    target, move = wave(40, device).requires_grad_(), 1e-6 * wave(40, device).flip(0)
    (gradient,) = torch.autograd.grad(total(target), target)
    expected = (total(target + move) - total(target - move)).detach() / 2
    torch.testing.assert_close(gradient @ move, expected, rtol=1e-5, atol=0)


def test_a_warm_start_does_not_trust_the_pattern_or_the_matrix_that_it_inherits(device):
    def problem(stride):
        target = wave(200, device)
        return olf.Minimize(
            lambda x: ((x - target).square() + stride * (x - x.roll(stride)).square()).sum(),
            0 * target,
            bounds=(-0.5, 0.5),
        )

    first = olf.solve(problem(1), linear_solver="sparse")
    warm = olf.solve(problem(7), warm_start=first, linear_solver="sparse")
    torch.testing.assert_close(warm.x, olf.solve(problem(7), linear_solver="dense").x)


@pytest.mark.parametrize("solver", ["auto", "krylov"])
@pytest.mark.parametrize("upper", [None, 0.8])
def test_a_large_fit_takes_gauss_newton_steps(solver, upper, device):
    def valleys(x):
        return torch.cat([100 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])

    start = torch.tensor([-1.2, 1.0], dtype=DOUBLE, device=device).repeat(1000)
    fit = olf.LeastSquares(valleys, start, bounds=(None, upper))
    result, least = olf.solve(fit, linear_solver=solver), upper or 1.0
    torch.testing.assert_close(result.x, start.new_tensor([least, least**2]).repeat(1000))
    plain = olf.Minimize(lambda x: valleys(x).square().sum(), start, bounds=(None, upper))
    assert result.steps < olf.solve(plain, linear_solver=solver).steps / 2


def test_without_the_extra_a_run_that_it_would_have_helped_names_it(no_extra):
    program = control.chain(160)
    result = olf.solve(program.problem())
    assert result.success and "torch-olf[sparse]" in result.message
    assert result.objective.item() == pytest.approx(program.published, rel=2e-3)
    dense = olf.Minimize(lambda x: x.logsumexp(0) + x @ x, wave(160))
    assert "sparse" not in olf.solve(dense).message
    with pytest.raises(ImportError, match=r"torch-olf\[sparse\]"):
        olf.solve(dense, linear_solver="sparse")
