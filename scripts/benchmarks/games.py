"""Games: OLFAdam with its defaults against each peer at the best of a grid, over three seeds.

    python -m scripts.benchmarks.games [PART ...]

The parts are tuned_on, held_out, ring, cycles, coupled, follower and robust. No figure is a time.
"""

import functools
import itertools
import math
import statistics
import sys

import torch

import torch_olf as olf
from scripts.benchmarks import games_tasks as tasks

SEEDS = range(3)
RATES = [(1e-3,), (3e-3,), (1e-2,), (3e-2,)]


def seeded(seed, run, *arguments):
    torch.manual_seed(seed)
    return run(*arguments)


def over_seeds(run, *arguments):
    return [seeded(seed, run, *arguments) for seed in SEEDS]


def best_of(grid, run, *arguments):
    """Return the median score of the settings that are best on the first seed, and those."""
    found = [(seeded(SEEDS[0], run, *arguments, *point), point) for point in grid]
    first, point = min(pair for pair in found if math.isfinite(pair[0]))
    others = [seeded(seed, run, *arguments, *point) for seed in SEEDS[1:]]
    return statistics.median([first, *others]), point


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    show(*cells)
    print("|---" * len(cells) + "|")


def train(groups, steps, observed):
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(T=steps))
    for _ in range(steps):
        opt.zero_grad()
        opt.observe(**dict(zip(("loss", "ineq", "eq"), observed(), strict=False))).backward()
        opt.step()


def ours(make):
    game = make()
    groups = [
        {"params": own, "player": name, "bounds": game.bounds.get(name)}
        for name, own in game.players.items()
    ]
    turns = game.schedule()
    train(groups, game.steps, lambda: [game.losses(next(turns))])
    return game.score()


def adam(make, rate):
    """An Adam for each player, with the betas that GANs use, under linear decay."""
    game = make()
    opts = {name: torch.optim.Adam(own, betas=(0.5, 0.9)) for name, own in game.players.items()}
    for step, names in enumerate(game.schedule()):
        for name, loss in game.losses(names).items():
            opts[name].zero_grad()
            loss.backward(inputs=game.players[name], retain_graph=True)
        for name in names:
            opts[name].param_groups[0]["lr"] = rate * (1 - step / game.steps)
            opts[name].step()
            for p in game.players[name] if name in game.bounds else ():
                p.detach().clamp_(*game.bounds[name])
    return game.score()


def beside_adam(makes):
    header("Task", "OLFAdam", "Adam", "At rate", "Ratio")
    ratios = []
    for make in makes:
        own, (best, (rate,)) = statistics.median(over_seeds(ours, make)), best_of(RATES, adam, make)
        ratios.append(own / best)
        show(make.__name__, f"{own:.3f}", f"{best:.3f}", rate, f"{own / best:.2f}")
    show("Geometric mean", "", "", "", f"{statistics.geometric_mean(ratios):.2f}")


def tuned_on():
    beside_adam(tasks.TUNED_ON)


def held_out():
    beside_adam(tasks.HELD_OUT)


def ring():
    header("Method", "Modes missed, by seed")
    show("OLFAdam", over_seeds(ours, tasks.ring))
    for rate in (3e-3, 1e-2):
        show(f"Adam at {rate:g}", over_seeds(adam, tasks.ring, rate))


def gradient_steps(make, extra, rate):
    """Descent-ascent, or with ``extra`` extragradient, under linear decay, on a zero-sum game."""
    game = make()
    (x,), (y,) = game.players.values()

    def move(origin, size):
        down, up = torch.autograd.grad(game.losses("xy")["x"], (x, y))
        x.data, y.data = origin[0] - size * down, origin[1] + size * up

    for step in range(game.steps):
        origin, size = (x.data, y.data), rate * (1 - step / game.steps)
        if extra:
            # The look-ahead keeps its length: it is what damps the rotation.
            move(origin, rate)
        move(origin, size)
    return game.score()


