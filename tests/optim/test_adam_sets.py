"""OLFAdam's groups with a "set", against closed forms and SciPy."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_olf as olf
from tests.optim import set_ranks
from tests.optim.adam_runs import Run, assert_same
from tests.optim.test_adam_distributed import free_port
from torch_olf.optim.minibatch.slices import Slices
from torch_olf.problems import knapsack

pytestmark = pytest.mark.filterwarnings("ignore:The loss .* is below floor")
#: A maximised group is stepped by the rule for games, and a minimised one by that for one loss.
both_rules = pytest.mark.parametrize("maximize", [False, True])

CURVATURES = torch.tensor([1.0, 30.0, 3.0, 100.0, 10.0, 1.0], dtype=torch.float64)
TARGET = torch.tensor([2.0, 0.5, -1.0, 0.3, 0.4, -0.2], dtype=torch.float64)
SETS = {
    "L2": {"set": olf.Ball(0.8)},
    "L1": {"set": olf.Ball(1.2, p=1)},
    "Linf": {"set": olf.Ball(0.45, p=math.inf)},
    "simplex": {"set": olf.Simplex()},
    "L2 and bounds": {"set": olf.Ball(0.7), "bounds": (-0.1, 0.42)},
    "L1 and bounds": {"set": olf.Ball(1.2, p=1), "bounds": (-0.1, 0.42)},
    "simplex and bounds": {"set": olf.Simplex(), "bounds": (0.02, 0.35)},
}
every_set = pytest.mark.parametrize("limits", SETS.values(), ids=SETS)


def bowl(x):
    """Its curvatures differ, so Adam's step with a Euclidean projection would end elsewhere."""
    x = x.float() if x.itemsize < 4 else x
    return CURVATURES.to(x) @ (x - TARGET.to(x)).square()


def by_scipy(limits, target=TARGET, curvatures=CURVATURES):
    """Minimise Σ curvature·(x − target)² over the set, with x split by sign for an L1 norm."""
    region, (low, high), n = limits["set"], limits.get("bounds", (-9.0, 9.0)), len(target)
    c, t = (curvatures / curvatures.max()).numpy(), target.numpy()
    if isinstance(region, olf.Simplex):
        low, kind, excess = max(low, 0), "eq", lambda z: z[:n].sum() - z[n:].sum() - region.total
    elif region.p == math.inf:
        return target.clamp(-region.radius, region.radius)
    else:
        kind, excess = "ineq", lambda z: region.radius**region.p - (z**region.p).sum()
    z = scipy.optimize.minimize(
        lambda z: c @ (z[:n] - z[n:] - t) ** 2,
        np.full(2 * n, 0.1),
        bounds=[(max(low, 0), high)] * n + [(0, max(-low, 0))] * n,
        constraints={"type": kind, "fun": excess},
        options={"ftol": 1e-15, "maxiter": 500},
        jac="3-point",
    ).x
    return torch.tensor(z[:n] - z[n:])


def assert_within(x, limits, tolerance):
    x, region = x.detach().double(), limits["set"]
    low, high = limits.get("bounds", (-math.inf, math.inf))
    assert low - tolerance <= x.min() and x.max() <= high + tolerance
    if isinstance(region, olf.Simplex):
        assert x.min() >= 0 and abs(x.sum() - region.total) <= tolerance
    else:
        assert x.norm(region.p) <= region.radius + tolerance


class Fit:
    """One parameter in a set. A maximised group gets the negated loss."""

    def __init__(self, x, maximize, limits, steps=200, loss=bowl, **options):
        self.x, self.loss, self.sign = x.requires_grad_(), loss, -1 if maximize else 1
        groups = [{"params": [x], "maximize": maximize, **limits}]
        self.opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(steps), **options)

    def run(self, steps):
        for _ in range(steps):
            self.opt.step(lambda: self.sign * self.loss(self.x))
        return self.x.detach()


