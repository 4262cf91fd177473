"""Jacobians from shared backward passes, against one pass per row."""

import pytest
import torch
from torch import nn

from torch_olf.linear import factored, least_squares
from torch_olf.linear.batch_jacobian import GraphJacobian, JacobianBuilder
from torch_olf.linear.least_squares import damped_solver
from torch_olf.linear.taps import find_taps

POINTS = 150


def laplacian(model, x, _):
    u = model(x)[:, 0]
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    bends = [torch.autograd.grad(slope[:, i].sum(), x, create_graph=True)[0][:, i] for i in (0, 1)]
    return torch.cat([sum(bends) + u.exp(), model(x[:20].round())[:, 0]])


def by_hand(model, x, _):
    first, _, last = model
    hidden = (x @ first.weight.T + first.bias).sin()
    return (last.weight @ hidden.T)[0] + last.bias[0]


#: Each function of a model, its inputs and a coefficient, with the most colours that it may take.
CASES = {
    "one output": (lambda model, x, _: model(x)[:, 0], 1),
    "three outputs": (lambda model, x, _: model(x), 3),
    "derivatives": (laplacian, 1),
    "a coefficient": (lambda model, x, c: c.exp() * model(x)[:, 0], 1),
    "differences": (lambda model, x, _: model(x)[:, 0].diff(2), 4),
    "an integral": (lambda model, x, _: torch.cat([(u := model(x)[:, 0]), u.mean()[None]]), 2),
    "sequences": (lambda model, x, _: model(x.view(-1, 3, 2))[..., 0].sum(1), 1),
    "by hand": (by_hand, 1),
    "all rows coupled": (lambda model, x, _: model(x)[:, 0].softmax(0), 0),
}


def recorded(function, device, width=12):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 3))
    model.to(device, torch.float64)
    x = torch.randn(POINTS, 2).to(device, torch.float64).requires_grad_()
    c = x.new_tensor(0.3).requires_grad_()
    return model, lambda: GraphJacobian(function(model, x, c).flatten(), [*model.parameters(), c])


def row_by_row(graph):
    options = {"retain_graph": True, "materialize_grads": True}
    rows = (torch.autograd.grad(entry, graph.parameters, **options) for entry in graph.output)
    return torch.stack([torch.cat([g.flatten() for g in row]) for row in rows])


@pytest.mark.parametrize("name", CASES)
def test_few_passes_give_the_jacobian(name, device):
    function, colours = CASES[name]
    graph, builder = recorded(function, device)[1](), JacobianBuilder(None, 2e-16)
    expected = row_by_row(graph)
    with torch.no_grad():
        torch.testing.assert_close(builder.build(graph).dense(), expected)
    assert min(colours, 1) <= len(builder.owners) <= colours


# Forward mode loads its decompositions with torch.jit.script, which is deprecated.
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_layers_are_found_under_forward_derivatives(device):
    def hessians(model, x, _):
        return torch.vmap(torch.func.hessian(lambda point: model(point)[0]))(x)[:, 0, 0]

    graph, builder = recorded(hessians, device)[1](), JacobianBuilder(None, 2e-16)
    torch.testing.assert_close(builder.build(graph).dense(), row_by_row(graph))
    assert len(builder.owners) == 1
    assert {0, 1, 2} <= find_taps(graph.output, graph.parameters).keys()


def test_a_pattern_that_no_longer_holds_is_found_again(device):
    model, record = recorded(CASES["one output"][0], device)
    builder = JacobianBuilder(None, 2e-16)
    nn.init.zeros_(model[2].weight)  # No entry reaches the first layer yet.
    builder.build(record())
    nn.init.ones_(model[2].weight)
    torch.testing.assert_close(builder.build(graph := record()).dense(), row_by_row(graph))
    assert len(builder.owners) == 1


@pytest.mark.parametrize("masked", [False, True])
def test_gram_matrices_from_factors_and_in_parts(masked, device, monkeypatch):
    monkeypatch.setattr(factored, "PART_ENTRIES", 2000)
    monkeypatch.setattr(factored, "PANEL", 16)
    monkeypatch.setattr(factored, "MEMORY_COST", 0)
    torch.manual_seed(0)
    owners = torch.arange(50, device=device) * 4 // 5  # Some rows have two pieces.
    left, right = torch.randn(2, 50, 2, 12).to(device, torch.float64)
    jacobian = factored.FactoredJacobian([factored.Block(owners, left, right)], 40)
    J = left.new_zeros(40, 144)
    for owner, a, b in zip(owners, left, right, strict=True):
        J[owner] += (a[0].outer(b[0]) + a[1].outer(b[1])).flatten()
    free = J[0] > 0 if masked else None
    kept = J * free if masked else J
    torch.testing.assert_close(jacobian.row_gram(J.dtype, free), kept @ kept.T)
    torch.testing.assert_close(jacobian.column_gram(J.dtype), J.T @ J)
    torch.testing.assert_close(jacobian.jvp(J[1]), J @ J[1])
    torch.testing.assert_close(jacobian.vjp(J[:, 1]), J[:, 1] @ J)


@pytest.mark.parametrize("shape", [(30, 20), (200, 120), (120, 200)])
@pytest.mark.parametrize("products", [False, True])
def test_every_solver_gives_the_damped_step(shape, products, device, monkeypatch):
    if products:
        monkeypatch.setattr(least_squares, "GRAM_SIZE", 0)
    torch.manual_seed(0)
    (m, n), damping = shape, 1e-9
    U, _, V = torch.linalg.svd(torch.randn(shape).to(device, torch.float64), full_matrices=False)
    J, r = U * torch.logspace(0, -4, min(shape)).to(U) @ V, torch.randn(m).to(U)
    index = torch.arange(m, device=device)
    rows, free = index != 3, torch.arange(n, device=device) != 5
    jacobian = factored.FactoredJacobian([factored.Block.plain(index, J)], m)
    d = damped_solver(jacobian, rows, free, n).step(r[rows], damping, torch.inf)
    stacked = torch.cat([J[rows] * free, damping**0.5 * torch.eye(n).to(J)])
    target = torch.cat([r[rows], r.new_zeros(n)])
    best = -stacked.pinverse() @ target
    assert d[5] == 0
    assert (stacked @ (d - best)).norm() <= (0.05 if products else 1e-6) * (stacked @ best).norm()
