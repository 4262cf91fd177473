"""The estimated limit: that it comes down, and suits tensors with very different needs."""

import pytest
import torch
from torch import nn

import torch_olf as olf

KINDS = [olf.optim.OLFAdam, olf.optim.OLFMuon]


def train(opt, loss, steps, after=lambda step: None):
    observe = getattr(opt, "observe", lambda value: value)
    for step in range(steps):
        opt.zero_grad()
        observe(loss()).backward()
        opt.step()
        after(step)


def tuned_adam(make, steps, rates):
    """Return the least score of Adam under linear decay."""
    scores = []
    for rate in rates:
        parameters, loss, score = make()
        opt = torch.optim.Adam(parameters, rate)
        decay = torch.optim.lr_scheduler.LinearLR(opt, 1.0, 0.0, steps)
        train(opt, loss, steps, lambda _, decay=decay: decay.step())
        scores.append(score())
    return min(scores)


def hybrid(device):
    """Coefficients of up to 90 in physical units, beside a network for what they leave."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU())
    network = network.append(nn.Linear(32, 1)).to(device)
    true = torch.linspace(-60, 90, 8, device=device)
    k = torch.zeros_like(true, requires_grad=True)

    def loss(rows=64):
        x, u = torch.randn(rows, 2, device=device), torch.randn(rows, 8, device=device) / 100
        return (network(x)[:, 0] + u @ (k - true) - x[:, 0].sin() * x[:, 1]).square().mean()

    return [*network.parameters(), k], loss, lambda: loss(2000).item()


@pytest.mark.parametrize("kind", KINDS)
def test_tensors_with_very_different_needs_beat_any_one_rate(device, kind):
    parameters, loss, score = hybrid(device)
    train(kind(parameters, olf.PrescribedTime(300)), loss, 300)
    assert score() < 0.3 * tuned_adam(lambda: hybrid(device), 300, [0.01, 0.1, 0.3, 1.0])


def test_grouping_alone_changes_no_step(device):
    ends = []
    for grouped in False, True:
        parameters, loss, _ = hybrid(device)
        groups = [{"params": [p]} for p in parameters] if grouped else parameters
        train(olf.optim.OLFAdam(groups, olf.PrescribedTime(300)), loss, 20)
        ends.append(parameters)
    torch.testing.assert_close(*ends, rtol=1e-3, atol=1e-5)


def test_a_slowed_group_stays_slower(device):
    """Its own limit would make up for the multiplier."""
    x, y = (torch.ones(4, device=device, requires_grad=True) for _ in range(2))
    opt = olf.optim.OLFAdam([{"params": [x]}, {"params": [y], "lr": 0.1}], olf.PrescribedTime(200))
    train(opt, lambda: (x - 1e4).abs().sum() + (y - 1e4).abs().sum(), 12)
    assert 10 < x.max() < 1e4
    assert 0.05 < ((y - 1) / (x - 1)).mean() < 0.2


def test_the_limit_comes_down_when_its_noise_is_most_of_the_loss(device):
    """The labels are exact, so near the solution all that is left is the steps' own noise."""
    w, seen = torch.full((30,), 0.1, device=device, requires_grad=True), []
    opt = olf.optim.OLFAdam([w], olf.PrescribedTime(600), callback=seen.append)
    train(opt, lambda: (torch.randn(8, 30, device=device) @ (w - 2)).abs().mean(), 600)
    scales = [own.lr / (1 - i / 600) for i, own in enumerate(seen) if own.limited]
    assert scales[-1] < 0.6 * max(scales)


def test_a_number_that_only_noise_drives_does_not_run_away(device):
    """Beside weights that are already right, its bound is high whenever it has strayed."""
    w = torch.ones(500, device=device, requires_grad=True)
    idle = [torch.zeros((), device=device, requires_grad=True) for _ in range(12)]

    def loss():
        noise = torch.randn(512, device=device)
        drift = (stacked := torch.stack(idle)) - stacked.detach()
        return (w - 1 + noise[12:]).square().mean() + 1e-3 * drift @ noise[:12]

    train(olf.optim.OLFAdam([w, *idle], olf.PrescribedTime(500)), loss, 500)
    assert max(abs(p.item()) for p in idle) < 1
