"""The constrained tasks and the games of the adversarial benchmarks, on scikit-learn's tables."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import nn

import torch_olf as olf


@dataclass
class Constrained:
    """``evaluate(rows)`` returns the loss and a dict of inequalities on those rows of the data."""

    model: nn.Module
    evaluate: Callable
    rows: int
    batch: int
    steps: int

    def batches(self):
        return (torch.randperm(self.rows)[: self.batch] for _ in range(self.steps))

    @torch.no_grad()
    def score(self):
        """Return the loss and the largest violation, on all the data."""
        loss, ineq = self.evaluate(torch.arange(self.rows))
        values = [c.values if isinstance(c, olf.Indexed) else c for c in ineq.values()]
        return float(loss), max(0.0, *(float(value.max()) for value in values))


@dataclass
class Game:
    """Two lists of parameters. ``losses()`` draws a batch and returns each player's loss."""

    first: list
    second: list
    losses: Callable
    score: Callable
    steps: int


def table(load):
    X, y = load(return_X_y=True)
    X = torch.tensor(X, dtype=torch.float32)
    return (X - X.mean(0)) / X.std(0).clamp_min(1e-6), torch.tensor(y)


def digits():
    X, y = datasets.load_digits(return_X_y=True)
    return torch.tensor(X, dtype=torch.float32) / 16, torch.tensor(y)