def cycles():
    header("Game", "OLFAdam, worst seed", "Descent-ascent", "Extragradient")
    for make in (tasks.bilinear, tasks.dirac_gan):
        grid = [(0.01,), (0.1,), (0.5,)]
        peers = (best_of(grid, gradient_steps, make, extra) for extra in (False, True))
        cells = (f"{score:.2%} (rate {rate})" for score, (rate,) in peers)
        show(make.__name__, f"{max(over_seeds(ours, make)):.2%}", *cells)


def coupled_error(size, noise):
    objective, ineq, eq = tasks.coupled(size)
    x, y = (torch.zeros(size, requires_grad=True) for _ in range(2))
    exact = olf.solve(olf.Minimax(objective, x.detach(), y.detach(), ineq=ineq, eq=eq))

    def observed():
        loss = objective(x, y) + noise * torch.randn(2 * size) @ torch.cat([x, y])
        noisy = {name: c + 0.1 * noise * torch.randn(()) for name, c in ineq(x, y).items()}
        return loss, noisy, eq(x, y)

    train([{"params": [x]}, {"params": [y], "maximize": True}], 1500, observed)
    answer = torch.cat([exact.x, exact.y])
    return float((torch.cat([x, y]).detach() - answer).norm() / answer.norm())


def coupled():
    header("Variables per player", "Noise", "Distance from `solve`, worst seed")
    for size, noise in [(5, 0.0), (5, 0.3), (50, 0.3)]:
        show(size, noise, f"{max(over_seeds(coupled_error, size, noise)):.2%}")


def min_max(make, follows):
    game = make()
    x, y = game.players.values()
    groups = [{"params": x}, {"params": y, "maximize": True, "follows": follows}]
    train(groups, game.steps, lambda: [game.losses("xy")["x"]])
    return game.score()


def follower():
    header("Variables per player", "Noise", "Unit of y", "Condition", "Follows", "Does not")
    rows = [(1, 0, 1, 1), (5, 0, 1, 3), (5, 0, 1e3, 3), (5, 0.3, 1, 3), (50, 0.3, 1e-3, 3)]
    for row in [*rows, (20, 0, 1, 10)]:
        make = functools.partial(tasks.without_nash, *row)
        show(*row, *(f"{max(over_seeds(min_max, make, own)):.1e}" for own in (True, False)))


def robust_ours(steps=1000):
    model, class_losses = tasks.group_robust()
    q = torch.full((10,), 0.1, requires_grad=True)
    groups = [{"params": model.parameters()}, {"params": [q], "maximize": True, "bounds": (0, 1)}]
    train(groups, steps, lambda: (q @ class_losses(12), None, q.sum() - 1))
    return class_losses().max().item()


def robust_peer(rate, weight_rate, steps=1000):
    """Adam under linear decay, against exponentiated gradient ascent on the weights."""
    model, class_losses = tasks.group_robust()
    opt, logits = torch.optim.Adam(model.parameters(), rate), torch.zeros(10)
    decay = torch.optim.lr_scheduler.LinearLR(opt, 1.0, 0.0, steps)
    for _ in range(steps):
        opt.zero_grad()
        losses = class_losses(12)
        (logits.softmax(0) @ losses).backward()
        opt.step()
        decay.step()
        logits += weight_rate * losses.detach()
    return class_losses().max().item()


def robust():
    own = statistics.median(over_seeds(robust_ours))
    best, rates = best_of(itertools.product((3e-3, 1e-2, 3e-2), (0.01, 0.1)), robust_peer)
    header("OLFAdam", "Descent-ascent", "At rates", "Ratio")
    show(f"{own:.4f}", f"{best:.4f}", f"{rates[0]:g}, {rates[1]:g}", f"{own / best:.3f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = (tuned_on, held_out, ring, cycles, coupled, follower, robust)
    named = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or named:
        named[name]()
        print(flush=True)
