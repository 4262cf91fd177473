"""Time the dense and the Krylov path of ``solve`` as problems grow, and the automatic choice."""

import torch

import torch_olf as olf
from scripts.benchmarks import solve_problems as problems
from scripts.benchmarks.timing import best_time, table

SIZES = (50, 100, 200, 400, 800)


def regression(size):
    return problems.robust_regression(size - 30)


def logistic(size):
    """A classifier with non-negative weights."""
    X = torch.randn(2 * size, size, dtype=torch.float64) / size**0.5
    y = (X @ X[0] + 0.03 * torch.randn(len(X))).sign()

    def loss(w):
        return torch.nn.functional.softplus(-y * (X @ w)).sum() + 0.05 * w @ w

    return olf.Minimize(loss, torch.ones_like(X[0]), bounds=(0, None))


def program(size):
    """A QP with as many dense constraints as variables, which is hard for a Krylov method."""
    return problems.quadratic_programs(*(t[0] for t in problems.random_programs(1, size, size)))


def row(family, size):
    problem, times = family(size), {}
    for choice in ("dense", "krylov", "auto"):
        times[choice], result = best_time(lambda c=choice: olf.solve(problem, linear_solver=c), 2)
        assert result.success
    ratio = times["auto"] / min(times["dense"], times["krylov"])
    return family.__name__, size, *(f"{1e3 * t:.0f}" for t in times.values()), f"{ratio:.2f}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    header = ["Problem", "Variables", "dense, ms", "krylov, ms", "auto, ms", "auto over the faster"]
    table(
        header, (row(family, size) for family in (regression, logistic, program) for size in SIZES)
    )
