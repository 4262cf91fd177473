"""A law for each constraint, entries of unlike scale, followers and players that rest."""

import copy
import io
import math
import pickle

import pytest
import torch

import torch_olf as olf
from tests.compatibility.modes import MODES, parameters
from tests.compatibility.test_first_release import recording
from tests.monitor.event_files import read
from tests.optim.adam_runs import batch, loss_on, network

STEPS = 300


class Quadratic(olf.Law):
    """A user's law, whose plan is 1/(1 + t/100)."""

    def __call__(self, V, t):
        return V * V / 100


def train(opt, problem, steps):
    seen = []
    for step in range(steps) if isinstance(steps, int) else steps:
        opt.zero_grad()
        opt.observe(**problem(step)).backward()
        opt.step()
        seen.append(opt.snapshot)
    return seen


def budget(laws, device=None, **options):
    """Return x, its optimizer, and a loss that pushes against Σx <= 3, which starts at 6."""
    x = torch.full((3,), 2.0, device=device, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(STEPS), constraint_laws=laws, **options)
    return x, opt, lambda _: {"loss": (x - 3).square().sum(), "ineq": {"sum": x.sum() - 3}}


@pytest.mark.parametrize(
    ("law", "share"),
    [
        (olf.PrescribedTime(250, mu=2), lambda t: max(1 - t / 250, 0)),
        (olf.Exponential(0.008), lambda t: math.exp(-0.004 * t)),
        (Quadratic(), lambda t: (1 + t / 100) ** -0.5),
    ],
    ids=["prescribed", "exponential", "own"],
)
def test_a_violation_follows_its_own_law_from_both_sides(law, share, device):
    x, opt, problem = budget({"sum": law}, device, lr=0.05)
    for step in range(STEPS):
        (snapshot,) = train(opt, problem, [step])
        assert snapshot.plans == pytest.approx({"sum": 3 * share(step + 1)}, abs=1e-5)
        assert x.sum().item() - 3 == pytest.approx(3 * share(step + 1), abs=0.3)


def test_two_constraints_keep_their_own_deadlines_and_a_late_one_keeps_the_clocks():
    x = torch.full((2,), 2.0, requires_grad=True)
    laws = {"first": olf.PrescribedTime(150, mu=2), "late": olf.PrescribedTime(300, mu=2)}
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(400), constraint_laws=laws)

    def problem(step):
        late = x[1] - 1 if step >= 100 and step % 3 else None
        return {
            "loss": (x - 3).square().sum(),
            "eq": {"first": x[0] - 1},
            "ineq": {"late": late},
        }

    assert "late" not in train(opt, problem, 100)[-1].plans
    first = x[1].item() - 1
    seen = train(opt, problem, range(100, 200))
    assert seen[-1].plans == pytest.approx({"first": 0, "late": first / 2}, abs=1e-5)
    assert x[0].item() == pytest.approx(1, abs=0.01) and 1 + first / 4 < x[1] < 1 + 3 * first / 4
    train(opt, problem, range(200, 400))
    assert x.tolist() == pytest.approx([1, 1], abs=0.01)


def test_a_plan_starts_from_the_first_violation():
    x, opt, _ = budget({"cap": olf.PrescribedTime(250, mu=2)})

    def problem(step):
        return {"loss": (x - 2).square().sum() + 1, "ineq": {"cap": x - (9 if step < 50 else 1)}}

    seen = train(opt, problem, 150)
    assert seen[49].plans == {"cap": 0}
    assert seen[-1].plans["cap"] == pytest.approx(0.5 * math.sqrt(3), abs=0.02)
    assert x.tolist() == pytest.approx([1.5] * 3, abs=0.1)


def test_on_schedule_judges_a_constraint_by_its_own_plan():
    def flags(law, lr):
        x = torch.full((3,), 2.0, requires_grad=True)
        y = torch.ones((), requires_grad=True)
        groups = [{"params": [x], "lr": lr}, {"params": [y], "lr": 0.1}]
        laws = {"ineq": law}
        opt = olf.optim.OLFAdam(groups, olf.Exponential(0.02), lr=0.1, constraint_laws=laws)
        seen = train(opt, lambda _: {"loss": y * y, "ineq": x.sum() - 3}, 200)
        return [snapshot.on_schedule for snapshot in seen[60:]]

    assert all(flags(olf.PrescribedTime(2000, mu=2), 0.01))
    assert not any(flags(olf.PrescribedTime(300, mu=2), 1e-4))


