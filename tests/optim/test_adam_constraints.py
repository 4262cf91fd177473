"""OLFAdam under constraints and bounds, against closed forms and SciPy."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.utils.checkpoint

import torch_olf as olf

STEPS = 400


def run(x, problem, steps=STEPS, law=None, **group):
    """Train x on ``problem(x)``, which gives observe's arguments. Return all the snapshots too."""
    seen = []
    law = law or olf.PrescribedTime(T=steps)
    opt = olf.optim.OLFAdam([{"params": [x], **group}], law, callback=seen.append)
    for _ in range(steps):
        opt.zero_grad()
        opt.observe(**problem(x)).backward()
        opt.step()
    return opt, seen


def ball(x, objective=1.0, constraint=1.0):
    """The point of the unit ball nearest to (3, 4) is (0.6, 0.8), with multiplier 4."""
    loss = (x - x.new_tensor([3.0, 4.0])).square().sum()
    return {"loss": objective * loss, "ineq": constraint * (x @ x - 1)}


def close(tensor, expected, atol):
    assert np.allclose(tensor.detach().float().cpu(), expected, rtol=0, atol=atol), tensor


@pytest.mark.parametrize(
    "law",
    [olf.PrescribedTime(STEPS), olf.FiniteTime.within(STEPS), olf.FixedTime.within(STEPS)],
    ids=repr,
)
def test_finds_the_kkt_point(law, device):
    x = torch.zeros(2, device=device, requires_grad=True)
    opt, _ = run(x, ball, law=law)
    close(x, [0.6, 0.8], 0.01)
    close(opt.multipliers.ineq, 4.0, 0.2)
    assert opt.multipliers.eq is None


@pytest.mark.parametrize(("objective", "constraint"), [(1e-8, 1), (1e8, 1), (1, 1e6), (1e19, 1)])
def test_scaling_changes_only_the_multiplier(objective, constraint):
    x = torch.zeros(2, requires_grad=True)
    opt, _ = run(x, lambda x: ball(x, objective, constraint))
    close(x, [0.6, 0.8], 0.01)
    close(opt.multipliers.ineq * constraint / objective, 4.0, 0.2)


def test_entries_of_one_tensor_may_differ_in_scale():
    x = torch.zeros(2, requires_grad=True)
    scale = torch.tensor([1e4, 1e-2])
    run(x, lambda x: {"loss": (x - 2).square().sum(), "ineq": scale * (x - 1)})
    close(x, [1.0, 1.0], 0.01)


def test_noisy_quadratic_program_agrees_with_scipy():
    A, target = torch.randn(4, 6), 2 * torch.randn(6)
    reference = scipy.optimize.minimize(
        lambda x: np.square(x - target.numpy()).sum(),
        np.zeros(6),
        method="SLSQP",
        constraints=[
            {"type": "ineq", "fun": lambda x: 0.5 - A.numpy() @ x},
            {"type": "eq", "fun": lambda x: x.sum() - 1},
        ],
    )

    def problem(x):
        return {
            "loss": (x - target + 0.2 * torch.randn(6)).square().sum(),
            "ineq": {"rows": A @ x - 0.5 + 0.05 * torch.randn(4)},
            "eq": {"total": x.sum() - 1 + 0.05 * torch.randn(())},
        }

    x = torch.zeros(6, requires_grad=True)
    opt, _ = run(x, problem, steps=1000)
    close(x, reference.x, 0.05)
    assert opt.multipliers.ineq["rows"].shape == (4,)
    assert opt.multipliers.eq["total"].shape == ()


def test_degenerate_constraints_from_the_objectives_own_minimum():
    def problem(x):
        twice = torch.stack([x.sum() - 2, x.sum() - 2])
        return {"loss": x @ x + 1, "eq": twice, "ineq": {"idle": x - 50, "empty": x[:0]}}

    x = torch.zeros(2, requires_grad=True)
    opt, _ = run(x, problem)
    close(x, [1.0, 1.0], 0.01)
    assert not opt.multipliers.ineq["idle"].any()
    assert opt.multipliers.ineq["empty"].shape == (0,)


def test_linear_program_with_bounds():
    def problem(x):
        return {"loss": x @ torch.tensor([1.0, 2.0, 3.0]) + 1, "ineq": 1.5 - x.sum()}

    x = torch.zeros(3, requires_grad=True)
    run(x, problem, steps=800, bounds=(0, 1))
    close(x, [1.0, 0.5, 0.0], 0.02)


