"""A new search direction needs nothing but its own formula."""

import torch

import torch_olf as olf
from torch_olf.optim.minibatch.direction import AdamDirection


class Signs(AdamDirection):
    entrywise = False

    def move(self, x, g, m, P, size, group):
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
