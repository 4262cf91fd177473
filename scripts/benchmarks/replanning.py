"""Held-out loss of a run whose deadline moved, over that of one which was planned for T steps."""

import argparse
import statistics

import torch

import torch_olf as olf
from scripts.benchmarks.training import SUITES, TASKS, row, trained
from scripts.benchmarks.training_tasks import train

OPTIMIZERS = (olf.optim.OLFAdam, olf.optim.OLFMuon)
#: By name, the first law of a run of T steps, and the step after which the rest is planned.
CHANGES = {
    "extended": lambda T: (olf.PrescribedTime(T // 4), T // 4),
    "ended": lambda T: (olf.Exponential(20 / T), 2 * T // 3),
}


def mean_loss(task, kind, change):
    def make(model, steps):
        law, when = change(steps)

        def replan(snapshot):
            if snapshot.step == when:
                opt.replan(olf.PrescribedTime(steps - when))

        opt = kind(trained(model), law, callback=replan)
        return opt

    return statistics.geometric_mean(train(task, make, seed)[0] for seed in range(task.seeds))


def ratios(task, kind):
    planned = mean_loss(task, kind, lambda T: (olf.PrescribedTime(T), None))
    return [mean_loss(task, kind, change) / planned for change in CHANGES.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=SUITES["held-out"], help=f"of {list(TASKS)}")
    tasks, table = parser.parse_args().tasks, []
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    row("Task", *(f"{kind.__name__}, {name}" for kind in OPTIMIZERS for name in CHANGES))
    row(*["---"] * (1 + len(OPTIMIZERS) * len(CHANGES)))
    for name in tasks:
        table.append([ratio for kind in OPTIMIZERS for ratio in ratios(TASKS[name], kind)])
        row(name, *table[-1])
    for label, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        row(f"**{label}**", *map(summary, zip(*table, strict=True)))


if __name__ == "__main__":
    main()
