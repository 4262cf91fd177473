"""Small training tasks on which no constant of the forecast was chosen.

Each returns its model, its number of steps, and a function that gives the next batch's loss.
"""

import functools
import itertools
import math

import torch
from torch import nn
from torch.nn import functional as F


def mlp(*widths, activation=nn.ReLU):
    pairs = itertools.pairwise(widths)
    return nn.Sequential(
        *[part for pair in pairs for part in (nn.Linear(*pair), activation())][:-1]
    )


@functools.cache
def digits():
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    return torch.tensor(X / 16, dtype=torch.float32), torch.tensor(y)


def some_digits(count):
    X, y = digits()
    rows = torch.randint(len(X), (count,))
    return X[rows], y[rows]


def noisy_labels():
    model = mlp(64, 96, 10)

    def loss():
        X, y = some_digits(128)
        return F.cross_entropy(model(X), y.where(torch.rand(128) > 0.1, torch.randint(10, (128,))))

    return model, 600, loss


def denoising_convolutions():
    model = nn.Sequential(nn.Conv2d(1, 12, 3, padding=1), nn.GELU(), nn.Conv2d(12, 1, 3, padding=1))

    def loss():
        X = some_digits(32)[0].view(-1, 1, 8, 8)
        return F.l1_loss(model(X + 0.3 * torch.randn_like(X)), X)

    return model, 400, loss


def contrastive():
    model = mlp(64, 64, 16)

    def loss():
        X = some_digits(64)[0]
        a, b = (F.normalize(model(F.dropout(X, 0.2))) for _ in range(2))
        return F.cross_entropy(a @ b.T / 0.2, torch.arange(64))

    return model, 500, loss


def mixture_density():
    """The inverse of a wavy map, which has up to three branches. Its loss turns negative."""
    model = mlp(1, 32, 32, 9, activation=nn.Tanh)

    def loss():
        y = torch.rand(128, 1)
        x = y + 0.3 * torch.sin(2 * math.pi * y) + 0.03 * torch.randn_like(y)
        logit, mean, log_scale = model(x).chunk(3, 1)
        each = torch.distributions.Normal(mean, log_scale.exp()).log_prob(y)
        return -(logit.log_softmax(1) + each).logsumexp(1).mean()

    return model, 800, loss


def markov_text():
    chain = (3 * torch.randn(12, 12, 12)).softmax(-1)
    text = [torch.randint(12, (2000,)) for _ in range(2)]
    for _ in range(11):
        text.append(torch.multinomial(chain[text[-2], text[-1]], 1)[:, 0])
    text = torch.stack(text, 1)
    model = nn.ModuleList([nn.Embedding(12, 16), nn.GRU(16, 32), nn.Linear(32, 12)])

    def loss():
        tokens = text[torch.randint(2000, (32,))].T
        logits = model[2](model[1](model[0](tokens[:-1]))[0])
        return F.cross_entropy(logits.flatten(0, 1), tokens[1:].flatten())

    return model, 400, loss


def sorting():
    model = mlp(6, 64, 64, 6)

    def loss():
        x = torch.randn(64, 6)
        return F.mse_loss(model(x), x.sort().values)

    return model, 1000, loss


def spirals():
    model = mlp(2, 48, 48, 3, activation=nn.SiLU)

    def loss():
        arm, radius = torch.randint(3, (128,)), 3 * torch.rand(128)
        angle = 2 * math.pi * arm / 3 + 2 * radius + 0.3 * torch.randn(128)
        points = radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1)
        return F.cross_entropy(model(points), arm)

    return model, 600, loss


def counts():
    """A Poisson regression on features of unequal scales."""
    scales, weights, model = torch.logspace(-1.5, 0, 40), torch.randn(40) / 3, nn.Linear(40, 1)

    def loss():
        x = torch.randn(512, 40) * scales
        return F.poisson_nll_loss(model(x)[:, 0], torch.poisson((x @ weights).exp()), full=True)

    return model, 300, loss


def oscillator():
    """A physics-informed network for u' = cos(3t) - u with u(0) = 0, on a fixed grid."""
    model = mlp(1, 24, 24, 1, activation=nn.Tanh)
    t = torch.linspace(0, 3, 64)[:, None].requires_grad_()

    def loss():
        u = t * model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope + u - torch.cos(3 * t)).square().mean()

    return model, 500, loss


TASKS = {
    task.__name__.replace("_", " "): task
    for task in (
        noisy_labels,
        denoising_convolutions,
        contrastive,
        mixture_density,
        markov_text,
        sorting,
        spirals,
        counts,
        oscillator,
    )
}
