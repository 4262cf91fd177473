"""Constrained training: OLFAdam with its defaults, against Cooper at the best of a grid.

python -m scripts.benchmarks.constraints quality [TASK ...]   figures and violations (5 minutes)
python -m scripts.benchmarks.constraints plans                distance from a constraint's own plan
python -m scripts.benchmarks.constraints cost                 time per step
"""

import argparse
import itertools
import math
import random
import statistics
import time
import warnings

import cooper
import torch

import torch_olf as olf
from scripts.benchmarks import constraints_tasks as tasks

SEEDS = range(3)
#: The steps that each method takes in turn, so that both meet the same load on the machine.
TURN = 25


def ours(task, law=None):
    """Return a function that takes one step, and returns the constraint before it."""
    laws = law and {task.kind: law}
    opt = olf.optim.OLFAdam(task.parameters, olf.PrescribedTime(task.steps), constraint_laws=laws)

    def step():
        opt.zero_grad()
        loss, constraint = task.batch()
        opt.observe(loss, **{task.kind: constraint}).backward()
        opt.step()
        return constraint

    return step


class Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task, penalty):
        super().__init__()
        self.batch, example = task.batch, task.batch()[1]
        if isinstance(example, olf.Indexed):
            options = {"multiplier": cooper.multipliers.IndexedMultiplier(example.size)}
        else:
            options = {"multiplier": cooper.multipliers.DenseMultiplier(example.numel())}
        if penalty:
            coefficient = torch.tensor(float(penalty))
            options |= {
                "formulation_type": cooper.formulations.AugmentedLagrangian,
                "penalty_coefficient": cooper.penalty_coefficients.DensePenaltyCoefficient(
                    coefficient
                ),
            }
        kind = cooper.ConstraintType["EQUALITY" if task.kind == "eq" else "INEQUALITY"]
        self.limit = cooper.Constraint(kind, **options)

    def compute_cmp_state(self):
        loss, c = self.batch()
        if isinstance(c, olf.Indexed):
            state = cooper.ConstraintState(c.values, constraint_features=c.index)
        else:
            state = cooper.ConstraintState(c.reshape(-1))
        return cooper.CMPState(loss=loss, observed_constraints={self.limit: state})


def peer(task, primal_rate, dual_rate, penalty=0):
    """Cooper's simultaneous descent-ascent: Adam under linear decay, and gradient ascent."""
    problem = Problem(task, penalty)
    primal = torch.optim.Adam(task.parameters, primal_rate)
    decay = torch.optim.lr_scheduler.LinearLR(primal, 1.0, 0.0, task.steps)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    opt = cooper.optim.SimultaneousOptimizer(problem, primal, dual)

    def step():
        opt.roll()
        decay.step()

    return step


def train(make, seed, method, *rates):
    """Return a run's figure, its violation, and the number of its warnings."""
    torch.manual_seed(seed)
    task = make()
    step = method(task, *rates)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(task.steps):
            step()
    with torch.no_grad():
        figure, violation = map(float, task.score())
    warned = sum(issubclass(w.category, olf.ConvergenceWarning) for w in caught)
    return (figure, max(violation, 0.0), warned) if math.isfinite(figure) else (math.inf,) * 3


def quality(names):
    for title, group in ("Tuned on", tasks.TUNED_ON), ("Held out", tasks.HELD_OUT):
        print(f"\n| {title} | OLFAdam | Violation | Cooper | Violation | At | Ratio | Warnings |")
        print("|---|---|---|---|---|---|---|---|")
        ratios = [compare(make) for make in group if not names or make.__name__ in names]
        if ratios:
            print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}")


def compare(make):
    """Print one task's row, and return its ratio."""
    task = make()
    tried = {rates: train(make, 0, peer, *rates) for rates in itertools.product(*task.grid)}
    # The first seed picks the feasible run of lowest figure, or else the most nearly feasible.
    rates = min(tried, key=lambda rates: (max(tried[rates][1], task.slack), tried[rates][0]))
    theirs = [tried[rates], *(train(make, seed, peer, *rates) for seed in SEEDS[1:])]
    own = [train(make, seed, ours) for seed in SEEDS]
    (figure, violation, _), (best, missed, _) = (
        map(statistics.median, zip(*runs, strict=True)) for runs in (own, theirs)
    )
    print(
        f"| {make.__name__} | {figure:.4g} | {violation:.4f} | {best:.4g} | {missed:.4f} "
        f"| {', '.join(map(str, rates))} | {figure / best:.2f} | {sum(run[2] for run in own)} |",
        flush=True,
    )
    return figure / best


