"""Games: OLFAdam with its defaults against each peer at the best of a grid, over three seeds.

    python -m scripts.benchmarks.adversarial [cycles] [coupled] [robust] [gan]

No figure here is a time. All four parts take about three minutes.
"""

import itertools
import math
import statistics
import sys

import torch

import torch_olf as olf
from scripts.benchmarks import adversarial_tasks as tasks

SEEDS = range(3)


def over_seeds(run, *arguments, seeds=SEEDS):
    scores = []
    for seed in seeds:
        torch.manual_seed(seed)
        scores.append(run(*arguments))
    return scores


def best_of(grid, run, *arguments):
    """Return the median score of the settings that are best on the first seed, and those."""
    found = [(over_seeds(run, *arguments, *point, seeds=[0])[0], point) for point in grid]
    _, point = min(pair for pair in found if math.isfinite(pair[0]))
    return statistics.median(over_seeds(run, *arguments, *point)), point


def train(groups, steps, observed):
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(T=steps))
    for _ in range(steps):
        opt.zero_grad()
        opt.observe(**dict(zip(("loss", "ineq", "eq"), observed(), strict=False))).backward()
        opt.step()


def ours(make):
    game = make()
    groups = [{"params": game.first, "player": "a"}, {"params": game.second, "player": "b"}]
    train(groups, game.steps, lambda: [dict(zip("ab", game.losses(), strict=True))])
    return game.score()


def gradient_steps(make, extra, rate):
    """Descent-ascent, or with ``extra`` extragradient, under linear decay, on a zero-sum game."""
    game = make()
    x, y = *game.first, *game.second

    def move(origin, size):
        down, up = torch.autograd.grad(game.losses()[0], (x, y))
        x.data, y.data = origin[0] - size * down, origin[1] + size * up

    for step in range(game.steps):
        origin, size = (x.data, y.data), rate * (1 - step / game.steps)
        if extra:
            # The look-ahead keeps its length: it is what damps the rotation.
            move(origin, rate)
        move(origin, size)
    return game.score()


def cycles():
    print("| Game | OLFAdam, worst seed | Descent-ascent | Extragradient |\n|---|---|---|---|")
    for make in (tasks.bilinear, tasks.dirac_gan):
        grid = [(0.01,), (0.1,), (0.5,)]
        peers = (best_of(grid, gradient_steps, make, extra) for extra in (False, True))
        cells = " | ".join(f"{score:.2%} (rate {rate})" for score, (rate,) in peers)
        print(f"| {make.__name__} | {max(over_seeds(ours, make)):.2%} | {cells} |")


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
    print("| Variables per player | Noise | Distance from solve, worst seed |\n|---|---|---|")
    for size, noise in [(5, 0.0), (5, 0.3), (50, 0.3)]:
        print(f"| {size} | {noise} | {max(over_seeds(coupled_error, size, noise)):.2%} |")


def robust_ours(steps=1000):
    model, class_loss = tasks.group_robust()
    q = torch.full((10,), 0.1, requires_grad=True)
    groups = [{"params": model.parameters()}, {"params": [q], "maximize": True, "bounds": (0, 1)}]
    train(groups, steps, lambda: (q @ class_loss(12), None, q.sum() - 1))
    return class_loss().max().item()


def robust_peer(rate, weight_rate, steps=1000):
    """Adam under linear decay, against exponentiated gradient ascent on the weights."""
    model, class_loss = tasks.group_robust()
    opt, logits = torch.optim.Adam(model.parameters(), rate), torch.zeros(10)
    decay = torch.optim.lr_scheduler.LinearLR(opt, 1.0, 0.0, steps)
    for _ in range(steps):
        opt.zero_grad()
        losses = class_loss(12)
        (logits.softmax(0) @ losses).backward()
        opt.step()
        decay.step()
        logits += weight_rate * losses.detach()
    return class_loss().max().item()


def robust():
    own = statistics.median(over_seeds(robust_ours))
    best, rates = best_of(itertools.product((3e-3, 1e-2, 3e-2), (0.01, 0.1)), robust_peer)
    print("| OLFAdam | Descent-ascent | At rates | Ratio |\n|---|---|---|---|")
    print(f"| {own:.4f} | {best:.4f} | {rates[0]:g}, {rates[1]:g} | {own / best:.3f} |")


def gan_peer(rate):
    game = tasks.ring_gan()
    opt = torch.optim.Adam(game.first + game.second, rate, betas=(0.5, 0.999))
    for _ in range(game.steps):
        opt.zero_grad()
        generator, critic = game.losses()
        generator.backward(inputs=game.first, retain_graph=True)
        critic.backward(inputs=game.second)
        opt.step()
    return game.score()


def gan():
    print("| Method | Modes covered, by seed |\n|---|---|")
    print(f"| OLFAdam | {over_seeds(ours, tasks.ring_gan)} |")
    for rate in (1e-3, 3e-3):
        print(f"| Adam descent-ascent at {rate:g} | {over_seeds(gan_peer, rate)} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (cycles, coupled, robust, gan)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print(flush=True)
