"""OLFAdam on minimax problems and games, against closed forms and ``solve``."""

import copy
import io
import itertools
import math
from pathlib import Path

import pytest
import torch

import torch_olf as olf
from scripts.benchmarks import games_tasks as tasks
from tests.optim.adam_runs import assert_same, batch, loss_on, network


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


def players(x, y, law, first=(), second=(), **options):
    groups = [{"params": [x], "player": "G"}, {"params": [y], "player": "D"}]
    return olf.optim.OLFAdam([groups[0] | dict(first), groups[1] | dict(second)], law, **options)


def rivals(x, y):
    """Each player's loss. The equilibrium is x = 1, y = -2."""
    return {"G": ((x + 1) ** 2 / 2 + x * y).sum(), "D": ((y + 3) ** 2 / 2 - x * y).sum()}


def in_turn(opt, steps, *, idle=False, set_to_none=True):
    """Play ``rivals``, with three turns of D to one of G."""
    (x,), (y,) = (group["params"] for group in opt.param_groups)
    zeros = dict.fromkeys("GD", torch.zeros((), requires_grad=True)) if idle else {}
    snapshots = []
    for step in steps:
        name = "DDDG"[step % 4]
        opt.zero_grad(set_to_none)
        opt.observe(zeros | {name: rivals(x, y)[name]}).backward()
        opt.step()
        snapshots.append(opt.snapshot)
    return snapshots


@pytest.mark.parametrize("left", [None, 0.0, 7.0, math.nan])
@pytest.mark.parametrize("region", [{}, {"bounds": (-9, 9)}, {"set": olf.Ball(9.0)}])
def test_a_resting_player_does_not_change_whatever_its_grad_holds(device, left, region):
    x, y = variables([3.0, 1.0], [4.0, 2.0], device=device)
    opt = players(x, y, olf.PrescribedTime(40), region, weight_decay=0.1)
    in_turn(opt, range(8))

    def resting():
        memory = opt.state_dict()["olf"]["memory"]["game"]
        own = {part: memory[part].get("G/min") for part in ("players", "stationarity")}
        return copy.deepcopy({"x": x.detach(), "state": opt.state[x], **own})

    before, start = resting(), y.detach().clone()
    for _ in range(3):
        x.grad, y.grad = None if left is None else torch.full_like(x, left), None
        for _ in range(2):
            (opt.observe({"D": rivals(x, y)["D"]}) / 2).backward()
        opt.step()
    assert_same(resting(), before)
    assert (y != start).all()
    assert opt.snapshot.step == 11


@pytest.mark.parametrize(("idle", "set_to_none"), [(True, True), (True, False), (False, False)])
def test_an_idle_loss_and_zeroed_gradients_rest_a_player_too(idle, set_to_none):
    runs = [players(*variables(3.0, 4.0), olf.PrescribedTime(40)) for _ in range(2)]
    expected = in_turn(runs[0], range(40))
    # Until its first turn, all that is known of G's loss is the idle one.
    assert in_turn(runs[1], range(40), idle=idle, set_to_none=set_to_none)[3:] == expected[3:]


def test_players_that_take_turns_share_one_V_and_keep_its_plan():
    x, y = variables(3.0, 4.0)
    opt = players(x, y, olf.PrescribedTime(800, mu=2))
    first = in_turn(opt, range(3))
    assert [set(snapshot.objective) for snapshot in first] == [{"D"}] * 3
    V0 = 0.5 * ((4 + 3 - 3) ** 2 + (3 + 1 + y.item()) ** 2)  # Each gradient at its first turn.
    loss = rivals(x, y)["G"].item()
    joined, after = in_turn(opt, range(3, 5))
    assert joined.plan == pytest.approx(V0 * (1 - 4 / 800) ** 2)
    assert joined.objective == {"D": first[-1].objective["D"], "G": loss}
    assert after.objective["G"] == loss
    for begin, end in itertools.pairwise([5, 200, 400, 600]):
        assert in_turn(opt, range(begin, end))[-1].plan == pytest.approx(V0 * (1 - end / 800) ** 2)
        true = 0.5 * ((x + 1 + y) ** 2 + (y + 3 - x) ** 2).item()
        assert [opt.snapshot.V, opt.snapshot.plan] == pytest.approx([true, true], abs=0.1 * V0)
    assert in_turn(opt, range(600, 800))[-1].on_schedule
    assert (x - 1) ** 2 + (y + 2) ** 2 < 1e-3 * V0  # This is V.


