"""``on_schedule`` is false for a run that is far from its plan, and true again once it is back."""

import pytest
import torch

import torch_olf as olf


def run(params, law, steps, observed):
    seen = []
    opt = olf.optim.OLFAdam(params, law, callback=seen.append)
    for step in range(steps):
        opt.step(lambda step=step: opt.observe(**observed(step)))
    return seen


@pytest.mark.parametrize("spike", [1e2, 1e6])
@pytest.mark.parametrize("constrained", [False, True])
def test_a_spike_of_the_loss_is_not_on_schedule_until_it_has_passed(device, spike, constrained):
    x = torch.ones(4, device=device, requires_grad=True)

    def observed(step):
        return {"loss": x @ x + spike * (step == 100), "ineq": x - 5 if constrained else None}

    seen = run([x], olf.PrescribedTime(400, mu=2), 400, observed)
    assert all(2 * s.plan + 0.01 >= s.V for s in seen if s.on_schedule)
    assert [seen[step].on_schedule for step in (99, 100, 101, 399)] == [True, False, False, True]


def test_noise_does_not_excuse_a_loss_that_is_left_at_the_deadline(device):
    x = torch.ones(4, device=device, requires_grad=True)
    seen = run([x], olf.PrescribedTime(100), 100, lambda i: {"loss": x @ x + 40 * (i % 20 == 19)})
    assert seen[-1].V > 0.5
    assert not seen[-1].on_schedule


def test_a_game_whose_deadline_comes_too_soon_is_not_on_schedule(device):
    x, y = (torch.ones(2, device=device, requires_grad=True) for _ in range(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    (last,) = run(groups, olf.PrescribedTime(1), 1, lambda _: {"loss": x @ y})
    assert (last.V, last.plan, last.on_schedule) == (pytest.approx(2), 0, False)


@pytest.mark.parametrize(("least", "met"), [(1.0, False), (-1.0, True)])
def test_a_spike_of_a_constraint_does_not_excuse_its_violation(device, least, met):
    x, y = (torch.full((1,), 2.0, device=device, requires_grad=True) for _ in range(2))

    def observed(step):
        return {"loss": x @ x, "ineq": y @ y + least + 1e6 * (step == 20)}

    seen = run([x, y], olf.PrescribedTime(600, mu=2), 600, observed)
    assert not any(s.on_schedule for s in seen if s.residuals["ineq"] > 10)
    assert seen[-1].on_schedule == met
