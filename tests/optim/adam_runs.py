"""A small real training run, for the tests of OLFAdam."""

import functools

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import torch_olf as olf


@functools.cache
def digits():
    X, y = load_digits(return_X_y=True)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    return torch.tensor(X / 16, dtype=torch.float32)[order], torch.tensor(y)[order]


def batch(step, size=64):
    """Return a step's training examples. The last 400 digits are held out."""
    X, y = digits()
    rows = torch.randint(len(X) - 400, (size,), generator=torch.Generator().manual_seed(step))
    return X[rows], y[rows]


def network(width=32, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, width), nn.Tanh(), nn.Linear(width, 10))


def loss_on(model, X, y):
    weight = next(model.parameters())
    logits = model(X.to(weight))
    return F.cross_entropy(logits.float() if logits.itemsize < 4 else logits, y.to(weight.device))


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


class Run:
    """A network and its OLFAdam, with every snapshot so far."""

    def __init__(self, law=None, model=None, **options):
        self.model = network() if model is None else model
        self.history = []
        self.opt = olf.optim.OLFAdam(
            self.model.parameters(),
            law or olf.PrescribedTime(100, mu=3),
            callback=self.history.append,
            **options,
        )

    def loss(self, step):
        return loss_on(self.model, *batch(step))

    def train(self, steps, transform=lambda loss: loss, before_step=lambda: None):
        for step in range(steps) if isinstance(steps, int) else steps:
            self.opt.zero_grad()
            self.opt.observe(transform(self.loss(step))).backward()
            before_step()
            self.opt.step()
        return self

    @torch.no_grad()
    def held_out(self):
        X, y = digits()
        return float(loss_on(self.model, X[-400:], y[-400:]))

    @property
    def weights(self):
        return weights(self.model)


def assert_same(actual, expected):
    """Assert that nested state is identical, bit for bit."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_same(actual[key], expected[key])
    elif isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    else:
        assert actual == expected
