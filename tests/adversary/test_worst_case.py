"""``worst_case``, against closed forms, linear programs and projected gradient descent."""

import functools
import math

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_olf as olf
from torch_olf.adversary import ascent, regions

DUAL = {1: math.inf, 2: 2, math.inf: 1}


@pytest.fixture(params=["reads", "never reads"], autouse=True)
def reading(request, monkeypatch):
    """An accelerator is never asked whether a rare case has arisen, so that path runs here too."""
    if request.param == "never reads":
        for module in (ascent, regions):
            monkeypatch.setattr(module, "is_surely", lambda *_: False)


def linear(w):
    return lambda delta: (delta * w).flatten(1).sum(1)


@functools.cache
def victim():
    torch.manual_seed(0)
    X, y = (torch.tensor(a) for a in load_digits(return_X_y=True))
    X, model = X.float() / 16, nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    opt = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(100):
        opt.zero_grad()
        F.cross_entropy(model(X[:1000]), y[:1000]).backward()
        opt.step()
    return model, X[1000:1100], y[1000:1100]


@pytest.mark.parametrize("p", DUAL)
@pytest.mark.parametrize("steps", [1, 10, 40])
def test_a_linear_loss_reaches_the_dual_norm_in_rows_of_any_scale(device, p, steps):
    w = torch.randn(6, 2, 4, device=device) * torch.logspace(-30, 25, 6).view(6, 1, 1).to(device)
    radius = torch.linspace(0.5, 3, 6, device=device)
    found = olf.worst_case(linear(w), 0 * w, within=olf.Ball(radius, p=p), steps=steps)
    best = radius * torch.linalg.vector_norm(w.double(), DUAL[p], dim=(1, 2))
    torch.testing.assert_close(linear(w.double())(found), best, rtol=1e-5, atol=0)
    assert (torch.linalg.vector_norm(found, p, dim=(1, 2)) <= radius * (1 + 1e-6)).all()


