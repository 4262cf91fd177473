"""Implicit differentiation, against finite differences and closed forms."""

import pytest
import torch

import torch_olf as olf


def leaf(values, device):
    return torch.tensor(values, dtype=torch.float64, device=device, requires_grad=True)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
@pytest.mark.parametrize("batched", [False, True])
def test_gradcheck_in_args_bounds_and_closures(device, solver, batched):
    def layer(target, upper, radius):
        problem = olf.Minimize(
            lambda x, target: (x - target).cosh().sum(),
            torch.zeros_like(target),
            ineq=lambda x, target: {"ball": x @ x - radius**2, "idle": x[0] - 9},
            eq=lambda x, target: x[1] - radius * x[2] ** 2,
            bounds=(None, upper),
            args=(target,),
            batched=batched,
        )
        result = olf.solve(problem, differentiable=True, linear_solver=solver, tol=1e-12)
        found = result.multipliers
        parts = (result.x, result.objective, found.ineq["ball"], found.eq, found.upper)
        return torch.cat([part.flatten() for part in parts])

    target = [[2.0, 0.5, -1.5], [-0.1, 0.2, 0.3]] if batched else [2.0, 0.5, -1.5]
    inputs = (leaf(target, device), leaf([0.4, 2, 2], device), leaf(0.9, device))
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True, atol=1e-6, nondet_tol=1e-9)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
@pytest.mark.parametrize("owners", [None, {"cap": 1}])
def test_gradcheck_of_a_game(device, solver, owners):
    def layer(p):
        costs = [lambda a, b: (a - p[0]) ** 2 + a * b, lambda a, b: (b - 2) ** 2 - p[1] * a * b]
        start = [p.new_zeros(())] * 2
        game = olf.Game(costs, start, ineq=lambda a, b: {"cap": a * a + b - p[2]}, owners=owners)
        result = olf.solve(game, differentiable=True, linear_solver=solver, tol=1e-12)
        return torch.stack([*result.x, *result.objective, result.multipliers.ineq["cap"]])

    assert torch.autograd.gradcheck(layer, leaf([0.9, 0.3, 1.2], device), nondet_tol=1e-9)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_the_data_counts_as_it_was_at_the_solve(device, solver):
    weight = leaf(2.0, device)
    problem = olf.Minimize(lambda x: weight * weight * x**2 - x, weight.new_zeros(()))
    result = olf.solve(problem, differentiable=True, linear_solver=solver)
    with torch.no_grad():
        weight.mul_(10)
    result.x.backward()
    assert weight.grad.item() == pytest.approx(-1 / 2**3)


def test_a_learned_bound_is_read_at_each_solve(device):
    upper = leaf(0.5, device)
    problem = olf.Minimize(lambda x: (x - 3) ** 2, upper.new_zeros(()), bounds=(None, upper))
    for value in (1.0, 2.0):
        upper.data.fill_(value)
        result = olf.solve(problem, differentiable=True)
        assert torch.autograd.grad(result.objective, upper)[0].item() == pytest.approx(
            2 * (value - 3)
        )


def test_a_repeated_constraint_and_a_free_variable(device):
    total = leaf(1.0, device)
    problem = olf.Minimize(
        lambda x: x[:2].square().sum(),
        total.new_ones(3),
        eq=lambda x: (x[0] + x[1] - total).expand(2),
    )
    olf.solve(problem, differentiable=True).x[0].backward()
    assert total.grad.item() == pytest.approx(0.5)


@pytest.mark.parametrize("lows", [[1.0, 3.0, torch.nan], [3.0, torch.nan]])
def test_failed_rows_pass_back_zero(device, lows):
    low, shared = leaf(lows, device), leaf(1.0, device)
    problem = olf.Minimize(
        lambda x, low: x**2,
        torch.zeros_like(low),
        ineq=lambda x, low: shared * low - x,
        bounds=(None, 2),
        args=(low,),
        batched=True,
    )
    with pytest.warns(olf.ConvergenceWarning, match="zero gradient"):
        result = olf.solve(problem, differentiable=True)
    result.x.sum().backward()
    expected = [float(value == 1) for value in lows]
    assert low.grad.tolist() == pytest.approx(expected)
    assert shared.grad.item() == pytest.approx(sum(expected))


def test_no_graph_unless_asked(device):
    target = leaf(1.0, device)
    problem = olf.Minimize(
        lambda x: (x - target) ** 2, target.new_zeros(()), bounds=(None, 2 * target)
    )
    result = olf.solve(problem)
    assert not (result.x.requires_grad or result.objective.requires_grad)


def test_second_derivatives_are_refused(device):
    a = leaf(2.0, device)
    x = olf.solve(
        olf.Minimize(lambda x: x**4 / 4 - a**3 * x, a.new_ones(())), differentiable=True
    ).x
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(x, a, create_graph=True)