def mlp(*widths):
    layers = [part for i, o in itertools.pairwise(widths) for part in (nn.Linear(i, o), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def square_norm(model):
    return sum(p.square().sum() for p in model.parameters())


def group_means(values, groups, size):
    """Return the mean of each group that is present, as an ``Indexed``."""
    counts = torch.bincount(groups, minlength=size)
    present = counts.nonzero()[:, 0]
    totals = values.new_zeros(size).index_add(0, groups, values)
    return olf.Indexed(totals[present] / counts[present], present, size)


def fairness():
    """Predict fast progression of diabetes at rates within 0.02 for the older and the younger."""
    X, progression = table(datasets.load_diabetes)
    y, older = (progression > progression.median()).float(), X[:, 0] > 0
    model = mlp(10, 16, 1)

    def evaluate(rows):
        logit = model(X[rows])[:, 0]
        rate, group = logit.sigmoid(), older[rows]
        gap = rate[group].mean() - rate[~group].mean()
        loss = F.binary_cross_entropy_with_logits(logit, y[rows]) + 3e-3 * square_norm(model)
        return loss, {"gap": torch.stack([gap, -gap]) - 0.02}

    return Constrained(model, evaluate, len(y), batch=64, steps=1500)


def class_losses(widths=(32,), batch=128):
    """Find the smallest network whose loss on each of the ten digits is at most 0.3."""
    X, y = digits()
    model = mlp(64, *widths, 10)

    def evaluate(rows):
        losses = F.cross_entropy(model(X[rows]), y[rows], reduction="none")
        return 0.01 * square_norm(model), {"class": group_means(losses - 0.3, y[rows], 10)}

    return Constrained(model, evaluate, len(y), batch=batch, steps=1500)


def activity_budget():
    """Train an autoencoder of the digits whose code has a mean activity of at most 0.1."""
    X, _ = digits()
    model = nn.Sequential(nn.Linear(64, 32), nn.Sigmoid(), nn.Linear(32, 64))

    def evaluate(rows):
        code = model[:2](X[rows])
        loss = F.mse_loss(model[2](code), X[rows]) + 1e-5 * square_norm(model)
        return loss, {"activity": code.mean(0) / 0.1 - 1}

    return Constrained(model, evaluate, len(X), batch=128, steps=1500)


def margins():
    """Find the smallest network with a margin of 1 on each of 569 tumours."""
    X, y = table(datasets.load_breast_cancer)
    model, sign = mlp(30, 16, 1), 2.0 * y - 1

    def evaluate(rows):
        shortfall = 1 - sign[rows] * model(X[rows])[:, 0]
        return 0.01 * square_norm(model), {"margin": olf.Indexed(shortfall, rows, len(y))}

    return Constrained(model, evaluate, len(y), batch=128, steps=3000)


CONSTRAINED = (fairness, class_losses, activity_budget, margins)


def distance_game(x, y, value, solution):
    """A zero-sum game, scored by its distance from the solution as a share of the first."""

    def distance():
        return float((torch.cat([x, y]).detach() - solution).norm())

    def losses():
        loss = value()
        return loss, -loss

    start = distance()
    return Game([x], [y], losses, lambda: distance() / start, steps=3000)


def bilinear(size=10, noise=0.1):
    """(x − x*)ᵀA(y − y*), with singular values from 1 to 1/3, and noise in A and the gradients."""
    U, _, Vh = torch.linalg.svd(torch.randn(size, size))
    A = U * torch.logspace(0, -math.log10(3), size) @ Vh
    solution = torch.randn(2 * size)
    x, y = (nn.Parameter(torch.randn(size)) for _ in range(2))

    def value():
        u, v = x - solution[:size], y - solution[size:]
        errors = noise * torch.randn(size + 2, size)
        return u @ (A + errors[2:]) @ v + errors[0] @ u + errors[1] @ v

    return distance_game(x, y, value, solution)


def dirac_gan():
    """Mescheder, Geiger and Nowozin's GAN of one point and a linear critic, from near (1, 1)."""
    point, critic = (nn.Parameter(1 + 0.1 * torch.randn(1)) for _ in range(2))
    return distance_game(point, critic, lambda: -F.softplus(point * critic).sum(), torch.zeros(2))


def ring_gan(width=64, latent=8, spread=0.05, batch=128, steps=3000):
    """The non-saturating GAN on eight Gaussians, scored by the number of modes covered.

    A mode is covered when 1% of the samples lie within three standard deviations of it.
    """
    angles = torch.arange(8) * math.pi / 4
    modes = 2 * torch.stack([angles.cos(), angles.sin()], 1)
    G, D = mlp(latent, width, width, 2), mlp(2, width, width, 1)

    def losses():
        real = modes[torch.randint(8, (batch,))] + spread * torch.randn(batch, 2)
        fake = D(G(torch.randn(batch, latent)))
        return F.softplus(-fake).mean(), F.softplus(fake).mean() + F.softplus(-D(real)).mean()

    @torch.no_grad()
    def score():
        near = torch.cdist(G(torch.randn(4000, latent)), modes) < 3 * spread
        return int((near.float().mean(0) >= 0.01).sum())

    return Game(list(G.parameters()), list(D.parameters()), losses, score, steps)


def group_robust():
    """Return a regularised classifier of the digits, and its ten class losses on some rows."""
    X, y = digits()
    model = mlp(64, 32, 10)
    members = [(y == digit).nonzero()[:, 0] for digit in range(10)]

    def class_loss(per_class=None):
        rows = torch.arange(len(y))
        if per_class is not None:
            rows = torch.cat([own[torch.randint(len(own), (per_class,))] for own in members])
        losses = F.cross_entropy(model(X[rows]), y[rows], reduction="none")
        return group_means(losses, y[rows], 10).values + 3e-3 * square_norm(model)

    return model, class_loss


def coupled(size):
    """Return a strongly convex-concave objective, and constraints that couple x and y."""
    B = torch.randn(size, size) / size**0.5
    a, b, normal = 1 + torch.randn(size), 1 + torch.randn(size), torch.randn(2, size)

    def objective(x, y):
        return 0.5 * (x - a).square().sum() + x @ B @ y - 0.5 * (y - b).square().sum()

    def ineq(x, y):
        return {"ball": (x @ x + y @ y) / size - 1, "budget": (x + y).mean() - 0.5}

    def eq(x, y):
        return normal[0] @ x + normal[1] @ y - 1

    return objective, ineq, eq
