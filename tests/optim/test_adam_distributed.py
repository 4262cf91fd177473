"""OLFAdam on two processes, started by torchrun."""

import socket

import torch
from torch import nn

from tests.optim.adam_ranks import MAX_NORM, STEPS
from tests.optim.adam_runs import Run, assert_same


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_ranks_match_one_process(run_python, tmp_path):
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    run_python("-m", "torch.distributed.run", *launch, "-m", "tests.optim.adam_ranks")
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    run = Run()
    run.train(STEPS, before_step=lambda: nn.utils.clip_grad_norm_(run.model.parameters(), MAX_NORM))

    assert_same(first["weights"], second["weights"])
    assert first["times"] == second["times"] == [[0.5 * k for k in range(7)]] * 2
    assert first["V"] == second["V"]
    torch.testing.assert_close(first["weights"], run.weights, rtol=0, atol=3e-4)
    assert (first["logged"], second["logged"]) == (STEPS, 0)
