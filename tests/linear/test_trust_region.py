import math

import pytest
import torch
from scipy.optimize import brentq

from torch_olf.linear.trust_region import Quadratic


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("share", [1e-6, 0.3, 0.999])
def test_the_step_is_the_levenberg_marquardt_step_that_gains_the_drop(device, share):
    J, S = normal(6, 6), normal(6)

    def step(log_damping):
        return -torch.linalg.solve(J.T @ J + math.exp(log_damping) * torch.eye(6), J.T @ S)

    def gain(log_damping):
        return float(S.dot(S) - (S + J @ step(log_damping)).square().sum()) / 2

    drop = share * float(S.dot(S)) / 2
    expected = step(brentq(lambda s: gain(s) - drop, -40, 40))
    found = Quadratic.of_residual(J.to(device), S.to(device)).damped(drop, math.inf)
    assert (found.change - expected).norm() < 1e-4 * expected.norm()
    assert found.drop == pytest.approx(drop, rel=1e-4)


def test_a_drop_out_of_reach_gives_the_shortest_least_squares_step():
    J, S = normal(5, 2) @ normal(2, 4), normal(5)
    found = Quadratic.of_residual(J, S).damped(float(S.dot(S)), math.inf)
    torch.testing.assert_close(found.change, -J.pinverse(1e-12) @ S)


@pytest.mark.parametrize("gradient", [(1.0, 0.3), (1.0, 0.0), (0.0, 0.0)])
def test_an_indefinite_model_gives_the_best_point_of_the_trust_region(gradient):
    H, g = torch.tensor([[2.0, 0], [0, -1]]).double(), torch.tensor(gradient).double()
    angles = torch.linspace(0, 2 * math.pi, 100_000, dtype=torch.float64)
    circle = 2 * torch.stack([angles.cos(), angles.sin()], 1)
    best = -(circle @ g + 0.5 * (circle @ H * circle).sum(1)).min()
    model = Quadratic.of_hessian(H, g)
    found = model.damped(math.inf, 2.0)
    assert found.change.norm() <= 2
    assert model.drop(found.change) == pytest.approx(float(best), rel=1e-4)
    assert model.newton(1.0) is None


def test_a_part_of_newtons_step_scales_the_residual():
    J, S = normal(4, 4), normal(4)
    found = Quadratic.of_residual(J, S).newton(0.75 * float(S.dot(S)) / 2)
    torch.testing.assert_close(S + J @ found.change, S / 2)


def test_a_model_with_no_slope_or_curvature_gives_no_step():
    found = Quadratic.of_residual(torch.zeros(3, 3), torch.ones(3)).damped(1.0, math.inf)
    assert found.drop == 0
    assert found.change.tolist() == [0, 0, 0]