def test_a_run_in_turns_resumes_bit_for_bit_at_any_turn():
    whole, opt = (players(*variables(3.0, 4.0), olf.PrescribedTime(12)) for _ in range(2))
    for step in range(12):
        file, values = io.BytesIO(), [group["params"][0].item() for group in opt.param_groups]
        torch.save(opt.state_dict(), file)
        opt = players(*variables(*values), olf.PrescribedTime(12))
        opt.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        assert in_turn(opt, [step]) == in_turn(whole, [step])


def led(x, y, steps, first=(), second=()):
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "follows": True}]
    groups = [groups[0] | dict(first), groups[1] | dict(second)]
    return olf.optim.OLFAdam(groups, olf.PrescribedTime(steps))


@pytest.mark.parametrize(("scale", "unit"), [(1.0, 1.0), (1e-8, 1e3), (1e8, 1e-3)])
def test_a_follower_finds_a_min_max_that_is_no_equilibrium(device, scale, unit):
    """The best response is y = 2x, which leaves x². With y held, x = 0 is a maximum."""
    x, y = variables(0.5, 0.3 * unit, device=device)
    opt = led(x, y, 400, {"bounds": (-1, 1)}, {"bounds": (-5 * unit, 5 * unit)})
    play(opt, 400, lambda: opt.observe(scale * (4 * x * y / unit - 3 * x * x - (y / unit) ** 2)))
    assert abs(x.item()) + abs(y.item() / unit) < 1e-4


@pytest.mark.parametrize(("noise", "bound"), [(0.0, 1e-3), (0.1, 0.15)])
def test_a_follower_in_several_dimensions(noise, bound):
    game = tasks.without_nash(5, noise)
    opt = led(*game.players["x"], *game.players["y"], game.steps)
    play(opt, game.steps, lambda: opt.observe(game.losses("xy")["x"]))
    assert game.score() < bound


def test_a_follower_on_its_bound_does_not_stall_the_leader():
    """For x > 0 the best response is y = 1, which leaves (x − 3)² + x."""
    x, y = variables(1.0, 0.0)
    opt = led(x, y, 300, second={"bounds": (-1, 1)})
    play(opt, 300, lambda: opt.observe((x - 3) ** 2 + x * y))
    assert [x.item(), y.item()] == pytest.approx([2.5, 1], abs=1e-3)


def test_a_player_that_has_arrived_follows_an_answer_that_moves_back():
    x, y = variables(1.0, 1.0)
    opt = minimax(x, y, olf.PrescribedTime(1000))
    for steps, answer in [(500, 3.0), (500, 2.0)]:
        play(opt, steps, lambda a=answer: opt.observe((x - a) ** 2 - (y - a) ** 2))
        assert [x.item(), y.item()] == pytest.approx([answer, answer], abs=0.01)


@pytest.mark.parametrize("steps", [5, 10, 30])
@pytest.mark.parametrize(
    ("start", "lower", "upper"),
    [(0, -0.03, 0.03), (0, -100, 100), (1e-3, -0.03, 0.03), (0.5, 0, 1), (100, 99, 101)],
)
def test_a_short_run_reaches_a_bound(device, steps, start, lower, upper):
    x = torch.full((3,), float(start), device=device, requires_grad=True)
    group = {"params": [x], "maximize": True, "bounds": (lower, upper)}
    opt = olf.optim.OLFAdam([group], olf.PrescribedTime(steps))
    play(opt, steps, lambda: opt.observe(x @ x.new_tensor([1, -50, 1e-3])))
    assert x.tolist() == pytest.approx([upper, lower, upper])


def test_loose_bounds_do_not_change_how_a_network_trains():
    def trained(bounds):
        model, steps = network(), iter(range(30))
        group = {"params": model.parameters(), "maximize": True, "bounds": bounds}
        opt = olf.optim.OLFAdam([group], olf.PrescribedTime(30))
        play(opt, 30, lambda: opt.observe(-loss_on(model, *batch(next(steps)))))
        return loss_on(model, *batch(99, 1000)).item()

    free = trained(None)
    assert free < math.log(10) / 2  # It starts at chance.
    assert trained((-1e3, 1e3)) == pytest.approx(free, rel=0.02)


