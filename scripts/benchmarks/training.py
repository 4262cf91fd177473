"""Held-out loss of OLFAdam with its defaults, beside a tuned AdamW and other untuned optimizers."""

import argparse
import json
import math
import statistics
from pathlib import Path

import torch
from torch.optim.lr_scheduler import LambdaLR

import torch_olf as olf
from scripts.benchmarks.training_tasks import TASKS, train

LAWS = {
    "PrescribedTime": olf.PrescribedTime,
    "FiniteTime": olf.FiniteTime.within,
    "FixedTime": olf.FixedTime.within,
    "Exponential": lambda steps: olf.Exponential(20 / steps),
}


def decayed(optimizer, steps):
    return optimizer, LambdaLR(optimizer, lambda step: 1 - step / steps)


def adamw(lr):
    return lambda params, steps: decayed(torch.optim.AdamW(params, lr=lr, fused=True), steps)


def contenders(best_rate):
    """Return what is compared with the tuned AdamW. Schedule-Free needs a rate, and gets its."""
    from prodigyopt import Prodigy
    from schedulefree import AdamWScheduleFree

    def ours(law):
        return lambda params, steps: olf.optim.OLFAdam(params, law(steps))

    return {
        **{name: ours(law) for name, law in LAWS.items()},
        "AdamW, defaults": lambda params, _: torch.optim.AdamW(params, fused=True),
        "Prodigy": lambda params, steps: decayed(Prodigy(params), steps),
        "Schedule-Free": lambda params, steps: AdamWScheduleFree(
            params, lr=best_rate, warmup_steps=steps // 20
        ),
    }


class Runs:
    """Mean held-out losses. With a file, finished runs are kept there and not repeated."""

    def __init__(self, file):
        self.file = file
        self.losses = json.loads(file.read_text()) if file and file.exists() else {}

    def mean(self, task, name, make_optimizer):
        keys = [f"{task} | {name} | {seed}" for seed in range(TASKS[task].seeds)]
        for seed, key in enumerate(keys):
            if key not in self.losses:
                loss = train(TASKS[task], make_optimizer, seed)
                self.losses[key] = loss if math.isfinite(loss) else math.inf
                if self.file:
                    self.file.write_text(json.dumps(self.losses, indent=0))
        return statistics.mean(self.losses[key] for key in keys)


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=f"any of {list(TASKS)}")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps finished runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    runs, names, table = Runs(arguments.cache), list(contenders(None)), []
    row("Task", "Tuned AdamW (rate)", *names)
    row(*["---"] * (2 + len(names)))
    for task in arguments.tasks:
        grid = {lr: runs.mean(task, f"AdamW {lr}", adamw(lr)) for lr in TASKS[task].rates}
        best = min(grid, key=grid.get)
        table.append([runs.mean(task, *entry) / grid[best] for entry in contenders(best).items()])
        row(task, f"{grid[best]:.3g} ({best:g})", *(f"{ratio:.2f}" for ratio in table[-1]))
    for label, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        row(f"**{label}**", "", *(f"{summary(column):.2f}" for column in zip(*table, strict=True)))


if __name__ == "__main__":
    main()
