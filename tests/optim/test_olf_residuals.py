"""``OLF.observe(residual=...)``."""

import copy
import io
import itertools
import math

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_olf as olf
from scripts.benchmarks.residuals_tasks import poisson
from tests.monitor.event_files import read
from torch_olf.linear.batch_jacobian import JacobianBuilder


def linear(device, m=30, n=8, dtype=torch.float64):
    torch.manual_seed(0)
    A, b = torch.randn(m, n).to(device, dtype), torch.randn(m).to(device, dtype)
    return A, b, A.new_zeros(n).requires_grad_()


def finish(groups, residual, steps=12, limits=dict, **options):
    opt = olf.optim.OLF(groups, olf.PrescribedTime(steps), **options)
    while not opt.done:
        opt.step(lambda: opt.observe(residual=residual(), **limits()))
    return opt


def network(device, dtype=torch.float64):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 2)).to(device, dtype)
    X = torch.rand(40, 2).to(device, dtype)
    return model, X, (2 * X).sin()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton(), olf.Gradient(1.0)])
def test_every_step_lands_on_the_plan(feedback, dtype, device):
    model, X, Y = network(device, dtype)
    first = 0.5 * (model(X) - Y).square().sum().item()
    opt = olf.optim.OLF(model.parameters(), olf.Exponential(1.0), feedback)
    for step in range(1, 13):
        opt.step(lambda: opt.observe(residual=model(X) - Y))
        V = 0.5 * (model(X) - Y).square().sum().item()
        assert pytest.approx(first * math.exp(-step), rel=1e-3) == V
        assert pytest.approx(V, rel=1e-5) == opt.snapshot.V and opt.snapshot.on_schedule


def test_a_physics_informed_network_reaches_its_solution():
    torch.manual_seed(0)
    task = poisson(width=16, count=160)
    opt = olf.optim.OLF(task.model.parameters(), olf.Exponential(2.0))
    for _ in range(10):
        opt.step(lambda: opt.observe(residual=task.residual()))
        assert pytest.approx(opt.snapshot.plan, rel=1e-3) == opt.snapshot.V
    assert task.error() < 1e-3


def test_more_levels_take_no_more_jacobians(device, monkeypatch):
    built, build = [], JacobianBuilder.build
    monkeypatch.setattr(JacobianBuilder, "build", lambda *given: built.append(0) or build(*given))
    model, X, Y = network(device)
    opt = olf.optim.OLF(model.parameters(), olf.Exponential(0.2))
    for _ in range(60):
        opt.step(lambda: opt.observe(residual=model(X) - Y))
        assert pytest.approx(opt.snapshot.plan, rel=1e-3) == opt.snapshot.V
    assert len(built) < 20


def test_a_short_step_follows_the_gradient(device):
    A, b, x = linear(device)
    opt = olf.optim.OLF([x], olf.Exponential(1e-4))
    opt.step(lambda: opt.observe(residual=A @ x - b))
    assert torch.cosine_similarity(x, b @ A, 0) > 1 - 1e-6


@pytest.mark.parametrize("shape", [(30, 8), (200, 90)])
def test_a_residual_that_cannot_vanish_ends_at_its_minimum(shape, device):
    A, b, x = linear(device, *shape)
    opt = finish([x], lambda: A @ x - b)
    torch.testing.assert_close(x.detach(), A.pinverse() @ b, rtol=0, atol=1e-7)
    assert not opt.snapshot.on_schedule
    calls = itertools.count()
    opt.step(lambda: (next(calls), opt.observe(residual=A @ x - b))[1])
    assert next(calls) == 1


@pytest.mark.parametrize(
    ("residual", "start", "answer"),
    [
        (lambda x: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], [1, 1]),
        (lambda x: torch.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], [1e6, 2e-6]),
        (lambda x: x.square() - 1, [0.0], [1]),
        (lambda x: x.log() + 5, [3.0], [math.exp(-5)]),
    ],
    ids=["a valley", "bad scales", "from a maximum", "beside NaN"],
)
def test_a_root_is_reached_at_the_deadline(residual, start, answer, device):
    x = torch.tensor(start, dtype=torch.float64, device=device, requires_grad=True)
    assert finish([x], lambda: residual(x)).snapshot.on_schedule
    assert x.abs().tolist() == pytest.approx(answer, rel=1e-12)


def test_a_floor_stops_the_fit_at_the_noise(device):
    A, b, x = linear(device, 8, 30)
    finish([x], lambda: A @ x - b, floor=0.5)
    assert (A @ x - b).square().sum().item() == pytest.approx(1.0)


