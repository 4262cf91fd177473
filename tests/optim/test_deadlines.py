"""``done``, ``replan`` and ``dt="seconds"``, on every optimizer."""

import copy
import io
import math
import pickle
import time

import pytest
import torch

import torch_olf as olf
from tests.optim.adam_runs import Run, assert_same

KINDS = ["OLF", "OLFAdam", "OLFMuon"]
MODES = [
    *((kind, "plain") for kind in KINDS),
    *((kind, mode) for kind in KINDS[:2] for mode in ("constrained", "set", "game")),
]
#: The nearest point to (1, 2): anywhere, under x₀ + x₁ <= 1, on the unit disc, and against a rival.
ANSWERS = {
    "plain": [1.0, 2.0],
    "constrained": [0.0, 1.0],
    "set": [5**-0.5, 2 * 5**-0.5],
    "game": [0.5, 1.0],
}


class Scaled(olf.Law):
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, V, t):
        return self.rate * V


class Wrapped(olf.Law):
    def __init__(self, sigma):
        self.sigma = sigma

    def __call__(self, V, t):
        return self.sigma(V, t)


class Fit:
    """A problem with a known answer."""

    def __init__(self, kind, mode, law, device="cpu", **options):
        self.mode, like = mode, {"dtype": torch.float64, "device": device}
        self.x = torch.tensor([0.6, 0.7], **like, requires_grad=True)
        self.y = torch.tensor([0.3, -0.4], **like, requires_grad=True)
        groups = [{"params": [self.x], "set": olf.Ball(1.0) if mode == "set" else None}]
        groups += [{"params": [self.y], "maximize": True}] * (mode == "game")
        self.opt = getattr(olf.optim, kind)(groups, law, **options)

    def closure(self):
        x, y = self.x, self.y
        loss = (x - x.new_tensor([1.0, 2.0])).square().sum() / 2
        if self.mode == "game":
            loss = loss + x @ y - y @ y / 2
        ineq = {"sum": x.sum() - 1} if self.mode == "constrained" else None
        return self.opt.observe(loss, ineq=ineq)

    def run(self, steps=None, each=lambda: None):
        """Take some steps, or all until the deadline, and return their snapshots."""
        seen = []
        while len(seen) < (steps or 1000) and (steps or not self.opt.done):
            each()
            self.opt.step(self.closure)
            seen.append(self.opt.snapshot)
        return seen

    def load(self, other):
        file = io.BytesIO()
        torch.save((other.x, other.y, other.opt.state_dict()), file)
        x, y, state = torch.load(io.BytesIO(file.getvalue()))
        self.opt.load_state_dict(state)
        self.x.detach().copy_(x.detach())
        self.y.detach().copy_(y.detach())
        return self


