"""Flows of a leader and a follower."""

import pytest
import torch
import torchdiffeq

import torch_olf as olf


def coupled(device, **options):
    """x² + y with y <= x. The leader's own limit, x <= 3, has room."""
    x, y = torch.tensor([2.0, 0.0], dtype=torch.float64, device=device)
    ineq = lambda x, y: torch.stack([y - x, x - 3])  # noqa: E731
    return olf.Minimax(lambda x, y: x * x + y, x, y, ineq=ineq, leader=True, **options)


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton()])
@pytest.mark.parametrize("linear_solver", ["dense", "krylov"])
def test_a_flow_keeps_its_plan_and_ends_at_the_leaders_answer(device, feedback, linear_solver):
    law, t = olf.PrescribedTime(T=1.0), torch.linspace(0, 1, 5)
    path = olf.integrate(coupled(device), law, feedback, t=t, linear_solver=linear_solver)
    assert path.result.success and torch.allclose(path.V, path.plan)
    assert path.result.z.tolist() == pytest.approx([-0.5, -0.5, 1, 0], abs=1e-5)


def test_the_exact_conditions_serve_too(device):
    result = olf.integrate(coupled(device, kkt="exact"), olf.Exponential(1.0), tol=1e-6).result
    assert result.success and result.x.item() == pytest.approx(-0.5, abs=1e-4)


def test_a_field_leads_there(device):
    problem = coupled(device)
    field = olf.VectorField(problem, olf.Exponential(1.0), olf.Newton())
    z = torchdiffeq.odeint(field, problem.z0, problem.z0.new_tensor([0, 24]), rtol=1e-6)[-1]
    assert z[:2].tolist() == pytest.approx([-0.5, -0.5], abs=1e-3)


def test_gradient_serves_a_monotone_problem(device):
    x, y = torch.tensor([2.0, 1.0], dtype=torch.float64, device=device)
    problem = olf.Minimax(lambda x, y: (x - 1) ** 2 + 2 * x * y - y * y, x, y, leader=True)
    result = olf.integrate(problem, olf.Exponential(1.0), olf.Gradient(2.0)).result
    assert result.success and result.z.tolist() == pytest.approx([0.5, 0.5], abs=1e-6)


def test_each_row_is_judged_by_its_own_curvature(device):
    k = torch.tensor([4.0, 3.0], dtype=torch.float64, device=device)
    objective = lambda x, y, k: -3 * x * x - y * y + k * x * y  # noqa: E731
    problem = olf.Minimax(objective, 0.1 * k, 0 * k, args=(k,), batched=True, leader=True)
    with pytest.warns(olf.ConvergenceWarning, match="the leader x"):
        result = olf.integrate(problem, olf.PrescribedTime(T=1.0), olf.Newton()).result
    assert result.status.tolist() == [olf.Status.CONVERGED, olf.Status.NOT_OPTIMAL]