@pytest.mark.parametrize("kind", ["bounds", "ineq", "eq", "ball", "set"])
def test_constrained_minima(kind, device):
    A, _, x = linear(device, 8, 4)
    Q, target = torch.linalg.qr(A).Q, A.new_tensor([0.9, 0.5, -0.2, -1.0])
    group = {"bounds": {"bounds": (0, 0.6)}, "set": {"set": olf.Simplex()}}.get(kind, {})
    limits = {
        "ineq": lambda: {"ineq": {"low": -x, "high": x - 0.6}},
        "eq": lambda: {"eq": x.sum() - 1},
        "ball": lambda: {"ineq": x @ x - 1},
    }.get(kind, dict)
    answer = {
        "eq": target + 0.2,
        "ball": target / target.norm(),
        "set": A.new_tensor([0.7, 0.3, 0, 0]),
    }.get(kind, target.clamp(0, 0.6))
    opt = finish([{"params": [x], **group}], lambda: Q @ (x - target), limits=limits)
    torch.testing.assert_close(x.detach(), answer, rtol=0, atol=1e-6)
    if kind == "eq":
        assert float(opt.multipliers.eq) == pytest.approx(-0.2, abs=1e-6)


def test_many_inequalities_take_few_calls(device):
    A, b, x = linear(device, 70, 120)
    G, calls = torch.randn(60, 120).to(A), itertools.count()
    opt = finish([x], lambda: (next(calls), A @ x - b)[1], limits=lambda: {"ineq": G @ x - 0.1})
    assert opt.snapshot.on_schedule and next(calls) < 120
    assert (A @ x - b).abs().max() < 1e-12 and (G @ x).max() < 0.1 + 1e-12


def test_a_large_system_with_badly_scaled_unknowns(device):
    torch.manual_seed(0)
    x = torch.zeros(10_000, dtype=torch.float64, device=device, requires_grad=True)
    units = 10 ** (4 * torch.rand_like(x) - 2)

    def residual():
        y = units * x
        return 3 * y + y**3 - y.roll(1) - y.roll(-1) - 2

    assert finish([x], residual, steps=5).snapshot.on_schedule
    torch.testing.assert_close(units * x.detach(), torch.ones_like(x))


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, g):
        return g * ctx.saved_tensors[0].cos()


@pytest.mark.parametrize("size", [3, 6000])
@pytest.mark.parametrize(
    "sine",
    [Sine.apply, lambda x: checkpoint(torch.sin, x, use_reentrant=True)],
    ids=["once differentiable", "reentrant checkpoint"],
)
def test_residuals_without_a_double_backward(sine, size, device):
    x = torch.zeros(size, dtype=torch.float64, device=device, requires_grad=True)
    finish([x], lambda: (sine(x) + 0.1 * x - math.sin(1) - 0.1).repeat(2), steps=4)
    torch.testing.assert_close(x.detach(), torch.ones_like(x))


def test_each_residual_is_logged_by_name(tmp_path):
    A, b, x = linear("cpu", 6, 8)
    opt = olf.optim.OLF([x], olf.Exponential(1.0), callback=olf.TensorBoard(tmp_path))

    def named():
        return {"pde": A[:4] @ x - b[:4], "edge": A[4:] @ x - b[4:]}

    opt.step(lambda: opt.observe(residual=named(), ineq={"edge": x[0] - 9}))
    logged, found = read(tmp_path), opt.snapshot.residuals
    norms = [values.norm().item() for values in (*named().values(), A @ x - b)]
    for name, norm in zip(["pde", "residual/edge", "residual"], norms, strict=True):
        assert found[name] == pytest.approx(norm)
        assert logged[f"olf/residual/{name}"] == {1: pytest.approx(norm)}
    assert found["edge"] == 0
    torch.testing.assert_close(x.grad, (A @ x.detach() - b) @ A)


def test_several_observations_are_averaged(device):
    A, b, x = linear(device)
    opt = olf.optim.OLF([x], olf.PrescribedTime(3))
    for _ in range(3):
        opt.step(lambda: [opt.observe(residual=r).backward() for r in (A @ x - b).split(20)])
    torch.testing.assert_close(x.detach(), A.pinverse() @ b)
    assert pytest.approx((A @ x - b).square().sum().item() / 4) == opt.snapshot.V


