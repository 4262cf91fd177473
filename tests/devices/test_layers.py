"""Each layer finds known answers on another device, in float32, and leaves them there."""

import math

import pytest
import torch
import torchdiffeq
from torch import nn

import torch_olf as olf
from torch_olf.devices import widest

pytestmark = pytest.mark.simulated


def assert_near(found, expected, device, tolerance=1e-3):
    assert (found.device.type, found.dtype) == (device.type, torch.float32)
    expected = torch.tensor(expected).float().expand(found.shape)
    torch.testing.assert_close(found.detach().cpu(), expected, rtol=0, atol=tolerance)


def budget(device, *shape, **options):
    """Return a problem whose entries all end at 0.25."""
    return olf.Minimize(
        lambda x: (x - 2).square().sum(),
        torch.rand(*shape).to(device),
        ineq=lambda x: x.mean() - 0.25,
        bounds=(-1, None),
        **options,
    )


def test_the_widest_dtype_is_what_the_device_accepts(device, request):
    assert widest(device) == getattr(torch, request.config.getoption("--simulate"))


class Cubic(olf.Law):
    def __call__(self, V, t):
        return V**3


@pytest.mark.parametrize(
    "law",
    [olf.Exponential(), olf.FiniteTime(), olf.FixedTime(), olf.PrescribedTime(2, mu=3), Cubic()],
    ids=lambda law: type(law).__name__,
)
def test_a_law_gives_for_tensors_what_it_gives_for_numbers(device, law):
    times, levels = [0.0, 0.1, 0.5], [1.5, 1.0, 0.5]
    t, V = torch.tensor([times, levels], device=device)
    assert_near(law.value(2.0, t), [law.value(2.0, own) for own in times], device, 1e-5)
    assert_near(law.time_to(2.0, V), [law.time_to(2.0, own) for own in levels], device, 1e-5)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((4,), {}), ((60,), {"linear_solver": "krylov"}), ((5, 4), {})],
    ids=["dense", "krylov", "batch"],
)
def test_solve(device, shape, options, tmp_path):
    problem = budget(device, *shape, batched=len(shape) > 1)
    result = olf.solve(problem, callback=olf.TensorBoard(tmp_path), **options)
    assert torch.as_tensor(result.success).all()
    assert_near(result.x, 0.25, device)
    assert_near(olf.solve(problem, warm_start=result.z.cpu(), **options).x, 0.25, device)


def test_bounds_and_a_start_may_be_numbers(device):
    target = torch.tensor([3.0, 0.5], device=device)
    options = {"args": (target,), "bounds": [(0, 1), (0, 1), (None, None)]}
    problem = olf.Minimize(
        lambda x, t: (x[:2] - t).square().sum() + x[2] ** 2, [0.1, 0.2, 0.3], **options
    )
    assert_near(olf.solve(problem).x, [1.0, 0.5, 0.0], device)


def test_a_fit_a_game_and_a_leader(device):
    t, one = torch.linspace(0, 2, 9, device=device), torch.ones(1, device=device)
    fit = olf.LeastSquares(lambda x: x[0] * (-x[1] * t).exp() - 3 * (-0.5 * t).exp(), one.repeat(2))
    assert_near(olf.solve(fit).x, [3.0, 0.5], device)
    costs = [lambda a, b: a @ (a + b - 3), lambda a, b: b @ (a + b - 3)]
    result = olf.solve(game := olf.Game(costs, (2 * one, 3 * one), bounds=[(0, None)] * 2))
    assert_near(torch.cat(result.x), 1.0, device)
    assert_near(torch.stack(olf.best_response_gap(game, result)), 0.0, device)
    led = olf.Minimax(lambda x, y: x @ x + y.sum(), one, -one, ineq=lambda x, y: y - x, leader=True)
    assert_near(olf.solve(led).x, -0.5, device)


def test_the_gradient_of_a_solution(device):
    target = torch.tensor([3.0, 0.5], device=device, requires_grad=True)
    start = torch.zeros(2, device=device)
    problem = olf.Minimize(
        lambda x, t: (x - t).square().sum(), start, bounds=(-1, 1), args=(target,)
    )
    olf.solve(problem, differentiable=True).x.sum().backward()
    assert_near(target.grad, [0.0, 1.0], device)


@pytest.mark.parametrize("kind", ["minimum", "operator"])
def test_a_sparse_solution_and_its_gradient_on_the_devices_own_thread(device, kind):
    pytest.importorskip("feral")
    target = torch.tensor([3.0, 0.5] * 20, device=device, requires_grad=True)
    start, options = torch.zeros(40, device=device), {"bounds": (-1, 1), "args": (target,)}
    if kind == "minimum":
        problem = olf.Minimize(lambda x, t: (x - t).square().sum(), start, **options)
    else:
        problem = olf.VariationalInequality(
            lambda x, t: x - t + 0.1 * (x.roll(1) - 1) * (t < 1), start, **options
        )
    x = olf.solve(problem, linear_solver="sparse", differentiable=True).x
    x.sum().backward()
    assert_near(x, [1.0, 0.5] * 20, device)
    assert_near(target.grad, [0.0, 1.0] * 20, device)


