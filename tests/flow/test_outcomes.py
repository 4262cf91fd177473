"""Hard and bad input gets an honest status, or a clear error."""

import math

import pytest
import torch

import torch_olf as olf
from scripts.benchmarks import paper_problems
from torch_olf.flow import orbit
from torch_olf.flow.methods import explicit

DOUBLE = torch.float64
LAW = olf.PrescribedTime(1.0)
FEEDBACKS = [olf.HGD(), olf.Newton()]


def square(x):
    return (x - 1).square().sum()


def failing(problem, status, text, feedback=FEEDBACKS[0], law=LAW, **options):
    with pytest.warns(olf.ConvergenceWarning, match=text) as caught:
        path = olf.integrate(problem, law, feedback, **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert path.result.status is status
    assert not path.result.success
    assert path.z.isfinite().all()
    return path


@pytest.mark.parametrize("t", [None, [0.0, 1.0, 2.0]])
@pytest.mark.parametrize("feedback", [*FEEDBACKS, olf.Gradient(1)], ids=repr)
def test_a_start_at_the_solution_takes_no_step(feedback, t):
    path = olf.integrate(olf.Minimize(square, [1, 1]), olf.FiniteTime.within(1), feedback, t=t)
    assert path.result.success
    assert path.result.steps == 0
    assert (path.z == 1).all()
    assert not path.V.any()


@pytest.mark.parametrize(
    ("objective", "x0"),
    [(torch.cos, [0.5]), (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [1.0, 0.0])],
)
def test_a_maximum_or_saddle_is_not_optimal(objective, x0):
    path = failing(olf.Minimize(objective, x0), olf.Status.NOT_OPTIMAL, "can still improve")
    assert path.result.x.abs().max() < 1e-7


@pytest.mark.parametrize(
    ("feedback", "method", "text"),
    [
        (olf.HGD(), "auto", "∇V ≠ 0"),
        (olf.HGD(), "rk4", "∇V ≠ 0"),
        (olf.Newton(), "auto", "singular"),
    ],
)
def test_a_flow_stalls_where_its_assumption_breaks(feedback, method, text):
    problem = olf.Minimize(lambda x: x**3 / 3 + x, [1.0])
    path = failing(problem, olf.Status.STALLED, text, feedback, t=[0, 0.05, 0.5], method=method)
    assert path.V.tolist() == pytest.approx([2, 2 * 0.95**20, 0.5], rel=1e-4)
    assert path.min_pl < 1e-5


@pytest.mark.parametrize("t", [None, [0.0, 0.5, 1.0]])
def test_an_m_that_is_too_large_is_named(t):
    failing(olf.Minimize(square, [3.0]), olf.Status.STALLED, "Use m <= 2", olf.Gradient(20), t=t)
    assert olf.integrate(olf.Minimize(square, [3.0]), LAW, olf.Gradient(2), t=t).result.success


def test_gradient_feedback_cannot_solve_a_bilinear_game_but_hgd_can():
    problem = olf.Minimax(lambda x, y: x * y, [1.0], [2.0])
    failing(problem, olf.Status.STALLED, "No m > 0", olf.Gradient(1))
    assert olf.integrate(problem, LAW).z[-1].abs().max() < 1e-8


def test_times_that_end_early_are_no_success_and_no_failure():
    result = olf.integrate(olf.Minimize(square, [3.0]), LAW, t=[0.1]).result
    assert result.status is olf.Status.LIMIT_REACHED
    assert result.x.item() == pytest.approx(1 + 2 * 0.9**10)


def test_an_arrival_that_eta_delays_is_reported():
    problem, law = olf.Minimize(square, [3.0]), olf.FiniteTime.within(1.0)
    failing(problem, olf.Status.LIMIT_REACHED, "eta > 0", olf.HGD(1.0), law, t=[0, 1])


def test_a_law_that_gives_up_does_not_arrive():
    class Tiring(olf.Law):
        def __call__(self, V, t):
            return V * math.exp(-t)

    problem = olf.Minimize(square, [3.0])
    path = failing(problem, olf.Status.LIMIT_REACHED, "never reaches", law=Tiring())
    assert not path.result.success
    assert path.t.isfinite().all()
    assert path.V[-1] >= 8 / math.e


@pytest.mark.parametrize("feedback", FEEDBACKS, ids=repr)
def test_conflicting_constraints_are_named(feedback):
    problem = olf.Minimize(square, [0.3], ineq=lambda x: {"a": x + 1, "b": 1 - x, "c": x - 9})
    failing(problem, olf.Status.INFEASIBLE, r'of ineq\["a"\], ineq\["b"\]\.', feedback)


def test_an_unbounded_objective_is_recognised():
    failing(olf.Minimize(lambda x: -x, [1.0], bounds=(0, None)), olf.Status.UNBOUNDED, "ray")


@pytest.mark.parametrize(
    ("objective", "options", "answer"),
    [
        (lambda x: -x[0] - 2 * x[1], {"ineq": lambda x: x.sum() - 1, "bounds": (0, None)}, [0, 1]),
        (square, {"eq": lambda x: (x.sum() - 1).expand(2)}, [0.5, 0.5]),
        (square, {"ineq": lambda x: x - 50}, [1, 1]),
        (square, {"ineq": lambda x: x[:0]}, [1, 1]),
        (square, {"bounds": (2, 2)}, [2, 2]),
        (square, {"ineq": lambda x: 1e6 * (x.sum() - 1)}, [0.5, 0.5]),
        (lambda x: (x * x.log() + 3 * x).sum(), {}, [math.exp(-4)] * 2),
        (lambda x: 1e-8 * square(x), {}, [1, 1]),
        (lambda x: 1e-8 * square(x), {"ineq": lambda x: x - 5}, [1, 1]),
        (lambda x: 1e8 * (x - 1.1).cosh().sum(), {}, [1.1, 1.1]),
        (lambda x: square(x) if x[0] > -5 else x.sum(), {}, [1, 1]),
    ],
)
def test_degenerate_and_badly_scaled_problems_are_solved(objective, options, answer):
    result = olf.integrate(olf.Minimize(objective, [3.0, 0.2], **options), LAW).result
    assert result.success
    assert result.x.tolist() == pytest.approx(answer, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_float32_does_not_overflow(method):
    problem = olf.Minimize(lambda x: 1e20 * (x - 1.1).square().sum(), torch.tensor([3.0, 0.0]))
    path = olf.integrate(problem, LAW, method=method)
    assert path.V.isfinite().all()
    assert path.result.x.tolist() == pytest.approx([1.1, 1.1], abs=1e-5)


def test_half_precision_variables_keep_V_in_float32():
    path = olf.integrate(olf.Minimize(square, torch.tensor([30.0], dtype=torch.bfloat16)), LAW)
    assert path.V.dtype == torch.float32
    assert path.result.x.item() == pytest.approx(1, abs=0.05)


def test_a_smoothing_that_moves_the_answer_is_no_success():
    problem = olf.Minimize(lambda x: 1e-8 * square(x), [3.0], ineq=lambda x: x - 5, eps=1e-6)
    failing(problem, olf.Status.STALLED, "smaller eps", olf.Newton())


def test_a_tolerance_below_rounding_is_no_success():
    problem = olf.Minimize(lambda x: (x.exp() - 3 * x).sum(), torch.linspace(0, 1, 9))
    failing(problem, olf.Status.STALLED, "Rounding", tol=1e-12)


def test_the_work_is_bounded(monkeypatch):
    monkeypatch.setattr(explicit, "RUN_LIMIT", 300)
    monkeypatch.setattr(orbit, "MAX_ATTEMPTS", 3)
    for method in ("dopri5", "implicit"):
        failing(paper_problems.quadratic(), olf.Status.LIMIT_REACHED, "limit", method=method)


@pytest.mark.parametrize("method", ["auto", "dopri5"])
def test_a_bad_row_leaves_the_others_alone(method):
    cubic = torch.tensor([0.0, math.nan, 1.0], dtype=DOUBLE)
    problem = olf.Minimize(
        lambda x, c: c * (x**3 / 3 + x) + (1 - c) * (x + 2) ** 2,
        torch.ones(3, 1, dtype=DOUBLE),
        args=(cubic,),
        batched=True,
    )
    with pytest.warns(olf.ConvergenceWarning, match="2 of 3 rows"):
        path = olf.integrate(problem, LAW, t=[0, 0.1, 1], method=method)
    expected = [olf.Status.CONVERGED, olf.Status.NON_FINITE, olf.Status.STALLED]
    assert path.result.status.tolist() == expected
    assert path.z[:, 0, 0].tolist() == pytest.approx([1, 3 * 0.9**10 - 2, -2])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_integrate_works_where_autograd_is_off(mode):
    with mode():
        problem = olf.Minimize(square, torch.zeros(2), bounds=(None, 0.5))
        path = olf.integrate(problem, LAW, t=torch.tensor([1.0]), z0=problem.z0)
    assert path.result.x.tolist() == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"law": olf.Exponential}, TypeError, "instance"),
        ({"problem": square}, TypeError, "olf.Minimize"),
        ({"method": "bdf"}, ValueError, "dopri5"),
        ({"linear_solver": "lu"}, ValueError, "krylov"),
        ({"t": [1.0, 0.0]}, ValueError, "rising"),
        ({"t": [-1.0, 0.0]}, ValueError, ">= 0"),
        ({"t": 3.0}, ValueError, "linspace"),
        ({"t": "soon"}, TypeError, "linspace"),
        ({"tol": 0}, ValueError, "0 < tol"),
        ({"rtol": -1}, ValueError, "0 < rtol"),
        ({"z0": torch.ones(2)}, ValueError, "pack"),
        ({"z0": torch.ones(2, 1)}, ValueError, "batched=True"),
        ({"z0": -torch.ones(1)}, ValueError, "objective has a NaN"),
        ({"z0": torch.zeros(1)}, ValueError, "two derivatives"),
        ({"feedback": olf.HGD(lyapunov=lambda z: -z)}, ValueError, "non-negative"),
        ({"feedback": olf.HGD(lyapunov=torch.Tensor.detach)}, ValueError, "graph is cut"),
    ],
)
def test_misuse_raises_with_the_remedy(options, error, text):
    arguments = {"problem": olf.Minimize(lambda x: x - x.sqrt(), [1.0]), "law": LAW} | options
    with pytest.raises(error, match=text):
        olf.integrate(**arguments)


def test_an_infeasible_flow_ends_although_its_multiplier_could_grow_for_ever():
    problem = olf.Minimize(square, [0.0, 0.0], ineq=lambda x: {"ball": x.dot(x) + 1})
    assert failing(problem, olf.Status.INFEASIBLE, "ball").result.steps < 100
