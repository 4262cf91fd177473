"""Held-out loss of OLFAdam and OLFMuon with their defaults, beside a tuned AdamW and Muon."""

import argparse
import json
import math
import statistics
from pathlib import Path

import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR

import torch_olf as olf
from scripts.benchmarks import training_held_out, training_layers, training_tasks
from scripts.benchmarks.muon_peer import Muon
from scripts.benchmarks.training_tasks import train

SUITES = {
    "development": training_tasks.TASKS | training_layers.TASKS,
    "pretrained": training_tasks.PRETRAINED,
    "held-out": training_held_out.TASKS,
}
TASKS = {name: task for suite in SUITES.values() for name, task in suite.items()}
RATES = [float(f"{digit}e{power}") for power in range(-6, 1) for digit in (1, 3)]
#: The shares of a task's steps in which OLFMuon tries to match the tuned AdamW.
SHARES = (1.0, 0.8, 0.6, 0.45, 0.3, 0.2)
OTHER_LAWS = {
    "FixedTime": olf.FixedTime.within,
    "Exponential": lambda steps: olf.Exponential(20 / steps),
}


def trained(model):
    return [p for p in model.parameters() if p.requires_grad]


def decayed(optimizer, steps):
    return [optimizer, LambdaLR(optimizer, lambda step: 1 - step / steps)]


def adamw(lr):
    return lambda model, steps: decayed(torch.optim.AdamW(trained(model), lr=lr), steps)


def muon(lr):
    """Muon takes only real matrices. AdamW gets the rest, and embeddings, as its authors advise."""

    def make(model, steps):
        tables = {m.weight for m in model.modules() if isinstance(m, nn.Embedding)}
        own = {p for p in trained(model) if p.ndim == 2 and not p.is_complex()} - tables
        made = []
        if matrices := [p for p in trained(model) if p in own]:
            made += decayed(Muon(matrices, lr, 0.01, adjust_lr_fn="match_rms_adamw"), steps)
        if rest := [p for p in trained(model) if p not in own]:
            made += decayed(torch.optim.AdamW(rest, lr), steps)
        return made

    return make


def ours(kind, law=olf.PrescribedTime):
    return lambda model, steps: kind(trained(model), law(steps))


def others(best_rate):
    """Return the other laws and untuned peers. Schedule-Free needs a rate, and gets AdamW's."""
    from prodigyopt import Prodigy
    from schedulefree import AdamWScheduleFree

    return {
        **{f"OLFAdam, {name}": ours(olf.optim.OLFAdam, law) for name, law in OTHER_LAWS.items()},
        "AdamW, defaults": lambda model, _: torch.optim.AdamW(trained(model)),
        "Prodigy": lambda model, steps: decayed(Prodigy(trained(model)), steps),
        "Schedule-Free": lambda model, steps: AdamWScheduleFree(
            trained(model), lr=best_rate, warmup_steps=steps // 20
        ),
    }


class Runs:
    """Finished runs. With a file, the peers' are kept there; ours change with the code."""

    def __init__(self, file=None, seeds=None):
        self.file, self.seeds = file, seeds
        self.done = json.loads(file.read_text()) if file and file.exists() else {}

    def mean(self, task, name, make_optimizer, share=1.0):
        """Return the held-out loss and the seconds, as means over the seeds."""
        seeds = range(min(TASKS[task].seeds, self.seeds or math.inf))
        keys = [f"{name} | {task} | {share} | {seed}" for seed in seeds]
        for seed, key in enumerate(keys):
            if key not in self.done:
                loss, seconds = train(TASKS[task], make_optimizer, seed, share)
                self.done[key] = loss if math.isfinite(loss) else math.inf, seconds
                if self.file:
                    peers = {k: run for k, run in self.done.items() if not k.startswith("OLF")}
                    self.file.write_text(json.dumps(peers))
        return [statistics.mean(both) for both in zip(*map(self.done.get, keys), strict=True)]

    def tuned(self, task, name, peer):
        """Return a rate that beats both of its neighbours, with its loss and its seconds."""
        best, last = RATES.index(TASKS[task].rate), None
        while best != last:
            near = [i for i in (best, best - 1, best + 1) if 0 <= i < len(RATES)]
            found = {i: self.mean(task, f"{name} {RATES[i]}", peer(RATES[i])) for i in near}
            best, last = min(found, key=lambda i: found[i][0]), best
        return RATES[best], *found[best]

    def to_reach(self, task, target):
        """Return the share of the steps, and the seconds, down to which OLFMuon meets a loss."""
        least = math.inf, math.inf
        for share in SHARES:
            loss, seconds = self.mean(task, "OLFMuon", ours(olf.optim.OLFMuon), share)
            if loss > target:
                break
            least = share, seconds
        return least


def compare(runs, task, with_others):
    """Return the tuned AdamW's result as text, and by name the ratios to it."""
    rate, loss, seconds = runs.tuned(task, "AdamW", adamw)
    contenders = {kind.__name__: ours(kind) for kind in (olf.optim.OLFAdam, olf.optim.OLFMuon)}
    contenders |= others(rate) if with_others else {}
    ratios = {name: runs.mean(task, name, make)[0] / loss for name, make in contenders.items()}
    ratios["Tuned Muon"] = runs.tuned(task, "Muon", muon)[1] / loss
    share, own_seconds = runs.to_reach(task, loss)
    needed = {"Steps to match": share, "Seconds to match": own_seconds / seconds}
    return f"{loss:.3g} ({rate:g})", ratios | needed


def row(*cells):
    shown = (c if isinstance(c, str) else f"{c:.2f}" if c < math.inf else "–" for c in cells)
    print("| " + " | ".join(shown) + " |", flush=True)


def report(runs, suite, tasks, with_others):
    table = []
    for task in tasks:
        reference, ratios = compare(runs, task, with_others)
        if not table:
            print()
            row(f"Task, {suite}", "Tuned AdamW (rate)", *ratios)
            row(*["---"] * (2 + len(ratios)))
        table.append(ratios.values())
        row(task, reference, *ratios.values())
    summaries = {"geometric mean": statistics.geometric_mean, "median": statistics.median}
    for label, summary in (summaries | {"worst": max}).items():
        row(f"**{label}**", "", *map(summary, zip(*table, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {[*SUITES, *TASKS]}; by default all")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the peers' runs")
    parser.add_argument("--seeds", type=int, help="use at most this many seeds")
    parser.add_argument("--others", action="store_true", help="add other laws and untuned peers")
    arguments = parser.parse_args()
    names = set(arguments.names or SUITES)
    if unknown := names - {*SUITES, *TASKS}:
        parser.error(f"no suite or task is called {sorted(unknown)}")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    runs = Runs(arguments.cache, arguments.seeds)
    for suite, tasks in SUITES.items():
        if chosen := [task for task in tasks if names & {suite, task}]:
            report(runs, suite, chosen, arguments.others)


if __name__ == "__main__":
    main()
