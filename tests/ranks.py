"""Runs the cases of a test module on several processes, which talk by gloo over loopback.

A case is a function of the rank, listed in its module's ``CASES``. Starting the processes takes
longer than any case, so one start serves them all.
"""

import datetime
import importlib
import multiprocessing
import os
import socket
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

ROOT = Path(__file__).parent.parent


class Results:
    """By a case's name, what each rank returned."""

    def __init__(self, folder, size, output):
        files = [folder / f"rank{rank}.pt" for rank in range(size)]
        self._found = [
            torch.load(file, weights_only=False) if file.exists() else {} for file in files
        ]
        self._output = output

    def __getitem__(self, name):
        errors = [own["error"] for own in self._found if "error" in own]
        assert all(name in own for own in self._found), "\n".join([*errors, self._output])
        return [own[name] for own in self._found]


def on_ranks(module, folder, size=2, cases="CASES"):
    """Run a module's cases in their order, with ``folder`` as the working directory."""
    if not dist.is_available():
        pytest.skip("needs torch.distributed")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, "-m", "tests.ranks", module, cases, str(size)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | settings, capture_output=True, text=True
    )
    return Results(folder, size, (done.stdout + done.stderr)[-4000:])


def refusal(action):
    """Return the message of the error that an action raises."""
    try:
        action()
    except (RuntimeError, TypeError, ValueError) as error:
        return str(error)
    return "accepted"


def let_fsdp_use_the_cpu():
    """Supply what FSDP2 needs of the CPU and of gloo, and older releases of torch lack."""
    if hasattr(torch.cpu.Stream, "record_event"):
        return
    torch.cpu.Stream.record_event = torch.cpu.Stream.wait_event = lambda *_: torch.cpu.Event()
    scatter, split = dist.reduce_scatter_tensor, torch.split_with_sizes_copy

    def with_means(output, input, op, group):
        scatter(output, input / group.size() if op == dist.ReduceOp.AVG else input, group=group)

    def unseen_by_autograd(*arguments, out, **options):
        split(*arguments, out=[own.data for own in out], **options)

    dist.reduce_scatter_tensor, torch.split_with_sizes_copy = with_means, unseen_by_autograd


def work(module, cases, rank, size):
    import torch_olf as olf

    warnings.simplefilter("error", olf.ConvergenceWarning)
    store, limit = Path(f"store-{cases}").absolute().as_uri(), datetime.timedelta(seconds=120)
    functions, found = getattr(importlib.import_module(module), cases), {}
    let_fsdp_use_the_cpu()
    dist.init_process_group("gloo", store, limit, size, rank)
    try:
        for name, case in functions.items():
            torch.manual_seed(0)
            with warnings.catch_warnings():
                found[name] = case(rank)
        dist.barrier()
    except Exception:
        found["error"] = f"{name} on rank {rank}: {traceback.format_exc()}"
    torch.save(found, f"rank{rank}.pt")
    os._exit(0)  # After an error, a clean end would wait for the other ranks.


def main(module, cases, size):
    # Where it is safe to fork, the slow imports are made once for all the ranks.
    for name in module, "torch._dynamo":
        importlib.import_module(name)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers = [context.Process(target=work, args=(module, cases, i, size)) for i in range(size)]
    deadline = time.monotonic() + 600
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join(deadline - time.monotonic())
    finally:
        for worker in multiprocessing.active_children():
            worker.kill()


if __name__ == "__main__":
    main(*sys.argv[1:3], int(sys.argv[3]))
