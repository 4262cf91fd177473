"""Constrained training: OLFAdam with its defaults against Cooper at the best of a grid.

python -m scripts.benchmarks.adversarial_cooper         time per step (under a minute)
python -m scripts.benchmarks.adversarial_cooper --grid  loss and violation (about three minutes)
"""

import argparse
import itertools
import statistics
import time

import cooper
import torch

import torch_olf as olf
from scripts.benchmarks.adversarial_tasks import CONSTRAINED, class_losses

SEEDS = range(3)
FEASIBLE = 0.015
TIMED_STEPS = 1000
# Cooper's primal rates and dual rates, placed around its best on each task.
GRIDS = {
    "fairness": ((1e-2, 3e-2), (3e-3, 1e-2, 3e-2)),
    "class_losses": ((1e-2, 3e-2), (1e-3, 3e-3, 1e-2)),
    "activity_budget": ((1e-2, 3e-2, 1e-1), (3e-6, 1e-5, 3e-5)),
    "margins": ((3e-3, 1e-2), (3e-3, 1e-2, 3e-2)),
}


def ours(task):
    opt = olf.optim.OLFAdam(task.model.parameters(), olf.PrescribedTime(T=task.steps))

    def step(rows):
        opt.zero_grad()
        loss, ineq = task.evaluate(rows)
        opt.observe(loss, ineq=ineq).backward()
        opt.step()

    return step


class Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task):
        super().__init__()
        self.evaluate = task.evaluate
        for name, c in task.evaluate(torch.arange(task.rows))[1].items():
            if isinstance(c, olf.Indexed):
                multiplier = cooper.multipliers.IndexedMultiplier(c.size)
            else:
                multiplier = cooper.multipliers.DenseMultiplier(c.numel())
            kind = cooper.ConstraintType.INEQUALITY
            setattr(self, name, cooper.Constraint(kind, multiplier=multiplier))

    def compute_cmp_state(self, rows):
        loss, ineq = self.evaluate(rows)
        observed = {
            getattr(self, name): cooper.ConstraintState(c.values, constraint_features=c.index)
            if isinstance(c, olf.Indexed)
            else cooper.ConstraintState(c)
            for name, c in ineq.items()
        }
        return cooper.CMPState(loss=loss, observed_constraints=observed)


def peer(task, primal_rate=1e-2, dual_rate=1e-2):
    """Cooper's simultaneous descent-ascent: Adam under linear decay, and gradient ascent."""
    problem = Problem(task)
    primal = torch.optim.Adam(task.model.parameters(), primal_rate)
    decay = torch.optim.lr_scheduler.LinearLR(primal, 1.0, 0.0, task.steps)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    opt = cooper.optim.SimultaneousOptimizer(problem, primal, dual)

    def step(rows):
        opt.roll({"rows": rows})
        decay.step()

    return step


def train(make_task, method, *rates, seeds=SEEDS):
    """Return the median loss and the median violation over the seeds."""
    scores = []
    for seed in seeds:
        torch.manual_seed(seed)
        task = make_task()
        step = method(task, *rates)
        for rows in task.batches():
            step(rows)
        scores.append(task.score())
    return [statistics.median(column) for column in zip(*scores, strict=True)]


def quality():
    print("| Task | Loss | Violation | Cooper's loss | Violation | At rates | Loss ratio |")
    print("|---|---|---|---|---|---|---|")
    for make_task in CONSTRAINED:
        grid = itertools.product(*GRIDS[make_task.__name__])
        # The first seed picks the feasible run of lowest loss, or else the most nearly feasible.
        runs = [(*train(make_task, peer, *rates, seeds=[0]), rates) for rates in grid]
        *_, rates = min(runs, key=lambda run: (max(run[1], FEASIBLE), run[0]))
        best, missed = train(make_task, peer, *rates)
        loss, violation = train(make_task, ours)
        print(
            f"| {make_task.__name__} | {loss:.4f} | {violation:.4f} | {best:.4f} | {missed:.4f} "
            f"| {rates[0]:g}, {rates[1]:g} | {loss / best:.3f} |"
        )


def class_losses_300k():
    """The same task with 300,000 parameters, where the network outweighs Python."""
    return class_losses(widths=(512, 512), batch=256)


def speed():
    print("| Task | OLFAdam, ms per step | Cooper | Ratio |\n|---|---|---|---|")
    for make_task in (*CONSTRAINED, class_losses_300k):
        steps, seconds = [], [0.0, 0.0]
        for method in (ours, peer):
            torch.manual_seed(0)
            task = make_task()
            steps.append(method(task))
        batches = list(task.batches())[:TIMED_STEPS]
        # In turns, so that both meet the same load on the machine.
        for start, i in itertools.product(range(0, TIMED_STEPS, 100), range(2)):
            began = time.process_time()
            for rows in batches[start : start + 100]:
                steps[i](rows)
            seconds[i] += time.process_time() - began
        own, other = (1e3 * total / TIMED_STEPS for total in seconds)
        print(f"| {make_task.__name__} | {own:.2f} | {other:.2f} | {own / other:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", action="store_true", help="compare quality instead of time")
    torch.set_num_threads(1)
    quality() if parser.parse_args().grid else speed()
