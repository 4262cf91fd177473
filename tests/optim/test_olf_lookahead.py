"""Problems on which a descent of ½|S|² crawls. Each is built backwards from its solution."""

import pytest
import torch

import torch_olf as olf


def planted(n, m, device, seed):
    """Return a quadratic program with n / 2 active rows: its parts, solution and multipliers."""
    torch.manual_seed(seed)
    B, A, u = (torch.randn(shape).to(device, torch.float64) for shape in [(n, n), (m, n), (n,)])
    active = torch.arange(m, device=device) < n // 2
    Q, lam = B @ B.T / n + 0.1 * torch.eye(n).to(B), (0.5 + torch.rand(m).to(B)) * active
    b, q = A @ u + torch.rand(m).to(B) * ~active, -Q @ u - lam @ A
    return (lambda v: 0.5 * v @ Q @ v + q @ v), (lambda v: A @ v - b), u, lam


def run(x, closure, steps):
    opt = olf.optim.OLF([x], olf.PrescribedTime(steps))
    while not opt.done:
        opt.step(lambda: closure(opt))
        assert opt.snapshot.on_schedule
        assert opt.done or pytest.approx(opt.snapshot.plan, rel=1e-3) == opt.snapshot.V
    return opt


def test_many_inequalities(device):
    cost, ineq, u, lam = planted(60, 200, device, 0)
    x = torch.zeros_like(u, requires_grad=True)
    opt = run(x, lambda opt: opt.observe(cost(x), ineq=ineq(x)), 4)
    torch.testing.assert_close(x.detach(), u)
    torch.testing.assert_close(opt.multipliers.ineq, lam)


@pytest.mark.parametrize("seed", range(3))
def test_variables_in_uneven_units(seed, device):
    cost, ineq, u, _ = planted(8, 16, device, seed)
    units, x = torch.logspace(-4, 4, 8).to(u), torch.zeros_like(u, requires_grad=True)
    run(x, lambda opt: opt.observe(cost(x / units), ineq=ineq(x / units)), 8)
    torch.testing.assert_close(x.detach() / units, u)
