"""``solve`` beside SLSQP, IPOPT, qpth, nashopt and least_squares. Name parts to run only those."""

import multiprocessing
import resource
import sys
import warnings

import torch

import torch_olf as olf
from scripts.benchmarks import least_squares_problems, peers, published
from scripts.benchmarks import solve_problems as problems
from scripts.benchmarks.timing import best_cpu_time, best_time, geometric_mean, table

BATCH = 2048
#: nashopt is stopped after this long.
NASHOPT_SECONDS = 60


def by_slsqp(case):
    bounds = (case.lower, case.upper) if case.bounded else None
    return peers.slsqp(case.objective, case.x0, case.ineq, case.eq, bounds)


def is_local_minimum(case, x):
    """Check a success without the library: SLSQP, restarted next to it, finds nothing lower."""
    bounds = (case.lower, case.upper)
    start = (x + 1e-4 * x.abs() * torch.randn_like(x)).clamp(*bounds)
    found = peers.slsqp(case.objective, start, case.ineq, case.eq, bounds)
    value = float(case.objective(x))
    lower = float(case.objective(found)) < value - 1e-6 * max(1, abs(value))
    return case.violation(x) < 1e-6 and not (lower and case.violation(found) < 1e-6)


def published_problems():
    def row(name):
        cases, ratios, counts, false = published.load(name), [], [0, 0, 0], 0
        for case in cases:
            ours, result = best_time(lambda case=case: olf.solve(case.problem()), 2)
            solved = [case.solved(result.x)]
            if not case.players:
                theirs, x = best_time(lambda case=case: by_slsqp(case), 2)
                solved += [case.solved(x), case.solved(peers.ipopt(case)(case.x0))]
                ratios += [ours / theirs] if all(solved[:2]) else []
            if result.success and not solved[0]:
                false += bool(case.players) or not is_local_minimum(case, result.x)
            counts = [count + done for count, done in zip(counts, solved, strict=False)]
        everything.extend(ratios)
        peer_cells = [*counts[1:], f"{geometric_mean(ratios):.2f}"] if ratios else ["", "", ""]
        return name, len(cases), counts[0], false, *peer_cells

    everything = []
    header = ["Set", "Problems", "solve", "False successes", "SLSQP", "IPOPT", "Time over SLSQP's"]
    table(header, map(row, published.SETS))
    print(f"\nOver the {len(everything)} that both solve: {geometric_mean(everything):.2f}")


