"""One rank of a run under torchrun. It saves what it saw as rank<N>.pt."""

import math
import warnings
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn

import torch_olf as olf
from tests.optim.adam_runs import Run, batch, loss_on, network

STEPS, MAX_NORM = 30, 0.01


def data_parallel(rank):
    """Train on this rank's half of each batch, in two parts. Rank 1 meets one NaN loss."""
    model = nn.parallel.DistributedDataParallel(network())
    run = Run(model=model)
    for step in (*range(5), None, *range(5, STEPS)):
        X, y = (column.chunk(2)[rank].chunk(2) for column in batch(step or 0))
        spoil = math.nan if step is None and rank == 1 else 0.0
        run.opt.zero_grad()
        with model.no_sync():
            (run.opt.observe(loss_on(model, X[0], y[0]) + spoil) / 2).backward()
        (run.opt.observe(loss_on(model, X[1], y[1])) / 2).backward()
        nn.utils.clip_grad_norm_(model.parameters(), MAX_NORM)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*not finite")
            run.opt.step()
    return {"weights": run.weights, "V": run.opt.snapshot.V, "logged": len(run.history)}


def timed(rank, kind):
    """Run for 3 seconds, on clocks that give a step 0.25 on rank 0 and 0.75 on rank 1."""
    x, times, now = torch.ones(2, requires_grad=True), [], 100.0 * rank
    opt = kind([x], olf.PrescribedTime(3), dt="seconds")
    while not opt.done:
        now += 0.25 + 0.5 * rank
        with mock.patch("time.perf_counter", return_value=now):
            opt.step(lambda: x @ x)
        times.append(opt.snapshot.t)
    return times


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    times = [timed(rank, kind) for kind in (olf.optim.OLFAdam, olf.optim.OLF)]
    torch.save({**data_parallel(rank), "times": times}, f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
