"""S against KKT systems derived by hand, and against finite differences."""

import mpmath
import pytest
import torch

import torch_olf as olf
from torch_olf.problems.smoothing import fischer_burmeister

EPS = 0.1


def phi(lam, g):
    return (lam**2 + g**2 + EPS**2).sqrt() - (lam - g)


def plus(lam):
    return 0.5 * ((lam**2 + EPS**2).sqrt() + lam)


@pytest.fixture
def zero(device):
    return torch.zeros((), dtype=torch.float64, device=device)


def state(problem):
    return torch.randn_like(problem.z0)


def minimize(zero, **options):
    return olf.Minimize(
        lambda x: x[0] ** 2 * x[1],
        zero.repeat(2),
        ineq=lambda x: x @ x - 1,
        eq=lambda x: x[0] - x[1] ** 3,
        bounds=([-torch.inf, -2], None),
        **options,
    )


def test_minimize(zero):
    problem = minimize(zero, eps=EPS)
    a, b, lam, low, mu = z = state(problem)
    expected = [
        2 * a * b + 2 * a * plus(lam) + mu,
        a**2 + 2 * b * plus(lam) - plus(low) - 3 * b**2 * mu,
        phi(lam, a * a + b * b - 1),
        phi(low, -2 - b),
        a - b**3,
    ]
    torch.testing.assert_close(problem.stationarity(z), torch.stack(expected))
    torch.testing.assert_close(problem.lyapunov(z), sum(entry**2 for entry in expected) / 2)
    assert problem.z0.tolist() == [0, 0, 1, 1, 0]


def test_exact_form(zero):
    problem = minimize(zero, kkt="exact")
    a, b, lam, low, mu = z = zero.new_tensor([1.5, -3, -0.5, 2, 0.7])
    g = torch.stack([a * a + b * b - 1, -2 - b])
    gradient = [2 * a * b + 2 * a * lam + mu, a**2 + 2 * b * lam - low - 3 * b**2 * mu]
    expected = [*gradient, lam * g[0] + low * g[1], *g, -lam, zero, a - b**3]
    torch.testing.assert_close(problem.stationarity(z), torch.stack(expected))


def test_minimax_adds_the_constraint_term_for_both_players(zero):
    problem = olf.Minimax(lambda x, y: x * y**2, zero, zero, ineq=lambda x, y: x * y - 1, eps=EPS)
    x, y, lam = z = state(problem)
    expected = [y**2 + y * plus(lam), -2 * x * y + x * plus(lam), phi(lam, x * y - 1)]
    torch.testing.assert_close(problem.stationarity(z), torch.stack(expected))


@pytest.mark.parametrize("owners", [None, {"cap": 1}])
def test_game(zero, owners):
    costs = [lambda a, b: a**2 * b, lambda a, b: a * b**3]
    problem = olf.Game(costs, [zero, zero], eq=lambda a, b: {"cap": a * b - 1}, owners=owners)
    a, b, mu = z = state(problem)
    expected = [2 * a * b + (0 if owners else b * mu), 3 * a * b**2 + a * mu, a * b - 1]
    torch.testing.assert_close(problem.stationarity(z), torch.stack(expected))


def test_variational_inequality_with_a_pinned_variable(zero):
    problem = olf.VariationalInequality(
        lambda v: {"q": -v["p"], "p": v["q"].exp()},
        {"p": zero, "q": zero},
        bounds=({"p": 2, "q": None}, {"p": 2, "q": None}),
    )
    p, q, mu = z = state(problem)
    torch.testing.assert_close(problem.stationarity(z), torch.stack([q.exp() + mu, -p, p - 2]))


def test_the_first_block_is_the_slope_of_the_lagrangian(zero):
    A = torch.randn(3, 4).to(zero)
    problem = olf.Minimize(lambda x: (A @ x).logsumexp(0), zero.repeat(4), eq=lambda x: x.sin()[:2])
    z = state(problem)

    def lagrangian(x):
        return (A @ x).logsumexp(0) + z[4:] @ x.sin()[:2]

    steps = 1e-6 * torch.eye(4).to(zero)
    slopes = torch.stack([lagrangian(z[:4] + h) - lagrangian(z[:4] - h) for h in steps]) / (
        2 * steps[0, 0]
    )
    torch.testing.assert_close(problem.stationarity(z)[:4], slopes)


@pytest.mark.parametrize("kkt", ["smoothed", "exact"])
def test_derivatives_match_finite_differences(zero, kkt):
    problem = minimize(zero, kkt=kkt)
    z = state(problem).requires_grad_()
    assert torch.autograd.gradcheck(problem.stationarity, z)
    assert torch.autograd.gradgradcheck(problem.stationarity, z)


def test_a_graph_is_kept_only_where_it_leads_somewhere(zero):
    weight = zero.clone().requires_grad_()
    assert not minimize(zero).lyapunov(minimize(zero).z0).requires_grad
    problem = olf.Minimize(lambda x: (x - weight) ** 2, zero + 1)
    assert torch.autograd.grad(problem.lyapunov(problem.z0), weight)[0] == -4


@pytest.mark.parametrize("branching", [False, True])
def test_rows_and_copies_are_independent(zero, branching):
    def objective(x, scale):
        if branching and x < 0:  # vmap cannot follow this
            return -scale * x.abs() ** 3
        return scale * x**3

    scale = zero.new_tensor([1, 2, 3])
    problem = olf.Minimize(objective, 0 * scale, args=(scale,), batched=True)
    z = torch.randn(2, 3, 1).to(zero)
    torch.testing.assert_close(problem.stationarity(z), 3 * scale[:, None] * z**2)


@pytest.mark.parametrize(
    ("a", "b"), [(1e4, 1e-4), (1e-4, 1e4), (1e20, 1e20), (-3, 2), (0, 0), (1, -1)]
)
def test_fischer_burmeister_does_not_cancel_or_overflow(device, a, b):
    a, b, eps = torch.tensor([a, b, 1e-6], device=device)
    with mpmath.workdps(60):
        x, y, e = (mpmath.mpf(v.item()) for v in (a, b, eps))
        expected = float(mpmath.sqrt(x * x + y * y + e * e) - x - y)
    assert fischer_burmeister(a, b, eps).item() == pytest.approx(expected, rel=1e-6)


def test_the_smoothing_follows_the_scale(zero):
    def pull(scale):
        problem = olf.Minimize(lambda x: scale * (x - 1) ** 2, zero, ineq=lambda x: x - 5)
        return problem.stationarity(zero.new_tensor([1, 0]))[0].item()

    assert pull(1) == pytest.approx(0.5e-6)
    assert pull(1e-8) / 2e-8 < 1e-6  # how far that moves the zero of S
