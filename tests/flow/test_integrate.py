"""The path is the flow's own, for every method, feedback and law."""

import math
import warnings

import pytest
import torch
import torchdiffeq
from scipy.integrate import solve_ivp
from torchdiffeq._impl.odeint import SOLVERS

import torch_olf as olf
from scripts.benchmarks import flows, paper_problems

DOUBLE = torch.float64
TIGHT = {"rtol": 1e-9, "atol": 1e-12}


def times(end, count=7):
    return torch.linspace(0, end, count, dtype=DOUBLE)


def valley(dtype=DOUBLE, device=None):
    """Strongly convex with m = 1, not quadratic, and least at (1, 1)."""
    return olf.Minimize(
        lambda x: (x[0] - x[1]).cosh() + 0.5 * (x - 1).square().sum(),
        torch.tensor([2.5, 0.5], dtype=dtype, device=device),
    )


def in_real_time(problem, law, feedback, t):
    field = olf.VectorField(problem, law, feedback)
    found = solve_ivp(
        lambda time, z: field(time, torch.tensor(z)).numpy(),
        (0, t[-1].item()),
        problem.z0.numpy(),
        method="LSODA",
        t_eval=t.numpy(),
        **TIGHT,
    )
    return torch.tensor(found.y).T


class Hurrying(olf.Law):
    """Written for floats, and dependent on time."""

    def __call__(self, V, t):
        return (1 + t) * math.pow(V, 0.8)


@pytest.mark.parametrize(
    "feedback",
    [olf.HGD(), olf.HGD(2.0), olf.Newton(), olf.Gradient(0.9)],
    ids=repr,
)
@pytest.mark.parametrize(
    "law", [olf.FixedTime(0.3, 0.3), olf.PrescribedTime(0.8, 2.0, 0.3), Hurrying()], ids=repr
)
def test_the_path_is_that_of_the_field_in_real_time(law, feedback):
    problem, t = valley(), times(1.0)
    expected = in_real_time(problem, law, feedback, t)
    for options in ({"method": "implicit"}, {"method": "dopri5"}):
        path = olf.integrate(problem, law, feedback, t=t, **options, **TIGHT)
        torch.testing.assert_close(path.z, expected, rtol=0, atol=1e-7)