def plans(_):
    print("| Task | Law | Behind | Ahead | Figure | Violation |\n|---|---|---|---|---|---|")
    for make, law in [
        (tasks.gated_pixels, olf.PrescribedTime(600, mu=3)),
        (tasks.gated_pixels, olf.PrescribedTime(900, mu=2)),
        (tasks.masked_weights, olf.PrescribedTime(600, mu=3)),
        (tasks.layer_budgets, olf.PrescribedTime(600, mu=3)),
        (tasks.stay_close, olf.PrescribedTime(600, mu=3)),
        (tasks.autoencoder, olf.PrescribedTime(600, mu=3)),
        (tasks.weight_budget, olf.PrescribedTime(600, mu=3)),
        (tasks.weight_budget, olf.Exponential(0.01)),
    ]:
        runs = [follow(make, law, seed) for seed in SEEDS]
        row = " | ".join(f"{statistics.median(column):.3f}" for column in zip(*runs, strict=True))
        print(f"| {make.__name__} | `{law}` | {row} |", flush=True)
    runs = [follow(*quadratic(seed), seed)[:2] for seed in range(1000, 1040)]
    behind, off = (
        sum(gap <= 0.1 for gap in gaps) for gaps in (next(zip(*runs, strict=True)), map(max, runs))
    )
    print(f"\nOf {len(runs)} quadratics, {behind} are never 0.1 behind, and {off} never 0.1 off.")


def quadratic(seed):
    """Return a maker of a small convex problem, noisy or not, and a law for its constraint."""
    pick = random.Random(seed).choice
    n, steps, kind = pick([2, 5, 20, 100]), pick([400, 600]), pick(["ineq", "eq"])
    size, decades, noise, near = (
        pick([0.3, 1, 3]),
        pick([0, 1, 2]),
        pick([0, 0, 0.3]),
        pick([0, 0.5, 1]),
    )
    is_ball = near and pick([False, True])

    def make():
        target, normal, weights = (
            size * torch.randn(n),
            torch.randn(n),
            torch.logspace(0, decades, n),
        )
        x = (near * target).requires_grad_()
        first = x.detach().clone()
        level = min(normal @ target, normal @ first) - 2 * normal.norm()

        def batch():
            loss = weights @ (x - target - noise * torch.randn(n)).square()
            return loss, x @ x - 0.2 * first @ first if is_ball else normal @ x - level

        return tasks.Task([x], batch, batch, (), kind, steps)

    return make, olf.PrescribedTime(steps * pick([0.6, 0.8]), mu=pick([2, 3]))


def follow(make, law, seed):
    """Return the furthest from the plan on each side, in first violations, and the score."""
    torch.manual_seed(seed)
    task = make()
    step = ours(task, law)
    values = (step().detach() for _ in range(task.steps))
    violations = [float((c if task.kind == "eq" else c.clamp_min(0)).norm()) for c in values]
    gaps = [v / violations[0] - math.sqrt(law.value(1.0, t)) for t, v in enumerate(violations)]
    with torch.no_grad():
        figure, violation = map(float, task.score())
    return max(gaps), -min(gaps), figure, max(violation, 0.0)


def class_losses_300k():
    """The same task with 300,000 parameters, where the network outweighs Python."""
    return tasks.class_losses(widths=(512, 384), size=256)


def cost(names):
    print("| Task | OLFAdam, ms per step | Cooper | Ratio |\n|---|---|---|---|")
    for make in (*tasks.TUNED_ON, class_losses_300k):
        if names and make.__name__ not in names:
            continue
        task, seconds = make(), [0.0, 0.0]
        steps = ours(make()), peer(task, *(rates[0] for rates in task.grid))
        for _, i in itertools.product(range(0, task.steps, TURN), range(2)):
            began = time.process_time()
            for _ in range(TURN):
                steps[i]()
            seconds[i] += time.process_time() - began
        own, other = (1e3 * total / task.steps for total in seconds)
        print(f"| {make.__name__} | {own:.2f} | {other:.2f} | {own / other:.2f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, plans, cost)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("tasks", nargs="*", help="only these tasks, for quality and cost")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    parts[arguments.part](arguments.tasks)
