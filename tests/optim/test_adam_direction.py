"""A new search direction needs nothing but its own formula."""

import math

import pytest
import torch

import torch_olf as olf
from torch_olf.optim.minibatch import scratch
from torch_olf.optim.minibatch.direction import AdamDirection


class Signs(AdamDirection):
    entrywise = False

    def move(self, x, m, P, size):
        for own, momentum in zip(x, m, strict=True):
            assert own.shape == (600, 500)
            own.sub_(momentum.sign(), alpha=size)


class Signum(olf.optim.OLFAdam):
    _direction = Signs()


def test_a_direction_gets_whole_matrices_and_the_laws_step(device):
    W, target = torch.ones(600, 500, device=device, requires_grad=True), torch.rand(500).to(device)
    opt = Signum([W], olf.PrescribedTime(100, mu=2), lr=0.05)
    for _ in range(50):
        before = W.detach().clone()
        opt.step(lambda: (W - target).square().mean())
        moved = (W - before).abs()
        torch.testing.assert_close(moved.min(), moved.max())
    # Half-way, the plan is a quarter. Steps at the limit would be far below it.
    assert opt.snapshot.on_schedule and 0.2 < opt.snapshot.V < 0.33


@pytest.mark.parametrize("lr", [None, 0.05])
@pytest.mark.parametrize("entries", [8, 64, 2**18])
def test_the_steps_do_not_depend_on_how_the_entries_are_stored(device, monkeypatch, entries, lr):
    """Tensors move alike whether they share a pass, are alone or are cut, and in any layout."""
    shapes = [(), (3,), (5, 7), (4, 3, 2, 2), (2, 40), (9, 11), (1,), (30,)]
    sizes = [math.prod(shape) for shape in shapes]
    start, *targets = torch.randn(21, sum(sizes), dtype=torch.float64, device=device)

    def run(parts):
        parts = [part.clone().requires_grad_() for part in parts]
        opt = olf.optim.OLFAdam(parts, olf.PrescribedTime(200), weight_decay=0.1, lr=lr)
        for target in targets:
            opt.zero_grad()
            opt.observe((torch.cat([p.ravel() for p in parts]) - target).square().sum()).backward()
            opt.step()
        return torch.cat([p.detach().ravel() for p in parts])

    parts = [part.view(shape) for part, shape in zip(start.split(sizes), shapes, strict=True)]
    # An estimated limit is each tensor's own. Under a given one, they move as one vector does.
    whole = run([start] if lr else parts)
    parts[3] = parts[3].contiguous(memory_format=torch.channels_last)
    parts[2], parts[5] = parts[2].T.contiguous().T, parts[5].T.contiguous().T
    monkeypatch.setattr(scratch, "_CPU_ENTRIES", entries)
    monkeypatch.setattr(scratch, "_DEVICE_ENTRIES", entries)
    assert (whole - start).abs().mean() > 0.01
    torch.testing.assert_close(run(parts), whole, rtol=1e-10, atol=1e-10)
