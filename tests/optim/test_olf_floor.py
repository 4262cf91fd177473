"""OLF with a floor: damped Newton steps on the loss."""

import math

import pytest
import torch
from scipy.optimize import minimize
from torch import nn

import torch_olf as olf
from scripts.benchmarks.stepper import poisson


def xor(width, device=None):
    model = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1)).to(device)
    X = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]], device=device)
    Y = torch.tensor([[0.0], [1], [1], [0]], device=device)
    return model, lambda: nn.functional.mse_loss(model(X), Y)


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("width", [4, 32], ids=["dense", "krylov"])
@pytest.mark.parametrize("seed", range(10))
def test_xor_is_learned_on_schedule(device, seed, width):
    torch.manual_seed(seed)
    model, loss = xor(width, device)
    optimizer = olf.optim.OLF(model.parameters(), olf.PrescribedTime(20, mu=5), floor=0)
    first = loss().item()
    for step in range(1, 16):
        optimizer.step(loss)
        assert loss().item() / first == pytest.approx((1 - step / 20) ** 5, rel=1e-3)
    for _ in range(5):
        optimizer.step(loss)
        assert optimizer.snapshot.on_schedule
    assert loss() < 1e-10


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton(), olf.Gradient(1.0)], ids=repr)
def test_rosenbrock_lands_with_each_feedback_above_a_floor_that_is_not_zero(feedback):
    x = leaf(-1.2, 1.0)

    def loss():
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 7

    optimizer = olf.optim.OLF([x], olf.Exponential(2.0), feedback, floor=7)
    for step in range(1, 11):
        optimizer.step(loss)
        assert (loss().item() - 7) / 24.2 == pytest.approx(math.exp(-2 * step), rel=1e-3)
    assert x.tolist() == pytest.approx([1, 1], abs=1e-3)


def test_a_physics_informed_network_finds_the_sine_on_schedule(device):
    model, loss = poisson(device=device)
    optimizer = olf.optim.OLF(model.parameters(), olf.Exponential(1.0), floor=0)
    first = loss().item()
    for step in range(1, 15):
        optimizer.step(loss)
        assert loss().item() / first == pytest.approx(math.exp(-step), rel=1e-3)
    x = torch.linspace(0, 1, 101, dtype=torch.float64, device=device)[:, None]
    assert (model(x) - torch.sin(math.pi * x)).abs().max() < 1e-3


@pytest.mark.parametrize("size", [2, 120], ids=["dense", "krylov"])
def test_a_start_on_a_saddle_is_left(size):
    x = leaf(*[0.0] * size)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(4), floor=0)
    for _ in range(4):
        optimizer.step(lambda: x[1:].square().sum() + (x[0] ** 2 - 1) ** 2)
    assert abs(x[0].item()) == pytest.approx(1)


def test_a_floor_out_of_reach_gives_the_minimum_and_says_that_it_is_late():
    x = leaf(3.0, -2.0)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(5), floor=0)
    for _ in range(6):
        optimizer.step(lambda: (x - 1).cosh().sum())
    assert x.tolist() == pytest.approx([1, 1], abs=1e-7)
    assert not optimizer.snapshot.on_schedule
    assert pytest.approx(2 / (math.cosh(2) + math.cosh(3))) == optimizer.snapshot.V


def test_a_run_stops_on_a_floor_that_it_reaches():
    x = leaf(3.0)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(3), floor=2)
    for _ in range(5):
        optimizer.step(lambda: x.cosh())
    assert x.cosh().item() == pytest.approx(2, abs=1e-12)
    assert optimizer.snapshot.on_schedule


@pytest.mark.parametrize("offset", [-100.0, -1e-3])
def test_a_loss_below_the_floor_warns_once_and_goes_on_falling(offset):
    x = leaf(0.01, -0.02)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(5), floor=0)
    with pytest.warns(olf.ConvergenceWarning, match="floor=0") as caught:
        for _ in range(3):
            optimizer.step(lambda: x.square().sum() + offset)
    assert len(caught) == 1
    assert x.abs().max() < 1e-6


def test_a_network_without_a_floor_is_told_once():
    model, loss = xor(32)
    optimizer = olf.optim.OLF(model.parameters(), olf.Exponential(1.0))
    with pytest.warns(olf.ConvergenceWarning, match="negative curvature.*floor") as caught:
        for _ in range(10):
            optimizer.step(loss)
    assert len(caught) == 1


def test_in_a_game_the_floor_has_no_part():
    x, y = leaf(3.0), leaf(4.0)
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = olf.optim.OLF(groups, olf.Exponential(1.0), floor=100)
    optimizer.step(lambda: x * y)
    assert (x * x + y * y).item() == pytest.approx(25 / math.e, rel=1e-3)


def test_a_network_meets_its_constraint_and_its_floor_on_schedule():
    model, loss = xor(8)
    centre = torch.full((1, 2), 0.5)
    optimizer = olf.optim.OLF(model.parameters(), olf.PrescribedTime(15), floor=0)
    for _ in range(15):
        optimizer.step(lambda: optimizer.observe(loss(), ineq={"centre": 2 - model(centre)}))
        assert optimizer.snapshot.on_schedule
    assert loss() < 1e-8
    assert model(centre) > 2 - 1e-4


@pytest.mark.parametrize("size", [6, 110], ids=["dense", "krylov"])
def test_under_constraints_a_floor_out_of_reach_gives_scipys_minimum(size):
    pull, x = torch.linspace(-1, 3, size, dtype=torch.float64), leaf(*[0.0] * size)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(5), floor=0)
    for _ in range(8):
        optimizer.step(
            lambda: optimizer.observe(
                (x - pull).square().sum(), ineq=x.dot(x) - 4, eq=x[0] - x[-1] + 0.2
            )
        )
    expected = minimize(
        lambda v: ((v - pull.numpy()) ** 2).sum(),
        pull.numpy() / size,
        jac=lambda v: 2 * (v - pull.numpy()),
        constraints=[
            {"type": "ineq", "fun": lambda v: 4 - v @ v, "jac": lambda v: -2 * v},
            {"type": "eq", "fun": lambda v: v[0] - v[-1] + 0.2},
        ],
        method="SLSQP",
        tol=1e-13,
    )
    assert x.tolist() == pytest.approx(expected.x, abs=1e-5)
    multiplier = pull[-2].item() / expected.x[-2] - 1  # From that entry's stationarity.
    assert optimizer.multipliers.ineq.item() == pytest.approx(multiplier, rel=1e-3)