def test_the_network_path_is_that_of_an_independent_field():
    problem, t = paper_problems.network(), times(12.0)
    field = flows.PlainField(flows.network_stationarity())
    expected = flows.with_scipy("LSODA", field, problem.z0, t)
    path = olf.integrate(problem, olf.Exponential(), t=t, **TIGHT)
    torch.testing.assert_close(path.z, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("linear_solver", ["dense", "krylov"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_the_error_follows_the_tolerance_on_a_stiff_closed_form(rtol, linear_solver):
    curvatures = torch.logspace(0, 2, 6, dtype=DOUBLE)
    problem = olf.Minimize(lambda x: 0.5 * curvatures.dot(x * x), torch.ones(6, dtype=DOUBLE))
    exact = torch.exp(-torch.logspace(-5, 0.5, 12, dtype=DOUBLE)[:, None] * curvatures**2)
    t = torch.log(problem.lyapunov(problem.z0) / problem.lyapunov(exact))
    options = {"method": "implicit", "linear_solver": linear_solver, "rtol": rtol, "atol": rtol}
    path = olf.integrate(problem, olf.Exponential(), t=t, **options)
    torch.testing.assert_close(path.z, exact, rtol=0, atol=5 * rtol)


@pytest.mark.parametrize("method", list(SOLVERS))
def test_every_method_of_torchdiffeq_arrives(method):
    problem, law = valley(), olf.FiniteTime.within(1.0, gamma=0.5)
    t = times(1.5)
    path = olf.integrate(problem, law, t=t, method=method, tol=1e-6)
    reference = olf.integrate(problem, law, t=t, method="implicit")
    assert path.result.success
    torch.testing.assert_close(
        path.z, reference.z, rtol=0, atol=0.02 if method == "euler" else 1e-3
    )
    torch.testing.assert_close(path.V, law.value(path.V[0], t), rtol=1e-3, atol=1e-12)


def test_a_corrector_that_diverges_needs_no_warning_filter(device):
    rates = torch.tensor([1.0, 12.0], dtype=DOUBLE, device=device)
    filters, seen = list(warnings.filters), []

    def objective(x):
        seen.append(warnings.filters == filters)
        return (rates * x * x).sum()

    problem, law = olf.Minimize(objective, 1 / rates), olf.Exponential()
    path = olf.integrate(problem, law, t=[0, 4], method="implicit_adams")
    assert all(seen)
    torch.testing.assert_close(path.z, olf.integrate(problem, law, t=[0, 4]).z, rtol=0, atol=1e-4)


@pytest.mark.parametrize("law", [olf.PrescribedTime(0.7, mu=1), olf.FiniteTime.within(0.7, 0.1)])
def test_a_last_time_that_rounds_below_the_deadline_is_the_deadline(device, law):
    start = torch.zeros(2, dtype=DOUBLE, device=device)
    problem = olf.Minimize(lambda x: (x - 2).square().sum(), start)
    t = torch.linspace(0, 0.7, 3)
    assert t[-1].item() < 0.7
    for given in (t, t.numpy()):
        path = olf.integrate(problem, law, t=given)
        assert path.result.success and path.t.tolist() == [0, t[1].item(), 0.7]
        torch.testing.assert_close(path.result.x, start + 2)
    # In float64 the same number is not the deadline's rounding, but an earlier time.
    early = olf.integrate(problem, law, t=t.double())
    assert early.result.status == olf.Status.LIMIT_REACHED and early.t[-1] == t[-1].item()


@pytest.fixture
def odeint_calls(monkeypatch):
    calls, odeint = [], torchdiffeq.odeint
    monkeypatch.setattr(torchdiffeq, "odeint", lambda *a, **k: calls.append(k) or odeint(*a, **k))
    return calls


@pytest.mark.parametrize(
    ("condition", "linear_solver", "calls"),
    [(2, "dense", range(3, 20)), (2, "krylov", range(3, 20)), (1e3, "dense", [0])],
)
def test_auto_uses_torchdiffeq_unless_the_flow_is_stiff(
    condition, linear_solver, calls, odeint_calls
):
    problem = paper_problems.quadratic(5, condition)
    assert olf.integrate(problem, olf.Exponential(), linear_solver=linear_solver).result.success
    assert len(odeint_calls) in calls


def test_a_large_stiff_problem_is_integrated_without_a_matrix(odeint_calls):
    curvatures = torch.tensor([1.0, 7.0, 300.0], dtype=DOUBLE).repeat(4000)
    problem = olf.Minimize(lambda x: 0.5 * curvatures.dot((x - 1) ** 2), 0 * curvatures)
    path = olf.integrate(problem, olf.PrescribedTime(1.0), t=times(1.0), tol=1e-6, rtol=1e-4)
    torch.testing.assert_close(path.V[:-2], path.plan[:-2], rtol=1e-4, atol=0)
    assert (path.result.x - 1).abs().max() < 1e-6
    assert 0 < len(odeint_calls) < path.result.steps / 2
    with pytest.raises(ValueError, match="krylov"):
        olf.integrate(problem, olf.Exponential(), linear_solver="dense")


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton(), olf.Gradient(1.0)], ids=repr)
@pytest.mark.parametrize("size", [2, 30])
def test_krylov_and_dense_agree_where_the_jacobian_is_not_symmetric(feedback, size):
    problem = olf.VariationalInequality(
        lambda x: x + x.tanh() + x.roll(1) - x.flip(0).roll(1).flip(0) + 0.3 * x.cumsum(0) / size,
        torch.linspace(-1, 2, size, dtype=DOUBLE),
    )
    dense, krylov = (
        olf.integrate(
            problem, olf.Exponential(), feedback, t=times(3), method="implicit", linear_solver=name
        )
        for name in ("dense", "krylov")
    )
    torch.testing.assert_close(dense.z, krylov.z, rtol=0, atol=1e-5)


def test_newton_follows_the_homotopy():
    problem = paper_problems.cournot()
    path = olf.integrate(problem, olf.Exponential(), olf.Newton(), t=times(20))
    expected = torch.exp(-path.t / 2)[:, None] * problem.stationarity(problem.z0)
    torch.testing.assert_close(problem.stationarity(path.z), expected, rtol=0, atol=1e-5)


def test_the_exact_conditions_are_integrated_too():
    problem = olf.Minimize(
        lambda x: (x - 1).square().sum(), [0.0, 3.0], ineq=lambda x: x.sum() - 1, kkt="exact"
    )
    path = olf.integrate(problem, olf.FiniteTime.within(1.0), t=times(1.0))
    torch.testing.assert_close(path.V[:4], path.plan[:4], rtol=1e-4, atol=0)
    assert path.result.success
    assert path.z[-1].tolist() == pytest.approx([0.5, 0.5, 1.0], abs=1e-7)


@pytest.mark.parametrize("kind", ["gap", "weighted", "looped"])
def test_a_custom_lyapunov_function_keeps_the_plan(kind):
    problem = valley()
    lyapunov = {
        "gap": lambda z: (z[0] - z[1]).cosh() + 0.5 * (z - 1).square().sum() - 1,
        "weighted": lambda z: (problem.stationarity(z) * z.new_tensor([1, 3])).square().sum(-1),
        "looped": lambda z: problem.stationarity(z).square().sum() ** 2,
    }[kind]
    law, feedback = olf.FiniteTime.within(2.0, gamma=0.8), olf.HGD(lyapunov=lyapunov)
    path = olf.integrate(problem, law, feedback, t=times(2.0))
    measured = torch.stack([lyapunov(z) for z in path.z])
    torch.testing.assert_close(measured, law.value(measured[0], path.t), rtol=1e-4, atol=1e-12)
    assert path.result.success
    assert path.result.x.tolist() == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.HGD(1e-3), olf.Newton()], ids=repr)
