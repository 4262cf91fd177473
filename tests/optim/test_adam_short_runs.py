"""Short or negated runs on one loss: bounds are reached, and loose ones do no harm."""

import math

import pytest
import torch

import torch_olf as olf
from tests.optim.adam_runs import Run, assert_same, batch, loss_on, network

pytestmark = pytest.mark.filterwarnings("ignore:The loss .* is below floor")


def minimise(x, loss, steps, law=None, **group):
    opt = olf.optim.OLFAdam([{"params": [x], **group}], law or olf.PrescribedTime(steps))
    for _ in range(steps):
        opt.step(lambda: loss(x))
    return x.detach()


@pytest.mark.parametrize("steps", [3, 5, 30])
@pytest.mark.parametrize("width", [1e-4, 1.0, 100.0])
@pytest.mark.parametrize("offset", [-1.0, 0.0, 30.0])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_a_linear_loss_reaches_its_corner(device, steps, width, offset, start):
    slopes = torch.tensor([1.0, -2.0, 0.01, -5.0], device=device)
    x = torch.full((4,), start * width, device=device, requires_grad=True)
    found = minimise(x, lambda x: slopes @ x / width + offset, steps, bounds=(-width, width))
    torch.testing.assert_close(found, -width * slopes.sign())


def test_a_bound_on_one_side_is_reached():
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    assert minimise(x, lambda x: x.sum() + 5, 5, bounds=(0, None)).tolist() == [0, 0]


@pytest.mark.parametrize("steps", [5, 20])
@pytest.mark.parametrize("limit", [{"bounds": (-0.1, 0.1)}, {"set": olf.Ball(0.1, p=math.inf)}])
def test_an_attack_on_the_negated_loss_is_nearly_as_strong_as_pgd(steps, limit):
    model, (X, y) = Run().train(100).model, batch(0)

    def loss(delta):
        return loss_on(model, X + delta, y)

    pgd = torch.zeros_like(X, requires_grad=True)
    for _ in range(steps):
        (g,) = torch.autograd.grad(loss(pgd), pgd)
        pgd.data = (pgd.data + 0.25 / steps * g.sign()).clamp(-0.1, 0.1)
    found = minimise(torch.zeros_like(X, requires_grad=True), lambda d: -loss(d), steps, **limit)
    assert loss(found) > 0.98 * loss(pgd)


@pytest.mark.parametrize(("steps", "distance"), [(20, 1.0), (50, 1e-3), (50, 1e3), (300, 1.0)])
def test_a_negated_loss_needs_no_bounds_to_arrive(steps, distance):
    target = distance * torch.tensor([1.0, -2.0, 3.0])

    def loss(x):
        return ((x - target) / distance).square().sum() - 20

    found = minimise(torch.zeros(3, requires_grad=True), loss, steps)
    assert (found - target).norm() < 0.1 * target.norm()


def test_a_slow_plan_still_holds_a_short_run_back():
    x, target = torch.zeros(3, requires_grad=True), torch.tensor([1.0, -2.0, 3.0])
    law = olf.PrescribedTime(100, mu=2)
    found = minimise(x, lambda x: (x - target).square().sum(), 50, law, bounds=(-5, 5))
    assert float((found - target).square().sum()) / 14 == pytest.approx(0.25, abs=0.05)


def trained(steps, shift=0.0, **group):
    run = Run()
    groups = [{"params": run.model.parameters(), **group}]
    run.opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(steps))
    return run.train(steps, lambda loss: loss + shift)


@pytest.mark.parametrize("steps", [5, 20, 100])
@pytest.mark.parametrize("shift", [0.0, -10.0])
def test_loose_bounds_do_not_harm_a_short_training_run(steps, shift):
    loose = trained(steps, shift, bounds=(-1e3, 1e3))
    assert loose.held_out() < 1.2 * trained(steps).held_out()
    assert loose.weights.abs().max() < 10


def test_loose_bounds_leave_a_long_run_as_it_is():
    assert_same(trained(120, bounds=(-1e3, 1e3)).weights, trained(120).weights)


def test_a_parameter_whose_gradient_starts_at_zero_takes_an_ordinary_step():
    model = network()
    torch.nn.init.zeros_(model[2].weight)
    run = Run(olf.PrescribedTime(10), model).train(10, lambda loss: loss - 10)
    assert run.held_out() < 2 and run.weights.abs().max() < 10


def test_a_large_constant_in_a_negated_loss_does_not_throw_zero_weights_far():
    def trained_from_zero(shift):
        model = torch.nn.Linear(64, 10, bias=False)
        torch.nn.init.zeros_(model.weight)
        return Run(olf.PrescribedTime(100), model).train(100, lambda loss: loss + shift)

    assert trained_from_zero(-1e3).held_out() < 1.2 * trained_from_zero(0.0).held_out()
