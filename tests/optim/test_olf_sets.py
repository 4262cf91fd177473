"""``optim.OLF`` on balls and simplices, against closed forms and ``solve``."""

import io
import math

import pytest
import torch

import torch_olf as olf

STEPS = 12
SETS = {
    "simplex": olf.Simplex(2.0),
    "L1": olf.Ball(2.0, p=1),
    "L2": olf.Ball(2.0),
    "Linf": olf.Ball(0.5, p=math.inf),
}


def excess(name, x):
    if name == "simplex":
        return max(abs(x.sum() - 2), -x.min())
    return torch.linalg.vector_norm(x, SETS[name].p) - SETS[name].radius


def written_out(name, objective, like, bounds, ineq=None):
    """Solve with the set as smooth constraints. An L1 ball gets the magnitudes t as variables."""
    extra = {} if ineq is None else {"own": ineq}
    parts = {
        "simplex": {"sign": lambda x, t: -x},
        "L1": {"sides": lambda x, t: torch.cat([x - t, -x - t]), "sum": lambda x, t: t.sum() - 2},
        "L2": {"norm": lambda x, t: x @ x - 4},
        "Linf": {"side": lambda x, t: x * x - 0.25},
    }[name]
    lower, upper = bounds or (None, None)
    problem = olf.Minimize(
        lambda v: objective(v[0]),
        [0 * like, 0 * like],
        ineq=lambda v: (
            {k: f(*v) for k, f in parts.items()} | {k: f(v[0]) for k, f in extra.items()}
        ),
        eq=(lambda v: v[0].sum() - 2) if name == "simplex" else None,
        bounds=([lower, None], [upper, None]),
    )
    result = olf.solve(problem)
    assert result.success
    return result.x[0]


def run(opt, closure, each=lambda: None, steps=STEPS):
    for _ in range(steps):
        opt.step(closure)
        each()


@pytest.mark.parametrize("kind", ["plain", "bounds", "constraint", "floor", "Newton"])
@pytest.mark.parametrize("name", SETS)
def test_the_set_holds_the_law_is_kept_and_the_answer_is_solves(device, name, kind):
    A, b = torch.randn(8, 6).double().to(device), 4 * torch.randn(8).double().to(device)
    x = (3 * torch.randn(6)).double().to(device).requires_grad_()
    bounds = (-0.3, 0.6) if kind in ("bounds", "floor") else None
    ineq = (lambda x: x[0] + x[1] - x[2] + 0.2) if kind == "constraint" else None

    def objective(x):
        return (A @ x - b).square().sum()

    opt = olf.optim.OLF(
        [{"params": [x], "set": SETS[name], "bounds": bounds}],
        olf.PrescribedTime(T=STEPS),
        olf.Newton() if kind == "Newton" else olf.HGD(),
        floor=0 if kind == "floor" else None,
    )

    def each():
        assert excess(name, x) < 1e-14 and (not bounds or -0.3 <= x.min() <= x.max() <= 0.6)
        if kind != "floor":
            assert opt.snapshot.on_schedule
            assert pytest.approx(opt.snapshot.plan, rel=1e-3, abs=1e-20) == opt.snapshot.V

    run(opt, lambda: opt.observe(objective(x), ineq=ineq and ineq(x)), each)
    assert torch.allclose(x, written_out(name, objective, x.detach(), bounds, ineq), atol=1e-6)
    assert opt.snapshot.residuals["stationarity"] < 1e-5


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("name", "answer"),
    [("simplex", [0, 2, 0]), ("L1", [0, 0, -2]), ("L2", [-4 / 7, 6 / 7, -12 / 7])],
)
def test_a_linear_loss_leaves_the_worst_point_for_the_best(device, name, answer, dtype):
    slope = torch.tensor([2.0, -3.0, 6.0], dtype=dtype, device=device)
    x = (slope + 0.1).requires_grad_()
    opt = olf.optim.OLF([{"params": [x], "set": SETS[name]}], olf.PrescribedTime(T=STEPS))
    run(opt, lambda: slope @ x)
    assert opt.snapshot.on_schedule and x.tolist() == pytest.approx(answer, abs=1e-4)


def test_many_slices_with_radii_of_their_own_need_no_matrix(device):
    target = torch.randn(4, 50, dtype=torch.float64, device=device)
    radii = torch.linspace(0, 3, 50, dtype=torch.float64, device=device)
    x, free = torch.ones_like(target).requires_grad_(), target.new_zeros(2).requires_grad_()
    groups = [{"params": [free]}, {"params": [x], "set": olf.Ball(radii, dim=0)}]
    opt = olf.optim.OLF(groups, olf.PrescribedTime(T=STEPS))
    run(opt, lambda: (x - target).square().sum() + (free - 9).square().sum())
    assert opt.snapshot.on_schedule and free.tolist() == pytest.approx([9, 9])
    assert torch.allclose(x, target * (radii / target.norm(dim=0)).clamp(max=1), atol=1e-9)