def test_capped_weights_reach_the_linear_program(device):
    w = 100 + torch.randn(4, 12, dtype=torch.float64)
    start = torch.zeros_like(w, device=device)
    found = olf.worst_case(linear(w.to(device)), start, within=olf.Simplex(2), bounds=(0, 0.3))
    for row, own in zip(w, found.cpu(), strict=True):
        best = scipy.optimize.linprog(-row.numpy(), A_eq=[[1] * 12], b_eq=[2], bounds=(0, 0.3))
        torch.testing.assert_close(own, torch.tensor(best.x), rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # From older SciPy.
@pytest.mark.parametrize(("low", "high"), [(-0.2, 0.4), (0.05, 0.4), (0, 1)])
def test_a_ball_that_bounds_cut_reaches_scipy(low, high):
    w = torch.randn(4, 12, dtype=torch.float64)
    found = olf.worst_case(linear(w), 0 * w, within=olf.Ball(0.7), bounds=(low, high), steps=15)
    assert found.min() >= low and found.max() <= high and found.norm(dim=1).max() <= 0.7 + 1e-15
    inside = {"type": "ineq", "fun": lambda x: 0.49 - x @ x}
    for row, own in zip(w.numpy(), found.numpy(), strict=True):
        best = scipy.optimize.minimize(
            lambda x, row=row: -row @ x, 0 * row, bounds=[(low, high)] * 12, constraints=inside
        )
        assert row @ own >= -best.fun * 0.99


def test_each_slice_of_a_row_can_have_its_own_ball():
    w = torch.randn(3, 5, 4)
    found = olf.worst_case(linear(w), 0 * w, within=olf.Ball(2, dim=-1))
    torch.testing.assert_close(found, 2 * F.normalize(w, dim=-1))


@pytest.mark.parametrize("within", [None, *(olf.Ball(1, p=p) for p in DUAL)], ids=str)
@pytest.mark.parametrize("shape", [(8,), (8, 3)])
def test_a_maximum_inside_the_set_is_found(within, shape):
    centre = 0.6 * torch.rand(shape) - 0.3

    def loss(delta):
        return -(delta - centre).square().view(8, -1).sum(1, keepdim=True)

    found = olf.worst_case(loss, torch.zeros(shape), within=within, bounds=(-1, 1), steps=100)
    torch.testing.assert_close(found, centre, rtol=0, atol=0.02)


def test_a_larger_budget_leaves_a_local_maximum():
    def loss(delta):  # It rises to the right at first, and is highest on the left.
        return (delta.relu() + 4 * (-delta - 0.5).relu())[:, 0]

    found = [
        olf.worst_case(loss, torch.full((1, 1), 0.1), bounds=(-1, 1), steps=n) for n in (9, 20)
    ]
    assert [float(x) for x in found] == [1, -1]


@pytest.mark.parametrize(("p", "radius"), [(math.inf, 0.1), (2, 0.6)])
@pytest.mark.parametrize("steps", [5, 20])
def test_it_matches_pgd_at_its_best_rate(p, radius, steps):
    model, x, y = victim()

    def loss(delta):
        return F.cross_entropy(model(x + delta), y, reduction="none")

    def pgd(rate):
        delta = torch.zeros_like(x)
        for _ in range(steps):
            (g,) = torch.autograd.grad(loss(delta.requires_grad_()).sum(), delta)
            delta = delta.detach() + rate * radius * (g.sign() if p > 2 else F.normalize(g))
            delta = delta.clamp(-radius, radius) if p > 2 else delta.renorm(2, 0, radius)
            delta = delta.clamp(-x, 1 - x)
        return loss(delta).mean()

    found = olf.worst_case(
        loss, 0 * x, within=olf.Ball(radius, p=p), bounds=(-x, 1 - x), steps=steps
    )
    assert loss(found).mean() >= 0.99 * max(map(pgd, [0.1, 0.25, 0.5, 1, 2]))
    assert (found >= -x).all() and (found <= 1 - x).all()


@pytest.mark.parametrize("p", DUAL)
def test_a_divergence_is_climbed_from_its_flat_minimum(p):
    before = torch.get_rng_state()
    found = olf.worst_case(lambda d: d.square().sum(1), torch.zeros(2, 5), within=olf.Ball(1, p=p))
    torch.testing.assert_close(found.square().sum(1), torch.full((2,), 5.0 if p > 2 else 1.0))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("steps", [0, 1, 7, 18, 19, 53])
def test_the_budget_is_kept_and_the_best_point_returned(steps):
    w, seen, backward = torch.randn(5, 4, requires_grad=True), [], []

    def loss(delta):
        values = (9 * delta * w).sin().sum(1)
        seen.append((values.detach(), delta.detach()))
        if values.requires_grad:
            values.register_hook(backward.append)
        return values

    start = torch.full((5, 4), 3.0, requires_grad=True)
    found = olf.worst_case(loss, start, within=olf.Ball(1), steps=steps)
    assert (len(seen), len(backward)) == (steps + 1, steps)
    values, points = map(torch.stack, zip(*seen, strict=True))
    assert points.norm(dim=2).max() <= 1 + 1e-6
    assert torch.equal(loss(found), values.amax(0))
    assert w.grad is None and start.grad is None and (start == 3).all() and not found.requires_grad


@pytest.mark.parametrize("p", DUAL)
@pytest.mark.parametrize("steps", [12, 40])
def test_a_row_that_is_not_finite_keeps_its_best_point_and_disturbs_no_other(device, p, steps):
    w = torch.rand(5, 3, device=device) + 0.5

    def spoiled(delta):
        values = linear(w)(delta)
        edge = values[1] + 0 * (0.3 - values[1]).sqrt()  # NaN above 0.3, with its gradient.
        pole = values[2] + torch.where(values[2] > 0.3, math.inf, 0.0)
        return torch.stack([values[0] * math.nan, edge, pole, *values[3:]])

    found, clean = (
        olf.worst_case(loss, 0 * w, within=olf.Ball(1, p=p), steps=steps)
        for loss in (spoiled, linear(w))
    )
    assert (found[0] == 0).all() and torch.equal(found[3:], clean[3:])
    assert ((spoiled(found)[1:3] > 0.1) & (spoiled(found)[1:3] <= 0.3)).all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_it_works_in_an_evaluation_loop_in_any_dtype(device, mode, dtype):
    w = torch.randn(4, 3, dtype=dtype, device=device)

    def loss(delta):
        assert delta.dtype == dtype
        return linear(w)(delta)

    with mode():
        found = olf.worst_case(loss, torch.zeros_like(w), bounds=(-0.1 + 0 * w, 0.1))
    assert torch.equal(found, 0.1 * w.sign())


def test_a_radius_of_zero_and_an_empty_batch():
    w = torch.randn(2, 3)
    for p in DUAL:
        assert not olf.worst_case(linear(w), w, within=olf.Ball(0, p=p), bounds=(-1, 1)).any()
    assert olf.worst_case(linear(w), w[:0], within=olf.Ball(1)).shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"loss": lambda d: d.sum()}, ValueError, 'one value per row: pass reduction="none"'),
        ({"loss": lambda d: d}, ValueError, "one value per row"),
        ({"loss": lambda d: d.sum(0)}, ValueError, "one value per row"),
        ({"loss": lambda d: 1.0}, TypeError, "one value per row"),
        ({"loss": lambda d: d.detach().sum(1)}, ValueError, "graph is cut"),
        ({"loss": torch.ones(2)}, TypeError, "function"),
        ({"within": None}, ValueError, "bounded set"),
        ({"within": None, "bounds": (0, None)}, ValueError, "bounded set"),
        ({"within": 0.1}, TypeError, "olf.Ball"),
        ({"within": olf.Ball(1, dim=0)}, ValueError, "independent"),
        ({"within": olf.Ball(torch.ones(3))}, ValueError, "one for each slice"),
        ({"within": olf.Ball(1, p=math.inf), "bounds": (2, 3)}, ValueError, "empty"),
        ({"within": olf.Simplex(), "bounds": (0, 0.1)}, ValueError, "empty"),
        ({"bounds": (0.9, 1)}, ValueError, "empty"),
        ({"bounds": (0.1, -0.1)}, ValueError, "empty"),
        ({"bounds": (math.nan, 1)}, ValueError, "NaN"),
        ({"bounds": (torch.zeros(4), 1)}, ValueError, "broadcast"),
        ({"bounds": 1}, TypeError, "pair"),
        ({"steps": -1}, ValueError, "steps"),
        ({"steps": 2.5}, ValueError, "steps"),
        ({"start": torch.zeros(2, 3, dtype=torch.long)}, TypeError, "floating-point"),
        ({"start": torch.zeros(())}, ValueError, "one row per example"),
        ({"start": torch.full((2, 3), math.nan)}, ValueError, "not finite"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(change, error, message):
    arguments = {"loss": lambda d: d.sum(1), "start": torch.zeros(2, 3), "within": olf.Ball(1)}
    with pytest.raises(error, match=message):
        olf.worst_case(**arguments | change)