def test_rows_of_a_batch_are_as_if_alone(feedback, device):
    centres = torch.tensor([[2.0, 1.0], [-30.0, 4.0], [0.1, 0.2]], dtype=DOUBLE, device=device)
    law, t = olf.FiniteTime.within(2.0), times(0.8).to(device)

    def run(centre, **options):
        problem = olf.Minimize(
            lambda x, c: (x - c).square().sum(),
            0 * centre,
            ineq=lambda x, c: x.sum() - 1,
            args=(centre,),
            **options,
        )
        return olf.integrate(problem, law, feedback, t=t)

    alone = torch.stack([run(centre).z for centre in centres], 1)
    torch.testing.assert_close(run(centres, batched=True).z, alone, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["implicit", "dopri5"])
def test_a_batch_without_times_runs_until_its_last_row_arrives(method):
    starts = torch.tensor([[1.0], [100.0], [0.0]], dtype=DOUBLE)
    problem = olf.Minimize(lambda x: 0.5 * x.dot(x), starts, batched=True)
    feedback = olf.HGD(lyapunov=problem.lyapunov)
    path = olf.integrate(problem, olf.Exponential(), feedback, tol=1e-6, method=method)
    assert path.t[-1].item() == pytest.approx(2 * math.log(1e8), rel=2e-3)
    assert path.z.shape == (101, 3, 1)
    assert path.result.success.all()
    assert path.result.steps[2] == 0


@pytest.mark.parametrize("name", ["network", "cournot", "log_sum_exp", "quadratic"])
def test_float32_keeps_the_plan_and_its_dtype(name, device):
    problem = getattr(paper_problems, name)(dtype=torch.float32, device=device)
    path = olf.integrate(problem, olf.PrescribedTime(1.0), t=torch.linspace(0, 1.2, 25))
    early = path.plan > 1e-5 * path.plan[0]
    torch.testing.assert_close(path.V[early], path.plan[early], rtol=1e-3, atol=0)
    assert path.result.success
    assert path.z.dtype == path.V.dtype == path.t.dtype == torch.float32


