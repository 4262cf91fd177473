"""OLF on V = ½|S|². V is measured by the tests, and the answers are closed forms or SciPy's."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear
from sklearn.datasets import load_breast_cancer

import torch_olf as olf
from scripts.benchmarks import paper_problems
from scripts.benchmarks.stepper import softmax_regression

LAWS = {
    "exponential": olf.Exponential(2.0),
    "finite": olf.FiniteTime.within(14),
    "fixed": olf.FixedTime.within(40),
    "prescribed": olf.PrescribedTime(14),
}


def leaf(values, device=None, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device=device, requires_grad=True)


def soft(v):
    """A strongly convex function that is not quadratic, with its minimum at 0."""
    return (v.cosh().log() + 0.5 * v * v).sum()


def saddle(x, y):
    return soft(x - 1) + 2 * (x - 1).dot(y + 2) - soft(y + 2)


COSTS = [
    lambda x, y: soft(x - 1) + 3 * x.dot(y + 2),
    lambda x, y: soft(y + 2) - 2 * y.dot(x - 1),
]
# Alone, each of these has its solution at x = (1, 1), y = (-2, -2). The constraints move it to
# x = (0, 0), y = (-1, -1) for the game whose force at that point they balance.
PULL = 1 + math.tanh(1)
FORCES = {"minimise": (-PULL, PULL), "minimax": (2 - PULL, 2 + PULL), "game": (3 - PULL, 2 + PULL)}


def build(kind, constrained, device):
    """Return the groups, the arguments of observe, the same problem, and its answer."""
    x, y = leaf([3.0, -1.0], device), leaf([0.5, 2.0], device)
    ineq = eq = None
    if constrained:
        on_x, on_y = FORCES[kind]

        def ineq(x, y):
            return {"active": -on_x * x - on_y * (y + 1), "slack": x.dot(x) - 50}

        def eq(x, y):
            return x.sum()

    def minimised(x, y):
        return soft(x - 1) + soft(y + 2)

    groups = [{"params": [x]}, {"params": [y]}]
    if kind == "minimise":
        loss = minimised
        problem = olf.Game([minimised] * 2, [x, y], ineq=ineq, eq=eq)
    elif kind == "minimax":
        groups[1]["maximize"], loss = True, saddle
        problem = olf.Minimax(saddle, x, y, ineq=ineq, eq=eq)
    else:
        groups[0]["player"], groups[1]["player"] = "x", "y"
        problem = olf.Game(COSTS, [x, y], ineq=ineq, eq=eq)

        def loss(x, y):
            return {"x": COSTS[0](x, y), "y": COSTS[1](x, y)}

    def observed():
        return [None if f is None else f(x, y) for f in (loss, ineq, eq)]

    def measure(multipliers):
        variables = (x, y) if kind == "minimax" else ([x, y], None)
        return problem.lyapunov(problem.pack(*variables, multipliers=multipliers)).item()

    return groups, observed, measure, [0, 0, -1, -1] if constrained else [1, 1, -2, -2]


def entries(optimizer):
    return [v for g in optimizer.param_groups for p in g["params"] for v in p.flatten().tolist()]


def gradient(loss, x):
    return torch.autograd.grad(loss(x), x)[0]


def spd(size, condition, device=None):
    basis = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q
    spectrum = condition ** torch.linspace(0, 1, size, dtype=torch.float64)
    return (basis * spectrum @ basis.T).to(device)


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton()], ids=["HGD", "Newton"])
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("kind", FORCES)
def test_each_class_lands_on_each_level_of_each_law(device, kind, constrained, law, feedback):
    groups, observed, measure, answer = build(kind, constrained, device)
    optimizer, V0 = olf.optim.OLF(groups, law, feedback), measure(None)
    for step in range(1, 25):
        optimizer.step(
            lambda: optimizer.observe(**dict(zip(("loss", "ineq", "eq"), observed(), strict=False)))
        )
        plan = law.value(V0, float(step))
        assert optimizer.snapshot.on_schedule
        if plan > 1e-11:
            assert measure(optimizer.multipliers) == pytest.approx(plan, rel=1e-3, abs=0)
            assert pytest.approx(plan, rel=1e-3, abs=0) == optimizer.snapshot.V
    assert entries(optimizer) == pytest.approx(answer, abs=1e-8)
    if constrained:
        assert optimizer.multipliers.ineq["active"].tolist() == pytest.approx([1, 1], abs=1e-8)
        assert optimizer.multipliers.eq.item() == pytest.approx(0, abs=1e-8)
        assert set(optimizer.snapshot.residuals) == {
            "stationarity",
            "ineq",
            "eq",
            "active",
            "slack",
        }


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize("kind", FORCES)
@pytest.mark.parametrize("m", [1.0, 50.0], ids=["valid m", "m too large"])
def test_gradient_is_on_the_plan_or_ahead(device, kind, law, m):
    groups, observed, measure, answer = build(kind, False, device)
    optimizer, V0 = olf.optim.OLF(groups, law, olf.Gradient(m)), measure(None)
    for step in range(1, 25):
        optimizer.step(
            lambda: optimizer.observe(**dict(zip(("loss", "ineq", "eq"), observed(), strict=False)))
        )
        assert measure(None) <= 1.001 * law.value(V0, float(step)) + 1e-28
    assert entries(optimizer) == pytest.approx(answer, abs=1e-8)


@pytest.mark.parametrize("size", [4, 150], ids=["dense", "krylov"])
@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton(), olf.Gradient(1.0)], ids=repr)
def test_a_short_step_has_the_papers_velocity(device, feedback, size):
    A, x = spd(size, 5, device), leaf([1.0] * size, device)
    S, dt = A @ x.detach(), 1e-4
    V = S.dot(S) / 2
    expected = {
        olf.HGD: -V * (A @ S) / (A @ S).square().sum(),
        olf.Newton: -torch.linalg.solve(A, S) / 2,
        olf.Gradient: -S / 2,
    }[type(feedback)]
    olf.optim.OLF([x], olf.Exponential(1.0), feedback, dt=dt).step(lambda: x @ A @ x / 2)
    assert ((x - 1) / dt - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize("dt", [1e-6, 0.1, 7.0, 40.0])
@pytest.mark.parametrize("size", [5, 150], ids=["dense", "krylov"])
def test_a_step_lands_at_any_dt(device, dt, size):
    A, x = spd(size, 1e3, device), leaf([2.0] * size, device)

    def loss(x):
        return x @ A @ x / 2 + 100 * soft(x)

    before = gradient(loss, x).square().sum()
    olf.optim.OLF([x], olf.Exponential(1.0), dt=dt).step(lambda: loss(x))
    fallen = (before / gradient(loss, x).square().sum()).log().item()
    assert fallen == pytest.approx(dt, abs=min(1e-3, 0.03 * dt))


def test_levels_closer_than_the_parameters_rounding_do_not_end_the_run():
    x = leaf([1001.0], dtype=torch.float32)
    optimizer = olf.optim.OLF([x], olf.Exponential(1e-5))
    for _ in range(150):
        optimizer.step(lambda: (x - 1000) ** 2)
        assert optimizer.snapshot.on_schedule
    assert (x.item() - 1000) ** 2 == pytest.approx(math.exp(-150e-5), abs=3e-4)


def test_a_users_law_and_fixed_time_from_near_and_far():
    class Quadratic(olf.Law):
        def __call__(self, V, t):
            return V * V

    x = leaf([2.0])
    optimizer = olf.optim.OLF([x], Quadratic())
    for _ in range(3):
        optimizer.step(lambda: x * x / 2)
    assert x.item() ** 2 / 2 == pytest.approx(1 / (1 / 2 + 3), rel=1e-3)
    for start in (1e-3, 1.0, 1e6):
        x = leaf([1 + start, 1 - start])
        optimizer = olf.optim.OLF([x], olf.FixedTime.within(10))
        for _ in range(10):
            optimizer.step(lambda x=x: (1 + (x - 1) ** 2).sqrt().sum() + (x - 1).square().sum())
        assert x.tolist() == pytest.approx([1, 1], abs=1e-12)


def test_regularised_hgd_follows_its_own_slower_flow():
    x = leaf([2.0])
    optimizer = olf.optim.OLF([x], olf.Exponential(1.0), olf.HGD(eta=1.0), dt=0.05)
    for _ in range(60):
        optimizer.step(lambda: x * x / 2)
    expected = solve_ivp(lambda _, V: -V * 2 * V / (2 * V + 1), (0, 3), [2.0], rtol=1e-9).y[0, -1]
    assert x.item() ** 2 / 2 == pytest.approx(expected, rel=0.02)
    assert not optimizer.snapshot.on_schedule


@pytest.mark.parametrize("size", [2, 120], ids=["dense", "krylov"])
def test_a_users_lyapunov_function_is_the_one_that_lands(device, size):
    x = leaf(torch.linspace(2, 4, size).tolist(), device)
    V0, feedback = soft(x - 1).item(), olf.HGD(lyapunov=lambda z: soft(z - 1))
    optimizer = olf.optim.OLF([x], olf.Exponential(1.0), feedback)
    for step in range(1, 9):
        optimizer.step(lambda: (x - 1).square().sum())
        assert soft(x - 1).item() == pytest.approx(V0 * math.exp(-step), rel=1e-3)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-13), (torch.float32, 1e-4)])
def test_past_the_deadline_it_solves_to_the_dtypes_tolerance_and_rests(device, dtype, error):
    A, b = spd(30, 100, device), torch.randn(30, dtype=torch.float64, device=device)
    x, calls = leaf([0.0] * 30, device, dtype), []

    def closure():
        calls.append(None)
        return x @ A.to(x) @ x / 2 - b.to(x) @ x

    optimizer = olf.optim.OLF([x], olf.PrescribedTime(5))
    for _ in range(6):
        calls.clear()
        optimizer.step(closure)
        assert optimizer.snapshot.on_schedule
    assert len(calls) == 1
    assert (x - torch.linalg.solve(A, b)).abs().max() < error


def test_the_papers_network_and_cournot_problems(device):
    x = leaf([0.3] * 5, device)
    routes = x.new_tensor([[1, 1, 0, 0, 1], [1, 0, 1, 0, 0], [0, 0, 1, 1, 1]])
    weights, capacity = x.new_tensor([1, 2, 1, 1.5, 1]), x.new_tensor([1, 2, 1.5])
    network = olf.optim.OLF([x], olf.PrescribedTime(12))
    firms = {str(k): leaf([1.0, 1.0], device) for k in range(4)}
    groups = [{"params": [q], "player": name, "bounds": (0, None)} for name, q in firms.items()]
    market = olf.optim.OLF(groups, olf.PrescribedTime(12))

    def trade():
        supply = sum(firms.values())
        costs = {k: q.dot(q / 2 + supply - x.new_tensor([10, 8])) for k, q in firms.items()}
        return market.observe(costs, ineq=supply - x.new_tensor([20, 15]), eq=supply[0] - 12)

    for _ in range(12):
        network.step(lambda: network.observe(-weights @ x.log(), ineq=routes @ x - capacity))
        market.step(trade)
        assert network.snapshot.on_schedule
        assert market.snapshot.on_schedule
    assert x.tolist() == pytest.approx(paper_problems.NETWORK_ANSWER, abs=1e-5)
    assert entries(market) == pytest.approx(paper_problems.COURNOT_ANSWER * 4, abs=1e-10)
    assert set(market.snapshot.objective) == set(firms)


@pytest.mark.parametrize("size", [8, 150], ids=["dense", "krylov"])
@pytest.mark.parametrize("floor", [None, 0.0])
@pytest.mark.parametrize("backward", [False, True], ids=["autograd", "differences"])
def test_bounds_hold_at_every_call_and_give_scipys_answer(device, size, floor, backward):
    A, b = spd(size, 10, device), 5 * torch.randn(size, dtype=torch.float64, device=device)
    x, upper = leaf([3.0] * size, device), torch.linspace(0.2, 1, size, dtype=torch.float64)

    def closure():
        assert ((x >= -0.5) & (x.cpu() <= upper).to(device)).all()
        loss = (A @ x - b).square().sum() / 2
        if backward:
            loss.backward()
        return loss

    groups = [{"params": [x], "bounds": (-0.5, upper)}]
    optimizer = olf.optim.OLF(groups, olf.PrescribedTime(8), floor=floor)
    for _ in range(9):
        optimizer.step(closure)
        assert optimizer.snapshot.on_schedule or floor is not None
    expected = lsq_linear(A.cpu().numpy(), b.cpu().numpy(), (-0.5, upper.numpy()), method="bvls").x
    assert x.tolist() == pytest.approx(expected, abs=1e-6)


def test_a_constrained_minimax_over_a_modules_parameters(device):
    X, y = (torch.tensor(a, device=device).double() for a in load_breast_cancer(return_X_y=True))
    X, y = (X - X.mean(0)) / X.std(0, correction=0), 2 * y - 1
    model, q = torch.nn.Linear(30, 1, bias=False).to(X), leaf([1.0] * len(y), device)
    groups = [{"params": model.parameters()}, {"params": q, "maximize": True, "bounds": (0, None)}]
    optimizer = olf.optim.OLF(groups, olf.PrescribedTime(10))

    def closure():
        risk = (q * torch.nn.functional.softplus(-y * model(X)[:, 0])).mean()
        spread = (q - 1).square().mean()
        loss = risk + 0.005 * model.weight.square().sum() - 0.05 * spread
        return optimizer.observe(loss, ineq=spread - 0.5, eq=q.mean() - 1)

    for _ in range(10):
        optimizer.step(closure)
        assert optimizer.snapshot.on_schedule
    assert optimizer.snapshot.objective == pytest.approx(0.216045, abs=1e-6)


def test_indexed_entries_and_names_that_are_left_out_keep_their_multipliers():
    x = leaf([0.0, 0.0, 0.0])
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(1))
    pull = x.new_tensor([2, 3, 4])
    optimizer.step(lambda: optimizer.observe(soft(x - pull), ineq={"a": x - 1, "b": x[0] - 9}))
    before, index = optimizer.multipliers.ineq, torch.tensor([0, 0])
    optimizer.step(
        lambda: optimizer.observe(
            (x - 5).square().sum(), ineq={"a": olf.Indexed(x[index] - 1, index, 3)}
        )
    )
    after = optimizer.multipliers.ineq
    assert x.tolist() == pytest.approx([1, 5, 5])
    assert after["a"][0].item() == pytest.approx(8)
    assert after["a"][1:].equal(before["a"][1:])
    assert after["b"].equal(before["b"])


def test_a_softmax_regression_is_fitted_on_schedule_with_few_calls(device):
    model, loss = softmax_regression(300, 99, 20, device=device)
    calls, law = [], olf.FixedTime.within(40)

    def measure():
        return sum(g.square().sum() for g in torch.autograd.grad(loss(), model.parameters())) / 2

    V0, optimizer = measure().item(), olf.optim.OLF(model.parameters(), law)
    for step in range(1, 12):
        optimizer.step(lambda: calls.append(None) or loss())
        assert measure().item() == pytest.approx(law.value(V0, float(step)), rel=1e-3, abs=0)
    assert measure() < 1e-12
    assert len(calls) < 60


def test_a_million_parameters_keep_a_few_vectors_of_state(device):
    x = torch.zeros(10**6, device=device, requires_grad=True)
    weights = torch.linspace(1, 10, 10**6, device=device)
    optimizer = olf.optim.OLF([x], olf.Exponential(3.0))
    for _ in range(2):
        optimizer.step(lambda: (weights * (x - 1).square()).sum() / 2)
    fallen = (weights * (x - 1)).double().square().sum() / weights.double().square().sum()
    assert fallen.item() == pytest.approx(math.exp(-6), rel=1e-3)
    basis = optimizer.state_dict()["olf"]["memory"]["basis"]
    assert sum(rows.numel() for rows in basis.values()) < 25 * len(x)
