"""The kinds of difficulty that programs from practice have."""

import pytest
import scipy.optimize
import torch

import torch_olf as olf
from scripts.benchmarks import least_squares_problems, peers
from scripts.benchmarks.programs import control
from torch_olf.checks.judge import Judge, Tolerance
from torch_olf.checks.subject import ProblemSubject

DOUBLE = torch.float64


@pytest.fixture
def t(device):
    return lambda *values: torch.tensor(values, dtype=DOUBLE, device=device)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_degenerate_linear_program_far_from_its_start(seed, solver, device):
    """Rows are repeated, opposite rows leave no interior, and the answer is of size 1e5."""
    torch.manual_seed(seed)
    A = (torch.rand(30, 50) < 0.2) * torch.randint(-9, 10, (30, 50)).double()
    A = torch.cat([A, A[:5], -A[5:15]]) * 10 ** torch.randint(-2, 3, (45, 1)).double()
    b, price = A @ (1e5 * torch.randn(50).relu().double()), torch.rand(50, dtype=DOUBLE)
    # At the true size, older SciPy finds no feasible point.
    expected = 1e5 * scipy.optimize.linprog(price.numpy(), A.numpy(), b.numpy() / 1e5).fun
    A, b, price = (data.to(device) for data in (A, b, price))
    problem = olf.Minimize(
        lambda x: price @ x, 0 * price, ineq=lambda x: A @ x - b, bounds=(0, None)
    )
    result = olf.solve(problem, linear_solver=solver)
    assert result.objective.item() == pytest.approx(expected, rel=1e-8)
    assert result.steps < 50


def test_equal_bounds_serve_as_boundary_conditions(device):
    program = control.rocket(100)
    result = olf.solve(program.problem(device), linear_solver="dense")
    assert result.objective.item() == pytest.approx(program.published, rel=2e-4)
    assert result.steps < 40


def test_variables_of_very_different_sizes_do_not_crawl(device):
    program = control.glider(1000)
    result = olf.solve(program.problem(device))
    assert result.objective.item() == pytest.approx(program.published, rel=2e-3)
    assert result.steps < 100


@pytest.mark.parametrize(
    ("program", "least", "steps"),
    [(control.beam(600), 344.8759, 100), (control.pendulum(1000), 25.48742, 60)],
    ids=["beam", "pendulum"],
)
def test_steps_that_hug_a_bound_raise_the_smoothing(program, least, steps, device):
    """The optima are IPOPT's. Under a smoothing that only falls, each takes over 190 steps."""
    result = olf.solve(program.problem(device))
    assert result.objective.item() == pytest.approx(least, rel=1e-6)
    assert result.steps < steps


@pytest.mark.parametrize("stretch", [0.99, 0.996, 1.003, 1.015])
def test_a_cusp_whose_multipliers_grow_without_bound(t, stretch):
    """Hock and Schittkowski's problem 13. A violation of 1e-9 lets x pass the tip by 1e-3."""
    problem = olf.Minimize(
        lambda x: (stretch * x[0] - 2) ** 2 + x[1] ** 2,
        t(-2, -2),
        ineq=lambda x: x[1] - (1 - x[0]) ** 3,
        bounds=(0, None),
    )
    result = olf.solve(problem)
    torch.testing.assert_close(result.x, t(1, 0), rtol=0, atol=1e-3)
    assert result.steps < 70


def test_a_uniform_fit_under_thousands_of_nearly_active_constraints(device):
    """By Chebyshev's theorem, the best polynomial of degree 6 misses x⁷ by 2⁻⁶ on [-1, 1]."""
    points = torch.linspace(0, torch.pi, 7 * 1400 + 1, dtype=DOUBLE, device=device).cos()
    powers = torch.vander(points, 7)

    def misses(x):
        miss = powers @ x[1:] - points**7
        return torch.cat([miss - x[0], -miss - x[0]])

    result = olf.solve(olf.Minimize(lambda x: x[0], points.new_zeros(8), ineq=misses))
    assert result.objective.item() == pytest.approx(2**-6, rel=1e-7)


def test_a_steep_start_does_not_set_the_scale_of_the_whole_run(t):
    def cost(x):
        return x[0] ** 10 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    problem = olf.Minimize(cost, t(60, 1, 2), bounds=(-1, 1e3), ineq=lambda x: 1 - x[0] - x[1])
    expected = scipy.optimize.minimize(lambda x: cost(t(*x)).item(), [0.7, 0.5, 0.2], tol=1e-9).fun
    result = olf.solve(problem)
    assert result.objective.item() == pytest.approx(expected, rel=1e-6)
    assert result.steps < 85


@pytest.mark.parametrize("index", [6, 7, 8])
def test_a_flat_valley_is_followed_to_its_end(index):
    """The gradient is under the tolerance while the cost is still up to 17% above SciPy's."""
    fit = least_squares_problems.curves()[index]
    assert fit.name == "saturation"
    assert fit.solved(olf.solve(olf.Minimize(fit.objective, fit.x0)).x)


