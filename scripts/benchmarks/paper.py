"""Reproduce the paper's 20 timed cases and its three figures of the decay.

As there, rtol = 1e-9 and atol = 1e-12, and each run ends at |S| = 1e-6. The paper does not give
its laws' constants, so they are ours. Its times are MATLAB's ode15s on a 2.6 GHz Intel i7.
"""

import argparse
import pathlib

import torch

import torch_olf as olf
from scripts.benchmarks import paper_problems
from scripts.benchmarks.timing import best_cpu_time

OPTIONS = {"tol": 1e-6, "rtol": 1e-9, "atol": 1e-12}
REPEATS = 3
LAWS = {
    "Exp": olf.Exponential(2.0),
    "FT": olf.FiniteTime(1.0, gamma=0.75),
    "FxT": olf.FixedTime(1.0, 1.0, gamma=0.75, delta=1.25),
    "PT": olf.PrescribedTime(8.0, mu=6.0),
}
COLOURS = {"Exp": "blue", "FT": "red", "FxT": "magenta", "PT": "black"}
FEEDBACKS = {"ND": olf.Newton(), "GD": olf.Gradient(1.0), "HGD": olf.HGD()}
LINES = {"ND": "--", "GD": "-", "HGD": "-."}
PROBLEMS = {
    "log-sum-exp": paper_problems.log_sum_exp,
    "network": paper_problems.network,
    "Cournot": paper_problems.cournot,
}
#: The paper's milliseconds, in the order of the laws.
PAPER = {
    ("log-sum-exp", "ND"): (132, 58, 79, 92),
    ("log-sum-exp", "GD"): (73, 48, 77, 134),
    ("log-sum-exp", "HGD"): (86, 19, 51, 81),
    ("network", "HGD"): (277, 243, 225, 181),
    ("Cournot", "HGD"): (163, 89, 76, 52),
}


def run(problem, law, feedback):
    """Return the least time of some runs in milliseconds, and the path."""
    least, path = best_cpu_time(lambda: olf.integrate(problem, law, feedback, **OPTIONS), REPEATS)
    if not path.result.success:
        raise RuntimeError(path.result.message)
    return 1e3 * least, path


def draw(paths, file):
    """Draw |∇J| for log-sum-exp and V for the others, as the paper does."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = dict(zip(PROBLEMS, figure.subplots(1, len(PROBLEMS)), strict=True))
    for (problem, feedback, law), path in paths.items():
        smooth = problem == "log-sum-exp"
        values = path.residuals["stationarity"] if smooth else path.V
        ax = axes[problem]
        ax.semilogy(path.t, values, LINES[feedback], color=COLOURS[law], label=f"{law}, {feedback}")
        ax.set(title=problem, xlabel="t", ylabel="|∇J|" if smooth else "V")
    for ax in axes.values():
        ax.legend(fontsize="x-small", loc="upper right", ncols=-(-len(ax.lines) // 6))
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=pathlib.Path, default="runs/paper_decay.png")
    file = parser.parse_args().figure
    torch.set_num_threads(1)
    print("Milliseconds, with the paper's in brackets.\n")
    print(f"| Problem | Feedback | {' | '.join(LAWS)} | Largest V / plan − 1 |")
    print("|---|---|---|---|---|---|---|")
    paths = {}
    for (name, feedback), published in PAPER.items():
        problem, cells, ratios = PROBLEMS[name](), [name, feedback], []
        for (label, law), theirs in zip(LAWS.items(), published, strict=True):
            ours, path = run(problem, law, FEEDBACKS[feedback])
            cells.append(f"{ours:.0f} ({theirs})")
            paths[name, feedback, label] = path
            ratios.append(path.V / path.plan)
        print(f"| {' | '.join(cells)} | {torch.cat(ratios).max() - 1:.0e} |", flush=True)
    draw(paths, file)
    print(f"\nThe figures are in {file}.")


if __name__ == "__main__":
    main()
