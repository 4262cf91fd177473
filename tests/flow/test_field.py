import math

import pytest
import torch
import torchdiffeq

import torch_olf as olf
from scripts.benchmarks import paper_problems
from torch_olf.flow import dynamics

DOUBLE = torch.float64
LAWS = [olf.Exponential(2.0), olf.FiniteTime(), olf.FixedTime(), olf.PrescribedTime(2.0)]
FEEDBACKS = [olf.HGD(), olf.Newton(), olf.Gradient(1.0)]


def bowl(start=(2.0, -1.0), dtype=DOUBLE, device=None):
    """Its curvatures are 1 and 2, and its minimum is (1, 1)."""
    x0 = torch.tensor(start, dtype=dtype, device=device)
    return olf.Minimize(lambda x: 0.5 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, x0)


def decay(problem, field, t, z):
    """Return dV/dt along the field, by central differences."""
    u = field(t, z)
    step = 1e-6 / u.norm()
    return (problem.lyapunov(z + step * u) - problem.lyapunov(z - step * u)) / (2 * step)


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize("feedback", FEEDBACKS[:2], ids=repr)
def test_V_falls_at_the_rate_of_the_law(law, feedback, device):
    for problem in (paper_problems.network(device=device), paper_problems.cournot(device=device)):
        field = olf.VectorField(problem, law, feedback)
        for t in torch.rand(3, dtype=DOUBLE, device=device):
            z = problem.z0 + torch.rand_like(problem.z0)
            sigma = law(problem.lyapunov(z), t)
            torch.testing.assert_close(decay(problem, field, t, z), -sigma, rtol=1e-6, atol=0)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_gradient_feedback_is_at_least_as_fast(law, device):
    problem = paper_problems.log_sum_exp(5, device=device)
    field = olf.VectorField(problem, law, olf.Gradient(1.0))
    for z in torch.randn(5, 5, dtype=DOUBLE, device=device):
        sigma = law(problem.lyapunov(z), 0.3)
        assert -2 * sigma < decay(problem, field, 0.3, z) <= -sigma


def test_regularised_forms_follow_their_formulas():
    problem, law = bowl(), olf.PrescribedTime(2.0, mu=3.0, eps=0.5)
    V, slope = 8.5, torch.tensor([1.0, -8.0], dtype=DOUBLE)
    sigma = 3.0 * V / (2.0 - 1.0 + 0.5)
    u = olf.VectorField(problem, law, olf.HGD(eta=7.0))(1.0, problem.z0)
    torch.testing.assert_close(u, -sigma * slope / (65 + 7))


def test_a_custom_lyapunov_function_replaces_V():
    field = olf.VectorField(bowl(), olf.Exponential(), olf.HGD(lyapunov=lambda z: z.dot(z)))
    z = torch.tensor([3.0, 4.0], dtype=DOUBLE)
    torch.testing.assert_close(field(0.0, z), -z / 2)


@pytest.mark.parametrize("feedback", FEEDBACKS, ids=repr)
@pytest.mark.parametrize(
    "law",
    [olf.Exponential(8.0), olf.FiniteTime.within(2.0, 0.5), *LAWS[2:], olf.PrescribedTime(2.0, 2)],
    ids=repr,
)
def test_odeint_runs_through_and_past_arrival(law, feedback, device):
    problem = bowl(device=device)
    t = torch.linspace(0, 4, 9, dtype=DOUBLE, device=device)
    field = olf.VectorField(problem, law, feedback)
    zs = torchdiffeq.odeint(field, problem.z0, t, options={"max_num_steps": 1000})
    V, plan = problem.lyapunov(zs), law.value(8.5, t)
    assert (plan * 1.001 + 1e-9 >= V).all()
    if not isinstance(feedback, olf.Gradient):
        torch.testing.assert_close(V, plan, rtol=1e-3, atol=1e-9)
    torch.testing.assert_close(zs[-1], torch.ones_like(zs[-1]), rtol=0, atol=5e-5)


@pytest.mark.parametrize(
    ("dtype", "rtol", "gamma"),
    [(DOUBLE, 1e-3, 0.5), (DOUBLE, 1e-10, 0.5), (DOUBLE, 1e-7, 0.2), (torch.float32, 1e-7, 0.5)],
)
def test_the_field_comes_to_rest_at_any_tolerance_and_can_be_used_again(dtype, rtol, gamma):
    problem = bowl(dtype=dtype)
    field = olf.VectorField(problem, olf.FiniteTime(gamma=gamma))
    options = {"rtol": rtol, "atol": rtol / 100, "options": {"max_num_steps": 1000}}
    t = torch.tensor([0.0, 100.0], dtype=dtype)
    for z0 in (problem.z0, 5 * problem.z0):
        end = torchdiffeq.odeint(field, z0, t, **options)[-1]
        assert (end - 1).abs().max() < max(100 * rtol, 1e-4 if dtype != DOUBLE else 0)


