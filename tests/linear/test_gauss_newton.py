"""The damped Gauss-Newton step, against the stacked least-squares problem that defines it."""

import pytest
import torch

from torch_olf.linear.gauss_newton import GaussNewton

SHAPES = [(7, 3), (3, 7), (90, 70), (70, 90)]


def problem(*shape, device):
    generator = torch.Generator().manual_seed(0)
    J = torch.randn(shape, dtype=torch.float64, generator=generator)
    r = torch.randn(shape[:-1], dtype=torch.float64, generator=generator)
    return J.to(device), r.to(device)


def stacked_step(J, r, damping):
    n = J.shape[1]
    whole = torch.cat([J, damping**0.5 * torch.eye(n).to(J)])
    return -whole.pinverse() @ torch.cat([r, r.new_zeros(n)])


@pytest.mark.parametrize("shape", SHAPES)
def test_each_problem_of_a_batch_has_its_own_damping(shape, device):
    J, r = problem(3, *shape, device=device)
    dampings = J.new_tensor([[0.0], [0.25], [64.0]])
    model = GaussNewton(J)
    steps, drops = model.step(r, dampings), model.drop(r, dampings)
    for i, damping in enumerate(dampings.flatten().tolist()):
        expected = stacked_step(J[i], r[i], damping)
        torch.testing.assert_close(steps[i], expected)
        left = r[i] + J[i] @ expected
        torch.testing.assert_close(drops[i, 0], 0.5 * (r[i] @ r[i] - left @ left))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_damping_for_a_radius(shape, device):
    J, r = problem(2, *shape, device=device)
    model = GaussNewton(J)
    radius = model.step(r, 0.0).norm(dim=-1, keepdim=True) * J.new_tensor([[0.01], [2.0]])
    damping = model.damping_within(r, radius)
    assert damping[1] == 0
    torch.testing.assert_close(stacked_step(J[0], r[0], float(damping[0])).norm(), radius[0, 0])


def test_a_singular_jacobian_gives_the_shortest_step(device):
    J = torch.tensor([[[1.0, 1.0], [1.0, 1.0]], [[0.0, 0.0], [0.0, 0.0]]], device=device)
    r = J.new_tensor([[1.0, 3.0], [1.0, 1.0]])
    model = GaussNewton(J)
    torch.testing.assert_close(model.step(r, 0.0), J.new_tensor([[-1.0, -1.0], [0.0, 0.0]]))
    assert model.damping_within(r, 10.0).tolist() == [[0.0], [0.0]]
