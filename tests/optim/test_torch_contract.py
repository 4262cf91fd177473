"""What torch's optimizers accept, and what its tools and a user's loops expect of them."""

import copy
import io

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_olf as olf
from tests.compatibility.modes import MODES, parameters
from tests.optim.rank_runs import assert_match, network, outcome, train
from tests.optim.test_saved_state import paused, text

pytestmark = pytest.mark.filterwarnings(
    "ignore:torch.distributed is (disabled|unavailable)", "ignore:TypedStorage"
)

OLF, OLFAdam, OLFMuon = KINDS = olf.optim.OLF, olf.optim.OLFAdam, olf.optim.OLFMuon


def as_model(opt):
    model = nn.Module()
    model._parameters.update({f"p{i}": p for i, p in enumerate(parameters(opt))})
    return model


FORMS = {
    "nested": StateDictOptions(),
    "flat": StateDictOptions(flatten_optimizer_state_dict=True),
}


@pytest.mark.parametrize("name", MODES)
def test_asking_a_fresh_optimizer_for_its_state_changes_nothing(name):
    mode = MODES[name]
    asked, twin = mode.start(), mode.start()
    get_optimizer_state_dict(as_model(asked), asked)
    assert asked.snapshot is None and not asked.state
    assert text(asked.state_dict()) == text(twin.state_dict())
    assert text(mode.advance(asked, range(3))) == text(mode.advance(twin, range(3)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MODES)
def test_a_distributed_checkpoint_resumes_every_mode_exactly(name, form, tmp_path):
    mode, options = MODES[name], FORMS[form]
    source, resumed = paused(name), mode.start()
    for p, value in zip(parameters(resumed), parameters(source), strict=True):
        p.requires_grad_(value.requires_grad).detach().copy_(value.detach())
    dcp.save(
        get_optimizer_state_dict(as_model(source), source, options=options), checkpoint_id=tmp_path
    )
    state = get_optimizer_state_dict(as_model(resumed), resumed, options=options)
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(as_model(resumed), resumed, state, options=options)
    later = range(mode.pause, mode.pause + 2)
    assert text(mode.advance(resumed, later)) == text(mode.advance(source, later))


def test_sets_a_new_plan_and_an_unused_parameter_survive_as_a_stateful_object(tmp_path):
    def start():
        model = network()
        model.unused = nn.Parameter(torch.ones(3, dtype=torch.float64))
        unused, first, *rest = model.parameters()
        groups = [{"params": [first], "set": olf.Ball(0.5, dim=1)}, {"params": [*rest, unused]}]
        return OLFMuon(groups, olf.PrescribedTime(20)), model

    (opt, model), (resumed, twin) = start(), start()
    train(opt, model, range(3), constraint="indexed")
    opt.replan(olf.PrescribedTime(9))
    dcp.save({"model": model, "opt": opt}, checkpoint_id=tmp_path)
    dcp.load({"model": twin, "opt": resumed}, checkpoint_id=tmp_path)
    for own in (opt, model), (resumed, twin):
        train(*own, range(3, 6), constraint="indexed")
    assert_match([outcome(resumed, twin)], outcome(opt, model), 0)


def test_a_damaged_distributed_state_is_refused_and_changes_nothing():
    model = network()
    opt = OLFAdam(model.parameters(), olf.PrescribedTime(20))
    train(opt, model, range(3))
    saved, before = get_optimizer_state_dict(model, opt), text(opt.state_dict())
    truncated, lacking = copy.deepcopy(saved), copy.deepcopy(saved)
    truncated["param_groups"][0]["set"] = saved["param_groups"][0]["set"][:-9]
    del lacking["state"]["0.bias"]["pull"]
    for damaged, message in (truncated, "is damaged"), (lacking, r"lacks \['pull'\]"):
        with pytest.raises(ValueError, match=message):
            set_optimizer_state_dict(model, opt, damaged)
        assert text(opt.state_dict()) == before


@pytest.mark.parametrize("kind", [OLFAdam, OLFMuon])
def test_a_rate_that_is_a_tensor_follows_its_changes_and_is_saved(kind):
    found = []
    for number in float, lambda x: torch.tensor(x, dtype=torch.float64):
        model, options = network(), {"lr": number(0.01), "betas": (number(0.8), number(0.99))}
        opt = kind(model.parameters(), olf.PrescribedTime(20), **options)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
        train(opt, model, range(3))
        scheduler.step()
        torch.save(opt.state_dict(), file := io.BytesIO())
        opt.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        train(opt, model, range(3, 6))
        found.append(outcome(opt, model))
    assert_match(found[1:], found[0], 0)
    assert found[0]["lr"] <= 0.005
    with pytest.raises(ValueError, match="lr got"):
        kind(model.parameters(), olf.PrescribedTime(20), lr=torch.ones(2))


def stepper():
    x = torch.ones(2, requires_grad=True)
    return x, OLF([x], olf.PrescribedTime(10))


@pytest.mark.parametrize("observes", [False, True])
@pytest.mark.parametrize("steps", [0, 2])
def test_the_stepper_refuses_a_gradient_that_its_closure_would_add_to(steps, observes):
    x, opt = stepper()
    for _ in range(steps):
        opt.step(lambda: x @ x)
    x.sum().backward()
    before = x.detach().clone(), x.grad.clone()

    def closure():
        loss = opt.observe(x @ x) if observes else x @ x
        loss.backward()
        return loss

    with pytest.raises(ValueError, match="accumulated"):
        opt.step(closure)
    torch.testing.assert_close((x.detach(), x.grad), before, rtol=0, atol=0)


@pytest.mark.parametrize("differentiates", [False, True])
@pytest.mark.parametrize("clear", [None, "to None", "to zero"])
def test_the_stepper_accepts_a_gradient_that_is_only_left_over(clear, differentiates):
    (x, opt), (y, twin) = stepper(), stepper()

    def closure():
        if clear:
            opt.zero_grad(set_to_none=clear == "to None")
        loss = x @ x
        if differentiates:
            loss.backward()
        return loss

    for _ in range(3):
        if clear or not differentiates:
            x.sum().backward()
        opt.step(closure)
        twin.step(lambda: y @ y)
    torch.testing.assert_close(x, y)


@pytest.mark.filterwarnings("ignore")
def test_the_stepper_refuses_accumulation_under_accelerate():
    accelerate = pytest.importorskip("accelerate")
    x, opt = stepper()
    try:
        wrapper = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2).prepare(opt)
        with pytest.raises(ValueError, match="accumulated"):
            wrapper.step(lambda: x @ x)
    finally:
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
        accelerate.state.GradientState._reset_state()
