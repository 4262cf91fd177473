"""Projections on balls and simplices, against a bisection in Python and against SciPy."""

import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_olf as olf
from torch_olf.problems import knapsack

SETS = {
    "L1": lambda size, **dim: olf.Ball(size, p=1, **dim),
    "L2": lambda size, **dim: olf.Ball(size, **dim),
    "Linf": lambda size, **dim: olf.Ball(size, p=math.inf, **dim),
    "simplex": lambda size, **dim: olf.Simplex(size, **dim),
}
ORDER = {"L1": 1, "L2": 2, "Linf": math.inf, "simplex": 1}


@pytest.fixture(params=["Newton", "sorting"])
def method(request, monkeypatch):
    """Accelerators sort, so that path is also run here."""
    if request.param == "sorting":
        monkeypatch.setattr(knapsack, "by_newton", lambda *_: None)


def by_bisection(name, v, size, low, high):
    """Minimise the Lagrangian entry by entry, and bisect on its one multiplier."""
    if name == "Linf":
        return v.clip(np.maximum(low, -size), np.minimum(high, size))
    at = {
        "L1": lambda t: (np.sign(v) * np.maximum(abs(v) - t, 0)).clip(low, high),
        "L2": lambda t: (v / (1 + t)).clip(low, high),
        "simplex": lambda t: (v - t).clip(np.maximum(low, 0), high),
    }[name]
    left, right = -1e12 * (name == "simplex"), 1e12
    for _ in range(120):
        middle = (left + right) / 2
        outside = np.linalg.norm(at(middle), ORDER[name]) > size
        left, right = (middle, right) if outside else (left, middle)
    return at(right)


def random_case(name, rows, n, bounded):
    """Return points of many scales, and a size and bounds that leave each row a feasible point."""
    inside = torch.randn(rows, n, dtype=torch.float64)
    inside = inside.abs() if name == "simplex" else inside
    size = torch.linalg.vector_norm(inside, ORDER[name], dim=1)
    v = torch.randn_like(inside) * 10 ** torch.linspace(-2, 4, rows)[:, None]
    v[::3] = v[::3].round()  # Ties and zeros.
    room = [torch.rand_like(v).square() * 2 for _ in range(2)]
    for side in room:
        side[torch.rand_like(v) < 0.1] = 0
        side[torch.rand_like(v) < (0.2 if bounded else 1)] = math.inf
    return v, size, (inside - room[0], inside + room[1])


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7, 200])
def test_the_projection_is_the_nearest_point(device, method, name, bounded, n):
    v, size, box = random_case(name, 24, n, bounded)
    region = SETS[name](size * (1 if name == "simplex" else 1.001), dim=1)
    sides = tuple(side.to(device) for side in box) if bounded else None
    region.check(v.to(device), sides)
    found = region.project(v.to(device), sides).cpu()
    for row, *given in zip(found, v, region.sizes(v)[:, 0], *box, strict=True):
        expected = by_bisection(name, *(t.numpy() for t in given))
        np.testing.assert_allclose(row, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["L2", "simplex"])
def test_scipy_finds_no_nearer_point(name):
    v, size, box = random_case(name, 3, 6, bounded=True)
    v, size, (low, high) = v[1], float(size[1]), (side[1] for side in box)
    found = SETS[name](size).project(v, (low, high)).numpy()
    limit = (
        {"type": "eq", "fun": lambda x: x.sum() - size}
        if name == "simplex"
        else {"type": "ineq", "fun": lambda x: size**2 - x @ x}
    )
    bounds = scipy.optimize.Bounds(low.clamp_min(0) if name == "simplex" else low, high)
    best = scipy.optimize.minimize(
        lambda x: (x - v.numpy()) @ (x - v.numpy()), np.zeros(6), bounds=bounds, constraints=limit
    )
    np.testing.assert_allclose(found, best.x, atol=1e-4)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_set_holds_to_rounding_at_any_scale(device, method, name, dtype):
    for scale, size, cap in itertools.product([1e-20, 1, 1e8, 1e25], [1e-6, 1, 1e6], [None, 0.01]):
        v = (torch.randn(3, 500, device=device) * scale + scale * (name == "simplex")).to(dtype)
        box = cap and (v.new_tensor(-cap * size), v.new_tensor(cap * size))
        found = SETS[name](size, dim=1).project(v, box)
        assert found.dtype == dtype and (not cap or (found.abs() <= box[1]).all())
        excess = torch.linalg.vector_norm(found.double(), ORDER[name], dim=1) / size - 1
        if name == "simplex":
            assert (found >= 0).all()
            excess = excess.abs()
        assert excess.max() <= 4 * torch.finfo(dtype).eps, (scale, size, cap)


