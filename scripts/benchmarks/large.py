"""``solve`` beside IPOPT on control, fields and power flow. Name parts to run only those."""

import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from math import pi

import numpy as np
import torch

import torch_olf as olf
from scripts.benchmarks.programs import control, grids, held_out, shapes
from scripts.benchmarks.timing import best_cpu_time, geometric_mean, table

#: Both solvers are stopped after this long.
SECONDS = 10
CONTROL = [getattr(control, name) for name in "chain rocket steering robot catalyst".split()]  # noqa: SIM905
CONTROL += [control.glider, control.channel, control.cartpole, control.oscillator]
CONTROL += [control.beam, control.reactor, control.pendulum]
FIELDS = [shapes.torsion, shapes.bearing, shapes.surface, shapes.heating]
HELD_OUT = [held_out.slide, held_out.orbit, held_out.lander]
HELD_OUT += [held_out.boat, held_out.epidemic, held_out.drone]
GRIDS = [("case300", 1), ("case118", 3), ("case30", 12), ("case300", 4), ("case118", 25)]
SIZES = (1000, 10_000)


def timed(run):
    """Return the CPU time and the result. A short run is repeated."""
    seconds, result = best_cpu_time(run, 1)
    return (seconds, result) if seconds > 0.5 else best_cpu_time(run, 2)


def compare(programs):
    def row(program):
        ours, result = timed(lambda: olf.solve(program.problem(), max_seconds=SECONDS))
        setup, ipopt = timed(lambda: program.ipopt(SECONDS))
        theirs, (x, success, steps) = timed(ipopt)
        (value, violation), other = program.measure(result.x), program.measure(x)[0]
        solved = result.success and violation < 1e-6
        if solved and success:
            ratios.append((ours / (setup + theirs), ours / theirs))
        return (
            program.name,
            len(program.start),
            result.steps if solved else "failed",
            steps if success else "failed",
            f"{ours:.2f}",
            f"{setup:.2f} + {theirs:.2f}",
            f"{ratios[-1][0]:.2f}" if solved and success else "",
            f"{(value - other) / abs(other):.0e}" if solved and success else "",
        )

    ratios = []
    header = ["Problem", "Variables", "Steps", "IPOPT's", "solve, s", "CasADi + IPOPT, s", "Ratio"]
    table([*header, "Objective over IPOPT's"], map(row, programs))
    whole, alone = (geometric_mean(column) for column in zip(*ratios, strict=True))
    print(f"\nOver the {len(ratios)} that both solve: {whole:.2f}; without the set-up {alone:.2f}")


def pace():
    programs = [make(n) for make in (*CONTROL, *FIELDS) for n in SIZES]
    compare([*programs, *(grids.power_flow(*grid) for grid in GRIDS)])


def unseen():
    compare(make(n) for make in HELD_OUT for n in SIZES)


def growth_row(make):
    torch.set_num_threads(1)
    small, large = make(10_000).problem(), make(100_000).problem()
    before = best_cpu_time(lambda: olf.solve(small), 2)[0]
    seconds, result = best_cpu_time(lambda: olf.solve(large), 1)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    times = f"{before:.2f}", f"{seconds:.1f}", f"{seconds / before:.0f}"
    return make.__name__, result.status.name, result.steps, *times, f"{memory:.0f}"


def growth():
    makers = [control.chain, control.cartpole, control.steering, control.oscillator]
    makers += [shapes.torsion, shapes.surface, shapes.heating]
    header = ["Problem", "Status", "Steps", "10,000, s", "100,000, s", "Ratio", "Peak memory, MiB"]
    # A new process for each, so that its peak memory is its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table(header, pool.imap(growth_row, makers))


def balancing():
    """Catch a pole that is 0.4 rad off upright, over 20 steps."""
    path = control.Trajectory(100, 5)
    path.start[1] = pi
    path.limit(4, -10, 10)

    def cost(a, step, place, angle, speed, spin, force):
        return a.sum(place**2 + 5 * (angle - pi) ** 2 + 0.1 * (speed**2 + spin**2 + 0.1 * force**2))

    return path, path.program("pole", control.pole_rates, cost, 1), np.array([0, pi - 0.4, 0, 0])


def springs():
    """Calm a chain of four masses by a limited force on the first, over 40 steps."""
    path = control.Trajectory(360, 9)
    path.limit(8, -0.5, 0.5)

    def rates(a, *rows):
        places = [0, *rows[:4], 0]
        pulls = [places[i] - 2 * places[i + 1] + places[i + 2] for i in range(4)]
        return *rows[4:8], pulls[0] + rows[8], *pulls[1:]

    def cost(a, step, *rows):
        return a.sum(sum(row**2 for row in rows))

    return path, path.program("springs", rates, cost, 20), np.array([2, -1, 1, 0, 0, 0, 0, 0.0])


def control_loop():
    def row(make, ticks=50):
        (path, program, now), noise = make(), np.random.default_rng(0)
        first, ipopt = path.nodes * np.arange(len(now)), program.ipopt(SECONDS)
        last, log = None, []
        for _ in range(ticks):
            program.lower[first] = program.upper[first] = now
            problem, start = program.problem(), time.process_time()
            last = olf.solve(problem, warm_start=last)
            ours = time.process_time() - start
            theirs, (program.start, _, _) = best_cpu_time(ipopt, 1)
            best = program.measure(program.start)[0]
            log.append(
                (last.success and last.objective <= best * (1 + 1e-6), last.steps, ours, theirs)
            )
            now = program.start[first + 1] + 0.02 * noise.standard_normal(len(now))
        right, *columns = zip(*log[1:], strict=True)
        steps, ours, theirs = map(statistics.median, columns)
        times = f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{ours / theirs:.1f}"
        return program.name, len(program.start), f"{sum(right)} of {len(right)}", steps, *times

    header = ["Loop", "Variables", "Right", "Steps", "solve, ms", "IPOPT, ms", "Ratio"]
    table(header, map(row, [balancing, springs]))


PARTS = {
    "growth": growth,  # First, because a child process inherits its parent's peak memory.
    "pace": pace,
    "unseen": unseen,
    "loop": control_loop,
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
