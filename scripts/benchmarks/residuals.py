"""Time optim.OLF on residuals, beside torch.optim.LBFGS and Adam followed by it.

Run with ``python -m scripts.benchmarks.residuals [networks] [large]``.
"""

import math
import multiprocessing
import resource
import sys
import time

import torch
from torch import nn

import torch_olf as olf
from scripts.benchmarks import residuals_tasks as tasks
from scripts.benchmarks.timing import table

ERROR = 1e-4
#: A peer is stopped after this many times OLF's time.
PATIENCE = 20
ADAM_STEPS = 1000
#: LBFGS ignores curvature below 1e-10, and would stall on these small losses without a factor.
LOSS_FACTOR = 1e8


class Stop(Exception):
    """Ends a peer's run from inside its closure."""


class Watch:
    """CPU seconds, without those that measure the error."""

    def __init__(self, task):
        self._task, self._start, self.error = task, time.process_time(), math.inf

    def read(self):
        now = time.process_time()
        self.error, seconds = self._task.error(), now - self._start
        self._start += time.process_time() - now
        return seconds


def fresh(make):
    torch.manual_seed(0)
    return make()


def run_olf(task, steps=60, error=ERROR):
    """Return the seconds, the steps, the largest miss of the plan, and the error."""
    opt = olf.optim.OLF(task.model.parameters(), olf.Exponential(1.0))
    watch, miss = Watch(task), 0.0
    for _ in range(steps):
        opt.step(lambda: opt.observe(residual=task.residual()))
        seconds, miss = watch.read(), max(miss, abs(opt.snapshot.V / opt.snapshot.plan - 1))
        if watch.error <= error:
            break
    return seconds, opt.snapshot.step, miss, watch.error


def run_peer(task, adam_steps, limit):
    """Return the seconds and the error at which Adam and then LBFGS arrived or were stopped."""
    parameters, watch = list(task.model.parameters()), Watch(task)
    adam = torch.optim.Adam(parameters, lr=3e-3)
    lbfgs = torch.optim.LBFGS(
        parameters,
        max_iter=10**6,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure():
        if watch.read() > limit or watch.error <= ERROR:
            raise Stop
        task.model.zero_grad()
        loss = LOSS_FACTOR * sum(r.square().sum() for r in task.residual().values())
        loss.backward(inputs=parameters)
        return loss

    try:
        for _ in range(adam_steps):
            adam.step(closure)
        while True:
            lbfgs.step(closure)
    except Stop:
        return watch.read(), watch.error


def network_rows():
    run_olf(fresh(tasks.regression), steps=2)  # The first step imports parts of torch.
    for name, make in (tasks.TUNED | tasks.HELD_OUT).items():
        task = fresh(make)
        size = sum(p.numel() for p in task.model.parameters())
        rows = sum(r.numel() for r in task.residual().values())
        seconds, steps, miss, error = run_olf(task)
        cells = [name, size, rows, steps, f"{miss:.0e}", f"{error:.0e}", f"{seconds:.1f}"]
        for adam_steps in 0, ADAM_STEPS:
            peer, error = run_peer(fresh(make), adam_steps, PATIENCE * seconds)
            arrived = error <= ERROR
            cells.append(f"{peer / seconds:.0f}" if arrived else f"over {PATIENCE}: {error:.0e}")
        yield cells


def wide_poisson():
    return tasks.poisson(width=316, count=256)


def wide_regression():
    model, x = tasks.network(20, 306, 306, 1), tasks.points(2000, 20)
    y = (3 * x[:, 0]).sin()
    return tasks.Task(model, lambda: {"fit": model(x)[:, 0] - y}, lambda: math.inf)


def tridiagonal(size=100_000):
    """Broyden's tridiagonal system, with unknowns in units that span four decades."""
    units = 10 ** (4 * torch.rand(size, dtype=torch.float64) - 2)
    model = nn.ParameterList([-1 / units])

    def residual():
        x = nn.functional.pad(units * model[0], (1, 1))
        return {"all": (3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:] + 1}

    return tasks.Task(model, residual, lambda: math.inf)


LARGE = {"Poisson": wide_poisson, "Regression": wide_regression, "Tridiagonal": tridiagonal}


def large_row(name):
    torch.set_num_threads(1)
    task = fresh(LARGE[name])
    size = sum(p.numel() for p in task.model.parameters())
    rows = sum(r.numel() for r in task.residual().values())
    seconds, steps, miss, _ = run_olf(task, steps=15, error=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return name, f"{size:,}", f"{rows:,}", steps, f"{miss:.0e}", f"{seconds:.1f}", f"{peak:.0f}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    chosen = sys.argv[1:] or ["networks", "large"]
    first = ["Problem", "Parameters", "Rows", "Steps", "Largest miss"]
    if "large" in chosen:  # Each in a process of its own, for its peak of memory.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            table([*first, "Seconds", "Peak MiB"], pool.imap(large_row, LARGE))
    if "networks" in chosen:
        table([*first, "Error", "Seconds", "L-BFGS ÷ OLF", "Adam, L-BFGS ÷ OLF"], network_rows())
