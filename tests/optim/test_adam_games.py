"""OLFAdam on minimax problems and games, against closed forms and ``solve``."""

import math

import pytest
import torch

import torch_olf as olf
from scripts.benchmarks import games_tasks as tasks


def variables(*values, **options):
    return [torch.tensor(value, requires_grad=True, **options) for value in values]


def minimax(x, y, law, **options):
    return olf.optim.OLFAdam([{"params": [x]}, {"params": [y], "maximize": True}], law, **options)


def play(opt, steps, observe):
    snapshots = []
    for _ in range(steps):
        opt.zero_grad()
        observe().backward()
        opt.step()
        snapshots.append(opt.snapshot)
    return snapshots


@pytest.mark.parametrize("make", [tasks.bilinear, tasks.dirac_gan])
def test_converges_where_descent_ascent_cycles(make):
    game = make()
    opt = minimax(*game.players["x"], *game.players["y"], olf.PrescribedTime(game.steps))
    play(opt, game.steps, lambda: opt.observe(game.losses("xy")["x"]))
    assert game.score() < 0.02


@pytest.mark.parametrize(
    "law",
    [olf.FiniteTime.within(500), olf.FixedTime.within(500), olf.Exponential(0.05)],
    ids=repr,
)
def test_every_law_solves_a_bilinear_game(law, device):
    x, y = variables(1.0, 2.0, device=device)
    opt = minimax(x, y, law)
    play(opt, 500, lambda: opt.observe((x - 3) * (y + 1)))
    assert [x.item(), y.item()] == pytest.approx([3, -1], abs=0.03)


@pytest.mark.parametrize(("scale", "unit"), [(1e-8, 1.0), (1e20, 1.0), (1.0, 1e3), (1.0, 1e-3)])
def test_the_scale_of_the_loss_or_of_a_player_does_not_matter(scale, unit):
    x, y = variables(1.0, 2.0 * unit)
    opt = minimax(x, y, olf.PrescribedTime(500))
    play(opt, 500, lambda: opt.observe(scale * (x - 3) * (y / unit + 1)))
    assert [x.item(), y.item() / unit] == pytest.approx([3, -1], abs=0.03)


@pytest.mark.parametrize("steps", [400, 800])
def test_V_is_half_the_squared_gradient_and_follows_a_slow_plan(steps):
    x, y = variables(3.0, 4.0)
    opt = minimax(x, y, olf.PrescribedTime(steps, mu=2))
    seen = play(opt, steps, lambda: opt.observe(x * y + 0.1 * (x * x - y * y)))
    V0 = 0.5 * (4.6**2 + 2.2**2)
    assert pytest.approx(V0) == seen[0].V
    for share in (0.25, 0.5, 0.75):
        snapshot = seen[int(share * steps)]
        assert pytest.approx(V0 * (1 - share) ** 2, abs=0.1 * V0) == snapshot.V
        assert snapshot.on_schedule


def test_the_maximiser_is_held_back_by_a_shared_constraint():
    """min over x, max over y of x² + y with y ≤ x: λ = 1, and so x = y = 0.5."""
    x, y = variables(0.0, 0.0)
    opt = minimax(x, y, olf.PrescribedTime(500))
    play(opt, 500, lambda: opt.observe(x * x + y, ineq=y - x))
    assert [x.item(), y.item()] == pytest.approx([0.5, 0.5], abs=0.01)
    assert opt.multipliers.ineq.item() == pytest.approx(1.0, abs=0.03)


def test_noisy_coupled_minimax_agrees_with_solve():
    objective, ineq, eq = tasks.coupled(5)
    exact = olf.solve(olf.Minimax(objective, torch.zeros(5), torch.zeros(5), ineq=ineq, eq=eq))
    x, y = variables([0.0] * 5, [0.0] * 5)
    opt = minimax(x, y, olf.PrescribedTime(800))

    def observe():
        noise = 0.1 * torch.randn(10) @ torch.cat([x, y])
        return opt.observe(objective(x, y) + noise, ineq=ineq(x, y), eq=eq(x, y))

    play(opt, 800, observe)
    answer = torch.cat([exact.x, exact.y])
    assert (torch.cat([x, y]) - answer).norm() < 0.02 * answer.norm()


