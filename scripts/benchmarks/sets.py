"""Groups with a set: OLFAdam with its defaults, against the best of each task's peers and rates.

    python -m scripts.benchmarks.sets [tuned_on] [held_out] [cost]

All three parts take about a quarter of an hour.
"""

import math
import statistics
import sys
import time
import warnings

import torch

import torch_olf as olf
from scripts.benchmarks.sets_tasks import HELD_OUT, TUNED_ON, Task
from scripts.benchmarks.timing import geometric_mean, table

SEEDS = range(3)


def score(make, seed, method=Task.train, rates=()):
    torch.manual_seed(seed)
    task = make()
    method(task, *rates)
    with torch.no_grad():
        found = float(task.score())
    return found if math.isfinite(found) else math.inf


def median(make, *peer):
    return statistics.median(score(make, seed, *peer) for seed in SEEDS)


def best_peer(make):
    """Return the method and rates that are best on the first seed."""
    return min(make().peers, key=lambda peer: score(make, 0, *peer))


def compare(tasks):
    ratios = []

    def rows():
        for name, make in tasks.items():
            method, rates = best_peer(make)
            own, theirs = median(make), median(make, method, rates)
            ratios.append(own / theirs)
            peer = " ".join([method.__name__, *(f"{rate:g}" for rate in rates)])
            yield name, f"{own:.4g}", f"{theirs:.4g}", peer, f"{own / theirs:.3f}"

    table(["Task", "OLFAdam", "Peer", "Method and rates", "Ratio"], rows())
    print(f"\nGeometric mean {geometric_mean(ratios):.3f}, largest {max(ratios):.3f}")


def tuned_on():
    compare(TUNED_ON)


def held_out():
    compare(HELD_OUT)


@torch.no_grad()
def project_by_sorting(x):
    """Project on the simplex in the usual way, which sorts the entries."""
    excess = x.sort(descending=True).values.cumsum(0) - 1
    return (x - (excess / torch.arange(1, len(x) + 1)).max()).clamp_min(0)


def step_times(size, options, steps=40):
    """Return the median times of OLFAdam's step, Adam's, and one sorting projection, in turns."""
    ours, theirs = (torch.full((size,), 1 / size, requires_grad=True) for _ in range(2))
    opt = olf.optim.OLFAdam([{"params": [ours], **options}], olf.PrescribedTime(steps))
    adam, losses, times = torch.optim.Adam([theirs]), torch.rand(size), ([], [], [])
    sign = 1 if options.get("maximize") else -1
    runs = opt.step, adam.step, lambda: project_by_sorting(theirs)
    for _ in range(steps):
        noisy = losses + 0.1 * torch.randn(size)
        opt.zero_grad()
        opt.observe(sign * (noisy @ ours - 0.25 * size * ours @ ours - 2)).backward()
        theirs.grad = ours.grad.clone()
        for run, own in zip(runs, times, strict=True):
            start = time.process_time()
            run()
            own.append(time.process_time() - start)
    return [statistics.median(own) for own in times]


def cost():
    def rows():
        for size in (1000, 10**6):
            maximised = {"set": olf.Simplex(), "maximize": True}
            for name, options in {
                "Simplex, one loss": {"set": olf.Simplex()},
                "Simplex, maximised": maximised,
                "Capped simplex, maximised": {**maximised, "bounds": (0, 1.5 / size)},
                "L2 ball, one loss": {"set": olf.Ball(0.5 * size**-0.5)},
            }.items():
                own, adam, sorting = (1e3 * t for t in step_times(size, options))
                times = f"{own:.2f}", f"{adam:.2f}", f"{own / adam:.1f}", f"{sorting:.2f}"
                yield name, f"{size:,}", *times

    table(["Group", "Entries", "OLFAdam", "Adam", "Ratio", "One projection by sorting"], rows())


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The loss .* is below floor")
    parts = {part.__name__: part for part in (tuned_on, held_out, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