@pytest.mark.parametrize("follows", [False, True])
def test_weighted_rock_paper_scissors(device, follows):
    payoff = torch.tensor([[0, 1, -2], [-1, 0, 3], [2, -3, 0]], dtype=torch.float64, device=device)
    x, y = (payoff.new_tensor(start).requires_grad_() for start in ([1, 0, 0], [0, 5, 0]))
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "follows": follows}]
    groups = [group | {"set": olf.Simplex()} for group in groups]
    opt = olf.optim.OLF(groups, olf.PrescribedTime(T=STEPS))
    run(opt, lambda: x @ payoff @ y)
    assert opt.snapshot.on_schedule
    assert [*x.tolist(), *y.tolist()] == pytest.approx([3 / 6, 2 / 6, 1 / 6] * 2, abs=1e-9)


def test_a_maximum_on_the_sphere_is_reported(device):
    # On the circle, -x₀² - 3x₁² is highest at (1, 0), and symmetry keeps x₁ at 0.
    x = torch.tensor([1.0, 0.0], dtype=torch.float64, device=device, requires_grad=True)
    opt = olf.optim.OLF([{"params": [x], "set": olf.Ball(1.0)}], olf.PrescribedTime(T=3))
    with pytest.warns(olf.ConvergenceWarning, match="can still improve"):
        run(opt, lambda: -(x[0] ** 2) - 3 * x[1] ** 2, steps=3)


def test_a_checkpoint_resumes_bit_for_bit(device):
    target = torch.randn(5, dtype=torch.float64, device=device)

    def begin(start):
        x = start.detach().clone().requires_grad_()
        opt = olf.optim.OLF([{"params": [x], "set": SETS["L1"]}], olf.PrescribedTime(T=STEPS))
        return x, opt, lambda: (x - 3 * target).square().sum()

    x, opt, closure = begin(0 * target)
    run(opt, closure, steps=4)
    torch.save(opt.state_dict(), file := io.BytesIO())
    twin, other, again = begin(x)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    run(opt, closure, steps=4)
    run(other, again, steps=4)
    assert twin.equal(x)


def test_gradient_refuses_a_set():
    group = {"params": [torch.zeros(2, requires_grad=True)], "set": olf.Simplex()}
    with pytest.raises(ValueError, match="Gradient needs"):
        olf.optim.OLF([group], olf.Exponential(1.0), olf.Gradient(1.0))


def drawn(seed, device, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(s, dtype=torch.float64, generator=generator).to(device) for s in shapes]


@pytest.mark.parametrize(("size", "seed"), [(8, 1007), (8, 1009), (80, 1000)])
def test_an_l1_ball_under_constraints_has_no_false_minimum(device, size, seed):
    """On these problems, a V that is built on x alone stalls."""
    x, A, b, C = drawn(seed, device, size, (size + 4, size), size + 4, (3, size))
    group = {"params": [x.requires_grad_()], "set": olf.Ball(1.5, p=1)}
    opt = olf.optim.OLF([group], olf.PrescribedTime(T=STEPS))
    run(opt, lambda: opt.observe((A @ x - 3 * b).square().sum(), ineq=C @ x - 0.05))
    assert opt.snapshot.on_schedule
    scale = 0.75  # From the radius that is written out.
    answer = written_out(
        "L1",
        lambda x: (scale * A @ x - 3 * b).square().sum(),
        x.detach(),
        None,
        lambda x: scale * C @ x - 0.05,
    )
    assert torch.allclose(x, scale * answer, atol=1e-6)


def test_a_bilinear_game_in_l1_balls_closes_its_duality_gap(device):
    x, A, b, _, y = drawn(1002, device, 8, (12, 8), 12, (3, 8), 12)
    groups = [
        {"params": [x.requires_grad_()], "set": olf.Ball(1.5, p=1)},
        {"params": [y.requires_grad_()], "set": olf.Ball(1.0, p=1), "maximize": True},
    ]
    opt = olf.optim.OLF(groups, olf.PrescribedTime(T=STEPS))
    run(opt, lambda: y @ (A @ x - 0.6 * b))
    most, least = (A @ x - 0.6 * b).abs().max(), -1.5 * (y @ A).abs().max() - 0.6 * y @ b
    assert opt.snapshot.on_schedule and most - least < 1e-9
