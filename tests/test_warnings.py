"""Every layer's warnings point at the line of the user's program."""

import inspect
import math

import pytest
import torch

import torch_olf as olf


def stepper_after_one_step(x):
    opt = olf.optim.OLF([x], olf.Exponential())
    opt.step(lambda: x @ x)
    return opt


def scheduled(x):
    """Return an optimizer whose step a scheduler has wrapped."""
    opt = olf.optim.OLFMuon([x], olf.Exponential())
    opt.scheduler = torch.optim.lr_scheduler.ConstantLR(opt, 1.0)
    return opt


def unknown_gap(x):
    game = olf.Game([lambda a, b: a.log() * b, lambda a, b: b**2], [1.0, 1.0])
    return game, game.z0 * math.nan


CALLS = {
    "solve": lambda x: olf.solve(olf.Minimize(lambda x: x.sum(), x)),
    "integrate": lambda x: olf.integrate(olf.Minimize(lambda x: -x @ x, x), olf.FiniteTime()),
    "gap": lambda x: olf.best_response_gap(*unknown_gap(x)),
    "input": lambda x: olf.Minimize(lambda x: x @ x, x > 0),
    "OLFAdam": lambda x: olf.optim.OLFAdam([x], olf.Exponential()).step(lambda: x @ x * math.nan),
    "OLFMuon": lambda x: scheduled(x).step(lambda: x @ x * math.nan),
    "OLF": lambda x: stepper_after_one_step(x).step(lambda: x @ x * math.nan),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_warning_points_at_the_call(name):
    call = CALLS[name]
    with pytest.warns(UserWarning) as caught:
        call(torch.ones(2, requires_grad=True))
    places = {(warning.filename, warning.lineno) for warning in caught}
    assert places == {(__file__, inspect.getsourcelines(call)[1])}
