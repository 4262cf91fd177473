"""The law is in control of OLFAdam, and training is good where it cannot be."""

import functools
import math
import statistics

import pytest
import torch
from torch import nn

import torch_olf as olf
from tests.optim.adam_runs import Run, batch, digits, loss_on, network, weights

WINDOW = 20


def averaged_V(run, floor):
    """Return the centred mean of the batches' losses, as a fraction of the first."""
    losses = torch.tensor([snapshot.objective for snapshot in run.history]) - floor
    return (losses / losses[0]).unfold(0, WINDOW, 1).mean(dim=1)


def arrival(run, floor, level=0.1):
    return int((averaged_V(run, floor) < level).nonzero()[0]) + WINDOW / 2


@pytest.mark.filterwarnings("ignore:The loss .* is below floor")
@pytest.mark.parametrize("max_norm", [math.inf, 1e-3])
def test_the_loss_follows_a_slow_plan_and_arrives_with_it(device, max_norm):
    arrivals = []
    for T in (250, 500):
        run = Run(olf.PrescribedTime(T, mu=2), network().to(device), floor=0.3)
        parameters = list(run.model.parameters())
        run.train(T, before_step=lambda p=parameters: nn.utils.clip_grad_norm_(p, max_norm))
        plan = (1 - torch.arange(T) / T) ** 2
        assert (averaged_V(run, 0.3) - plan.unfold(0, WINDOW, 1).mean(dim=1)).abs().max() < 0.06
        assert sum(snapshot.on_schedule for snapshot in run.history) > 0.9 * T
        arrivals.append(arrival(run, 0.3))
        assert arrivals[-1] == pytest.approx(T * (1 - math.sqrt(0.1)), rel=0.08)
    assert arrivals[1] / arrivals[0] == pytest.approx(2, rel=0.1)


class Linear(olf.Law):
    def __call__(self, V, t):
        return 0.002 + 0 * V


@pytest.mark.parametrize(
    ("law", "plan"),
    [
        (olf.Exponential(0.005), lambda t: math.exp(-0.005 * t)),
        (olf.FiniteTime.within(400, gamma=0.5), lambda t: (1 - t / 400) ** 2),
        (Linear(), lambda t: 1 - 0.002 * t),
    ],
)
def test_other_laws_are_followed(law, plan):
    run = Run(law).train(200)
    for snapshot in run.history[49::50]:
        assert snapshot.plan == pytest.approx(plan(snapshot.t), rel=1e-4)
        assert abs(snapshot.V - snapshot.plan) < 0.05


def test_a_large_given_limit_leaves_the_law_in_control():
    run = Run(olf.PrescribedTime(300, mu=2), lr=10.0).train(150)
    assert max(abs(snapshot.V - snapshot.plan) for snapshot in run.history) < 0.06


@pytest.mark.parametrize("distance", [1e-5, 1.0, 1e5])
def test_a_start_at_zero_follows_the_plan_in_any_units(distance):
    x, target = torch.zeros(3, requires_grad=True), distance * torch.tensor([1.0, -2.0, 3.0])
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(300, mu=2))
    for step in range(300):
        V = opt.step(lambda: (x - target).square().sum()).item() / (14 * distance**2)
        assert abs(V - (1 - step / 300) ** 2) < 0.1


def test_dt_only_rescales_time():
    scaled = Run(olf.PrescribedTime(25, mu=3), dt=0.25).train(30)
    assert (scaled.opt.snapshot.step, scaled.opt.snapshot.t) == (30, 7.5)
    torch.testing.assert_close(scaled.weights, Run().train(30).weights)


def steps_of(seed):
    return range(1000 * seed, 1000 * seed + 300)


@functools.cache
def tuned_adam(seed=0):
    """The held-out loss of AdamW under linear decay, at the best of four rates."""
    losses = []
    for lr in (3e-3, 1e-2, 3e-2, 1e-1):
        run = Run(model=network(seed=seed))
        adam = torch.optim.AdamW(run.model.parameters(), lr=lr)
        decay = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, 300)
        for step in steps_of(seed):
            adam.zero_grad()
            run.loss(step).backward()
            adam.step()
            decay.step()
        losses.append(run.held_out())
    return min(losses)


@pytest.mark.parametrize(
    "law",
    [
        olf.PrescribedTime(300),
        olf.FiniteTime.within(300),
        olf.FixedTime.within(300),
        olf.Exponential(),
    ],
)
def test_defaults_come_close_to_a_tuned_adam(law):
    # On 400 held-out digits, a ratio moves by a third with the seed.
    runs = [Run(law, network(seed=seed)).train(steps_of(seed)) for seed in range(4)]
    ratios = [run.held_out() / tuned_adam(seed) for seed, run in enumerate(runs)]
    assert statistics.mean(ratios) < 1.3 and ratios[0] < 1.4


def test_an_unreachable_plan_trains_well_and_says_so():
    with pytest.warns(olf.ConvergenceWarning, match="unlikely to reach floor=-1"):
        run = Run(olf.PrescribedTime(300), floor=-1.0).train(300)
    assert not any(snapshot.on_schedule for snapshot in run.history[20:])
    assert run.held_out() < 1.3 * tuned_adam()