@pytest.mark.parametrize("cap", [None, 1e-5])
@pytest.mark.parametrize("spread", [1e-7, 1e-3, 10])
def test_a_million_weights_need_no_sort(cap, spread):
    v, total = 1e-6 + spread * torch.randn(1, 10**6), torch.ones(1, 1)
    found = knapsack.by_newton(v, None, torch.zeros(()), torch.tensor(cap or 1.0), total)
    assert abs(found.double().sum() - 1) < 1e-6 and found.min() >= 0


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("keepdim", [False, True])
def test_dim_names_what_one_set_spans(name, keepdim):
    v, sizes = 3 * torch.randn(2, 3, 4).double(), torch.tensor([0.0, 1.0, 2.0])
    found = SETS[name](sizes.view(1, 3, 1) if keepdim else sizes, dim=(-1, 0)).project(v)
    for i, size in enumerate(sizes.tolist()):
        expected = by_bisection(name, v[:, i].flatten().numpy(), size, -np.inf, np.inf)
        np.testing.assert_allclose(found[:, i].flatten(), expected, atol=1e-9)


@pytest.mark.parametrize("name", SETS)
def test_a_row_of_nan_leaves_the_others_alone(method, name):
    v, region = 3 * torch.randn(3, 5), SETS[name](1.0, dim=1)
    expected = region.project(v)
    v[1, 2] = math.nan
    torch.testing.assert_close(region.project(v)[::2], expected[::2])


def test_bounds_that_leave_one_point_are_accepted(method):
    v, box = torch.randn(49), (torch.tensor(0.0), torch.tensor(1 / 49))
    olf.Simplex().check(v, box)
    torch.testing.assert_close(olf.Simplex().project(v, box), torch.full((49,), 1 / 49))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: olf.Ball(-1), ValueError, "radius got -1.0.*at least 0"),
        (lambda: olf.Ball(torch.tensor([1.0, -1.0])), ValueError, "radius"),
        (lambda: olf.Ball(math.nan), ValueError, "finite"),
        (lambda: olf.Ball("1"), TypeError, "real number"),
        (lambda: olf.Ball(1, p=3), ValueError, "1, 2 or math.inf"),
        (lambda: olf.Ball(1, dim=0.5), TypeError, "dim"),
        (lambda: olf.Simplex(-1), ValueError, "total.*empty"),
    ],
)
def test_a_set_that_makes_no_sense_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("optimizer", ["OLFAdam", "OLF"])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"set": olf.Simplex(), "bounds": (0, 0.1)}, ValueError, "empty"),
        ({"set": olf.Simplex(dim=1), "bounds": (0.4, None)}, ValueError, "empty"),
        ({"set": olf.Ball(1), "bounds": (0.5, None)}, ValueError, "empty"),
        ({"set": olf.Ball(1, dim=2)}, ValueError, "dim"),
        ({"set": olf.Ball(1, dim=(1, -1))}, ValueError, "once"),
        ({"set": olf.Ball(torch.ones(3), dim=1)}, ValueError, "one for each slice"),
        ({"set": olf.Simplex}, TypeError, "olf.Ball or an olf.Simplex"),
        ({"follows": True}, ValueError, "maximize"),
    ],
)
def test_a_group_that_does_not_fit_its_set_is_refused(optimizer, options, error, message):
    x, y = torch.ones(2, requires_grad=True), torch.ones(2, 3, requires_grad=True)
    opt = getattr(olf.optim, optimizer)([x], olf.PrescribedTime(10))
    with pytest.raises(error, match=message):
        opt.add_param_group({"params": [y], **options})
    assert len(opt.param_groups) == 1 and (y == 1).all()


def test_a_set_shows_itself_and_pickles():
    ball = pickle.loads(pickle.dumps(olf.Ball(2, p=1, dim=1)))
    assert repr(ball) == "Ball(radius=2.0, dim=(1,), p=1)"
    assert (ball.radius, olf.Simplex(3).total) == (2, 3)