@every_set
def test_the_projection_in_a_metric_matches_scipy(device, limits):
    for spread in (1.0, 10.0, 100.0, 100.0):
        y, w = 2 * torch.randn(6).double(), spread ** torch.rand(6).double()
        own = Slices({"bounds": None, **limits}, y.to(device))
        found = own.project_in(w.to(device), y.to(device)).cpu()
        torch.testing.assert_close(found, by_scipy(limits, y, 1 / w), rtol=0, atol=1e-5)


@every_set
@pytest.mark.parametrize(("maximize", "start"), [(False, 1e4), (True, 3.0)])
def test_the_set_holds_and_the_run_ends_at_the_solution(device, maximize, limits, start):
    fit = Fit(start * torch.randn(6, device=device), maximize, limits)
    for _ in range(200):
        assert_within(fit.run(1), limits, 1e-6)
    torch.testing.assert_close(fit.x.detach().cpu().double(), by_scipy(limits), rtol=0, atol=2e-3)


@both_rules
@pytest.mark.parametrize("name", ["L1 and bounds", "simplex"])
def test_a_given_lr_limits_the_step_and_finds_the_same_solution(maximize, name):
    fit = Fit(torch.full((6,), 1 / 6), maximize, SETS[name], 400, lambda x: bowl(x) - 99, lr=0.02)
    assert 0.01 < (fit.run(1) - 1 / 6).abs().max() < 0.04
    torch.testing.assert_close(fit.run(399).double(), by_scipy(SETS[name]), rtol=0, atol=2e-3)


@both_rules
@pytest.mark.parametrize("name", ["L2", "simplex"])
@pytest.mark.filterwarnings("ignore:Parameter group 0 has lr")
def test_a_groups_lr_scales_its_step(maximize, name):
    def moved(lr):
        fit = Fit(torch.full((6,), 1 / 6, dtype=torch.float64), maximize, {**SETS[name], "lr": lr})
        return float((fit.run(1) - 1 / 6).norm())

    assert moved(0.0) < 1e-15
    assert moved(1e-3) == pytest.approx(10 * moved(1e-4), rel=1e-3)


@both_rules
@pytest.mark.parametrize("name", ["L2", "L1", "simplex and bounds"])
def test_a_gradient_that_presses_on_the_boundary_is_no_residual(maximize, name):
    fit = Fit(torch.full((6,), 1 / 6), maximize, SETS[name])
    fit.run(1)
    first = fit.opt.snapshot.residuals["stationarity"]
    fit.run(199)
    assert fit.x.grad.norm() > 0.05 * first
    assert fit.opt.snapshot.residuals["stationarity"] < 0.002 * first
    assert fit.opt.snapshot.on_schedule or not maximize  # One loss is judged by its floor.


@both_rules
def test_inside_the_set_the_residual_is_the_gradient(maximize):
    fit = Fit(torch.zeros(6), maximize, {"set": olf.Ball(50.0)})
    fit.run(1)
    expected = float((2 * CURVATURES * TARGET).norm())
    assert fit.opt.snapshot.residuals["stationarity"] == pytest.approx(expected, rel=1e-4)


@both_rules
@pytest.mark.parametrize("p", [1, 2, math.inf])
@pytest.mark.parametrize("steps", [10, 110])
def test_rows_of_any_scale_reach_their_own_boundary(device, maximize, p, steps):
    slopes = (torch.randn(9, 5) * torch.logspace(-4, 4, 9)[:, None]).to(device)
    radii = torch.tensor([0.1, 1.0, 10.0], device=device).repeat(3)
    limits = {"set": olf.Ball(radii, p=p, dim=1)}
    x = torch.zeros_like(slopes)
    found = Fit(x, maximize, limits, steps, lambda x: -(slopes * x).sum()).run(steps)
    best = radii * slopes.norm({1: math.inf, 2: 2, math.inf: 1}[p], dim=1)
    assert ((slopes * found).sum(1) > 0.9 * best).all()
    torch.testing.assert_close(found.norm(p, dim=1), radii)


