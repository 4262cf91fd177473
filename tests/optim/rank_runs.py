"""A small regression in float64, which any number of ranks can share."""

import contextlib
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn

import torch_olf as olf

ROWS, STEPS = 24, 12


def network(kind=None):
    """Return a model whose layers two or three ranks cannot share evenly.

    The stepper gets a linear one. On any other, rounding soon sends two of its runs apart.
    """
    torch.manual_seed(0)
    if kind is olf.optim.OLF:
        return nn.Linear(5, 1).double()
    layers = nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 4), nn.Tanh(), nn.Linear(4, 1)
    return nn.Sequential(*layers).double()


def batch(step, rank=0, size=1):
    """Return a rank's inputs and targets, and their rows in the step's batch."""
    X = torch.randn(ROWS, 5, generator=torch.Generator().manual_seed(step), dtype=torch.float64)
    rows = torch.arange(ROWS).chunk(size)[rank]
    return X[rows], X[rows, :1].sin() + X[rows, 1:2], rows


#: What is observed beside the loss, from the model's outputs, its inputs and their rows.
CONSTRAINTS = {
    None: lambda out, X, rows: {},
    "scalar": lambda out, X, rows: {"ineq": out.square().mean() - 0.01, "eq": out.mean() - 0.1},
    "vector": lambda out, X, rows: {"eq": {"moments": (out * X).mean(0)}},
    "indexed": lambda out, X, rows: {"ineq": olf.Indexed(out[:, 0] - 0.1, rows, ROWS)},
}


def observed(opt, model, X, y, rows, constraint=None):
    out = model(X)
    return opt.observe((out - y).square().mean(), **CONSTRAINTS[constraint](out, X, rows))


def train(opt, model, steps=range(STEPS), rank=0, size=1, constraint=None, stepped=None):
    """Train with clipping. ``stepped`` is the optimizer's wrapper, if it has one."""
    for step in steps:
        (stepped or opt).zero_grad()
        observed(opt, model, *batch(step, rank, size), constraint).backward()
        clip(model)
        (stepped or opt).step()


def clip(model):
    """Halve the gradient, as clipping would. torch's own cannot mix sharded and whole ones."""
    for p in model.parameters():
        if p.grad is not None:
            p.grad.mul_(0.5)


def outcome(opt, model):
    """Return the weights, and all that the optimizer reports."""
    whole = (getattr(p, "full_tensor", p.detach)() for p in model.parameters())
    found = {"weights": torch.cat([p.detach().flatten() for p in whole])}
    numbers = {k: v for k, v in vars(opt.snapshot).items() if v is not None}
    return found | numbers


def assert_match(ranks, expected, tolerance=1e-7):
    """Assert that the ranks agree exactly, and with one process up to rounding."""
    for other in ranks[1:]:
        torch.testing.assert_close(other, ranks[0], rtol=0, atol=0)
    torch.testing.assert_close(ranks[0], expected, rtol=tolerance, atol=tolerance)


@contextlib.contextmanager
def all_reduces():
    """Collect the size of each all-reduce that is asked for in Python."""
    sizes, original = [], dist.all_reduce

    def counted(tensor, *arguments, **options):
        sizes.append(tensor.numel())
        return original(tensor, *arguments, **options)

    with mock.patch.object(dist, "all_reduce", counted):
        yield sizes