def test_a_dense_row_in_float32_hides_no_players_curvature(device):
    torch.manual_seed(1)
    X, y = torch.randn(200, 5).to(device), torch.randn(200).to(device)

    def solve(X, y):
        problem = olf.Minimax(
            lambda w, q: (q * (X @ w - y).square()).mean() - (q - 1).square().mean(),
            x0=0 * X[0],
            y0=torch.ones_like(y),
            eq=lambda w, q: q.mean() - 1,
            bounds=[None, (0, 3)],
        )
        return olf.solve(problem, linear_solver="dense")

    single, double = solve(X, y), solve(X.double(), y.double())
    torch.testing.assert_close(single.y, double.y.float(), rtol=0, atol=1e-4)
    assert single.steps <= double.steps + 2


def test_a_cost_that_is_linear_only_near_the_start(t):
    problem = olf.Minimize(
        lambda x: 1e4 * (x / 1e4).pow(4).sum() - x.sum(),
        t(0, 0, 0),
        ineq=lambda x: x.sum() - 1e7,
        bounds=(0, None),
    )
    result = olf.solve(problem)
    torch.testing.assert_close(result.x, t(1e4, 1e4, 1e4) / 4 ** (1 / 3))
    assert result.steps < 12


@pytest.mark.parametrize("start", [(1, 1, 1, 1), (0, 1, 1, 0), (0, 1, 0, 1), (100,) * 4])
def test_josephys_complementarity_problem_which_is_not_monotone(t, start):
    def operator(x):
        a, b, c, d = x
        return torch.stack(
            [
                3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
                2 * a * a + a + b * b + 3 * c + 2 * d - 2,
                3 * a * a + a * b + 2 * b * b + 2 * c + 3 * d - 1,
                a * a + 3 * b * b + 2 * c + 3 * d - 3,
            ]
        )

    result = olf.solve(olf.VariationalInequality(operator, t(*start), bounds=(0, None)))
    torch.testing.assert_close(result.x, t(1.5**0.5, 0, 0, 0.5))
    assert result.steps < 50


def test_unbounded_along_a_parabola(t):
    problem = olf.Minimize(lambda x: -x[0], t(0, 0), ineq=lambda x: x[0] ** 2 - x[1])
    with pytest.warns(olf.ConvergenceWarning, match="UNBOUNDED"):
        olf.solve(problem)


@pytest.mark.parametrize("start", [(-1.7331946, 1.2067082), (-0.3993482, 1.1907566)])
def test_beales_endless_valley_is_not_unbounded(t, start):
    def beale(x):
        return (
            (t(1.5, 2.25, 2.625).float() - x[0] * (1 - x[1] ** t(1, 2, 3).float())).square().sum()
        )

    with pytest.warns(olf.ConvergenceWarning, match="STALLED|LIMIT_REACHED"):
        olf.solve(olf.Minimize(beale, t(*start).float()), max_steps=200)


@pytest.mark.parametrize("size", [1e4, 1e8, 1e14])
def test_huge_multipliers_that_cancel_excuse_no_slope(t, size):
    """Two cylinders touch along a line, on which the cost falls."""
    axis, across = t(1, 2, 2) / 3, t(2, 1, -2) / 3

    def cylinders(x):
        around = x - (x @ axis) * axis
        return torch.stack([(around - across).square().sum(), (around + across).square().sum()]) - 1

    def solved(cost):
        subject = ProblemSubject(olf.Minimize(cost, t(1, 1, 1), ineq=cylinders))
        return Judge(subject, 1.5 * axis, t(size, size), Tolerance(1e-3)).solved

    assert not solved(lambda x: x @ axis)
    assert size > 1e8 or solved(lambda x: (x @ axis - 1.5) ** 2)


def test_a_price_that_is_rounding_beside_the_others_counts_as_none(t):
    def solved(price):
        problem = olf.Minimize(lambda x: x[0] + price * x[1], t(1, 1), eq=lambda x: x[:1] - 1)
        return Judge(ProblemSubject(problem), t(1, 1), t(-1), Tolerance(1e-7)).solved

    assert solved(1e-16)
    assert not solved(1e-10)


@pytest.mark.parametrize(("entry", "side", "limit"), [(0, 1, -2800), (1, 1, 44), (2, 0, 0.98)])
def test_bennetts_valley_with_an_active_bound(entry, side, limit):
    """The model and the parameters of NIST's Bennett5, with generated noise."""
    x = torch.linspace(7.447, 12.27, 154, dtype=DOUBLE)
    y = -2523.5058 * (46.736565 + x) ** (-1 / 0.93218483) + 1.86e-3 * torch.randn_like(x)
    bounds = x.new_tensor([[-torch.inf] * 3, [torch.inf] * 3])
    bounds[side, entry], start = limit, x.new_tensor([-2000, 50, 0.8])

    def residual(b):
        return b[0] * (b[1] + x) ** (-1 / b[2]) - y

    result = olf.solve(olf.LeastSquares(residual, start, bounds=tuple(bounds)))
    expected = peers.least_squares(residual, start.clamp(*bounds), tuple(bounds), 1e-14)
    assert result.objective <= 0.5 * residual(expected).square().sum() * (1 + 1e-8)
    assert result.x[entry].item() == pytest.approx(limit)
