"""The paper's promise: six classes of problem under four laws."""

import pytest
import torch
from scipy.optimize import brentq

import torch_olf as olf
from scripts.benchmarks import paper_problems

DOUBLE = torch.float64
LAWS = [olf.Exponential(), olf.FiniteTime(), olf.FixedTime(), olf.PrescribedTime(3.0)]


def saddle(x, y):
    return ((x - 1) ** 2 + 3 * x * y - (y - 2) ** 2).sum()


def minimisation(start):
    problem = olf.Minimize(lambda x: (x.exp() + x * x).sum(), start.new_tensor([2.0, -3.0]))
    return problem, [brentq(lambda x: torch.e**x + 2 * x, -1, 0)] * 2


def constrained_minimisation(start):
    return paper_problems.network(device=start.device), paper_problems.NETWORK_ANSWER


def minimax(start):
    # 2(x - 1) + 3y = 0 and 3x - 2(y - 2) = 0.
    return olf.Minimax(saddle, start, start), [-8 / 13, 14 / 13]


def constrained_minimax(start):
    # With x + y = 0 and one multiplier, 2(x - 1) + 3y = 2(y - 2) - 3x.
    return olf.Minimax(saddle, start, start, ineq=lambda x, y: x + y), [-0.5, 0.5]


def game(start):
    # 2x + y = 3 and 4y - x = 3.
    costs = [lambda x, y: (x * (x + y - 3)).sum(), lambda x, y: (y * (2 * y - x - 3)).sum()]
    return olf.Game(costs, [3 * start, -start]), [1.0, 1.0]


def constrained_game(start):
    return paper_problems.cournot(device=start.device), paper_problems.COURNOT_ANSWER * 4


CLASSES = [minimisation, constrained_minimisation, minimax, constrained_minimax]
CLASSES += [game, constrained_game]


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize("build", CLASSES)
def test_V_keeps_the_plan_and_the_end_is_the_solution(build, law, device):
    problem, answer = build(torch.ones(1, dtype=DOUBLE, device=device))
    V0 = problem.lyapunov(problem.z0)
    levels = V0 * torch.logspace(0, -6, 25, dtype=DOUBLE, device=device)
    t = torch.cat([law.time_to(V0, levels), V0.new_tensor([60.0])])
    path = olf.integrate(problem, law, t=t)
    measured = problem.lyapunov(path.z)
    torch.testing.assert_close(measured[:-1], levels, rtol=1e-5, atol=0)
    torch.testing.assert_close(path.V, measured, rtol=1e-6, atol=1e-20)
    assert path.result.success
    assert path.z[-1, : len(answer)].tolist() == pytest.approx(answer, abs=1e-5)


def test_fixed_time_meets_one_bound_over_twelve_decades():
    law, starts = olf.FixedTime(), []
    for distance in (1e-3, 1e-1, 1e1, 2e3):
        problem = olf.Minimize(
            paper_problems.log_sum_exp_objective, distance * torch.linspace(1, 2, 5, dtype=DOUBLE)
        )
        path = olf.integrate(problem, law, tol=1e-9)
        assert path.t[-1] <= 1 / 0.5 + 1 / 0.5
        assert problem.stationarity(path.z[-1]).norm() <= 1e-9
        starts.append(path.V[0])
    assert starts[-1] / starts[0] > 1e12
