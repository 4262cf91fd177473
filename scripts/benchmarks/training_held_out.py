"""Training tasks that no rule or constant may be chosen on. Run them only to report."""

import math

import torch
from torch import nn
from torch.nn import functional as F

from scripts.benchmarks.training_layers import seeded, zipf
from scripts.benchmarks.training_tasks import (
    Task,
    characters,
    mlp,
    mnist,
    mnist_pixels,
    next_token_loss,
    split,
)


class CharacterGRU(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens, self.head = nn.Embedding(128, 16), nn.Linear(48, 128)
        self.cell = nn.GRU(16, 48, batch_first=True)

    def forward(self, tokens):
        return self.head(self.cell(self.tokens(tokens))[0])


def short_texts():
    return [(X[:, :12], Y[:, :12]) for X, Y in characters()]


class VAE(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = mlp(196, 64, 16), mlp(8, 64, 196)

    def forward(self, x):
        mean, log_std = self.encoder(x).chunk(2, 1)
        divergence = ((mean.square() + (2 * log_std).exp() - 1) / 2 - log_std).sum(1)
        return self.decoder(mean + log_std.exp() * torch.randn_like(mean)), divergence


def negative_elbo(output, x):
    logits, divergence = output
    each = F.binary_cross_entropy_with_logits(logits, x, reduction="none")
    return (each.sum(1) + divergence).mean()


class Mixer(nn.Module):
    """An MLP-Mixer on 16 patches."""

    def __init__(self):
        super().__init__()
        self.patches, self.head = nn.Conv2d(1, 24, 7, 7), nn.Linear(24, 10)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(n), nn.Linear(n, 48), nn.GELU(), nn.Linear(48, n))
            for n in (16, 24, 16, 24)
        )

    def forward(self, images):
        hidden = self.patches(images).flatten(2)
        for block in self.blocks:
            hidden = (hidden + block(hidden)).mT
        return self.head(hidden.mean(2))


class TwoTowers(nn.Module):
    """Matches the upper half of each digit with its lower half, among 50."""

    def __init__(self):
        super().__init__()
        self.upper, self.lower = mlp(98, 64, 16), mlp(98, 64, 16)

    def forward(self, x):
        codes = self.upper(x[:, :98]), self.lower(x[:, 98:])
        upper, lower = (F.normalize(code).view(-1, 50, 16) for code in codes)
        return 10 * upper @ lower.mT


def contrastive(logits, _):
    return -logits.log_softmax(2).diagonal(dim1=1, dim2=2).mean()


@seeded
def delayed_series():
    """32 noisy values of Mackey and Glass's equation, and the exact value 10 steps later."""
    x = [1.2] * 18
    for _ in range(12000):
        x.append(0.9 * x[-1] + 0.2 * x[-18] / (1 + x[-18] ** 10))
    cuts = ((torch.tensor(x[500:]) - 0.9) / 0.25).unfold(0, 42, 1)
    X, Y = cuts[:, None, :32] + 0.02 * torch.randn(len(cuts), 1, 32), cuts[:, -1:]
    return (X[:9000], Y[:9000]), (X[9100:], Y[9100:])


def temporal_cnn():
    layers = [m for n in (1, 16, 16) for m in (nn.Conv1d(n, 16, 4, 2, 1), nn.GELU())]
    return nn.Sequential(*layers, mlp(64, 1))


@seeded
def graphs():
    """Random graphs with a value on each of 12 nodes, and its largest among the neighbours'."""
    edges = torch.rand(8000, 12, 12) < 0.12
    edges = (edges | edges.mT | torch.eye(12, dtype=torch.bool)).float()
    values = torch.rand(8000, 12, 1)
    return split(torch.cat([values, edges], 2), (edges * values.mT).amax(2), 1000)


class GraphNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(2 * n, 24) for n in (1, 24, 24))
        self.head = nn.Linear(24, 1)

    def forward(self, graph):
        hidden, edges = graph[..., :1], graph[..., 1:]
        for layer in self.layers:
            hidden = layer(torch.cat([hidden, edges @ hidden], 2)).relu()
        return self.head(hidden).squeeze(2)


@seeded
def records():
    """Three skewed categories and four numbers, with a target in which they interact."""
    kinds = torch.stack([100 * i + zipf(100, 40000) for i in range(3)], 1)
    numbers, effects = torch.randn(40000, 4), torch.randn(300)[kinds]
    y = (effects * numbers[:, :3].tanh()).sum(1) + effects[:, 0].abs() + numbers[:, 3].sin()
    return split(torch.cat([kinds, numbers], 1), y + 0.1 * torch.randn(40000), 4000)


class Tabular(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.body = nn.Embedding(300, 6), mlp(22, 64, 64, 1)

    def forward(self, x):
        return self.body(torch.cat([self.table(x[:, :3].long()).flatten(1), x[:, 3:]], 1))[:, 0]


@seeded
def arm():
    """The angles of a planar arm's four joints, and where its hand is."""
    angles = (torch.rand(30000, 4) - 0.5) * math.pi
    turned = angles.cumsum(1)
    return split(angles, torch.stack([turned.cos().sum(1), turned.sin().sum(1)], 1), 3000)


TASKS = {
    "character GRU": Task(CharacterGRU, short_texts, next_token_loss, 300, 32, 3e-2),
    "VAE": Task(VAE, mnist_pixels, negative_elbo, 600, 64),
    "MLP-Mixer": Task(Mixer, mnist, F.cross_entropy, 250, 32),
    "contrastive towers": Task(TwoTowers, mnist_pixels, contrastive, 400, 50),
    "temporal CNN": Task(temporal_cnn, delayed_series, F.mse_loss, 400, 32),
    "graph network": Task(GraphNetwork, graphs, F.mse_loss, 500, 16),
    "tabular, with categories": Task(Tabular, records, F.huber_loss, 600, 128),
    "deep tanh MLP, L1 loss": Task(
        lambda: mlp(4, *[32] * 5, 2, activation=nn.Tanh), arm, F.l1_loss, 600, 64
    ),
}
