"""Constraints and games with accumulation, GradScaler, checkpoints and several processes.

Run as a script under torchrun, this file is one rank of the distributed test.
"""

import copy
import io
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_olf as olf

KINDS = ["constrained", "minimax", "players"]
CHECKPOINTS = Path(__file__).parent / "data"
STEPS, ROWS, BATCH = 45, 40, 8


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, 1), nn.Linear(3, 1)

    def forward(self, X):
        return self.first(X)[:, 0], self.second(X)[:, 0]


class Run:
    """A small run of one kind, whose data and batches depend only on the step."""

    def __init__(self, kind, dtype=torch.float64):
        self.kind = kind
        self.X = torch.arange(3.0 * ROWS, dtype=dtype).square().sin().reshape(ROWS, 3)
        self.model = Pair().to(dtype)
        for i, p in enumerate(self.model.parameters()):
            nn.init.constant_(p, 0.1 * (i + 1))
        roles = {
            "constrained": [{}, {}],
            "minimax": [{}, {"maximize": True}],
            "players": [{"player": "u"}, {"player": "v"}],
        }[kind]
        groups = [
            {"params": self.model.first.parameters(), **roles[0]},
            {"params": self.model.second.parameters(), "bounds": (-0.5, 0.5), **roles[1]},
        ]
        self.opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(100))

    def observe(self, step, part=0, parts=1, poison=0.0):
        rows = ((7 * step + 3 * torch.arange(BATCH)) % ROWS).chunk(parts)[part]
        u, v = self.model(self.X[rows])
        own = {"u": ((u - 2).square() + u * v).mean() + 1, "v": (v.square() - u * v).mean()}
        loss = {"constrained": own["u"] + 2 * own["v"], "minimax": own["u"] - v.square().mean()}
        return self.opt.observe(
            loss.get(self.kind, own),
            ineq={
                "each": olf.Indexed(u - 0.1, rows, ROWS),
                "both": torch.stack([u, v]).mean(1) + 0.1,
            },
            eq=(u + v).mean() + 0.3 + poison,
        )

    def train(self, steps, parts=1):
        for step in steps:
            self.opt.zero_grad()
            for part in range(parts):
                (self.observe(step, part, parts) / parts).backward()
            self.opt.step()
        return self

    def end(self):
        found = self.opt.multipliers
        return [*(p.detach() for p in self.model.parameters()), *found.ineq.values(), found.eq]

    def save(self, file):
        torch.save({"model": self.model.state_dict(), "opt": self.opt.state_dict()}, file)

    def load(self, file):
        saved = torch.load(file)
        self.model.load_state_dict(saved["model"])
        self.opt.load_state_dict(saved["opt"])
        return self


def identical(a, b):
    torch.testing.assert_close(a, b, rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_accumulation_matches_the_joined_batch(kind):
    joined, split = Run(kind).train(range(15)), Run(kind).train(range(15), parts=4)
    assert all(value.any() for value in joined.end())  # A game's "each" is slack later on.
    torch.testing.assert_close(split.end(), joined.end())
    rest = range(15, STEPS)
    torch.testing.assert_close(split.train(rest, parts=4).end(), joined.train(rest).end())


@pytest.mark.parametrize("kind", KINDS)
def test_resumes_bit_for_bit(kind):
    file = io.BytesIO()
    first = Run(kind, torch.float32).train(range(20))
    first.save(file)
    file.seek(0)
    twin, resumed = copy.deepcopy(first), Run(kind, torch.float32).load(file)
    for run in (first, twin, resumed):
        run.train(range(20, STEPS))
    identical(resumed.end(), first.end())
    identical(twin.end(), first.end())
    assert resumed.opt.snapshot == first.opt.snapshot


@pytest.mark.parametrize("kind", ["constrained", "minimax"])
def test_a_committed_checkpoint_keeps_loading(kind):
    """Each file is ``Run(kind).train(range(20)).save(file)``, from the first release."""
    run = Run(kind).load(CHECKPOINTS / f"olfadam_{kind}_format_1.pt")
    assert run.opt.multipliers.eq == run.opt.snapshot.multipliers["eq"] != 0
    run.train(range(20, 100))
    assert run.opt.snapshot.step == 100
    u, v = run.model(run.X)
    assert (u + v).mean().item() == pytest.approx(-0.3, abs=0.1)  # It starts near 0.6.


@pytest.mark.parametrize("kind", KINDS)
def test_steps_that_the_scaler_skips_and_evaluations_do_not_count(kind):
    run, scaler = Run(kind, torch.float32), torch.amp.GradScaler("cpu")
    for step in range(STEPS):
        for overflows in [True, False] if step % 4 == 1 else [False]:
            run.model.zero_grad()
            scaler.scale(run.observe(step + 5 * overflows)).backward()
            if overflows:
                run.model.first.bias.grad.fill_(torch.inf)
            scaler.step(run.opt)
            scaler.update()
        with torch.no_grad():
            run.observe(step + 9)
    identical(run.end(), Run(kind, torch.float32).train(range(STEPS)).end())


@pytest.mark.parametrize("kind", KINDS)
def test_a_constraint_that_is_not_finite_changes_nothing(kind):
    run = Run(kind).train(range(10))
    run.opt.zero_grad()
    run.observe(10, poison=torch.nan).backward()
    with pytest.warns(olf.ConvergenceWarning, match="not finite"):
        run.opt.step()
    identical(run.train(range(10, 20)).end(), Run(kind).train(range(20)).end())


@pytest.mark.parametrize("kind", KINDS)
def test_a_closure_need_not_call_backward(kind):
    run = Run(kind)
    for step in range(10):
        run.opt.zero_grad()
        run.opt.step(lambda step=step: run.observe(step))
    identical(run.end(), Run(kind).train(range(10)).end())


def test_two_ranks_match_one_process_on_the_joined_batch(run_python, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    launch = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    run_python("-m", "torch.distributed.run", *launch, "--local-addr=127.0.0.1", __file__)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    identical(first, second)
    torch.testing.assert_close(first, {kind: Run(kind).train(range(STEPS)).end() for kind in KINDS})


def one_rank():
    torch.distributed.init_process_group("gloo")
    rank, ends = torch.distributed.get_rank(), {}
    for kind in KINDS:
        run = Run(kind)
        run.model = nn.parallel.DistributedDataParallel(run.model)
        for step in range(STEPS):
            run.opt.zero_grad()
            with run.model.no_sync():
                (run.observe(step, 2 * rank, parts=4) / 2).backward()
            (run.observe(step, 2 * rank + 1, parts=4) / 2).backward()
            run.opt.step()
        ends[kind] = run.end()
    torch.save(ends, f"rank{rank}.pt")
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    one_rank()