@pytest.mark.parametrize("how", ["state_dict", "deepcopy"])
def test_a_run_resumes_bit_for_bit(how, device):
    model, X, Y = network(device)
    opt = olf.optim.OLF(model.parameters(), olf.Exponential(1.0))

    def advance(model, opt):
        for _ in range(4):
            opt.step(lambda: opt.observe(residual={"fit": model(X) - Y}))

    advance(model, opt)
    twin, resumed = copy.deepcopy((model, opt))
    if how == "state_dict":
        torch.save(opt.state_dict(), file := io.BytesIO())
        resumed = olf.optim.OLF(twin.parameters(), olf.Exponential(1.0))
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    advance(model, opt)
    advance(twin, resumed)
    assert all(map(torch.equal, model.parameters(), twin.parameters()))


def test_a_new_plan_may_have_other_rows(device):
    A, b, x = linear(device, 8, 8)
    opt = olf.optim.OLF([x], olf.Exponential(1.0))
    opt.step(lambda: opt.observe(residual=(A @ x - b)[:5]))
    opt.replan(olf.PrescribedTime(4))
    while not opt.done:
        opt.step(lambda: opt.observe(residual=A @ x - b))
    assert opt.snapshot.on_schedule
    torch.testing.assert_close(x.detach(), torch.linalg.solve(A, b))


def changing(first, later):
    calls = itertools.count()
    return lambda r: later(r) if next(calls) else first(r)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda r: {"residual": {"a": r[:5]}}, r'residual\["a"\] had shape \(6,\) .* \(5,\) now'),
        (
            changing(lambda r: {"residual": {"a": r}}, lambda r: {"residual": {"a": r[:5]}}),
            "keeps its shape",
        ),
        (
            changing(lambda r: {"residual": {"a": r}}, lambda r: {"residual": {"b": r}}),
            "in only some of one step's calls",
        ),
        (lambda r: {"loss": r @ r}, "plan was made for V = ½|residual|²"),
        (lambda r: {"loss": r @ r, "residual": r}, "both a loss and a residual"),
        (lambda r: {}, "neither a loss nor a residual"),
        (lambda r: {"residual": [r, r]}, "residual is a list"),
        (lambda r: {"residual": {"a": r * 1j}}, "must be real"),
        (lambda r: {"residual": r[:0]}, "empty residual"),
        (lambda r: {"residual": {"a": r.detach()}}, "graph is cut"),
    ],
)
def test_bad_input_changes_nothing(arguments, message, device):
    A, b, x = linear(device, 6, 8)
    opt = olf.optim.OLF([x], olf.Exponential(1.0))
    opt.step(lambda: opt.observe(residual={"a": A @ x - b}))
    before, state = x.detach().clone(), repr(opt.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        opt.step(lambda: opt.observe(**arguments(A @ x - b)))
    assert x.equal(before) and repr(opt.state_dict()) == state


def test_a_residual_that_is_not_finite_is_named(device):
    A, b, x = linear(device, 6, 8)
    opt = olf.optim.OLF([x], olf.Exponential(1.0))

    def closure(noise):
        return lambda: opt.observe(residual={"fit": A @ x - b, "edge": x[0] + noise})

    with pytest.raises(ValueError, match=r'residual\["edge"\] has a NaN or inf at the start'):
        opt.step(closure(math.nan))
    opt.step(closure(0))
    before = x.detach().clone()
    with pytest.warns(olf.ConvergenceWarning, match=r'residual\["edge"\] has a NaN or inf, so'):
        opt.step(closure(math.inf))
    assert x.equal(before) and opt.snapshot.step == 1


def test_a_game_has_no_residual():
    x = torch.ones(2, requires_grad=True)
    opt = olf.optim.OLF([{"params": [x], "maximize": True}], olf.Exponential(1.0))
    with pytest.raises(ValueError, match="For a game, pass its losses"):
        opt.step(lambda: opt.observe(residual=x))


@pytest.mark.parametrize("kind", [olf.optim.OLFAdam, olf.optim.OLFMuon])
def test_on_minibatches_a_residual_is_its_loss(kind, device):
    ends = []
    for arguments in lambda r: {"residual": r}, lambda r: {"loss": 0.5 * r.square().sum()}:
        model, X, Y = network(device)
        opt = kind(model.parameters(), olf.PrescribedTime(100))
        for _ in range(5):
            opt.zero_grad()
            opt.observe(**arguments(model(X) - Y)).backward()
            opt.step()
        ends.append(model(X))
    assert ends[0].equal(ends[1])