@pytest.mark.parametrize("factor", [1e-20, 1e-8, 1e-4, 1e4, 1e8, 1e20])
def test_the_scale_of_the_loss_does_not_matter(factor):
    scaled, plain = Run().train(40, lambda loss: factor * loss), Run().train(40)
    assert plain.opt.snapshot.V < 0.4
    assert (scaled.weights - plain.weights).norm() < 1e-3 * plain.weights.norm()
    norms = (run.opt.snapshot.residuals["stationarity"] for run in (scaled, plain))
    assert next(norms) / factor == pytest.approx(next(norms), rel=1e-2)


def test_a_short_run_from_trained_weights_starts_at_a_useful_step():
    model = Run(olf.PrescribedTime(100)).train(100).model
    before = weights(model)
    Run(olf.PrescribedTime(100), model).train(1)
    largest_move = (weights(model) - before).abs().max() / before.abs().mean()
    assert 1e-3 < largest_move < 1e-2


def test_steps_past_the_deadline_go_on_training_and_warn_once():
    run = Run(olf.PrescribedTime(20)).train(20)
    at_deadline = run.held_out()
    with pytest.warns(olf.ConvergenceWarning, match="deadline") as caught:
        run.train(range(20, 200))
    assert len(caught) == 1
    assert run.held_out() < 0.7 * at_deadline


@pytest.mark.filterwarnings("ignore:The law's deadline")
@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_a_solved_problem_stays_solved(offset):
    x, target = torch.zeros(3, requires_grad=True), torch.tensor([1.0, -2.0, 0.5])
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(300))
    errors = []
    for _ in range(900):
        opt.step(lambda: (x - target).square().sum() + offset)
        errors.append(float((x.detach() - target).norm()))
    assert max(errors[300:]) < 2e-3


def test_a_start_at_the_solution_stays_there():
    x = torch.ones(3, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(10))
    for _ in range(3):
        opt.step(lambda: (x - 1).square().sum())
    assert x.tolist() == [1, 1, 1]
    assert (opt.snapshot.V, opt.snapshot.on_schedule) == (0, True)


@pytest.mark.parametrize(("shift", "floor"), [(-10.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, 5.0)])
def test_training_goes_on_below_the_floor_with_one_warning(shift, floor):
    run = Run(olf.PrescribedTime(300), floor=floor)
    with pytest.warns(olf.ConvergenceWarning, match="floor=") as caught:
        run.train(300, lambda loss: loss + shift)
    assert len(caught) == 1
    assert run.held_out() < 0.2


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_without_a_loss_it_is_adamw_at_the_limit(device, dtype):
    # Large enough to be cut into pieces, and not contiguous.
    start = torch.randn(600, 500, dtype=dtype, device=device).T
    ours, theirs = (start.clone().requires_grad_() for _ in range(2))
    options = {"lr": 0.01, "betas": (0.8, 0.9), "weight_decay": 0.1}
    opt = olf.optim.OLFAdam([ours], olf.PrescribedTime(10), **options)
    adam = torch.optim.AdamW([theirs], **options)
    decay = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, 10)
    with pytest.warns(olf.ConvergenceWarning, match=r"opt\.observe") as caught:
        for _ in range(5):
            ours.grad = theirs.grad = torch.randn_like(start) + (
                3 + 3j if start.is_complex() else 3
            )
            opt.step()
            adam.step()
            decay.step()
    assert len(caught) == 1
    # The two place eps differently, which shows in the few entries whose gradient is tiny.
    assert (ours - theirs).abs().mean() < 1e-7
    assert (ours - start).abs().mean() > 0.01
    assert math.isnan(opt.snapshot.V)


def test_the_snapshot_reports_what_was_measured():
    run = Run().train(1)
    fresh = network()
    loss = loss_on(fresh, *batch(0))
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(loss, fresh.parameters())])
    snapshot = run.opt.snapshot
    assert (snapshot.step, snapshot.t, snapshot.V) == (1, 1.0, 1.0)
    assert snapshot.objective == pytest.approx(loss.item())
    assert snapshot.residuals["stationarity"] == pytest.approx(gradient.norm().item())
    assert run.history == [snapshot]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_train_like_single(device, dtype):
    law = olf.PrescribedTime(200)
    half = Run(law, network().to(device, dtype)).train(200)
    assert half.weights.dtype == dtype
    assert half.held_out() < 1.15 * Run(law).train(200).held_out()


def test_steps_below_the_resolution_of_bfloat16_add_up():
    x = torch.ones(4, dtype=torch.bfloat16, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.Exponential(), lr=1e-4)
    for _ in range(200):
        opt.step(lambda: x.float().sum())
    assert x.float().tolist() == pytest.approx([0.98] * 4, abs=2**-8)


def test_autocast_trains():
    run = Run(olf.PrescribedTime(150))
    for step in range(150):
        run.opt.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = run.opt.observe(run.loss(step))
        loss.backward()
        run.opt.step()
    X, y = digits()
    assert (run.model(X[-400:]).argmax(dim=1) == y[-400:]).float().mean() > 0.94