def test_an_infeasible_problem_is_named_so(device):
    start = torch.zeros(1, device=device)
    problem = olf.Minimize(lambda x: x @ x, start, ineq=lambda x: torch.cat([x + 1, 1 - x]))
    with pytest.warns(olf.ConvergenceWarning):
        assert olf.solve(problem).status == olf.Status.INFEASIBLE


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "dopri5"},
        {"method": "implicit"},
        {"method": "implicit", "linear_solver": "krylov"},
        {"feedback": olf.Newton()},
    ],
    ids=str,
)
@pytest.mark.parametrize("constrained", [False, True])
def test_a_flow_follows_its_plan(device, options, constrained):
    smooth = olf.Minimize(lambda x: (x - 0.25).cosh().sum(), torch.ones(3, device=device))
    problem, times = budget(device, 2) if constrained else smooth, [0.0, 0.1, 0.2, 1.0]
    path = olf.integrate(problem, olf.PrescribedTime(1.0, mu=4), t=times, **options)
    assert path.result.success
    assert_near(path.result.x, 0.25, device)
    assert_near(path.V / path.V[0], [(1 - t) ** 4 for t in times], device, 5e-3)


def test_a_batch_of_flows(device):
    path = olf.integrate(budget(device, 3, 2, batched=True), olf.PrescribedTime(1.0))
    assert path.result.success.all()
    assert_near(path.result.x, 0.25, device)


def test_a_vector_field_under_torchdiffeq(device):
    problem = olf.Minimize(lambda x: x @ x, torch.ones(2, device=device))
    field, t = olf.VectorField(problem, olf.Exponential(2.0)), torch.tensor([0.0, 1.0]).to(device)
    z = torchdiffeq.odeint(field, problem.z0, t, rtol=1e-5, options={"dtype": widest(device)})
    assert_near(z[-1], math.exp(-1), device)


def stepped(groups, observe, steps=12, **options):
    opt = olf.optim.OLF(groups, olf.PrescribedTime(steps), **options)
    while not opt.done:
        opt.step(lambda: observe(opt))
    return opt


@pytest.mark.parametrize("size", [4, 150], ids=["dense", "krylov"])
def test_the_stepper_under_constraints(device, size):
    x = torch.rand(size).to(device).requires_grad_()
    groups = [{"params": [x], "bounds": (torch.zeros(size), 2)}]
    stepped(groups, lambda opt: opt.observe((x - 2).square().sum(), ineq=x.mean() - 0.25))
    assert_near(x, 0.25, device)


def test_the_stepper_in_sets_and_against_a_follower(device):
    x, y = (torch.full((2,), 0.5, device=device, requires_grad=True) for _ in range(2))
    target = torch.tensor([3.0, 4.0], device=device)
    groups = [{"params": [x], "set": olf.Ball(1.0)}, {"params": [y], "set": olf.Simplex()}]
    stepped(groups, lambda opt: (x - target).square().sum() + (y - target / 2).square().sum())
    assert_near(torch.cat([x, y]), [0.6, 0.8, 0.25, 0.75], device)
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "follows": True}]
    stepped(groups, lambda opt: opt.observe(x @ x + y.sum(), ineq=y - x), 20)
    assert_near(x, -0.5, device)


@pytest.mark.parametrize("width", [3, 60])
def test_the_stepper_fits_a_residual(device, width):
    model = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1)).to(device)
    X = torch.randn(6, 2).to(device)
    stepped(model.parameters(), lambda opt: opt.observe(residual=model(X) - X[:, :1].sin()))
    assert_near(model(X) - X[:, :1].sin(), 0.0, device)


@pytest.mark.parametrize(
    ("within", "expected"),
    [
        (olf.Ball(1.0), [0.6, -0.8]),
        (olf.Ball(1.0, p=1), [0.0, -1.0]),
        (olf.Ball(1.0, p=math.inf), [1.0, -1.0]),
        (olf.Simplex(), [1.0, 0.0]),
    ],
    ids=repr,
)
def test_a_worst_case(device, within, expected):
    slope, start = torch.tensor([3.0, -4.0], device=device), torch.zeros(5, 2, device=device)
    found = olf.worst_case(lambda d: d @ slope, start, within=within, bounds=(-2, 2), steps=20)
    assert_near(found, expected, device, 1e-2)
