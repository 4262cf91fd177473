"""Time the dense, sparse and matrix-free paths of ``solve``, and the automatic choice."""

import sys
import warnings

import torch

import torch_olf as olf
from scripts.benchmarks import solve_problems as problems
from scripts.benchmarks.programs import control, shapes
from scripts.benchmarks.timing import best_cpu_time, table

CHOICES = ("auto", "dense", "sparse", "krylov")
#: A path is stopped once it has taken this many times as long as the fastest before it.
SLOWEST = 3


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


def allocation(size):
    """Separate costs under one budget, which the preconditioner has exactly."""
    price = torch.randn(size, dtype=torch.float64)
    return olf.Minimize(
        lambda x: (x.exp() + price * x).sum(),
        torch.ones_like(price),
        eq=lambda x: x.mean() - 0.5,
        bounds=(0, None),
    )


def of(program):
    return lambda size: program(size).problem()


FAMILIES = {
    "regression": (regression, [100, 200, 800, 5000]),
    "logistic": (logistic, [100, 200, 400, 800]),
    "program": (program, [100, 200, 400, 800]),
    "allocation": (allocation, [100, 200, 1000, 30_000]),
    "surface": (of(shapes.surface), [100, 200, 1000, 10_000]),
    "cartpole": (of(control.cartpole), [50, 100, 200, 1000]),
    "electrons": (of(shapes.electrons), [60, 150, 300]),
}


def row(name, size):
    problem, times = FAMILIES[name][0](size), {}
    for choice in CHOICES:
        limit = SLOWEST * min(times.values()) + 0.1 if times else None
        try:
            seconds, result = best_cpu_time(
                lambda c=choice, s=limit: olf.solve(problem, linear_solver=c, max_seconds=s), 2
            )
        except ValueError:  # The matrices would not fit.
            continue
        if result.success:
            times[choice] = seconds
    cells = [f"{1e3 * times[choice]:.0f}" if choice in times else "–" for choice in CHOICES]
    fastest = min((times[choice] for choice in CHOICES[1:] if choice in times), default=None)
    return name, problem.size, *cells, f"{times['auto'] / fastest:.2f}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", olf.ConvergenceWarning)
    header = ["Problem", "Variables", *(f"{c}, ms" for c in CHOICES), "auto over the fastest"]
    names = sys.argv[1:] or FAMILIES
    table(header, (row(name, size) for name in names for size in FAMILIES[name][1]))
