"""Training tasks for weights that are no plain hidden matrix: tables, adapters, kernels, heads."""

import collections
import functools
import re

import torch
from torch import nn
from torch.nn import functional as F

from scripts.benchmarks.training_tasks import Task, manual, mlp, mnist, split


def seeded(make):
    """Make data once, and the same whatever the seed of the run."""

    @functools.cache
    def data():
        with torch.random.fork_rng(), torch.no_grad():
            torch.manual_seed(99)
            return make()

    return data


def zipf(kinds, count):
    return torch.multinomial(1 / torch.arange(1.0, kinds + 1), count, replacement=True)


@seeded
def ratings():
    """Noisy entries of a matrix of rank 4. Most of its rows and columns are seldom seen."""
    pairs = torch.stack([zipf(600, 60000), 600 + zipf(400, 60000)], 1)
    exact = torch.randn(1000, 4)[pairs].prod(1).sum(1) / 2
    return split(pairs, exact + 0.1 * torch.randn(60000), 5000)


class Factorisation(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(1000, 8)
        nn.init.normal_(self.table.weight, std=0.1)

    def forward(self, pairs):
        return self.table(pairs).prod(1).sum(1)


@seeded
def word_triples():
    """Two words of Python's language reference, and the next. Rare words share one token."""
    words = re.findall(r"\w+|\S", manual().lower())
    index = {word: i for i, (word, _) in enumerate(collections.Counter(words).most_common(799))}
    triples = torch.tensor([index.get(word, 799) for word in words]).unfold(0, 3, 1)
    return split(triples[:, :2], triples[:, 2], 5000)


def word_model():
    return nn.Sequential(nn.Embedding(800, 24), mlp(48, 48, 800, activation=nn.GELU))


def separable_cnn():
    def block(before, after):
        depthwise = nn.Conv2d(before, before, 3, 2, 1, groups=before)
        return depthwise, nn.Conv2d(before, after, 1), nn.BatchNorm2d(after), nn.ReLU()

    stem = nn.Conv2d(1, 8, 3, 1, 1), nn.ReLU()
    return nn.Sequential(*stem, *block(8, 16), *block(16, 32), mlp(32 * 16, 10))


@seeded
def frozen_layers():
    layers = [nn.Linear(32, 32).requires_grad_(False) for _ in range(3)]
    for layer in layers:
        nn.init.orthogonal_(layer.weight, 1.2)
    return layers


class Adapted(nn.Module):
    """Frozen layers with adapters of low rank, whose second factor starts at zero unless given."""

    def __init__(self, rank=8, std=0.0):
        super().__init__()
        self.down = nn.ModuleList(nn.Linear(32, rank, bias=False) for _ in range(3))
        self.up = nn.ParameterList(std * torch.randn(rank, 32) for _ in range(3))

    def forward(self, x):
        for layer, down, up in zip(frozen_layers(), self.down, self.up, strict=True):
            x = torch.tanh(layer(x) + down(x) @ up)
        return x


@seeded
def shifted_teacher():
    X = torch.randn(20000, 32) * torch.logspace(0.3, -0.7, 32)
    return split(X, Adapted(12, 0.1)(X), 2000)


@seeded
def channel():
    """Complex signals that were mixed and then saturated, and the signals themselves."""
    sent = torch.randn(20000, 8, dtype=torch.cfloat)
    mixed = sent @ torch.randn(8, 12, dtype=torch.cfloat) / 3
    return split(mixed / (1 + 0.5 * mixed.abs()), torch.view_as_real(sent), 2000)


class Equaliser(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(12, 32, dtype=torch.cfloat)
        self.last = nn.Linear(32, 8, dtype=torch.cfloat)

    def forward(self, x):
        hidden = self.first(x)
        return torch.view_as_real(self.last(hidden * (1 + hidden.abs())))


@seeded
def correlated():
    """A linear map of features that are correlated, and whose scales span three decades."""
    X = torch.randn(20000, 40) @ (torch.eye(40) + 0.3 * torch.randn(40, 40))
    Y = X @ torch.randn(40, 10) / 10 + 0.1 * torch.randn(20000, 10)
    return split(X * torch.logspace(-1.5, 1.5, 40), Y, 2000)


TASKS = {
    "matrix factorisation": Task(Factorisation, ratings, F.mse_loss, 600, 256, 3e-2),
    "word embeddings": Task(word_model, word_triples, F.cross_entropy, 500, 64),
    "depthwise CNN": Task(separable_cnn, lambda: mnist(14), F.cross_entropy, 300, 32),
    "LoRA": Task(Adapted, shifted_teacher, F.mse_loss, 400, 32),
    "complex weights": Task(Equaliser, channel, F.mse_loss, 500, 64),
    "linear, badly scaled": Task(lambda: nn.Linear(40, 10), correlated, F.mse_loss, 800, 64, 3e-2),
}
