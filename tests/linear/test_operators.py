"""The Jacobian operator against finite differences, and the Krylov solves against LAPACK."""

import pytest
import torch

from torch_olf.linear import backward
from torch_olf.linear.jacobian import Jacobian
from torch_olf.linear.krylov import conjugate_gradients, gmres
from torch_olf.linear.rowwise import times

ROWS = pytest.mark.parametrize("rows", [(), (3,)])


def draw(device, *shape):
    return torch.randn(shape, dtype=torch.float64, device=device)


@ROWS
@pytest.mark.parametrize("size", [4, 600])
def test_products_and_matrix(device, rows, size):
    A, z, v, u = (
        draw(device, size, 5),
        draw(device, *rows, 5),
        draw(device, *rows, 5),
        draw(device, *rows, size),
    )

    def function(z):
        return (z @ A.T).tanh()

    jacobian = Jacobian(function(z.requires_grad_()), z)
    slope = (function(z + 1e-6 * v) - function(z - 1e-6 * v)) / 2e-6
    torch.testing.assert_close(jacobian.jvp(v), slope)
    torch.testing.assert_close(times(jacobian.dense(), v), slope)
    torch.testing.assert_close((jacobian.vjp(u) * v).sum(-1), (u * slope).sum(-1))


@ROWS
def test_gmres_with_restarts_and_a_preconditioner(device, rows, monkeypatch):
    monkeypatch.setattr("torch_olf.linear.krylov.BASIS_ENTRIES", 0)
    columns = draw(device, 80).exp()
    A = (draw(device, *rows, 80, 80) + 12 * torch.eye(80, device=device)) * columns
    b = draw(device, *rows, 80)
    if rows:
        b[1] = 0
    x, _ = gmres(lambda v: times(A, v), b, 1e-12, 300, lambda r: r / columns)
    torch.testing.assert_close(x, torch.linalg.solve(A, b))


@ROWS
def test_conjugate_gradients(device, rows):
    root, b = draw(device, *rows, 30, 30), draw(device, *rows, 30)
    A = root @ root.mT + torch.eye(30, device=device)
    found = conjugate_gradients(lambda v: times(A, v), b, 1e-12, 300)
    torch.testing.assert_close(found.x, torch.linalg.solve(A, b))
    assert not torch.as_tensor(found.indefinite).any()
    found = conjugate_gradients(lambda v: times(A, v) - 3 * v, b, 1e-12, 300)
    p = found.direction
    assert torch.as_tensor(found.indefinite).all() and ((times(A, p) - 3 * p) * p).sum(-1).max() < 0


def test_a_changed_private_api_falls_back_to_the_public_one(device, monkeypatch):
    assert backward._chosen() is backward._direct
    monkeypatch.setattr(backward, "_chosen", backward._chosen.__wrapped__)
    monkeypatch.delattr(torch.autograd.graph, "_engine_run_backward")
    z = draw(device, 3).requires_grad_()
    torch.testing.assert_close(Jacobian(z.sin(), z).dense(), z.cos().diag())
