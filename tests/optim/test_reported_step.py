"""``snapshot.lr`` and ``.limited``, against how far the parameters really moved."""

import copy
import math

import pytest
import torch

import torch_olf as olf

SLOPES = [1.0, -2.0, 0.5, 3.0]


def slide(device, law, steps, groups=({},), **options):
    """Yield each snapshot and move on a plane, where Adam moves each entry by exactly its step."""
    slopes = torch.tensor(SLOPES, dtype=torch.float64, device=device)
    xs = [torch.ones_like(slopes, requires_grad=True) for _ in groups]
    own = [{"params": [x], **group} for x, group in zip(xs, groups, strict=True)]
    opt = olf.optim.OLFAdam(own, law, **options)
    for _ in range(steps):
        before = torch.cat(xs).detach()
        opt.zero_grad()
        opt.observe(10 + sum(slopes @ x for x in xs)).backward()
        opt.step()
        yield opt.snapshot, (torch.cat(xs) - before).abs().max().item()


@pytest.mark.parametrize("lr", [None, 1e-3, 10.0])
@pytest.mark.parametrize("groups", [({},), ({"lr": 0.5}, {"lr": 2.0}), ({"set": olf.Ball(100)},)])
def test_lr_is_the_longest_move(device, groups, lr):
    for snapshot, moved in slide(device, olf.PrescribedTime(200, mu=2), 30, groups, lr=lr):
        assert snapshot.lr == pytest.approx(moved, rel=1e-5)


@pytest.mark.parametrize("group", [{}, {"set": olf.Ball(100)}])
@pytest.mark.parametrize(("lr", "limited"), [(1e-6, True), (10.0, False)])
def test_limited_says_who_set_the_step(device, group, lr, limited):
    run = slide(device, olf.PrescribedTime(200, mu=2), 30, [group], lr=lr)
    for step, (snapshot, moved) in enumerate(run):
        assert snapshot.limited is limited
        assert (moved == pytest.approx(lr * (1 - step / 200), rel=1e-5)) is limited


def test_a_game_reports_the_player_that_moved(device):
    x, y = (torch.ones(1, dtype=torch.float64, device=device, requires_grad=True) for _ in "xy")
    groups = [{"params": [x], "player": "x", "lr": 0.1}, {"params": [y], "player": "y", "lr": 0.01}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(100), lr=0.1)
    for name, p, lr in ("x", x, 0.1), ("y", y, 0.01):
        opt.zero_grad()
        opt.observe({name: p.sum()}).backward()
        opt.step()
        assert opt.snapshot.lr == pytest.approx(1 - p.item()) == pytest.approx(lr)
        assert opt.snapshot.limited is True


def test_a_game_that_is_ahead_of_its_plan_is_not_limited(device):
    x, y = (torch.ones(1, dtype=torch.float64, device=device, requires_grad=True) for _ in "xy")
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(1000, mu=1), lr=0.2)
    for _ in range(2):
        before = x.item()
        opt.step(lambda: opt.zero_grad() or opt.observe((x * x - y * y).sum()))
    assert (opt.snapshot.lr, opt.snapshot.limited, x.item()) == (0, False, before)


@pytest.mark.filterwarnings("ignore::torch_olf.ConvergenceWarning")
@pytest.mark.parametrize(("least", "limited"), [(0.0, False), (100.0, True)])
def test_the_stepper_reports_its_mean_change(device, least, limited):
    x = torch.ones(4, dtype=torch.float64, device=device, requires_grad=True)
    opt = olf.optim.OLF([x], olf.Exponential(math.log(4)), floor=0.0)
    opt.step(lambda: least + x @ x)
    assert opt.snapshot.lr == pytest.approx(1.0 if limited else 0.5, rel=1e-3)
    assert opt.snapshot.limited is limited


@pytest.mark.parametrize("lr", [1e-6, 10.0])
def test_a_checkpoint_keeps_the_report(lr):
    x = torch.ones(3, requires_grad=True)
    opt, twin = (olf.optim.OLFAdam([x], olf.PrescribedTime(50), lr=lr) for _ in range(2))
    opt.step(lambda: x @ x)
    twin.load_state_dict(copy.deepcopy(opt.state_dict()))
    assert twin.snapshot == opt.snapshot and twin.snapshot.limited is (lr < 1)