def test_odeint_event_finds_the_planned_time():
    problem, law = bowl(), olf.FixedTime()
    time, _ = torchdiffeq.odeint_event(
        olf.VectorField(problem, law),
        problem.z0,
        torch.zeros((), dtype=DOUBLE),
        event_fn=lambda t, z: problem.lyapunov(z) - 1e-4,
    )
    assert time.item() == pytest.approx(law.time_to(8.5, 1e-4), rel=1e-5)


def test_rows_of_a_batch_arrive_together_from_their_own_starts():
    centres = torch.tensor([[1.0], [50.0], [0.0]], dtype=DOUBLE)
    problem = olf.Minimize(
        lambda x, c: (x - c).square().sum(), 0 * centres, args=(centres,), batched=True
    )
    field = olf.VectorField(problem, olf.FiniteTime.within(1.0, gamma=0.5))
    zs = torchdiffeq.odeint(field, problem.z0, torch.tensor([0, 0.5, 2.0], dtype=DOUBLE))
    torch.testing.assert_close(zs[1:], torch.stack([centres / 2, centres]), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("odeint", [torchdiffeq.odeint, torchdiffeq.odeint_adjoint])
@pytest.mark.parametrize("feedback", [*FEEDBACKS, "matrix-free Newton"], ids=repr)
def test_gradients_agree_with_finite_differences(odeint, feedback, monkeypatch):
    if isinstance(feedback, str):
        monkeypatch.setattr(dynamics, "DENSE_SIZE", 0)
        feedback = olf.Newton()

    def loss(theta, shift):
        problem = olf.Minimize(
            lambda x: (theta[0] * x[0] - x[1]).cosh() + (x - theta).square().sum(),
            torch.zeros(2, dtype=DOUBLE),
        )
        field = olf.VectorField(problem, olf.FiniteTime.within(40.0), feedback, params=[theta])
        t = torch.tensor([0.0, 0.3], dtype=DOUBLE)
        return odeint(field, problem.z0 + shift, t, rtol=1e-7, atol=1e-9)[-1].sin().sum()

    inputs = torch.tensor([[1.0, 0.5], [0.1, -0.2]], dtype=DOUBLE)
    leaves = [row.clone().requires_grad_() for row in inputs]
    found = torch.stack(torch.autograd.grad(loss(*leaves), leaves))
    direction = torch.tensor([[1.0, -0.7], [0.4, 0.9]], dtype=DOUBLE)
    difference = (loss(*(inputs + 1e-4 * direction)) - loss(*(inputs - 1e-4 * direction))) / 2e-4
    assert (found * direction).sum().item() == pytest.approx(difference.item(), rel=1e-4)


@pytest.mark.parametrize("feedback", [*FEEDBACKS, olf.HGD(1.0)], ids=repr)
@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_the_field_is_zero_at_the_solution_with_finite_gradients(law, feedback):
    problem = bowl((1.0, 1.0))
    z = problem.z0.requires_grad_()
    u = olf.VectorField(problem, law, feedback)(0.0, z)
    assert not u.any()
    assert torch.autograd.grad(u.sum(), z)[0].isfinite().all()


@pytest.mark.parametrize("feedback", FEEDBACKS[:2], ids=repr)
def test_the_field_is_zero_where_the_feedback_is_undefined(feedback):
    problem = olf.Minimize(lambda x: (x**3 / 3 + x).sum(), torch.zeros(1, dtype=DOUBLE))
    assert not olf.VectorField(problem, olf.Exponential(), feedback)(0.0, problem.z0).any()


def test_a_step_that_leaves_the_domain_is_shortened():
    problem = olf.Minimize(lambda x: (x * x.log() + 3 * x).sum(), torch.ones(1, dtype=DOUBLE))
    field = olf.VectorField(problem, olf.Exponential())
    t = torch.tensor([0.0, 30.0], dtype=DOUBLE)
    end = torchdiffeq.odeint(field, problem.z0, t, options={"first_step": 10.0})[-1]
    assert end.item() == pytest.approx(math.exp(-4), rel=1e-4)


def test_float32_does_not_overflow():
    problem = olf.Minimize(lambda x: 1e20 * x.dot(x), torch.ones(2))
    u = olf.VectorField(problem, olf.Exponential())(0.0, problem.z0)
    torch.testing.assert_close(u, torch.full((2,), -0.5))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_field_works_where_autograd_is_off(mode):
    with mode():
        problem = bowl()
        u = olf.VectorField(problem, olf.Exponential(), olf.Newton())(0.0, problem.z0)
    assert u.tolist() == pytest.approx([-0.5, 1.0])
