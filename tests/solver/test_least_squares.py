"""``LeastSquares`` finds the fits of closed forms, of SciPy and of published problems."""

import pytest
import torch
from scipy.optimize import lsq_linear

import torch_olf as olf
from scripts.benchmarks import least_squares_problems as problems
from scripts.benchmarks import peers

DOUBLE = torch.float64


def linear(device=None, rows=12, columns=4):
    return (torch.randn(shape, dtype=DOUBLE).to(device) for shape in ((rows, columns), (rows,)))


def decay(device=None, dtype=DOUBLE, count=1):
    """Return a residual of the parameters and the data, the data, and a start."""
    curve = problems.CURVES["decay"]
    t, _, data = (part.to(device, dtype) for part in curve.data(count))
    return lambda b, y: curve.model(b, t) - y, data, t.new_tensor(curve.start)


@pytest.mark.parametrize("fit", problems.published(), ids=lambda fit: fit.name)
def test_a_published_problem_is_solved(fit):
    result = olf.solve(olf.LeastSquares(fit.residual, fit.x0))
    assert result.success and fit.solved(result.x)
    torch.testing.assert_close(result.objective, fit.objective(result.x))


@pytest.mark.parametrize("bounded", [False, True])
def test_curves_from_poor_starts_fit_as_well_as_scipy_s_from_the_truth(bounded):
    for fit in problems.curves(1, bounded=bounded):
        result = olf.solve(olf.LeastSquares(fit.residual, fit.x0, bounds=fit.bounds))
        assert result.success and fit.solved(result.x), fit.name
        assert result.steps < 100, fit.name


def test_bounds_that_are_not_met_cost_no_steps_even_beside_a_tiny_parameter():
    fit = next(fit for fit in problems.curves(1) if fit.name == "thermistor")
    free = olf.solve(olf.LeastSquares(fit.residual, fit.x0))
    again = olf.solve(olf.LeastSquares(fit.residual, 1.001 * free.x, bounds=(0, None)))
    assert free.x[0] < 0.01 and again.success and again.steps <= 8
    torch.testing.assert_close(again.x, free.x)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_units_of_the_variables_and_the_residual_do_not_matter(scale, device):
    residual, (y,), x0 = decay(device)
    expected = peers.least_squares(lambda b: residual(b.to(device), y).cpu(), x0.cpu(), tol=1e-15)
    units = x0.new_tensor([1e-3, 1e3, 1.0])
    result = olf.solve(olf.LeastSquares(lambda b: scale * residual(b * units, y), x0 / units))
    assert result.success and result.steps <= 10
    torch.testing.assert_close((result.x * units).cpu(), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("linear_solver", ["auto", "krylov"])
def test_named_residuals_of_named_variables_give_the_ridge_solution(linear_solver, device):
    A, b = linear(device)
    problem = olf.LeastSquares(
        lambda v: {"data": (A @ v["w"].flatten() - b).view(3, 4), "ridge": 2 * v["w"]},
        {"w": A.new_zeros(2, 2)},
    )
    result = olf.solve(problem, linear_solver=linear_solver)
    expected = torch.linalg.solve(A.T @ A + 4 * torch.eye(4, device=device), A.T @ b)
    assert result.success
    torch.testing.assert_close(result.x["w"].flatten(), expected)
    assert olf.solve(problem, warm_start=result).steps == 0


def test_fewer_residuals_than_variables_vanish(device):
    A, b = linear(device, 2, 5)
    result = olf.solve(olf.LeastSquares(lambda x: (A @ x).sinh() - b, A.new_zeros(5)))
    assert result.success
    torch.testing.assert_close(A @ result.x, b.asinh())


def test_bounds_hold_exactly_and_their_multipliers_balance_the_gradient(device):
    A, b = linear(device, 20, 8)
    result = olf.solve(olf.LeastSquares(lambda x: A @ x - b, A.new_zeros(8), bounds=(0, 0.1)))
    expected = A.new_tensor(lsq_linear(A.cpu(), b.cpu(), (0, 0.1), "bvls").x)
    torch.testing.assert_close(result.x, expected)
    assert result.success and (result.x == 0).any() and (result.x == 0.1).any()
    forces = result.multipliers.lower - result.multipliers.upper
    torch.testing.assert_close(forces, A.T @ (A @ expected - b))


def test_a_fixed_variable_stays_and_a_start_on_a_singular_bound_leaves_it(device):
    start = torch.zeros(2, dtype=DOUBLE, device=device)
    bounds = start.new_tensor([0, 3]), start.new_tensor([9, 3])
    result = olf.solve(olf.LeastSquares(lambda x: x.log() - 1, start, bounds=bounds))
    assert result.success
    torch.testing.assert_close(result.x, start.new_tensor([torch.e, 3]))


def test_a_constrained_fit_is_slsqp_s():
    residual, (y,), x0 = decay()
    options = {"ineq": lambda b: b[:2].square().sum()[None] - 4, "eq": lambda b: b[2:] - b[1] / 2}
    result = olf.solve(olf.LeastSquares(lambda b: residual(b, y), x0, **options))
    expected = peers.slsqp(lambda b: residual(b, y).square().sum(), x0, **options)
    assert result.success and result.multipliers.ineq > 0
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-5)


