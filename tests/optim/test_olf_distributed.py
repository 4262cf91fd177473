"""OLF under DistributedDataParallel. Run as a script under torchrun, this file is one rank."""

import socket

import pytest
import torch
from torch import nn

import torch_olf as olf
from torch_olf.linear import least_squares
from torch_olf.optim.stepper import residual_merit


def train(case, rows, wrap):
    """Return the parameters and the logged V of a short run on some rows of the data."""
    torch.manual_seed(0)
    X, Y = torch.randn(160, 40).double()[rows], torch.randn(160, 3).double()[rows]
    layers = [nn.Linear(40, 3), *([nn.Tanh(), nn.Linear(3, 3)] if case == "floor" else [])]
    module = nn.Sequential(*layers).double()
    model, logged, shift = wrap(module), [], torch.zeros(3, dtype=torch.float64)
    groups = [{"params": list(module.parameters())}]
    if case == "minimax":
        groups.append({"params": [shift.requires_grad_()], "maximize": True, "bounds": (-1, 0.01)})
    optimizer = olf.optim.OLF(
        groups,
        olf.Exponential(0.05 if case == "floor" else 2.0),
        floor=0 if case == "floor" else None,
        callback=lambda snapshot: logged.append(snapshot.V),
    )

    def closure():
        output = model(X)
        loss = (output + shift - Y).cosh().mean() - 1 - 10 * shift.dot(shift)
        if case == "backward":
            loss.backward()
        if case != "minimax":
            return loss
        each = olf.Indexed(output[:, 0] - 1.5, torch.arange(160)[rows], 160)
        return optimizer.observe(loss, ineq=each, eq=output.mean() - 0.1).backward()

    for _ in range(5):
        optimizer.step(closure)
        assert optimizer.snapshot.on_schedule
    return torch.cat([p.detach().flatten() for p in (*module.parameters(), shift)]), logged


def fit(case, rows, wrap):
    """The same for a residual. Ranks are averaged, so each scales its rows by the root of 2."""
    torch.manual_seed(0)
    X, weight = torch.randn(75, 3).double()[rows], (1 if rows == slice(None) else 2) ** 0.5
    module = nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 1)).double()
    model, logged = wrap(module), []
    optimizer = olf.optim.OLF(module.parameters(), olf.Exponential(1.0), callback=logged.append)

    def closure():
        error = weight * (model(X) - X.sum(1, keepdim=True).sin())
        named = {"first": error[X[:, 0] > 0], "second": error[X[:, 0] <= 0]}
        return optimizer.observe(residual=named, ineq=weight * error.sum() / 75 + 1e-3)

    limit = residual_merit.MOST_ENTRIES, least_squares.GRAM_SIZE
    if case == "products":
        residual_merit.MOST_ENTRIES = least_squares.GRAM_SIZE = 0
    try:
        for _ in range(3):
            optimizer.step(closure)
            assert optimizer.snapshot.on_schedule
    finally:
        residual_merit.MOST_ENTRIES, least_squares.GRAM_SIZE = limit
    parameters = torch.cat([p.detach().flatten() for p in module.parameters()])
    return parameters, [snapshot.residuals["first"] for snapshot in logged]


CASES = dict.fromkeys(("autograd", "backward", "floor", "minimax"), train)
CASES |= {"residual": fit, "products": fit}


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_two_ranks_stay_identical_and_match_one_process(run_python, tmp_path, monkeypatch):
    names = [name for _, name in socket.if_nameindex() if name.startswith("lo")]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", names[0])
    launch = "--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"
    run_python("-m", "torch.distributed.run", *launch, "--local-addr=127.0.0.1", __file__)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    for case, run in CASES.items():
        parameters, logged = run(case, slice(None), lambda module: module)
        assert first[case][0].equal(second[case][0])
        torch.testing.assert_close(first[case][0], parameters, rtol=0, atol=1e-6)
        assert first[case][1] == pytest.approx(logged, rel=1e-5)
        assert second[case][1] == []


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    rank, wrap = torch.distributed.get_rank(), nn.parallel.DistributedDataParallel
    results = {case: run(case, slice(rank, None, 2), wrap) for case, run in CASES.items()}
    torch.save(results, f"rank{rank}.pt")
    torch.distributed.destroy_process_group()