def test_bounds_hold_after_every_step(device):
    lower, upper = torch.tensor([0.0, 0.5, -math.inf]), torch.tensor([1.0, 0.5, math.inf])
    x = torch.tensor([5.0, 0.0, 0.0], device=device, requires_grad=True)
    group = {"params": [x], "bounds": (lower, upper)}
    opt = olf.optim.OLFAdam([group], olf.PrescribedTime(STEPS))
    for _ in range(STEPS):
        opt.zero_grad()
        opt.observe((x + 2).square().sum()).backward()
        gradient = x.grad.clone()
        opt.step()
        assert ((lower <= x.cpu()) & (x.cpu() <= upper)).all()
        assert torch.equal(x.grad, gradient)
    close(x, [0.0, 0.5, -2.0], 0.02)


@pytest.mark.parametrize("mu", [2, 4])
def test_the_violation_follows_a_slow_plan(mu):
    """The plan for a violation is the root of the plan for V."""
    x, steps = torch.ones(3, requires_grad=True), 800
    law = olf.PrescribedTime(steps, mu=mu)
    _, seen = run(x, lambda x: {"loss": x @ x, "ineq": {"sum": 6 - x.sum()}}, steps, law)
    for share in (0.4, 0.6, 0.8):
        plan = 3 * (1 - share) ** (mu / 2)
        assert seen[int(share * steps)].residuals["sum"] == pytest.approx(plan, abs=0.3)


def test_snapshot_covers_objective_and_constraints():
    def problem(x):
        return {
            "loss": (x - 1).square().sum(),
            "ineq": {"a/b (1)": 1 - x[0]},
            "eq": {"e": x[1] - 1},
        }

    opt, seen = run(torch.zeros(2, requires_grad=True), problem, steps=1)
    assert pytest.approx(1.0) == seen[0].V
    assert seen[0].residuals == pytest.approx(
        {"stationarity": math.sqrt(8), "ineq": 1, "eq": 1, "a/b (1)": 1, "e": 1}
    )
    assert set(opt.snapshot.multipliers) == {"a/b (1)", "e"}


def test_a_run_that_ends_far_from_feasible_says_so():
    x = torch.zeros(1, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(T=8), lr=1e-3)
    for _ in range(7):
        opt.step(lambda: opt.observe((x + 1).square().sum(), ineq={"far": 5 - x}))
    with pytest.warns(olf.ConvergenceWarning, match=r'"far"\] is still violated at the deadline'):
        opt.step(lambda: opt.observe((x + 1).square().sum(), ineq={"far": 5 - x}))
    assert x < 1


def test_a_violation_alone_keeps_V_up():
    x = torch.zeros(1, requires_grad=True)

    def problem(x):
        return {"loss": (x - 1).square().sum(), "ineq": {"fixed": 0 * x + 1}}

    with pytest.warns(olf.ConvergenceWarning, match=r'ineq\["fixed"\] is not being met'):
        _, seen = run(x, problem)
    close(x, [1.0], 0.01)
    assert pytest.approx(0.5, abs=0.01) == seen[-1].V
    assert not seen[-1].on_schedule


@pytest.mark.parametrize("law", [olf.PrescribedTime(200), olf.Exponential(0.05)], ids=repr)
def test_infeasible_constraints_are_named_and_stay_finite(law):
    def problem(x):
        return {"loss": x @ x + 1, "ineq": {"low": x + 1, "high": 1 - x, "fine": x - 9}}

    x = torch.full((1,), 0.3, requires_grad=True)
    with pytest.warns(olf.ConvergenceWarning) as caught:
        opt, _ = run(x, problem, steps=200 if law.deadline(1.0) == 200 else 700, law=law)
    assert sorted(str(w.message).split()[0] for w in caught) == ['ineq["high"]', 'ineq["low"]']
    assert abs(x.item()) < 1.5
    assert opt.multipliers.ineq["low"] < 1e5


def test_per_example_multipliers_are_those_of_the_whole_problem():
    """The mean of (x − target)² under x ≤ 0 has the multipliers 2·max(target, 0)/size."""
    size = 200
    target, x = torch.randn(size), torch.zeros(size, requires_grad=True)

    def problem(x):
        rows = torch.randperm(size)[:100]
        return {
            "loss": (x - target)[rows].square().mean(),
            "ineq": olf.Indexed(x[rows], rows, size),
        }

    opt, _ = run(x, problem, steps=1000)
    close(x, target.clamp(max=0), 0.05)
    exact = 2 * target.clamp(min=0) / size
    assert (opt.multipliers.ineq - exact).norm() < 0.15 * exact.norm()