def batches():
    from qpth.qp import QPFunction

    data = problems.random_programs(BATCH)

    def softened(x, Q, p, G, h):
        return problems.quadratic(x, Q, p, G, h) + x.logsumexp(0)

    def loop(objective):
        def one(*row):
            return peers.slsqp(
                lambda x: objective(x, *row), 0 * row[1], lambda x: problems.halfspaces(x, *row)
            )

        return torch.stack([one(*row) for row in zip(*data, strict=True)])

    def versus_slsqp(name, objective):
        ours, result = best_time(lambda: olf.solve(problems.quadratic_programs(*data, objective)))
        theirs, x = best_time(lambda: loop(objective), 1)
        return name, "SLSQP loop", ours, theirs, (result.x - x).abs().max()

    def versus_qpth(name, backward):
        def run(layer):
            Q, p, G, h = (tensor.clone().requires_grad_(backward) for tensor in data)
            x = layer(Q, p, G, h)
            return torch.autograd.grad(x.square().sum(), [p, Q, G, h])[0] if backward else x

        def ours(*tensors):
            return olf.solve(problems.quadratic_programs(*tensors), differentiable=backward).x

        def theirs(*tensors):
            return QPFunction(verbose=-1)(*tensors, *[torch.empty(0, dtype=torch.float64)] * 2)

        (mine, a), (other, b) = best_time(lambda: run(ours)), best_time(lambda: run(theirs))
        return name, "qpth", mine, other, (a - b).abs().max()

    rows = [
        versus_slsqp("QPs", problems.quadratic),
        versus_slsqp("QPs plus log-sum-exp", softened),
        versus_qpth("QPs, forward", False),
        versus_qpth("QPs, forward and backward", True),
    ]
    table(
        [f"{BATCH} problems", "Peer", "solve, s", "Peer, s", "Speed-up", "Largest difference"],
        [(n, p, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}", f"{gap:.0e}") for n, p, a, b, gap in rows],
    )


def regression_row(rows):
    torch.set_num_threads(1)
    problem = problems.robust_regression(rows)
    seconds, result = best_time(lambda: olf.solve(problem), 2)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return rows, f"{seconds:.2f}", f"{memory:.0f}", result.message


def regression():
    # A new process for each size, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.imap(regression_row, [500, 5_000, 50_000])
        table(["Rows", "Time, s", "Peak memory of the process, MiB", "Outcome"], rows)


def nashopt_row(players):
    return best_time(lambda: peers.nashopt_cournot(*problems.cournot_data(players)).tolist(), 1)


def games():
    def row(players):
        ours, result = best_time(lambda: olf.solve(problems.cournot(players)), 2)
        x = torch.stack(result.x)
        error = f"{(x - problems.cournot_answer(players)).abs().max():.0e}"
        try:
            theirs, other = pool.apply_async(nashopt_row, [players]).get(NASHOPT_SECONDS)
        except multiprocessing.TimeoutError:
            unfinished = f"over {NASHOPT_SECONDS}", f"over {NASHOPT_SECONDS / ours:.0f}"
            return players, f"{ours:.3f}", *unfinished, "", error
        difference = f"{(x - x.new_tensor(other)).abs().max():.0e}"
        return players, f"{ours:.3f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", difference, error

    header = ["Players", "solve, s", "nashopt, s", "Speed-up", "Distance from nashopt's"]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(nashopt_row, [3])  # JAX starts up outside the timing.
        table([*header, "From the exact answer"], map(row, [4, 20, 50, 200]))


def warm_starts():
    def programs(change):
        for seed in range(20):
            data = [tensor[0] for tensor in problems.random_programs(1, 20, 30, seed)]
            data[1:] = [tensor * (1 + change * torch.randn_like(tensor)) for tensor in data[1:]]
            yield problems.quadratic_programs(*data)

    def regressions(change):
        scale = 1 + change * torch.randn(30, dtype=torch.float64)
        yield problems.robust_regression(wrap=lambda w: w * scale)

    def nonlinear(change):
        for case in published.load("hock_schittkowski"):
            if len(case.x0) <= 10 and case.name not in ("HS88", "HS90", "HS92", "HS105"):
                scale = 1 + change * torch.randn_like(case.x0)
                yield olf.Minimize(
                    lambda x, case=case, scale=scale: case.objective(x * scale),
                    case.x0,
                    ineq=case.ineq,
                    eq=case.eq,
                    bounds=(case.lower, case.upper),
                )

    def row(name, family):
        steps = []
        for before, after in zip(family(0.0), family(0.01), strict=True):
            cold, warm = olf.solve(after), olf.solve(after, warm_start=olf.solve(before))
            steps += [(cold.steps, warm.steps)] if cold.success else []
        cold, warm = (sum(column) for column in zip(*steps, strict=True))
        return name, len(steps), cold, warm, f"{warm / cold:.2f}"

    families = {
        "Random QPs": programs,
        "Robust regression": regressions,
        "Hock–Schittkowski": nonlinear,
    }
    header = ["After a 1% change", "Problems", "Cold steps", "Warm steps", "Ratio"]
    table(header, (row(*item) for item in families.items()))


def least_squares():
    def row(name, fits):
        counts, times = [0, 0, 0], []
        for fit in fits:
            runs = [
                lambda fit=fit: (
                    olf.solve(olf.LeastSquares(fit.residual, fit.x0, bounds=fit.bounds)).x
                ),
                lambda fit=fit: peers.least_squares(fit.residual, fit.x0, fit.bounds),
            ]
            (ours, x), (theirs, other) = (best_cpu_time(run, 3) for run in runs)
            plain = olf.solve(olf.Minimize(fit.objective, fit.x0, bounds=fit.bounds)).x
            counts = [n + fit.solved(v) for n, v in zip(counts, (x, other, plain), strict=True)]
            times.append((ours, theirs))
        total = sum(a for a, _ in times) / sum(b for _, b in times)
        mean = geometric_mean([a / b for a, b in times])
        return name, len(fits), *counts, f"{total:.2f}", f"{mean:.2f}"

    sets = {
        "Moré–Garbow–Hillstrom": least_squares_problems.published(),
        "Curves": least_squares_problems.curves(),
        "Curves, with bounds": least_squares_problems.curves(bounded=True),
    }
    header = ["Set", "Problems", "LeastSquares", "SciPy", "Minimize", "Total time over SciPy's"]
    table([*header, "Geometric mean"], (row(*item) for item in sets.items()))


def curve_fits():
    def row(name):
        curve = least_squares_problems.CURVES[name]
        t, _, data = curve.data(BATCH)
        x0 = t.new_tensor(curve.start)

        def residual(b, y):
            return curve.model(b, t) - y

        def batch():
            problem = olf.LeastSquares(residual, x0.repeat(BATCH, 1), args=(data,), batched=True)
            return olf.solve(problem)

        def loop():
            return [peers.least_squares(lambda b, y=y: residual(b, y), x0) for y in data]

        (ours, result), (theirs, x) = best_cpu_time(batch), best_cpu_time(loop, 1)
        costs = 0.5 * torch.vmap(residual)(torch.stack(x), data).square().sum(-1)
        worse = int((~result.success | (result.objective > costs * (1 + 1e-6))).sum())
        return name, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", worse

    header = [f"{BATCH} fits", "solve, s", "SciPy's loop, s", "Speed-up", "Rows that end worse"]
    table(header, map(row, ["decay", "peak", "logistic"]))


PARTS = {
    "regression": regression,  # First, because a child process inherits its parent's peak memory.
    "published": published_problems,
    "batches": batches,
    "squares": least_squares,
    "fits": curve_fits,
    "games": games,
    "warm": warm_starts,
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        torch.manual_seed(0)
        PARTS[part]()