def released(step):
    """Return release 0.1.0's run on (x − 3)(y + 1) from (1, 2), after so many of its 500 steps."""
    return torch.load(Path(__file__).parent / "data" / "olfadam_bilinear_format_1.pt")[step]


@pytest.mark.parametrize("pause", [10, 150, 450])
@pytest.mark.parametrize("form", ["state_dict", "pickle"])
def test_a_run_of_the_first_release_goes_on_without_a_jolt(pause, form):
    saved = released(pause)
    if form == "pickle":
        opt = torch.load(io.BytesIO(saved["pickle"]), weights_only=False)
        (x,), (y,) = (group["params"] for group in opt.param_groups)
    else:
        x, y = variables(*saved["path"][-1])
        opt = minimax(x, y, olf.PrescribedTime(500))
        opt.load_state_dict(saved["state_dict"])
    path = [saved["path"][-1]]
    for step in range(pause + 1, 501):
        (snapshot,) = play(opt, 1, lambda: opt.observe((x - 3) * (y + 1)))
        assert (snapshot.step, snapshot.plan) == (step, pytest.approx(6.5 * (1 - step / 500) ** 20))
        path.append([x.item(), y.item()])
    distances = [math.dist(point, (3, -1)) for point in path[:21]]
    assert max(distances) < 1.2 * distances[0]
    assert path[-1] == pytest.approx([3, -1], abs=0.03)


@pytest.mark.parametrize(
    ("damage", "name"),
    [
        (lambda game, state: game.pop("played"), "played"),
        (lambda game, state: game["players"]["None/max"].update(radius=math.nan), "radius"),
        (lambda game, state: game.update(players=[]), "players"),
        (lambda game, state: state.pop("drift"), "drift"),
        (lambda game, state: state["anchor"].fill_(math.inf), "anchor"),
        (lambda game, state: state.update(gradient=None), "gradient"),
        (lambda game, state: state.update(power=torch.ones(2)), "power"),
    ],
)
def test_a_damaged_game_of_the_first_release_is_refused(damage, name):
    saved, opt = released(150)["state_dict"], minimax(*variables(1.0, 2.0), olf.PrescribedTime(500))
    damage(saved["olf"]["memory"]["game"], saved["state"][0])
    with pytest.raises(ValueError, match=name):
        opt.load_state_dict(saved)
    assert opt.snapshot is None and not opt.state


@pytest.mark.parametrize(("noise", "bound"), [(0.0, 0.01), (0.3, 0.2)])
def test_a_leader_in_a_set_waits_for_a_follower_that_has_none(noise, bound):
    game = tasks.without_nash(5, noise, steps=600)
    opt = led(*game.players["x"], *game.players["y"], game.steps, {"set": olf.Ball(30.0)})
    play(opt, game.steps, lambda: opt.observe(game.losses("xy")["x"]))
    assert game.score() < bound


def test_a_start_far_outside_a_set_sets_neither_the_plan_nor_the_steps():
    runs = []
    for start in ([1.0, 0.0], [1e4, 0.0]):
        x, y = variables([0.5, 1.0], start)
        groups = [{"params": [x]}, {"params": [y], "maximize": True, "set": olf.Ball(1.0)}]
        opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(200, mu=2))
        seen = play(opt, 200, lambda opt=opt, x=x, y=y: opt.observe(x @ y + (x @ x - y @ y) / 2))
        assert torch.cat([x, y]).norm() < 0.05
        runs.append(seen[100].plan)
    assert runs[1] == pytest.approx(runs[0])


def test_a_gradient_that_outgrows_its_first_size_by_any_factor_leaves_the_players_finite():
    x, y = variables(1.0, 1.0)
    opt = minimax(x, y, olf.PrescribedTime(20))
    for scale in (1e-15, 1e15, 1e15):
        play(opt, 1, lambda scale=scale: opt.observe(scale * x * y))
    assert 0 < x < 1 < y < 2