def test_what_a_step_leaves_out_keeps_its_multiplier():
    x = torch.zeros(4, requires_grad=True)

    def problem(x, rows=(0, 1, 2, 3)):
        rows = torch.tensor(rows, dtype=torch.long)
        ineq = {"some": olf.Indexed(x[rows] + 1, rows, 4)}
        return {"loss": (x - 1).square().sum(), "ineq": ineq, "eq": {"all": x.sum() + 5}}

    opt, _ = run(x, problem, steps=40, law=olf.PrescribedTime(STEPS))
    before = opt.multipliers
    for rows in [(1, 1, 3), ()]:
        opt.zero_grad()
        opt.observe(**{**problem(x, rows), "eq": None}).backward()
        opt.step()
    assert (opt.multipliers.ineq["some"] != before.ineq["some"]).tolist() == [0, 1, 0, 1]
    assert opt.multipliers.eq["all"] == before.eq["all"] != 0


def test_a_repeated_position_gets_the_mean():
    def grouped(x):
        values = torch.stack([x[0] - 1, x[1], x[0] + 1]) + 1
        return olf.Indexed(values, torch.tensor([0, 1, 0]), 2)

    ends = []
    for ineq in (grouped, lambda x: olf.Indexed(x + 1, torch.arange(2), 2)):
        x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        run(
            x,
            lambda x, ineq=ineq: {"loss": (x - 2).square().sum(), "ineq": ineq(x)},
            steps=60,
            law=olf.Exponential(0.1),
        )
        ends.append(x)
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("size", [1, 12, 100_000])
def test_backward_passes_do_not_grow_with_the_entries(size):
    passes = []

    def problem(x):
        shared = x.clone()
        shared.register_hook(lambda _: passes.append(1))
        return {"loss": (shared - 1).square().mean(), "ineq": shared - 0.5}

    run(torch.zeros(size, requires_grad=True), problem, steps=80, law=olf.PrescribedTime(STEPS))
    assert 80 < len(passes) <= 120


def test_half_precision_parameters_have_single_precision_multipliers():
    x = torch.zeros(2, dtype=torch.bfloat16, requires_grad=True)
    opt, _ = run(x, ball)
    close(x, [0.6, 0.8], 0.03)
    assert opt.multipliers.ineq.dtype == torch.float32


def test_bad_constraints_are_refused_and_nothing_is_recorded():
    x = torch.ones(4, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(10))
    opt.observe(x @ x, ineq={"budget": x[:3]}).backward()
    with pytest.raises(ValueError, match=r'ineq\["budget"\] had shape \(3,\).*olf.Indexed'):
        opt.observe(9 * x @ x, ineq={"budget": x})
    with pytest.raises(ValueError, match=r'eq\["cut"\] does not require grad'):
        opt.observe(9 * x @ x, eq={"cut": x.detach()})
    with pytest.raises(TypeError, match="ineq is a float, so its graph is cut"):
        opt.observe(9 * x @ x, ineq=0.5)
    with pytest.raises(ValueError, match=r"must lie in 0\.\.2"):
        olf.Indexed(x, torch.arange(4), 3)
    opt.step()
    assert opt.snapshot.objective == 4.0
    with pytest.raises(ValueError, match="had shape"):
        opt.observe(x @ x, ineq={"budget": x})
    # A known constraint may be constant in a batch, such as one that lacks its group.
    opt.observe(x @ x, ineq={"budget": torch.zeros(3)}).backward()


def test_reentrant_checkpoints_get_a_remedy():
    x = torch.ones(2, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(10))
    hidden = torch.utils.checkpoint.checkpoint(torch.sin, x, use_reentrant=True)
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        opt.observe(hidden.sum(), ineq=hidden)


def test_complex_parameters_take_constraints_and_resume(device):
    z = torch.ones(3, dtype=torch.complex64, device=device, requires_grad=True)
    opt = olf.optim.OLFAdam([z], olf.PrescribedTime(300))
    for step in range(300):
        opt.step(lambda: opt.observe((z - 2j).abs().square().sum(), ineq=z.imag - 1))
        if step == 10:
            opt.load_state_dict(opt.state_dict())
    assert z.tolist() == pytest.approx([1j] * 3, abs=0.02)
