"""Bad input gets an error that names the cause, and costs OLFAdam nothing."""

import copy
import math

import pytest
import torch
from torch import nn

import torch_olf as olf
from tests.optim.adam_runs import Run, assert_same, network

LAW = olf.PrescribedTime(10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": olf.PrescribedTime}, "instance"),
        ({"law": 1e-3}, "olf.Law"),
        ({"lr": -1.0}, "lr got -1.0"),
        ({"betas": (0.9, 1.0)}, r"\[0, 1\)"),
        ({"weight_decay": math.nan}, "weight_decay"),
        ({"dt": 0}, "dt got 0"),
        ({"floor": math.inf}, "floor got inf"),
        ({"floor": None}, "floor got None"),
        ({"callback": olf.TensorBoard}, "callback"),
    ],
)
def test_bad_options_are_refused_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        olf.optim.OLFAdam(network().parameters(), **{"law": LAW, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maximize": "yes"}, "True or False"),
        ({"player": 1}, "string"),
        ({"bounds": 1.0}, "pair"),
        ({"bounds": (1.0, 0.0)}, "lower <= upper"),
        ({"bounds": (math.nan, None)}, "lower <= upper"),
        ({"bounds": (torch.zeros(3), None)}, "broadcast"),
        ({"lr": "fast"}, "lr got"),
    ],
)
def test_a_bad_group_is_not_added(options, message):
    opt, x = Run().opt, torch.ones(2, requires_grad=True)
    with pytest.raises((TypeError, ValueError), match=message):
        opt.add_param_group({"params": [x], **options})
    opt.add_param_group({"params": [x], "bounds": (torch.zeros(2), math.inf)})
    assert len(opt.param_groups) == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda loss: loss.expand(3), "reduce it"),
        (lambda loss: loss.detach(), "graph is cut"),
        (lambda loss: loss.item(), "graph is cut"),
        (lambda loss: {"G": loss}, "player|dict"),
    ],
)
def test_a_bad_loss_is_refused_and_the_run_goes_on(spoil, message):
    run = Run().train(3)
    with pytest.raises((TypeError, ValueError), match=message):
        run.opt.observe(spoil(run.loss(3)))
    run.opt.zero_grad()
    with pytest.raises((TypeError, ValueError), match=message):
        run.opt.step(lambda: spoil(run.loss(3)))
    assert_same(run.train(range(3, 6)).weights, Run().train(6).weights)


@pytest.mark.parametrize("first", [0, 5])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("where", ["loss", "gradient"])
def test_a_step_that_is_not_finite_changes_nothing(device, where, value, first):
    run, clean = (Run(model=network().to(device)).train(first) for _ in range(2))
    with pytest.warns(olf.ConvergenceWarning, match="not finite"):
        if where == "loss":
            run.train([first], lambda loss: loss + value)
        else:
            run.train([first], before_step=lambda: run.model[2].bias.grad[:1].fill_(value))
    assert_same(run.weights, clean.weights)
    assert_same(run.opt.state_dict()["state"], clean.opt.state_dict()["state"])
    assert_same(run.train(range(first, 12)).weights, clean.train(range(first, 12)).weights)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_interrupted_closure_changes_nothing(error):
    run = Run().train(3)
    before = copy.deepcopy(run.opt.state_dict())

    def closure():
        run.opt.observe(100 * run.loss(3)).backward()
        raise error

    with pytest.raises(error):
        run.opt.step(closure)
    assert_same(run.opt.state_dict(), before)
    assert_same(run.train(range(3, 6)).weights, Run().train(6).weights)


def test_a_missing_backward_is_named():
    run = Run()
    run.opt.observe(run.loss(0))
    with pytest.warns(olf.ConvergenceWarning, match=r"backward\(\)"):
        run.opt.step()
    assert run.opt.snapshot is None


def test_sparse_gradients_are_refused_as_by_adam():
    table = nn.Embedding(5, 2, sparse=True)
    opt = olf.optim.OLFAdam(table.parameters(), LAW)
    opt.observe(table(torch.tensor([1])).square().sum()).backward()
    with pytest.raises(RuntimeError, match="sparse=False"):
        opt.step()
    assert not opt.state