@pytest.mark.parametrize("weight", [1.0, 2.0])
def test_cournot_game_with_a_shared_capacity(weight):
    """weight·(x − 6) = y − 6 on x + y = 4, since both players face one multiplier."""
    x, y = variables(0.0, 0.0)
    groups = [
        {"params": [p], "player": name, "bounds": (0, None)} for name, p in [("x", x), ("y", y)]
    ]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(500))

    def observe():
        price = 10 - x - y
        return opt.observe({"x": -weight * price * x, "y": -price * y}, ineq=x + y - 4)

    play(opt, 500, observe)
    first = (6 * weight - 2) / (weight + 1)
    assert [x.item(), y.item()] == pytest.approx([first, 4 - first], abs=0.03)
    assert set(opt.snapshot.objective) == {"x", "y"}


def test_each_player_gets_the_gradient_of_its_own_loss_only(device):
    x, y, z, unused = variables(2.0, 3.0, 5.0, 1.0, device=device)
    frozen = torch.ones((), device=device)
    groups = [
        {"params": [x, unused, frozen], "player": "a"},
        {"params": [y], "player": "b"},
        {"params": [z], "player": "c", "maximize": True},
    ]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(10))
    product = x * y * z * frozen
    (opt.observe({"a": product, "b": product * y, "c": -product}) / 2).backward()
    assert [x.grad, y.grad, z.grad, unused.grad] == [7.5, 30.0, -3.0, None]
    opt.step()
    assert x < 2
    assert z < 5
    assert unused == 1


def test_a_start_at_the_equilibrium_stays_there():
    x, y = variables(0.0, 0.0)
    opt = minimax(x, y, olf.FiniteTime.within(20))
    seen = play(opt, 20, lambda: opt.observe(x * y))
    assert x == y == 0
    assert all(snapshot.V == 0 and snapshot.on_schedule for snapshot in seen)


def test_a_solved_game_stays_solved_after_the_deadline():
    x, y = variables(1.0, 1.0)
    opt = minimax(x, y, olf.PrescribedTime(300))
    with pytest.warns(olf.ConvergenceWarning, match="has passed") as caught:
        play(opt, 450, lambda: opt.observe(x * y))
    assert len(caught) == 1
    assert math.hypot(x.item(), y.item()) < 0.02


def test_half_precision_players():
    x, y = variables(1.0, 2.0, dtype=torch.bfloat16)
    opt = minimax(x, y, olf.PrescribedTime(500))
    play(opt, 500, lambda: opt.observe((x - 3) * (y + 1)))
    assert [x.item(), y.item()] == pytest.approx([3, -1], abs=0.05)


def test_a_given_lr_is_the_first_step_and_a_group_at_zero_stays():
    x, y = variables(1.0, 1.0)
    opt = minimax(x, y, olf.PrescribedTime(100), lr=0.01)
    opt.param_groups[1]["lr"] = 0.0
    play(opt, 1, lambda: opt.observe(x * y))
    assert [x.item(), y.item()] == pytest.approx([0.99, 1.0])


def test_misuse_is_refused():
    x, y = variables(1.0, 1.0)
    opt = olf.optim.OLFAdam([{"params": [x], "player": "G"}], olf.PrescribedTime(10))
    with pytest.raises(ValueError, match=r"losses for \['D'\].*\['G'\]"):
        opt.observe({"D": x * x})
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(10))
    play(opt, 1, lambda: opt.observe(x * x))
    with pytest.raises(ValueError, match="cannot join a run"):
        opt.add_param_group({"params": [y], "maximize": True})
    assert len(opt.param_groups) == 1