@both_rules
@pytest.mark.parametrize("dim", [0, (0, 2), (), None])
def test_a_set_spans_any_dimensions(maximize, dim):
    target = 3 + torch.rand(3, 4, 2)
    limits = {"set": olf.Ball(1.0, dim=dim)}
    fit = Fit(torch.zeros(3, 4, 2), maximize, limits, 100, lambda x: (x - target).square().sum())
    norms = target if dim == () else torch.linalg.vector_norm(target, dim=dim, keepdim=True)
    torch.testing.assert_close(fit.run(100), target / norms, rtol=0, atol=1e-3)


@both_rules
@pytest.mark.parametrize("region", [olf.Ball(0.0), olf.Ball(0.0, p=1), olf.Simplex(0.0)])
def test_a_set_of_one_point_holds(maximize, region):
    assert not Fit(torch.ones(6), maximize, {"set": region}).run(3).any()


@both_rules
@pytest.mark.parametrize("name", ["L2", "simplex"])
@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_scale_of_the_loss_does_not_matter(maximize, name, factor):
    scaled = Fit(torch.zeros(6), maximize, SETS[name], loss=lambda x: factor * bowl(x)).run(10)
    plain = Fit(torch.zeros(6), maximize, SETS[name]).run(10)
    torch.testing.assert_close(scaled, plain, rtol=0, atol=1e-3)


@both_rules
@pytest.mark.parametrize(
    ("name", "dtype"), [("L2 and bounds", torch.float16), ("simplex", torch.bfloat16)]
)
def test_half_precision_ends_at_the_solution_to_rounding(device, maximize, name, dtype):
    found = Fit(torch.zeros(6, dtype=dtype, device=device), maximize, SETS[name]).run(200)
    assert found.dtype == dtype
    assert_within(found, SETS[name], torch.finfo(dtype).eps)
    torch.testing.assert_close(found.cpu().double(), by_scipy(SETS[name]), rtol=0, atol=0.01)


@both_rules
def test_noise_leaves_no_bias(maximize):
    def noisy(x):
        return bowl(x) + CURVATURES.sqrt().float() * torch.randn(6) @ x

    found = Fit(torch.zeros(6), maximize, SETS["L2"], 1000, noisy).run(1000)
    torch.testing.assert_close(found.double(), by_scipy(SETS["L2"]), rtol=0, atol=0.04)


@both_rules
def test_a_constraint_and_a_set_hold_together(maximize):
    x, sign = torch.full((3,), 1 / 3, requires_grad=True), -1 if maximize else 1
    costs = torch.tensor([1.0, 2.0, 4.0])
    groups = [{"params": [x], "maximize": maximize, "set": olf.Simplex()}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(400))
    for _ in range(400):
        opt.step(lambda: opt.observe(sign * (costs @ x + x @ x), ineq=x[0] - 0.5))
    assert x.tolist() == pytest.approx([0.5, 0.5, 0.0], abs=0.01)
    assert float(opt.multipliers.ineq) == pytest.approx(1.0, abs=0.1)


def play(groups, steps, loss):
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(steps))
    for _ in range(steps):
        opt.step(loss)
    return opt


def test_a_matrix_game_ends_at_the_linear_programs_value(device):
    A = torch.randn(12, 9, dtype=torch.float64)
    rows = np.c_[A.T, -np.ones(9)], np.zeros(9), [[1] * 12 + [0]], [1]
    value = scipy.optimize.linprog([0] * 12 + [1], *rows, [(0, 1)] * 12 + [(None, None)]).fun
    A = A.to(device)
    x, y = (torch.eye(n).to(A)[0].requires_grad_() for n in A.shape)
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    opt = play([{**g, "set": olf.Simplex()} for g in groups], 800, lambda: x @ A @ y)
    assert (x @ A).max() < value + 2e-3 and (A @ y).min() > value - 2e-3
    assert opt.snapshot.on_schedule