@pytest.fixture
def wait(monkeypatch):
    """Stop the wall clock, and return a function that moves it on."""
    now = [1000.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def wait(seconds=0.25):
        now[0] += seconds

    return wait


@pytest.mark.parametrize("kind", KINDS)
def test_done_turns_true_with_the_last_step_despite_rounding(kind):
    assert 49 * (1 / 49) < 1
    assert len(Fit(kind, "plain", olf.PrescribedTime(1), dt=1 / 49).run()) == 49
    endless = Fit(kind, "plain", olf.Exponential(1.0))
    endless.run(5)
    assert not endless.opt.done


@pytest.mark.parametrize(("kind", "mode"), MODES)
def test_an_open_run_is_brought_to_its_answer(device, kind, mode):
    fit = Fit(kind, mode, olf.Exponential(0.01), device)
    steps = 10 if kind == "OLF" else 250
    before = fit.run(10)[-1]
    fit.opt.replan(olf.PrescribedTime(steps))
    after = fit.run()
    assert [(s.step, s.t) for s in after] == [(10 + k, k) for k in range(1, steps + 1)]
    if (kind, mode) != ("OLFAdam", "constrained"):
        assert after[0].plan == pytest.approx(before.V * (1 - 1 / steps) ** 20)
    assert fit.x.tolist() == pytest.approx(ANSWERS[mode], abs=0.02)


def test_the_stepper_lands_on_every_level_of_the_new_plan():
    fit = Fit("OLF", "plain", olf.Exponential(0.1))
    V = fit.run(3)[-1].V
    fit.opt.replan(olf.PrescribedTime(8, mu=2))
    expected = [V * (1 - k / 8) ** 2 for k in range(1, 9)]
    assert [s.V for s in fit.run()] == pytest.approx(expected, rel=1e-3, abs=1e-12)


def test_an_extended_run_trains_as_far_as_one_planned_whole():
    whole, run = Run(olf.PrescribedTime(240)).train(240), Run(olf.PrescribedTime(60)).train(60)
    short = run.held_out()
    assert run.opt.done
    run.opt.replan(olf.PrescribedTime(180))
    assert not run.opt.done
    assert run.train(range(60, 240)).held_out() < min(1.1 * whole.held_out(), 0.8 * short)


def test_a_first_deadline_brings_the_step_down_in_a_straight_line_from_where_it_is():
    x = torch.zeros(3, requires_grad=True)
    opt, steps = olf.optim.OLFAdam([x], olf.Exponential(1.0), lr=1e-3), []
    for k in range(60):
        if k == 50:
            opt.replan(olf.PrescribedTime(10))
        opt.step(lambda: (x - 100).square().sum())
        steps.append(opt.snapshot.lr)
    assert steps[49:] == pytest.approx([1e-3] + [1e-3 * (1 - k / 10) for k in range(10)])


def test_a_new_plan_does_not_release_a_constraint():
    fit = Fit("OLFAdam", "constrained", olf.PrescribedTime(40))
    allowed = fit.run(10)[-1].plans["sum"]
    fit.opt.replan(olf.PrescribedTime(100))
    plans = [s.plans["sum"] for s in fit.run()]
    assert plans[0] == pytest.approx(allowed, rel=0.01)
    assert plans == sorted(plans, reverse=True)
    assert plans[0] > 0 == plans[50]


@pytest.mark.filterwarnings("ignore:.*violated at the deadline")
def test_a_constraints_own_law_keeps_its_time():
    laws = {"sum": olf.PrescribedTime(40, mu=2)}
    fit = Fit("OLFAdam", "constrained", olf.PrescribedTime(20), constraint_laws=laws)
    fit.run()
    fit.opt.replan(olf.PrescribedTime(30))
    expected = [0.3 * max(1 - k / 40, 0) for k in range(21, 51)]
    assert [s.plans["sum"] for s in fit.run()] == pytest.approx(expected)


@pytest.mark.parametrize("dt", [1.0, "seconds"])
@pytest.mark.parametrize(("kind", "mode"), MODES)
def test_a_replanned_run_resumes_bit_for_bit(wait, kind, mode, dt):
    def second():
        wait(1.0)

    fit = Fit(kind, mode, olf.Exponential(0.05), dt=dt)
    fit.run(4, second)
    fit.opt.replan(olf.FixedTime.within(300))
    fit.run(2, second)
    twins = [Fit(kind, mode, olf.Exponential(0.05), dt=dt).load(fit), copy.deepcopy(fit)]
    twins.append(pickle.loads(pickle.dumps(fit)))
    expected = fit.run(3, second)
    wait(1e6)
    for twin in twins:
        assert twin.run(3, second) == expected
        assert_same(twin.x, fit.x)


def test_loading_an_earlier_checkpoint_brings_the_first_law_back():
    fit = Fit("OLFAdam", "plain", olf.PrescribedTime(10))
    fit.run(4)
    earlier = copy.deepcopy(fit)
    fit.opt.replan(olf.PrescribedTime(100))
    assert fit.load(earlier).run() == earlier.run()


def test_a_users_law_is_rebuilt_or_asked_for():
    fit = Fit("OLFAdam", "plain", Scaled(0.01))
    fit.run(3)
    fit.opt.replan(Scaled(0.2))
    assert Fit("OLFAdam", "plain", Scaled(0.01)).load(fit).run(3) == fit.run(3)

    fit.opt.replan(Wrapped(lambda V, t: 0.3 * V))
    other = Fit("OLFAdam", "plain", Wrapped(lambda V, t: 0.01 * V))
    with pytest.raises(ValueError, match="Build the optimizer with that law"):
        other.load(fit)
    assert other.opt.snapshot is None
    assert Fit("OLFAdam", "plain", Wrapped(lambda V, t: 0.3 * V)).load(fit).run(3) == fit.run(3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("law", [100, None, olf.PrescribedTime, Wrapped(None)])
def test_a_bad_law_changes_nothing(kind, law):
    fit = Fit(kind, "plain", olf.PrescribedTime(10))
    fit.run(3)
    twin = copy.deepcopy(fit)
    with pytest.raises(TypeError):
        fit.opt.replan(law)
    assert fit.run() == twin.run()


def test_the_stepper_refuses_a_new_law_within_a_step():
    fit = Fit("OLF", "plain", olf.PrescribedTime(10))
    with pytest.raises(RuntimeError, match="between two steps"):
        fit.opt.step(lambda: fit.opt.replan(olf.Exponential()))


@pytest.mark.parametrize(("kind", "mode"), MODES)
def test_a_run_in_seconds_ends_on_time_with_its_answer(wait, device, kind, mode):
    fit = Fit(kind, mode, olf.PrescribedTime(3 if kind == "OLF" else 75), device, dt="seconds")
    wait(500)
    laps = [0.125, 0.125, 0.5] * 200
    seen = fit.run(each=iter(map(wait, laps)).__next__)
    assert [s.t for s in seen] == [sum(laps[1 : k + 1]) for k in range(len(seen))]
    assert seen[-2].t < (3 if kind == "OLF" else 75) <= seen[-1].t
    assert fit.x.tolist() == pytest.approx(ANSWERS[mode], abs=0.02)


def test_even_seconds_train_as_steps_do(wait):
    counted = Run(olf.PrescribedTime(200)).train(200)
    timed = Run(olf.PrescribedTime(50), dt="seconds").train([0, *range(200)], before_step=wait)
    assert timed.opt.done
    assert timed.held_out() == pytest.approx(counted.held_out(), rel=0.03)


@pytest.mark.filterwarnings("ignore:.*(not finite|NaN or inf)")
@pytest.mark.parametrize("kind", KINDS)
def test_seconds_pass_while_steps_are_skipped(wait, kind):
    fit = Fit(kind, "plain", olf.PrescribedTime(2), dt="seconds")
    fit.run(2, wait)
    fit.closure = lambda: fit.x.sum() * math.nan
    assert [s.step for s in fit.run(each=wait)] == [2] * 7


def test_steps_and_seconds_do_not_mix():
    with pytest.raises(ValueError, match='or "seconds"'):
        Fit("OLFAdam", "plain", olf.PrescribedTime(10), dt="minutes")
    timed = Fit("OLFAdam", "plain", olf.PrescribedTime(10), dt="seconds")
    with pytest.raises(ValueError, match='with dt="seconds"'):
        Fit("OLFAdam", "plain", olf.PrescribedTime(10)).load(timed)