def test_tensorboard_shows_each_violation_with_its_plan(tmp_path):
    _, opt, problem = budget(
        {"sum": olf.PrescribedTime(10, mu=2)}, callback=olf.TensorBoard(tmp_path)
    )
    train(opt, problem, 2)
    tags = read(tmp_path)
    assert tags["olf/plan/sum"] == pytest.approx({1: 2.7, 2: 2.4})
    assert tags["olf/residual/sum"][1] == 3


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        (olf.Exponential(), "needs a dict"),
        ({"sum": 600}, r"constraint_laws\['sum'\].*olf.Law"),
        ({"sum": olf.PrescribedTime}, "needs an instance"),
        ({None: olf.Exponential()}, "A name is a string"),
    ],
)
def test_what_is_no_law_is_refused(laws, message):
    with pytest.raises(TypeError, match=message):
        budget(laws)


def test_a_law_for_an_unknown_name_is_refused_and_nothing_changes():
    x, opt, problem = budget({"total": olf.PrescribedTime(5)})
    with pytest.raises(ValueError, match=r"law for 'total'.*ineq\[\"sum\"\] has no law"):
        train(opt, problem, 1)
    opt.step()
    assert opt.snapshot is None and x.tolist() == [2, 2, 2]
    with pytest.raises(TypeError, match="NoneType"):
        opt.observe(x @ x, ineq={"sum": None})
    with pytest.warns(olf.ConvergenceWarning, match="no constraint of that name was observed"):
        train(opt, lambda _: {"loss": x @ x, "ineq": {"sum": x.sum() - 3, "total": None}}, 5)


def test_laws_survive_copies_and_checkpoints():
    laws = {"sum": Quadratic()}
    _, opt, problem = budget(laws)
    train(opt, problem, 30)
    x, resumed, _ = budget(laws)
    x.detach().copy_(parameters(opt)[0].detach())
    resumed.load_state_dict(opt.state_dict())
    ends = []
    for twin in (copy.deepcopy(opt), pickle.loads(pickle.dumps(opt)), resumed, opt):
        (x,) = parameters(twin)
        train(
            twin, lambda _, x=x: {"loss": (x - 3).square().sum(), "ineq": {"sum": x.sum() - 3}}, 30
        )
        ends.append((x.tolist(), twin.snapshot))
    assert all(end == ends[-1] for end in ends)


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("unlike", ["losses", "units"])
def test_rows_that_differ_by_decades_each_reach_their_ball(unlike, indexed, device):
    """The nearest point to a far target is that target's direction."""
    decades, ones = torch.logspace(-2, 2, 40, device=device), torch.ones(40, device=device)
    weights, units = (decades, ones) if unlike == "losses" else (ones, decades)
    direction = torch.nn.functional.normalize(torch.randn(40, 5, device=device))
    x = (0.1 * torch.randn_like(direction)).requires_grad_()

    def problem(_):
        rows = torch.randperm(40, device=device)[: 30 if indexed else 40]
        loss = weights @ (x - 3 * direction).square().sum(1)
        excess = units * (x.square().sum(1) - 1)
        return {"loss": loss, "ineq": olf.Indexed(excess[rows], rows, 40) if indexed else excess}

    train(olf.optim.OLFAdam([x], olf.PrescribedTime(500)), problem, 500)
    assert (x - direction).norm(dim=1).max() < 0.05


def test_a_constraint_without_a_second_derivative_is_met():
    class Once(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, seed):
            return seed.clone()

    x, units = torch.zeros(20, requires_grad=True), torch.logspace(-2, 2, 20)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(400))
    train(opt, lambda _: {"loss": (x - 2).square().sum(), "ineq": units * Once.apply(x - 1)}, 400)
    assert x.tolist() == pytest.approx([1] * 20, abs=0.02)