def test_without_times_the_run_ends_at_tol():
    problem, law = valley(), olf.FixedTime()
    z0 = torch.tensor([-1.0, 0.0], dtype=DOUBLE)
    path = olf.integrate(problem, law, z0=z0, tol=1e-5)
    assert torch.equal(path.z[0], z0)
    assert (path.t.diff() > 0).all()
    assert 0.99e-5 < problem.stationarity(path.z[-1]).norm() <= 1e-5
    assert path.t[-1].item() == pytest.approx(law.time_to(path.V[0].item(), 0.5e-10), rel=1e-6)


def test_a_run_continues_from_a_result():
    problem, law = valley(), olf.Exponential()
    whole = olf.integrate(problem, law, t=[1.0, 2.0])
    first = olf.integrate(problem, law, t=[1.0]).result
    rest = olf.integrate(problem, law, t=[0.0, 1.0], z0=first)
    torch.testing.assert_close(rest.z, whole.z, rtol=0, atol=1e-5)


def test_min_pl_is_the_smallest_curvature_squared():
    problem = olf.Minimize(lambda x: 1.5 * x[0] ** 2 + 5 * x[1] ** 2, [1.0, 1.0])
    assert olf.integrate(problem, olf.Exponential()).min_pl == pytest.approx(9.0, rel=1e-4)


@pytest.mark.parametrize("t", [None, times(0.5)])
def test_callbacks_see_every_reported_point(t, capsys):
    problem = olf.Minimize(lambda x: x.dot(x), [2.0], ineq=lambda x: {"a/b (1)": 1 - x})
    seen = []
    path = olf.integrate(problem, olf.PrescribedTime(1.0), t=t, callback=seen.append, progress=True)
    assert [snapshot.t for snapshot in seen] == path.t.tolist()
    assert [snapshot.V for snapshot in seen] == path.V.tolist()
    assert all(snapshot.on_schedule for snapshot in seen)
    violation = (1 - path.z[:, 0]).relu()
    assert [snapshot.residuals["a/b (1)"] for snapshot in seen] == pytest.approx(violation.tolist())
    torch.testing.assert_close(path.residuals["a/b (1)"], violation)
    assert "on schedule" in capsys.readouterr().err
    assert repr(path).startswith(f"Path({path.result.status.name}, {len(path.t)} times")


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton()], ids=repr)
@pytest.mark.parametrize("dtype", [DOUBLE, torch.float32], ids=str)
def test_multipliers_that_cross_zero_do_not_stop_the_flow(dtype, feedback):
    torch.manual_seed(17)
    A, c, G, x0 = (torch.randn(shape).to(dtype) for shape in [(5, 5), 5, (3, 5), 5])
    matrix = A @ A.T / 5 + 0.3 * torch.eye(5) + A - A.T
    problem = olf.VariationalInequality(
        lambda x: matrix @ x + 3 * c + 0.1 * x**3,
        3 * x0,
        ineq=lambda x: torch.cat([G @ x - 1, x.dot(x)[None] - 9]),
    )
    path = olf.integrate(problem, olf.PrescribedTime(1.0, mu=10.0), feedback, t=times(1.0))
    torch.testing.assert_close(problem.lyapunov(path.z[:5]), path.plan[:5], rtol=1e-3, atol=0)
    assert path.result.success


@pytest.mark.parametrize("feedback", [olf.Newton(), olf.Gradient(1.0)], ids=repr)
def test_auto_uses_torchdiffeq_under_every_feedback(feedback, odeint_calls):
    problem = olf.Minimize(lambda x: (x - 1).square().sum(), [3.0, 0.0])
    result = olf.integrate(problem, olf.Exponential(), feedback).result
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-7)
    assert odeint_calls
