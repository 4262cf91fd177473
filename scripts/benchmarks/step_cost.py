"""The time of OLFAdam's step at 10 million parameters, beside AdamW(foreach=True)."""

import statistics
import time

import torch

import torch_olf as olf

WARM_UP, REPEATS = 5, 30
SHAPES = {
    "one matrix": [(3163, 3163)],
    "10 wide layers": [(1000, 1000), (1000,)] * 10,
    "a transformer's 6 blocks": [
        *[(384, 384), (384,)] * 4,
        *[(1536, 384), (1536,), (384, 1536), (384,)],
        *[(384,)] * 4,
    ]
    * 6,
    "300 narrow layers": [(182, 182), (182,)] * 300,
}


def step_time(optimizer, parameters):
    """Return the seconds that one step takes, after a backward pass with noisy gradients."""
    optimizer.zero_grad()
    loss = sum((p - torch.rand(())).square().sum() for p in parameters)
    getattr(optimizer, "observe", lambda loss: loss)(loss).backward()
    start = time.process_time()
    optimizer.step()
    return time.process_time() - start


def compare(shapes):
    """Return the median step times of AdamW and OLFAdam, which take turns."""
    theirs, ours = ([torch.randn(shape, requires_grad=True) for shape in shapes] for _ in range(2))
    adamw = torch.optim.AdamW(theirs, foreach=True)
    olf_adam = olf.optim.OLFAdam(ours, olf.PrescribedTime(1000), weight_decay=0.01)
    times = [
        (step_time(adamw, theirs), step_time(olf_adam, ours)) for _ in range(WARM_UP + REPEATS)
    ]
    return [statistics.median(column) for column in zip(*times[WARM_UP:], strict=True)]


def main():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| 10 million parameters as | Tensors | AdamW, ms | OLFAdam, ms | Ratio |")
    print("|---|---|---|---|---|")
    for name, shapes in SHAPES.items():
        adamw, ours = compare(shapes)
        cells = [
            name,
            len(shapes),
            f"{adamw * 1e3:.1f}",
            f"{ours * 1e3:.1f}",
            f"{ours / adamw:.2f}",
        ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