def test_a_leader_foresees_only_the_entries_that_bind_its_follower(device):
    """The follower takes y = x₀, so x₀² + x₀ is least at −0.5. x₁ <= 1 binds the leader."""
    x = torch.zeros(2, device=device, requires_grad=True)
    y = torch.zeros((), device=device, requires_grad=True)
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "follows": True}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(600))

    def problem(_):
        return {"loss": x[0] ** 2 + y + (x[1] - 2) ** 2, "ineq": torch.stack([y - x[0], x[1] - 1])}

    train(opt, problem, 600)
    assert [*x.tolist(), y.item()] == pytest.approx([-0.5, 1, -0.5], abs=0.02)
    assert opt.multipliers.ineq.tolist() == pytest.approx([1, 2], abs=0.1)


def test_a_multiplier_holds_while_its_player_rests():
    x, y = (torch.tensor(2.0, requires_grad=True) for _ in range(2))
    groups = [{"params": [x], "player": "G"}, {"params": [y], "player": "D"}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(600))

    def turn(name):
        return {"loss": {name: ((x if name == "G" else y) - 3) ** 2}, "ineq": x - 1}

    train(opt, lambda step: turn("GD"[step % 2]), 20)
    held = opt.multipliers.ineq
    train(opt, lambda _: turn("D"), 60)
    assert opt.multipliers.ineq == held > 0
    assert abs(x - 1) > 0.05  # An excess, which would have moved it.
    train(opt, lambda step: turn("GD"[step % 2]), 520)
    assert x.item() == pytest.approx(1, abs=0.02)


def released(name):
    values, state = torch.load(io.BytesIO(recording()["runs"][name]["checkpoint"]))
    tensors = [value.detach().clone().requires_grad_() for value in values]
    return olf.optim.OLFAdam([{"params": [p]} for p in tensors], olf.PrescribedTime(300)), state


@pytest.mark.parametrize("name", ["adam-constraints", "adam-indexed", "adam-long"])
def test_a_released_checkpoint_ends_feasible(name):
    opt, state = released(name)
    opt.load_state_dict(state)
    MODES[name].advance(opt, range(MODES[name].pause, 300))
    for kind, c in MODES[name].limits(*parameters(opt), 0).items():
        values = c["each"].values if isinstance(c, dict) else c
        assert (values.abs() if kind == "eq" else values).max() < 0.02


@pytest.mark.parametrize("path", ["multiplier/value", "gains/gain", "record/scale"])
@pytest.mark.parametrize("damage", [None, math.nan, torch.zeros(7)])
def test_a_damaged_released_checkpoint_is_refused(path, damage):
    (opt, state), (part, entry) = released("adam-constraints"), path.split("/")
    state["olf"]["memory"]["constraints"]["each"]["ineq", None][part][entry] = damage
    with pytest.raises(ValueError, match=f"{part}.*{entry}"):
        opt.load_state_dict(state)
    assert opt.snapshot is None


@pytest.mark.parametrize("kind", [olf.optim.OLFAdam, olf.optim.OLFMuon])
def test_a_slow_run_keeps_the_plans_of_its_loss_and_its_constraint(kind):
    model, snapshots = network(), []
    laws = {"size": olf.PrescribedTime(800, mu=2)}
    law = olf.PrescribedTime(1000, mu=6)
    opt = kind(model.parameters(), law, constraint_laws=laws, callback=snapshots.append)
    for step in range(400):
        size = model[0].weight.abs().mean() - 0.02
        opt.zero_grad()
        opt.observe(loss_on(model, *batch(step)), ineq={"size": size}).backward()
        opt.step()
    losses = torch.tensor([snapshot.objective for snapshot in snapshots])
    excess = max(snapshot.residuals["size"] - snapshot.plans["size"] for snapshot in snapshots)
    assert (losses - losses.cummin(0).values).max() < 0.2 * losses[0]
    assert excess < 0.05 * snapshots[0].residuals["size"]
    assert max(snapshot.plan - snapshot.V for snapshot in snapshots) < 0.05
