"""A game's inequalities that act as sets, against closed forms."""

import io

import pytest
import torch
import torch.nn.functional as F

import torch_olf as olf
from tests.optim.adam_runs import assert_same

ROWS, WIDTH = 12, 30


def maximiser(delta, steps, **options):
    group = {"params": [delta], "maximize": True, **options}
    return olf.optim.OLFAdam([group], olf.PrescribedTime(steps))


def attack(opt, steps, loss, ineq, parts=1):
    (delta,) = opt.param_groups[0]["params"]
    for _ in range(steps):
        opt.zero_grad()
        for part in range(parts):
            (opt.observe(loss(delta, part), ineq=ineq(delta)) / parts).backward()
        opt.step()


def slopes(device="cpu"):
    """Unit rows, and weights that span six decades."""
    normals = F.normalize(torch.randn(ROWS, WIDTH, device=device))
    return normals, torch.logspace(-6, 0, ROWS, device=device)


def ball(delta):
    return delta.square().sum(1) - 0.25


@pytest.mark.parametrize("steps", [20, 40])
@pytest.mark.parametrize("radius", [0.05, 0.5, 2.0])
@pytest.mark.parametrize("power", [1, 2])
def test_each_row_ends_on_its_ball_though_its_gradient_grows_by_decades(
    device, steps, radius, power
):
    """As for a confident classifier, the slope grows 3,000-fold. The answer is δ = radius·a."""
    normals, weights = slopes(device)
    delta = torch.zeros_like(normals, requires_grad=True)
    attack(
        maximiser(delta, steps),
        steps,
        lambda d, _: weights @ F.softplus(12 * (normals * d).sum(1) / radius - 8),
        lambda d: d.norm(dim=1) ** power - radius**power,
    )
    assert delta.norm(dim=1).max() < 1.02 * radius
    assert (normals * delta).sum(1).min() > 0.95 * radius


def test_the_multipliers_are_those_of_the_solution_with_bounds():
    """With δ ≥ 0 the answer is along a⁺, and weight·a⁺ = 2λδ."""
    normals, weights = slopes()
    delta = torch.zeros_like(normals, requires_grad=True)
    opt = maximiser(delta, 200, bounds=(0, None))
    attack(opt, 200, lambda d, _: weights @ (normals * d).sum(1), ball)
    lengths = normals.relu().norm(dim=1)
    assert torch.allclose(delta, 0.5 * normals.relu() / lengths[:, None], atol=2e-3)
    assert torch.allclose(opt.multipliers.ineq, weights * lengths, rtol=0.02, atol=0)


def test_a_row_whose_answer_is_inside_is_not_held_on_its_ball():
    targets = slopes()[0] * torch.linspace(0.1, 1, ROWS)[:, None]
    delta = torch.zeros_like(targets, requires_grad=True)
    attack(maximiser(delta, 100), 100, lambda d, _: -(d - targets).square().sum(), ball)
    assert torch.allclose(delta, targets.renorm(2, 0, 0.5), atol=2e-3)


def test_accumulation_takes_the_steps_of_the_whole_batch():
    normals, ends = torch.randn(2, ROWS, WIDTH, dtype=torch.float64), []
    for own in (normals, normals.mean(0, keepdim=True)):
        delta = torch.zeros_like(own[0], requires_grad=True)
        opt = maximiser(delta, 20)
        attack(opt, 20, lambda d, part, own=own: (own[part] * d).sum(), ball, len(own))
        ends.append(torch.cat([delta.ravel(), opt.multipliers.ineq]))
    assert torch.allclose(*ends, atol=1e-6)


def test_a_run_resumes_bit_for_bit_and_a_skipped_step_changes_nothing():
    normals = slopes()[0]
    whole, opt = (maximiser(torch.zeros_like(normals, requires_grad=True), 8) for _ in range(2))
    for _ in range(8):
        file, (delta,) = io.BytesIO(), opt.param_groups[0]["params"]
        torch.save(opt.state_dict(), file)
        opt = maximiser(delta, 8)
        opt.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        before = opt.state_dict()["olf"]["memory"]
        with pytest.warns(olf.ConvergenceWarning, match="not finite"):
            attack(opt, 1, lambda d, _: (torch.nan * d).sum(), ball)
        assert_same(opt.state_dict()["olf"]["memory"], before)
        opt = maximiser(delta, 8)
        opt.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        for run in (whole, opt):
            attack(run, 1, lambda d, _: (normals * d).sum(), ball)
        assert torch.equal(delta, whole.param_groups[0]["params"][0])


@pytest.mark.parametrize(
    ("ineq", "answer"),
    [
        (lambda x: x - 1 + 0.3 * torch.randn(3), [1, 1, 1]),
        (lambda x: x.cumsum(0) - x.new_tensor([9, 9, 3]), [1, 1, 1]),
        (lambda x: torch.cat([x - 1, -x - 1]), [1, 1, 1]),
        (lambda x: {"sum": x.sum() - 3, "first": x[0] - 0.5}, [0.5, 1.25, 1.25]),
    ],
    ids=["noisy", "shared", "two-sided", "overlapping"],
)
def test_an_inequality_that_is_no_set_is_left_to_the_multipliers(ineq, answer):
    x = torch.zeros(3, requires_grad=True)
    opt = maximiser(x, 300)
    attack(opt, 300, lambda x, _: -(x - 2).square().sum(), ineq)
    assert not opt.state_dict()["olf"]["memory"]["game"]["barriers"]["each"]
    assert x.tolist() == pytest.approx(answer, abs=0.1)


def test_an_entry_that_cannot_be_met_is_reported():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(olf.ConvergenceWarning, match="not being met|still violated"):
        attack(
            maximiser(x, 300), 300, lambda x, _: x.sum(), lambda x: x * x + x.new_tensor([-1, 1])
        )
    assert x.isfinite().all()
