"""Set-ups that would fail in silence warn or are refused, and sound ones stay quiet."""

import pytest
import torch
from torch.optim import lr_scheduler
from torch.optim.swa_utils import SWALR

import torch_olf as olf
from tests.optim.adam_runs import Run


def grouped(first, second, kind=olf.optim.OLFAdam, **options):
    run = Run()
    groups = [{"params": run.model[i].parameters(), **own} for i, own in ((0, first), (2, second))]
    run.opt = kind(groups, olf.PrescribedTime(100), **options)
    return run


@pytest.mark.parametrize("kind", [olf.optim.OLFAdam, olf.optim.OLFMuon])
@pytest.mark.parametrize(("first", "second"), [(1e-3, 1e-3), (1e-3, 1.0), (0.03, 0.05)])
def test_a_rate_in_adams_units_warns_at_once_unless_lr_is_given(kind, first, second):
    with pytest.warns(olf.ConvergenceWarning, match=f"group 0 has lr={first:g}.*pass lr="):
        grouped({"lr": first}, {"lr": second}, kind).train(1)
    assert grouped({"lr": first}, {"lr": second}, kind, lr=0.01).train(1).opt.snapshot.step == 1


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("OneCycleLR", lambda opt: lr_scheduler.OneCycleLR(opt, 0.1, total_steps=100)),
        ("SWALR", lambda opt: SWALR(opt, 0.05)),
        ("initial_lr=0.001", lambda opt: lr_scheduler.CyclicLR(opt, 1e-3, 1e-2)),
    ],
)
def test_a_scheduler_that_writes_its_own_rates_warns_at_once(name, make):
    run = Run()
    make(run.opt)
    with pytest.warns(olf.ConvergenceWarning, match=name):
        run.train(1)


@pytest.mark.parametrize(
    "factor",
    [lambda k: 512**-0.5 * min((k + 1) ** -0.5, (k + 1) * 40**-1.5), lambda k: 0.1 ** (k // 5)],
    ids=["a transformer's rates", "a decay for epochs, stepped by batches"],
)
def test_a_scheduler_that_keeps_the_multiplier_tiny_warns(factor):
    run = Run(olf.PrescribedTime(100))
    scheduler = lr_scheduler.LambdaLR(run.opt, factor)
    run.opt.register_step_post_hook(lambda *_: scheduler.step())
    with pytest.warns(olf.ConvergenceWarning, match="Remove the scheduler"):
        run.train(25)


@pytest.mark.parametrize("name", ["momentum", "nesterov", "ns_steps", "adjust_lr_fn"])
def test_an_idle_option_of_muons_is_refused(name):
    group = {"params": [torch.ones(2, 2, requires_grad=True)], name: 0.5}
    with pytest.raises(ValueError, match=f'"{name}".*no effect in OLFMuon'):
        olf.optim.OLFMuon([group], olf.Exponential())


def test_rates_that_a_loop_writes_warn_early():
    run = Run()
    with pytest.warns(olf.ConvergenceWarning, match="lr=0.0006"):
        run.train(10, before_step=lambda: run.opt.param_groups[0].update(lr=6e-4))


def test_multipliers_and_warm_ups_are_quiet():
    runs = [grouped({"lr": rate}, {}).train(25) for rate in (0, 0.01, 0.1, 3)]
    runs += [scheduled := Run(), by_hand := Run(olf.PrescribedTime(1000))]
    warm_up = lr_scheduler.LambdaLR(scheduled.opt, lambda k: (k / 100) ** 3)
    for k in range(45):
        by_hand.opt.param_groups[0]["lr"] = (k + 1) / 1000
        by_hand.train([k])
        scheduled.train([k])
        warm_up.step()
    assert not any(run.opt.state_dict()["olf"]["warned"] for run in runs)


@pytest.mark.parametrize("kind", [olf.optim.OLFAdam, olf.optim.OLF])
@pytest.mark.parametrize(("dt", "near", "far"), [(1.0, 2e4, 1e6), ("seconds", 86400, 1e9)])
def test_a_far_deadline_warns_at_once(kind, dt, near, far):
    x = torch.ones(2, requires_grad=True)
    kind([x], olf.PrescribedTime(near, mu=2), dt=dt).step(lambda: x @ x)
    with pytest.warns(olf.ConvergenceWarning, match="hardly move.*real length"):
        kind([x], olf.PrescribedTime(far), dt=dt).step(lambda: x @ x)


@pytest.mark.parametrize("shift", [1.0, 5.0])
def test_a_negative_loss_trains_and_warns_and_is_not_on_schedule(shift):
    with pytest.warns(olf.ConvergenceWarning, match="below floor=0"):
        run = Run(olf.PrescribedTime(200)).train(200, lambda loss: loss - shift)
    assert not any(s.on_schedule for s in run.history if s.V == 0)
    assert run.history[-1].V == 0
    assert run.held_out() < 0.2


def test_the_stepper_is_not_on_schedule_below_its_floor():
    x = torch.ones(2, requires_grad=True)
    opt = olf.optim.OLF([x], olf.PrescribedTime(5), floor=0)
    with pytest.warns(olf.ConvergenceWarning, match="below floor=0"):
        opt.step(lambda: x @ x - 5)
    assert not opt.snapshot.on_schedule


@pytest.mark.parametrize("kind", [olf.optim.OLFAdam, olf.optim.OLFMuon, olf.optim.OLF])
@pytest.mark.parametrize(
    "name", ["eps", "amsgrad", "foreach", "fused", "capturable", "differentiable"]
)
def test_an_idle_option_of_adams_is_refused(kind, name):
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    opt = kind([x], olf.Exponential())
    with pytest.raises(ValueError, match=f'"{name}".*no effect in {kind.__name__}'):
        opt.add_param_group({"params": [y], name: 1e-3 if name == "eps" else True})
    assert len(opt.param_groups) == 1


def test_the_groups_of_a_default_adamw_are_accepted():
    run = Run()
    groups = torch.optim.AdamW(run.model.parameters()).param_groups
    run.opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(10), lr=1e-3)
    assert run.train(1).opt.snapshot.step == 1


def test_the_stepper_has_no_use_for_a_rate_or_a_decay():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="Add a penalty to the loss"):
        olf.optim.OLF([{"params": [x], "weight_decay": 0.1}], olf.Exponential())
    with pytest.warns(olf.ConvergenceWarning, match="OLF does not use"):
        olf.optim.OLF([{"params": [x], "lr": 0.1}], olf.Exponential()).step(lambda: x @ x)
