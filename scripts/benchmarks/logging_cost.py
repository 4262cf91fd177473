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


def training(constraints):
    """Return a run's own snapshots, which bring the plan and the forecast."""
    x, seen = torch.ones(32, requires_grad=True), []
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(STEPS + 1), callback=seen.append)
    for _ in range(STEPS):
        ineq = {f"constraint {index}": x[index] - 0.5 for index in range(constraints)}
        opt.zero_grad()
        opt.observe((x - torch.randn(32)).square().mean(), ineq=ineq or None).backward()
        opt.step()
    return seen


def batch(step, constraints, rows):
    value = torch.rand(rows)
    named = {f"constraint {index}": value for index in range(constraints)}
    residuals = {"stationarity": value, **named}
    return olf.Snapshot(step, float(step), value, value, value < 1, residuals, value, named)


CASES = {
    "training, no constraints": lambda: training(0),
    "3 named constraints": lambda: training(3),
    "20 named constraints": lambda: training(20),
    "batch of 2,048, 3 named constraints": lambda: [batch(step, 3, 2048) for step in range(STEPS)],
}


def by_hand(writer):
    def log(snapshot):
        fields = ("t", "V", "plan", "on_schedule", "objective", "lr", "limited", "forecast")
        values = {name: x for name in fields if (x := getattr(snapshot, name)) is not None}
        values |= {f"plan/{name}": x for name, x in snapshot.plans.items()}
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


def seconds_per_call(callbacks, snapshots):
    times = [[] for _ in callbacks]
    for record in snapshots:
        for callback, taken in zip(callbacks, times, strict=True):
            work()
            start = time.perf_counter()
            callback(record)
            taken.append(time.perf_counter() - start)
    # The first call opens the files, and draws the plan.
    return [statistics.mean(taken[1:]) for taken in times]


def main():
    torch.set_num_threads(1)
    print("| Run | `olf.TensorBoard` | Share of a 20 ms step | `add_scalar` and `flush` |")
    print("|---|---|---|---|")
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as runs, SummaryWriter(f"{runs}/by_hand") as writer:
            callbacks = [olf.TensorBoard(f"{runs}/olf"), by_hand(writer)]
            ours, theirs = seconds_per_call(callbacks, case())
        print(
            f"| {name} | {ours * 1e3:.2f} ms | {ours / STEP_SECONDS:.1%} | {theirs * 1e3:.2f} ms |"
        )


if __name__ == "__main__":
    main()