def test_weights_against_a_model_find_the_smallest_enclosing_circle():
    points = torch.tensor([[2.0, 1.0], [-2.0, 1.0], [0.0, 2.0], [0.5, 0.5]])
    centre, q = torch.ones(2, requires_grad=True), torch.full((4,), 0.25, requires_grad=True)
    groups = [{"params": [centre]}, {"params": [q], "maximize": True, "set": olf.Simplex()}]
    play(groups, 400, lambda: q @ (points - centre).square().sum(1))
    assert centre.tolist() == pytest.approx([0, 1], abs=0.01)
    assert q.tolist() == pytest.approx([0.5, 0.5, 0, 0], abs=0.01)


@pytest.mark.parametrize(("noise", "error"), [(0.0, 0.01), (0.3, 0.2)])
@pytest.mark.parametrize("leader", [{"set": olf.Ball(1.0)}, {"bounds": (-1, 1)}])
def test_a_follower_finds_a_minimax_that_is_no_nash_point(leader, noise, error):
    x, y = torch.tensor(0.5, requires_grad=True), torch.tensor(0.3, requires_grad=True)
    groups = [
        {"params": [x], **leader},
        {"params": [y], "set": olf.Ball(10.0), "maximize": True, "follows": True},
    ]

    def loss():
        return 4 * x * y - 3 * x * x - y * y + noise * torch.randn(2) @ torch.stack([x, y])

    play(groups, 300, loss)
    assert abs(x) + abs(y) < error


def test_a_loose_ball_trains_as_no_set_does():
    law, loose, region = olf.PrescribedTime(150), Run(), olf.Ball(100.0, dim=-1)
    loose.opt = olf.optim.OLFAdam([{"params": loose.model.parameters(), "set": region}], law)
    assert loose.train(150).held_out() == pytest.approx(Run(law).train(150).held_out(), rel=0.02)


def test_the_law_paces_a_run_in_a_set():
    target = torch.tensor([0.7, 0.3, 0.0, 0.0])
    x = torch.full((4,), 0.25, requires_grad=True)
    opt = olf.optim.OLFAdam([{"params": [x], "set": olf.Simplex()}], olf.PrescribedTime(300, mu=2))
    for step in range(250):
        V = opt.step(lambda: (x - target).square().sum()).item() / 0.33
        assert abs(V - (1 - step / 300) ** 2) < 0.1


def reloaded(fit, make):
    file = io.BytesIO()
    torch.save(fit.opt.state_dict(), file)
    twin = make(fit.x.detach().clone())
    twin.opt.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return twin


@both_rules
@pytest.mark.parametrize("name", ["L2 and bounds", "simplex"])
@pytest.mark.parametrize(
    ("dtype", "lr"), [(torch.float32, None), (torch.bfloat16, None), (torch.float64, 0.05)]
)
def test_a_run_that_is_reloaded_at_every_step_is_bit_identical(device, maximize, name, dtype, lr):
    def make(x):
        return Fit(x, maximize, SETS[name], 20, lr=lr)

    whole, fit = (make(torch.ones(6, dtype=dtype, device=device)) for _ in range(2))
    for _ in range(8):
        fit = reloaded(fit, make)
        assert_same(fit.run(1), whole.run(1))
    assert_same(fit.opt.state_dict(), whole.opt.state_dict())


@both_rules
@pytest.mark.parametrize("key", ["reach", "variation", "peak"])
def test_a_damaged_state_is_refused(maximize, key):
    fit = Fit(torch.zeros(6), maximize, SETS["L2"])
    fit.run(2)
    saved = copy.deepcopy(fit.opt.state_dict())
    saved["state"][0].get("adagrad", saved["state"][0])[key].fill_(-1)
    with pytest.raises(ValueError, match=f"{key}.*negative"):
        fit.opt.load_state_dict(saved)


