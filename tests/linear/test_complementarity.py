"""The linear complementarity problem, against planted solutions."""

import math

import torch

from torch_olf.linear.complementarity import balancing_units, solve_complementarity


def monotone(n):
    torch.manual_seed(0)
    B, K = torch.randn(2, n, n, dtype=torch.float64)
    return B @ B.T + K - K.T


def test_each_kind_of_bound():
    M, far = monotone(6), math.inf
    d, forces, lower, upper = M.new_tensor(
        [
            [1.0, -2.0, 0.5, 3.0, 0.0, -1.0],
            [2.0, -1.0, 0.0, 0.0, 0.0, 0.5],
            [1.0, -far, 0.0, -far, 0.0, -1.0],
            [far, -2.0, 1.0, far, far, 4.0],
        ]
    )
    torch.testing.assert_close(solve_complementarity(M, forces - M @ d, lower, upper), d)


def test_a_problem_without_a_solution():
    one = torch.ones(1, dtype=torch.float64)
    assert solve_complementarity(-one[None], -one, 0 * one, math.inf * one) is None


def test_balancing_removes_the_units():
    M = monotone(6)
    given = torch.logspace(-6, 6, 6, dtype=M.dtype)
    found = balancing_units(given[:, None] * M * given)
    torch.testing.assert_close(found * given, balancing_units(M))
