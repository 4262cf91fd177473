"""What logging every step to TensorBoard adds to a step of 20 ms.

The callback is timed between steps of real work, which leave the caches as cold as training does.
Beside it, the same numbers go through one ``SummaryWriter.add_scalar`` each.
"""

import statistics
import tempfile
import time

import torch
from torch.utils.tensorboard import SummaryWriter

import torch_olf as olf

STEP_SECONDS = 0.020
STEPS = 200
CASES = {
    "training, no constraints": (0, None),
    "3 named constraints": (3, None),
    "20 named constraints": (20, None),
    "batch of 2,048, 3 named constraints": (3, 2048),
}


def snapshot(step, constraints, rows):
    value = 0.5 if rows is None else torch.rand(rows)
    named = {f"constraint {index}": value for index in range(constraints)}
    residuals = {"stationarity": value, **named}
    return olf.Snapshot(step, float(step), value, value, value < 1, residuals, value, named)


def by_hand(writer):
    def log(snapshot):
        fields = ("t", "V", "plan", "on_schedule", "objective")
        values = {name: getattr(snapshot, name) for name in fields}
        values |= {f"residual/{name}": x for name, x in snapshot.residuals.items()}
        values |= {f"multiplier/{name}": x for name, x in snapshot.multipliers.items()}
        for tag, value in values.items():
            writer.add_scalar(tag, value.max() if torch.is_tensor(value) else value, snapshot.step)
        writer.flush()

    return log


def work():
    matrix, end = torch.rand(400, 400), time.perf_counter() + STEP_SECONDS
    while time.perf_counter() < end:
        matrix @ matrix


def seconds_per_call(callbacks, constraints, rows):
    times = [[] for _ in callbacks]
    for step in range(STEPS):
        record = snapshot(step, constraints, rows)
        for callback, taken in zip(callbacks, times, strict=True):
            work()
            start = time.perf_counter()
            callback(record)
            taken.append(time.perf_counter() - start)
    # The first call opens the file.
    return [statistics.mean(taken[1:]) for taken in times]


def main():
    torch.set_num_threads(1)
    print("| Run | `olf.TensorBoard` | Share of a 20 ms step | `add_scalar` and `flush` |")
    print("|---|---|---|---|")
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as runs, SummaryWriter(f"{runs}/by_hand") as writer:
            callbacks = [olf.TensorBoard(f"{runs}/olf"), by_hand(writer)]
            ours, theirs = seconds_per_call(callbacks, *case)
        print(
            f"| {name} | {ours * 1e3:.2f} ms | {ours / STEP_SECONDS:.1%} | {theirs * 1e3:.2f} ms |"
        )


if __name__ == "__main__":
    main()
