"""``snapshot.forecast`` against the loss that a run then ends with, and the warning of a floor."""

import io
import math
import statistics
import time
import warnings

import pytest
import torch

import torch_olf as olf

T = 400


class Regression:
    """A noisy linear regression, whose least mean loss is ``least``."""

    def __init__(self, device="cpu", least=1.0, scale=1.0):
        self.w = torch.full((20,), 0.1, dtype=torch.float64, device=device, requires_grad=True)
        self.least, self.scale, self.seen = least, scale, []

    def optimizer(self, law=None, kind=olf.optim.OLFAdam, **options):
        return kind([self.w], law or olf.PrescribedTime(T), callback=self.seen.append, **options)

    def train(self, opt, steps, spike=None):
        for step in steps:
            generator = torch.Generator().manual_seed(step)
            X = torch.randn(256, 21, generator=generator, dtype=torch.float64).to(self.w.device)
            # The labels' noise stays in the gradient, and is exactly ``least`` in the loss.
            error, noise = X[:, 1:] @ (self.w - 1), X[:, 0] * math.sqrt(abs(self.least))
            loss = (error + noise).square().mean() - noise.square().mean() + self.least
            opt.zero_grad()
            opt.observe(self.scale * loss + 1e4 * (step == spike)).backward()
            opt.step()
        return self.seen


def miss(seen, when):
    """Return the forecast's miss, over the fall that was still to come."""
    losses, t = [own.objective for own in seen], int(when * len(seen))
    final = statistics.mean(losses[-len(seen) // 12 :])
    return abs(seen[t - 1].forecast - final) / (statistics.mean(losses[t - T // 10 : t]) - final)


@pytest.mark.parametrize("power", [0.3, 1.0])
def test_a_power_law_is_followed_to_the_deadline(power):
    x, seen = torch.ones(1, dtype=torch.float64, requires_grad=True), []
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(T), lr=1e-9, callback=seen.append)
    for step in range(1, T + 1):
        loss = (step - step**2 / (2 * T)) ** -power
        opt.step(lambda loss=loss: opt.zero_grad() or loss + (x - x.detach()).sum())
    assert miss(seen, 0.25) < 0.1 and miss(seen, 0.5) < 0.1


def test_what_noise_costs_is_expected_back(device):
    run = Regression(device)
    seen = run.train(run.optimizer(lr=0.5), range(T))
    assert miss(seen, 0.5) < 0.3


def test_one_spike_hardly_moves_it():
    calm, spiked = (
        run.train(run.optimizer(lr=0.5), range(210), spike)
        for run, spike in [(Regression(), None), (Regression(), 200)]
    )
    assert spiked[-1].forecast == pytest.approx(calm[-1].forecast, rel=0.05)


def test_a_run_that_its_law_holds_back_is_expected_to_keep_the_plan(device):
    run = Regression(device, least=0.0)
    seen = run.train(run.optimizer(olf.PrescribedTime(T, mu=2), lr=0.5), range(T))
    assert miss(seen, 0.25) < 0.05 and miss(seen, 0.5) < 0.05


def test_it_is_told_between_the_warm_up_and_the_deadline():
    run = Regression()
    with pytest.warns(olf.ConvergenceWarning, match="has passed"):
        seen = run.train(run.optimizer(olf.PrescribedTime(200)), range(205))
    assert [own.step for own in seen if own.forecast is not None] == list(range(20, 201))


def test_with_no_deadline_it_waits_for_a_new_plan():
    run = Regression()
    opt = run.optimizer(olf.Exponential(0.1))
    assert {own.forecast for own in run.train(opt, range(200))} == {None}
    opt.replan(olf.PrescribedTime(100))
    seen = run.train(opt, range(200, 300))
    final = statistics.mean(own.objective for own in seen[-20:])
    assert seen[200].forecast == pytest.approx(final, rel=0.05)


def test_a_game_has_none():
    x, y = (torch.ones(1, requires_grad=True) for _ in "xy")
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(40))
    for _ in range(20):
        opt.step(lambda: opt.zero_grad() or (x * y).sum())
    assert opt.snapshot.forecast is None


@pytest.mark.parametrize(("scale", "dt"), [(2.0**-100, 1.0), (2.0**100, 1.0), (1.0, 2.0**-20)])
def test_the_units_of_the_loss_and_of_time_do_not_matter(scale, dt):
    plain, other = Regression(), Regression(scale=scale)
    plain.train(plain.optimizer(), range(100))
    other.train(other.optimizer(olf.PrescribedTime(T * dt), dt=dt), range(100))
    assert other.seen[-1].forecast / scale == pytest.approx(plain.seen[-1].forecast, rel=1e-3)


def test_in_seconds_it_is_as_in_steps(monkeypatch):
    plain, timed = Regression(), Regression()
    monkeypatch.setattr(time, "perf_counter", lambda: len(timed.seen) / 8)
    plain.train(plain.optimizer(lr=0.5), range(200))
    timed.train(timed.optimizer(olf.PrescribedTime(T / 8), lr=0.5, dt="seconds"), range(201))
    assert timed.seen[-1].forecast == pytest.approx(plain.seen[-1].forecast, rel=0.03)


@pytest.mark.parametrize("kind", [olf.optim.OLFAdam, olf.optim.OLFMuon])
def test_a_resumed_run_forecasts_and_warns_as_an_unbroken_one(device, kind):
    whole, resumed, file = Regression(device), Regression(device), io.BytesIO()
    with pytest.warns(olf.ConvergenceWarning) as expected:
        whole.train(whole.optimizer(kind=kind, floor=0.5), range(200))
    resumed.train(first := resumed.optimizer(kind=kind, floor=0.5), range(150))
    torch.save(first.state_dict(), file)
    second = resumed.optimizer(kind=kind, floor=0.5)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    with pytest.warns(olf.ConvergenceWarning) as given:
        assert resumed.train(second, range(150, 200)) == whole.seen
    assert [str(own.message) for own in given] == [str(own.message) for own in expected]


@pytest.mark.parametrize(("least", "floor"), [(1.0, 0.5), (1.0, 1e-6), (1.0, -1.0), (-1.0, -2.0)])
def test_a_floor_out_of_reach_is_reported_once_and_early(least, floor):
    run = Regression(least=least)
    opt = run.optimizer(floor=floor)
    with pytest.warns(olf.ConvergenceWarning, match=f"floor={floor:g} by the deadline") as given:
        run.train(opt, range(T // 2))
    (warning,) = given
    named = float(str(warning.message).split("about ")[1].split()[0])
    assert named == pytest.approx(least, abs=0.05)
    run.train(opt, range(T // 2, T))


@pytest.mark.parametrize("spike", [None, 100, 170, 250])
@pytest.mark.parametrize(("floor", "mu"), [(0.0, 20), (1.02, 20), (1.02, 2), (1.5, 4)])
def test_a_floor_that_is_reached_or_not_named_is_not_reported(floor, mu, spike):
    run = Regression()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is below floor")
        run.train(run.optimizer(olf.PrescribedTime(T, mu), floor=floor), range(T), spike)
    assert not floor or run.least + (run.w - 1).square().sum() < floor + 0.01
