"""Under inequalities, HGD is integrated in a chart and from kink to kink. The path is the same."""

import pytest
import torch
from scipy.integrate import quad

import torch_olf as olf
from scripts.benchmarks import flows, paper_problems
from torch_olf.flow import sampling
from torch_olf.flow.chart import MultiplierChart
from torch_olf.flow.dynamics import Dynamics
from torch_olf.flow.split import SplitSampler

DOUBLE = torch.float64
TIGHT = {"rtol": 1e-9, "atol": 1e-12}


def test_the_chart_is_the_integral_of_one_over_the_slope_and_has_an_exact_inverse(device):
    chart = MultiplierChart(slice(None), torch.tensor([0.5], dtype=DOUBLE, device=device))
    lam = torch.tensor([-3.0, -0.2, 0.0, 0.4, 7.0], dtype=DOUBLE, device=device)
    expected = [quad(lambda a: 2 / (1 + a / (a * a + 0.25) ** 0.5), 0, b)[0] for b in lam.tolist()]
    w = chart.coordinate(lam)
    torch.testing.assert_close(w - w[2], lam.new_tensor(expected), rtol=1e-9, atol=1e-12)
    sizes = torch.logspace(-3, 15, 50, dtype=DOUBLE, device=device)
    lam = torch.cat([sizes, -sizes])
    torch.testing.assert_close(chart.multiplier(chart.coordinate(lam)), lam, rtol=1e-14, atol=1e-15)


def curved(kind, device):
    """Return a problem with third derivatives, and a smoothing that is wide enough to show."""
    a, b = torch.tensor([[0.3, -0.2], [0.5, 0.1]], dtype=DOUBLE, device=device)
    options = {
        "ineq": lambda x, y: {"both": (x * y).exp() - 2, "first": x.square().sum() - 1},
        "eq": lambda x, y: x[0].sin() + y[1] ** 3,
        "bounds": [(-1, None), (None, 2)],
        "eps": 0.3,
    }
    costs = [lambda x, y: (x + y).cosh().sum(), lambda x, y: (x * y**3).sum()]
    if kind == "leader":
        return olf.Minimax(costs[1], a, b, leader=True, **options)
    return olf.Game(costs, [a, b], owners={"both": 1} if kind == "owners" else None, **options)


@pytest.mark.parametrize("copies", [0, 2**14])
@pytest.mark.parametrize("kind", ["shared", "owners", "leader"])
def test_the_closed_forms_are_autograd_s_field_and_its_derivative(
    kind, copies, device, monkeypatch
):
    monkeypatch.setattr(sampling, "COPY_ENTRIES", copies)
    problem = curved(kind, device)
    z = 0.5 * torch.randn(problem.state_size, dtype=DOUBLE).to(device)
    split = SplitSampler(sampling.Sampler(Dynamics(problem, olf.HGD()), z[None]))
    sample, _, matrices = split(z[None, None], z[None, None])
    stretch, curvature = sample.kinks.stretch[0, 0], sample.kinks.curvature()

    def field(z):
        lam, factors = z[split.chart.entries], torch.ones_like(z)
        factors[split.chart.entries] = 2 / (1 + lam / (lam * lam + 0.09).sqrt())
        return torch.autograd.grad(problem.lyapunov(z), z, create_graph=True)[0] * factors

    expected = torch.autograd.functional.jacobian(field, z) * stretch
    torch.testing.assert_close(sample.field[0, 0], field(z.clone().requires_grad_()))
    symmetric = curvature.symmetric(matrices)[0, 0]
    torch.testing.assert_close(symmetric * stretch / stretch[:, None], expected)
    torch.testing.assert_close(curvature.diagonal(matrices)[0, 0], expected.diagonal())
    torch.testing.assert_close(curvature.product(matrices, z[None, None])[0, 0], expected @ z)


def test_a_portfolio_keeps_the_path_of_an_independent_field():
    problem, t = paper_problems.portfolio(3, cap=0.4), torch.linspace(0, 6, 40, dtype=DOUBLE)
    field = flows.PlainField(flows.portfolio_stationarity(3, cap=0.4))
    expected = flows.with_scipy("LSODA", field, problem.z0, t)
    path = olf.integrate(problem, olf.Exponential(), t=t, **TIGHT)
    torch.testing.assert_close(path.z, expected, rtol=0, atol=2e-7)
    assert (expected[:, 3:9].amin(0) < 0).sum() >= 3


def test_kinks_take_fewer_steps_than_under_the_general_method():
    problem, law = paper_problems.portfolio(4, cap=0.4), olf.Exponential()
    path = olf.integrate(problem, law, t=[0, 9], **TIGHT)
    general = olf.integrate(problem, law, plain_V(problem), t=[0, 9], **TIGHT)
    assert path.result.steps < 2 / 3 * general.result.steps


def plain_V(problem):
    """The same flow, which as a V of the user's takes the general method."""
    return olf.HGD(lyapunov=problem.lyapunov)


def test_an_objective_that_is_quadratic_only_in_pieces_leaves_its_model(device):
    start = torch.tensor([3.0, -2.0], dtype=DOUBLE, device=device)
    problem = olf.Minimize(
        lambda x: 0.5 * x.dot(x) + 0.3 * (1 - x[0]).relu() ** 4,
        start,
        ineq=lambda x: x.sum() - 4,
    )
    t = torch.linspace(0, 8, 9, dtype=DOUBLE)
    path = olf.integrate(problem, olf.Exponential(), t=t)
    expected = olf.integrate(problem, olf.Exponential(), plain_V(problem), t=t, **TIGHT)
    torch.testing.assert_close(path.z, expected.z, rtol=0, atol=1e-5)


def test_multipliers_may_start_negative(device):
    start = torch.zeros(2, dtype=DOUBLE, device=device)
    problem = olf.Minimize(lambda x: (x - 2).square().sum(), start, bounds=(0.5, 1))
    z0, t = torch.cat([start, start - 1, start - 0.3]), torch.linspace(0, 8, 9, dtype=DOUBLE)
    path = olf.integrate(problem, olf.Exponential(), z0=z0, t=t)
    expected = olf.integrate(problem, olf.Exponential(), plain_V(problem), z0=z0, t=t)
    torch.testing.assert_close(path.z, expected.z, rtol=0, atol=1e-5)


@pytest.mark.parametrize("power", [2, 4])
def test_each_row_of_a_batch_meets_its_kinks_as_if_alone(power, device):
    targets, t = 2 * torch.randn(3, 4, dtype=DOUBLE).to(device), torch.linspace(0, 12, 7)

    def path(target, batched):
        problem = olf.Minimize(
            lambda x, target: (x - target).square().sum() + 0.1 * (x**power).sum(),
            torch.zeros_like(target),
            bounds=(-1, 1),
            args=(target,),
            batched=batched,
        )
        return olf.integrate(problem, olf.Exponential(), t=t).z

    alone = torch.stack([path(target, False) for target in targets], 1)
    torch.testing.assert_close(path(targets, True), alone, rtol=0, atol=1e-5)
