"""How far ``snapshot.forecast`` misses the last losses, as a share of the fall still to come.

A forecast that nothing more will change misses by 1. With ``--floors`` each task is also run with
a floor that it reaches and with one that it cannot, to see when the optimizer warns.
"""

import argparse
import statistics
import warnings

import torch

import torch_olf as olf
from scripts.benchmarks import training_held_out, training_tasks
from scripts.benchmarks.forecast_tasks import TASKS

OPTIMIZERS = (olf.optim.OLFAdam, olf.optim.OLFMuon)
SHARES = (0.25, 0.5)


def train(task, optimizer, seed, floor=0.0):
    """Return the snapshots, and the share of the run at which it warned of its floor."""
    torch.manual_seed(seed)
    model, steps, loss = task()
    snapshots, warned = [], None
    opt = optimizer(model.parameters(), olf.PrescribedTime(steps), floor=floor)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        for step in range(steps):
            opt.zero_grad()
            opt.observe(loss()).backward()
            opt.step()
            snapshots.append(opt.snapshot)
            if warned is None and any("unlikely to reach" in str(own.message) for own in given):
                warned = (step + 1) / steps
    return snapshots, warned


def on_batches(task):
    """Return a task of the training benchmark in the form of this one's."""

    def build():
        ((X, Y), _), model = task.data(), task.model().train()
        batches = iter(training_tasks.batches(len(X), task, torch.initial_seed()))

        def loss():
            rows = next(batches)
            return task.loss(model(X[rows]), Y[rows])

        return model, task.steps, loss

    return build


def final_loss(snapshots):
    return statistics.mean(own.objective for own in snapshots[-len(snapshots) // 12 :])


def miss(snapshots, share):
    t, final = int(share * len(snapshots)), final_loss(snapshots)
    recent = statistics.mean(own.objective for own in snapshots[t - len(snapshots) // 10 : t])
    return abs((snapshots[t - 1].forecast - final) / (recent - final))


def misses(seeds):
    columns = [f"{own.__name__}, {share:.0%}" for own in OPTIMIZERS for share in SHARES]
    print("| Task |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    every = []
    others = {name: on_batches(task) for name, task in training_held_out.TASKS.items()}
    for name, task in (TASKS | others).items():
        rows = []
        for seed in range(seeds):
            runs = [train(task, optimizer, seed)[0] for optimizer in OPTIMIZERS]
            rows.append([miss(run, share) for run in runs for share in SHARES])
        print_medians(name, rows)
        every += rows
    print_medians("**median of all runs**", every)


def print_medians(name, rows):
    medians = (f"{statistics.median(column):.2f}" for column in zip(*rows, strict=True))
    print(f"| {name} |", " | ".join(medians), "|", flush=True)


def floors():
    print("| Task | Last loss | Warns of a floor 10% above it | Of one 90% below |")
    print("|---|---|---|---|")
    for name, task in TASKS.items():
        final = final_loss(train(task, OPTIMIZERS[0], 0)[0])
        runs = (train(task, OPTIMIZERS[0], 0, final + off * abs(final)) for off in (0.1, -0.9))
        when = ("never" if warned is None else f"at {warned:.0%}" for _, warned in runs)
        print(f"| {name} | {final:.3g} |", " | ".join(when), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--floors", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    floors() if options.floors else misses(options.seeds)


if __name__ == "__main__":
    main()
