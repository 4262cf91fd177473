"""What the timed benchmarks share."""

import math
import time


def best_time(run, repeats=3):
    """Return the least wall time of some runs, in seconds, and the last run's result."""
    least = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        least = min(least, time.perf_counter() - start)
    return least, result


def geometric_mean(values):
    return math.exp(sum(map(math.log, values)) / len(values))


def table(header, rows):
    """Print a Markdown table, row by row as they are computed."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
