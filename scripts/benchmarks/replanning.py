"""Held-out loss of a run whose deadline moved, over that of one which was planned for T steps."""

import argparse
import statistics

import torch

import torch_olf as olf
from scripts.benchmarks.training_tasks import TASKS, train

DEFAULT_TASKS = ["MLP", "CNN with BatchNorm", "autoencoder", "badly scaled regression"]
#: By name, the first law of a run of T steps, and the step after which the rest is planned.
CHANGES = {
    "Extended from T/4": lambda T: (olf.PrescribedTime(T // 4), T // 4),
    "Open, ended in the last third": lambda T: (olf.Exponential(20 / T), 2 * T // 3),
}


def mean_loss(task, kind, change):
    def make(model, steps):
        law, when = change(steps)

        def replan(snapshot):
            if snapshot.step == when:
                opt.replan(olf.PrescribedTime(steps - when))

        opt = kind(model.parameters(), law, callback=replan)
        return opt

    return statistics.geometric_mean(train(task, make, seed)[0] for seed in range(task.seeds))


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=DEFAULT_TASKS, help=f"any of {list(TASKS)}")
    parser.add_argument("--optimizer", default="OLFAdam", choices=["OLFAdam", "OLFMuon"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    kind, table = getattr(olf.optim, arguments.optimizer), []
    row("Task", "Planned for T", *CHANGES)
    row(*["---"] * (2 + len(CHANGES)))
    for name in arguments.tasks:
        planned = mean_loss(TASKS[name], kind, lambda T: (olf.PrescribedTime(T), None))
        table.append([mean_loss(TASKS[name], kind, each) / planned for each in CHANGES.values()])
        row(name, f"{planned:.3g}", *(f"{ratio:.2f}" for ratio in table[-1]))
    for label, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        row(f"**{label}**", "", *(f"{summary(column):.2f}" for column in zip(*table, strict=True)))


if __name__ == "__main__":
    main()
