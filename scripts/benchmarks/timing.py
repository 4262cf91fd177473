"""What the timed benchmarks share."""

import math
import time


def best_time(run, repeats=3, clock=time.perf_counter):
    """Return the least time of some runs, in seconds, and the last run's result."""
    least = math.inf
    for _ in range(repeats):
        start = clock()
        result = run()
        least = min(least, clock() - start)
    return least, result


def best_cpu_time(run, repeats=3):
    """Return the same by the process's own clock, which other processes disturb less."""
    return best_time(run, repeats, time.process_time)


def geometric_mean(values):
    return math.exp(sum(map(math.log, values)) / len(values))


def table(header, rows):
    """Print a Markdown table, row by row as they are computed."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
