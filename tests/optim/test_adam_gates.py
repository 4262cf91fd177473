"""A constraint that drives a few parameters far, beside a network that must not be disturbed."""

import copy
import math

import pytest
import torch
from torch.nn import functional as F

import torch_olf as olf
from tests.optim.adam_runs import batch, digits, weights

STEPS = 600


class Masked(torch.nn.Module):
    """A network whose first weights each have a gate. At most a tenth of those may stay open."""

    def __init__(self):
        super().__init__()
        self.first, self.last = torch.nn.Linear(64, 32), torch.nn.Linear(32, 10)
        self.scores = torch.nn.Parameter(torch.full((32, 64), 4.0))

    def forward(self, X):
        masked = self.first.weight * self.scores.sigmoid()
        return self.last(F.linear(X, masked, self.first.bias).relu())

    def excess(self):
        return self.scores.sigmoid().mean() - 0.1


def start(device=None, **options):
    torch.manual_seed(0)
    model = Masked().to(device)
    return model, olf.optim.OLFAdam(model.parameters(), olf.PrescribedTime(STEPS), **options)


def train(model, opt, steps):
    """Return the excess before each step."""
    seen = []
    for step in steps:
        X, y = (part.to(model.scores.device) for part in batch(step))
        seen.append((excess := model.excess()).item())
        opt.zero_grad()
        opt.observe(F.cross_entropy(model(X), y), ineq=excess).backward()
        opt.step()
    return seen


def error(model):
    X, y = (part[-400:].to(model.scores.device) for part in digits())
    return (model(X).argmax(1) != y).float().mean().item()


def test_closing_the_gates_leaves_the_network_whole(device):
    """Adam with dual ascent, at the best of four pairs of rates, errs on 3.5%."""
    model, opt = start(device)
    train(model, opt, range(STEPS))
    assert model.excess() < 0.005
    assert error(model) < 0.06


def test_saturated_gates_follow_their_law_from_the_first_step(device):
    model, opt = start(device, constraint_laws={"ineq": olf.PrescribedTime(400, mu=3)})
    seen = train(model, opt, range(STEPS))
    gaps = [c / seen[0] - max(1 - t / 400, 0) ** 1.5 for t, c in enumerate(seen)]
    assert max(map(abs, gaps)) < 0.05
    assert error(model) < 0.06


@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_weights_that_start_at_zero_follow_a_law(kind, device):
    x, target = torch.zeros(20, device=device, requires_grad=True), torch.linspace(-1, 1, 20)
    laws = {kind: olf.PrescribedTime(300, mu=2)}
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(500), constraint_laws=laws)
    for t in range(500):
        assert (20 - x.sum().item()) / 20 == pytest.approx(max(1 - t / 300, 0), abs=0.1)
        opt.zero_grad()
        opt.observe((x - target.to(x)).square().sum(), **{kind: 20 - x.sum()}).backward()
        opt.step()
    torch.testing.assert_close(x.detach(), target.to(x) + 1, atol=0.02, rtol=0)


def test_a_law_does_not_raise_a_limit_that_the_user_gave():
    model, opt = start(lr=1e-3, constraint_laws={"ineq": olf.PrescribedTime(400, mu=3)})
    train(model, opt, range(50))
    # Adam moves an entry by at most (1 − β₁)/√(1 − β₂) steps at once.
    assert (model.scores - 4).abs().max() <= 50 * 1e-3 * 0.1 / math.sqrt(0.001)


def test_a_run_resumes_exactly_and_takes_a_new_group():
    laws = {"constraint_laws": {"ineq": olf.PrescribedTime(400, mu=3)}}
    (model, opt), (other, resumed) = start(**laws), start(**laws)
    train(model, opt, range(40))
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
    train(model, opt, range(40, 80))
    train(other, resumed, range(40, 80))
    assert torch.equal(weights(model), weights(other))

    shift = torch.ones(1, requires_grad=True)
    opt.add_param_group({"params": [shift]})
    opt.zero_grad()
    loss = F.cross_entropy(model(batch(0)[0]), batch(0)[1]) + shift.square().sum()
    opt.observe(loss, ineq=model.excess()).backward()
    opt.step()
    assert shift < 1