def test_constraints_that_conflict_are_infeasible(device):
    start = torch.zeros(1, dtype=DOUBLE, device=device)
    problem = olf.LeastSquares(lambda x: x - 3, start, ineq=lambda x: {"a": x + 1, "b": 1 - x})
    with pytest.warns(olf.ConvergenceWarning):
        assert olf.solve(problem).status == olf.Status.INFEASIBLE


@pytest.mark.filterwarnings("ignore::torch_olf.ConvergenceWarning")
def test_a_valley_with_no_end_is_never_unbounded():
    beale = next(fit for fit in problems.published() if fit.name == "Beale")
    result = olf.solve(olf.LeastSquares(beale.residual, 10 * beale.x0))
    assert result.x.abs().max() > 1e3 and result.status != olf.Status.UNBOUNDED


def test_a_start_with_no_slope_is_left_if_it_is_no_minimum(device):
    start = torch.zeros(1, dtype=DOUBLE, device=device)
    result = olf.solve(olf.LeastSquares(lambda x: x * x - 4, start))
    assert result.success
    torch.testing.assert_close(result.x.abs(), start + 2)


@pytest.mark.parametrize("bounds", [None, (0, 1.9)])
def test_each_row_of_a_batch_is_as_if_alone_beside_one_that_is_nan(bounds, device):
    residual, data, x0 = decay(device, count=9)
    data[4, 7] = torch.nan
    batch = olf.LeastSquares(residual, x0.repeat(9, 1), args=(data,), bounds=bounds, batched=True)
    with pytest.warns(olf.ConvergenceWarning, match="1 of 9"):
        result = olf.solve(batch)
    assert result.status[4] == olf.Status.NON_FINITE and result.success.sum() == 8
    for row in (0, 3, 8):
        alone = olf.solve(olf.LeastSquares(residual, x0, args=(data[row],), bounds=bounds))
        torch.testing.assert_close(result.x[row], alone.x)
        assert result.steps[row] == alone.steps


def test_the_gradient_in_the_data_is_that_of_differences(device):
    residual, data, x0 = decay(device, count=2)

    def fitted(data):
        problem = olf.LeastSquares(residual, x0.repeat(2, 1), args=(data,), batched=True)
        return olf.solve(problem, differentiable=True).x.square().sum()

    move = 1e-4 * torch.randn_like(data)
    (gradient,) = torch.autograd.grad(fitted(data.requires_grad_()), data)
    expected = (fitted(data + move) - fitted(data - move)).detach() / 2
    torch.testing.assert_close((gradient * move).sum(), expected, rtol=1e-5, atol=0)


def test_float32_stays_float32(device):
    residual, (y,), x0 = decay(device, torch.float32)
    result = olf.solve(olf.LeastSquares(residual, x0, args=(y,)))
    double, (y,), x0 = decay()
    assert result.success
    expected = peers.least_squares(lambda b: double(b, y), x0).to(device, torch.float32)
    torch.testing.assert_close(result.x, expected, rtol=1e-4, atol=0)


def test_the_limit_ends_a_fit_and_callbacks_see_its_objective_fall():
    fit, seen = problems.published()[2], []
    with pytest.warns(olf.ConvergenceWarning, match="max_steps"):
        result = olf.solve(
            olf.LeastSquares(fit.residual, fit.x0), max_steps=3, callback=seen.append
        )
    costs = [snapshot.objective for snapshot in seen[:4]]
    assert result.steps == 3 and costs == sorted(set(costs), reverse=True)
    assert result.objective.item() == costs[-1]


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton()], ids=repr)
def test_a_flow_keeps_its_plan_to_the_fit(feedback, device):
    A, b = linear(device)
    problem = olf.LeastSquares(lambda x: A @ x - b, A.new_zeros(4))
    path = olf.integrate(problem, olf.PrescribedTime(1.0), feedback, t=torch.linspace(0, 1, 5))
    assert path.result.success
    torch.testing.assert_close(path.V, path.plan)
    torch.testing.assert_close(path.result.x, torch.linalg.solve(A.T @ A, A.T @ b))


@pytest.mark.parametrize(
    ("residual", "error", "text"),
    [
        (3.0, TypeError, "residual is a float"),
        (lambda x: x[:0], ValueError, "no entries"),
        (lambda x: [x, x], TypeError, "residual returned a list"),
        (lambda x: x * 1j, TypeError, "complex"),
        (lambda x: x.detach(), ValueError, "residual does not depend"),
        (lambda x: {"a": x, "b": x.log()}, ValueError, r'residual\["b"\] has a NaN or inf'),
        (lambda x: x.sqrt() - 1, ValueError, "The gradient of .* has a NaN or inf"),
        (lambda x: (x - 1)[: 2 - int(x[0] > 0.5)], ValueError, "A residual keeps its shape"),
        (lambda x: {"b" if x[0] > 0.5 else "a": x - 1}, ValueError, "the same residuals"),
    ],
)
def test_a_bad_residual_is_named(residual, error, text):
    with pytest.raises(error, match=text):
        olf.solve(olf.LeastSquares(residual, torch.zeros(2, dtype=DOUBLE)))
