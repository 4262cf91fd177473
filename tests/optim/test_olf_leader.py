"""``optim.OLF`` with a group that follows."""

import io

import pytest
import torch
from torch.autograd.function import once_differentiable

import torch_olf as olf

STEPS = 10


def players(device, x, y, follower_first=False, **options):
    x, y = (torch.tensor(v, dtype=torch.float64, device=device, requires_grad=True) for v in (x, y))
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "follows": True, **options}]
    return x, y, olf.optim.OLF(groups[:: 1 - 2 * follower_first], olf.PrescribedTime(T=STEPS))


def run(opt, closure, steps=STEPS):
    for _ in range(steps):
        opt.step(closure)
        assert opt.snapshot.on_schedule


class Opaque(torch.autograd.Function):
    """The identity, with no second derivative."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient.clone()


@pytest.mark.parametrize("follower_first", [False, True])
@pytest.mark.parametrize(("limit", "answer"), [(-3, -0.5), (-0.25, -0.25)])
def test_each_entry_binds_its_owner(device, limit, answer, follower_first):
    x, y, opt = players(device, 2.0, 0.0, follower_first)
    run(opt, lambda: opt.observe(x * x + y, ineq=torch.stack([y - x, limit - x])))
    assert [x.item(), y.item()] == pytest.approx([answer, answer])
    assert opt.multipliers.ineq.tolist() == pytest.approx([1, 2 * answer + 1], abs=1e-8)


@pytest.mark.parametrize("through", [lambda v: v, Opaque.apply])
def test_a_large_problem_with_and_without_second_derivatives(device, through):
    x, y, opt = players(device, [1.0] * 40, [0.0] * 40)
    slopes = torch.linspace(1, 2, 40, dtype=torch.float64, device=device)

    def closure():
        a, b = through(x), through(y)
        return opt.observe(a @ a + slopes @ b, eq=b - a, ineq=a.sum() - 5)

    run(opt, closure, STEPS - 1)
    assert torch.allclose(x, -slopes / 2, atol=1e-3)


def test_v_is_that_of_the_problem(device):
    x, y, opt = players(device, 2.0, 0.0)
    constraints = lambda x, y: torch.stack([y * y - x, 2 * x - 9])  # noqa: E731
    problem = olf.Minimax(lambda x, y: x * x + y, x, y, ineq=constraints, leader=True)
    opt.step(lambda: opt.observe(x * x + y, ineq=constraints(x, y)))
    z = problem.pack(x.detach(), y.detach(), opt.multipliers)
    assert pytest.approx(problem.lyapunov(z).item(), rel=1e-9) == opt.snapshot.V


def test_a_minimax_that_is_no_equilibrium_gives_no_warning(device):
    x, y, opt = players(device, 0.5, 0.3)
    run(opt, lambda: -3 * x * x - y * y + 4 * x * y)
    assert [x.item(), y.item()] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize("follower_first", [False, True])
@pytest.mark.parametrize(("a", "b", "who"), [(-5, -1, "leader"), (3, 1, "follower")])
def test_another_stationary_point_is_reported(device, a, b, who, follower_first):
    x, y, opt = players(device, 0.5, 0.3, follower_first)
    with pytest.warns(olf.ConvergenceWarning, match=f"the {who} can still improve"):
        run(opt, lambda: a * x * x + b * y * y + 4 * x * y)


def test_a_follower_in_a_ball(device):
    # The leader's cost is |x - (3, 4)|² + 2|x|.
    x, y, opt = players(device, [0.0, 0.0], [0.0, 0.0], set=olf.Ball(2.0))
    run(opt, lambda: (x - x.new_tensor([3, 4])).square().sum() + x @ y)
    assert x.tolist() == pytest.approx([2.4, 3.2])


def test_a_checkpoint_keeps_the_owners(device):
    def begin(*start):
        x, y, opt = players(device, *start)
        return x, y, opt, lambda: opt.observe(x * x + y, ineq=torch.stack([y - x, x - 3]))

    x, y, opt, closure = begin(2.0, 0.0)
    run(opt, closure, 3)
    torch.save(opt.state_dict(), file := io.BytesIO())
    twin, _, other, again = begin(x.item(), y.item())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    run(opt, closure, 3)
    run(other, again, 3)
    assert twin.equal(x)


@pytest.mark.parametrize("other", [{"maximize": True}, {"player": "critic"}])
def test_a_follower_needs_one_min_max(device, other):
    x, y, opt = players(device, 2.0, 1.0)
    opt.add_param_group({"params": [torch.ones(1, device=device, requires_grad=True)], **other})
    with pytest.raises(ValueError, match="one min-max of one loss"):
        opt.step(lambda: x * y)
    assert (x.item(), y.item()) == (2, 1)


def test_no_player_may_rest(device):
    g, d = (torch.ones((), device=device, requires_grad=True) for _ in range(2))
    groups = [{"params": [g], "player": "G"}, {"params": [d], "player": "D"}]
    opt = olf.optim.OLF(groups, olf.Exponential(1.0))
    with pytest.raises(ValueError, match=r"losses for \['D'\].*cannot rest"):
        opt.step(lambda: opt.observe({"D": g * d}))
    assert g == d == 1