@both_rules
@pytest.mark.parametrize(
    ("before", "after", "resume"),
    [
        (olf.Ball(0.1), olf.Ball(0.8), "no"),
        (olf.Ball(2.0, p=1, dim=()), olf.Simplex(), "state_dict"),
        (None, olf.Ball(0.8), "state_dict"),
        (olf.Ball(0.8), None, "pickle"),
    ],
)
def test_a_set_may_be_replaced_during_a_run(maximize, before, after, resume):
    fit = Fit(torch.zeros(6), maximize, {"set": before}, 300)
    fit.run(30)
    if resume == "pickle":
        fit.x, fit.opt = pickle.loads(pickle.dumps((fit.x, fit.opt)))
    fit.opt.param_groups[0]["set"] = after
    if resume == "state_dict":
        fit = reloaded(fit, lambda x: Fit(x, maximize, {"set": before}, 300))
    if after is not None:
        assert_within(fit.run(1), {"set": after}, 1e-6)
    expected = TARGET if after is None else by_scipy({"set": after})
    torch.testing.assert_close(fit.run(269).double(), expected, rtol=0, atol=0.01)


@both_rules
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"set": olf.Simplex(9.0)}, ValueError, "empty"),
        ({"bounds": (0.5, 1.0)}, ValueError, "empty"),
        ({"set": olf.Ball(1.0, dim=2)}, ValueError, "dim"),
        ({"set": 1.0}, TypeError, "Ball"),
    ],
)
def test_a_bad_replacement_is_refused_and_changes_nothing(maximize, change, error, message):
    limits = SETS["simplex and bounds"]
    fit, whole = (Fit(torch.zeros(6), maximize, limits) for _ in range(2))
    fit.run(3)
    fit.opt.param_groups[0].update(change)
    with pytest.raises(error, match=message):
        fit.run(1)
    fit.opt.param_groups[0].update(limits)
    assert_same(fit.run(3), whole.run(6))


@both_rules
@every_set
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_skips_the_step(maximize, limits, bad):
    fit = Fit(torch.zeros(6), maximize, limits)
    before, state = fit.run(3).clone(), copy.deepcopy(fit.opt.state_dict()["state"])
    fit.opt.observe(bowl(fit.x)).backward()
    fit.x.grad[0] = bad
    with pytest.warns(olf.ConvergenceWarning, match="not finite"):
        fit.opt.step()
    assert_same(fit.x.detach(), before)
    assert_same(fit.opt.state_dict()["state"], state)


def test_ranks_agree_with_each_other_and_with_one_process(run_python, tmp_path):
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    run_python("-m", "torch.distributed.run", *launch, "-m", "tests.optim.set_ranks")
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    assert_same(first, second)
    torch.testing.assert_close(
        first, torch.stack([set_ranks.train(game) for game in (False, True)])
    )


@both_rules
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_simplex_in_half_precision_keeps_its_zeros_even_while_it_rests(device, maximize, dtype):
    cost = torch.tensor([0.0, 0.03, 0.11, 9.0, 9.0, 9.0], device=device)
    x = torch.full((6,), 1 / 6, dtype=dtype, device=device)
    other = torch.ones(2, device=device, requires_grad=True)
    fit = Fit(x, maximize, {"set": olf.Simplex()}, loss=lambda x: (cost + x.float()) @ x.float())
    fit.opt.add_param_group({"params": [other], "maximize": maximize})
    fit.run(40)
    inexact = 0
    for _ in range(40):
        moved = fit.run(1).clone()
        inexact += moved.double().sum() != 1
        assert not moved[3:].any()
        assert_within(moved, {"set": olf.Simplex()}, torch.finfo(dtype).eps)
        fit.opt.step(lambda: fit.sign * other @ other)
        assert x.grad is None and x.equal(moved)
    assert inexact


@every_set
@pytest.mark.parametrize("sorts", [False, True])
@pytest.mark.parametrize(("scale", "weights"), [(1e25, 1.0), (5.0, 0.0), (5.0, 1e-44), (5.0, 1e30)])
def test_the_projection_is_feasible_in_any_metric(
    device, monkeypatch, limits, sorts, scale, weights
):
    if sorts:
        monkeypatch.setattr(knapsack, "by_newton", lambda *_: None)
    y, w = scale * torch.randn(6, device=device), weights * torch.rand(6, device=device) ** 8
    assert_within(Slices({"bounds": None, **limits}, y).project_in(w, y), limits, 1e-6)
