"""Least-squares problems written from formulas, and curves fitted to generated data.

The first set is from J. J. Moré, B. S. Garbow and K. E. Hillstrom, "Testing Unconstrained
Optimization Software", 1981: those of its problems that need no table of data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scripts.benchmarks import peers

DOUBLE = torch.float64


class Fit(NamedTuple):
    """A residual, a start, the least sum of squares, and any bounds."""

    name: str
    residual: Callable[[Tensor], Tensor]
    x0: Tensor
    least: float
    bounds: tuple[Tensor, Tensor] | None = None

    def objective(self, x):
        return 0.5 * self.residual(x).square().sum()

    def solved(self, x):
        """Return whether ``x`` is as good as the least, which is known to six digits."""
        return bool(2 * self.objective(x) <= self.least * (1 + 1e-5) + 1e-14)


def _count(last):
    return torch.arange(1, last + 1, dtype=DOUBLE)


def _stacked(function):
    return lambda x: torch.stack(function(*x))


def _helical_valley(a, b, c):
    turns = torch.atan(b / a) / (2 * math.pi) + 0.5 * (a < 0)
    return 10 * (c - 10 * turns), 10 * (torch.hypot(a, b) - 1), c


def _wood(a, b, c, d):
    valleys = 10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


def _brown_dennis(x):
    t = _count(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def _biggs(x):
    t = _count(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


def _box(x):
    t = _count(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def _watson(x):
    powers = (_count(29) / 29).unsqueeze(-1) ** (_count(len(x)) - 1)
    inner = powers[:, :-1] @ (x[1:] * _count(len(x) - 1)) - (powers @ x) ** 2 - 1
    return torch.cat([inner, x[:1], x[1:2] - x[:1] ** 2 - 1])


def _variably_dimensioned(x):
    total = (_count(len(x)) * (x - 1)).sum(0, keepdim=True)
    return torch.cat([x - 1, total, total**2])


def _broyden(x):
    padded = torch.nn.functional.pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def published():
    """Return the problems of Moré, Garbow and Hillstrom, from their standard starts."""
    i = _count(10)
    problems = {
        "Rosenbrock": (_stacked(lambda a, b: (10 * (b - a * a), 1 - a)), [-1.2, 1], 0),
        "Freudenstein and Roth": (
            _stacked(
                lambda a, b: (a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)
            ),
            [0.5, -2],
            48.9842,
        ),
        "Powell, badly scaled": (
            _stacked(lambda a, b: (1e4 * a * b - 1, (-a).exp() + (-b).exp() - 1.0001)),
            [0, 1],
            0,
        ),
        "Brown, badly scaled": (_stacked(lambda a, b: (a - 1e6, b - 2e-6, a * b - 2)), [1, 1], 0),
        "Beale": (
            lambda x: x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** i[:3]),
            [1, 1],
            0,
        ),
        "Jennrich and Sampson": (
            lambda x: 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp(),
            [0.3, 0.4],
            124.362,
        ),
        "Helical valley": (_stacked(_helical_valley), [-1, 0, 0], 0),
        "Box": (_box, [0, 10, 20], 0),
        "Powell, singular": (
            _stacked(
                lambda a, b, c, d: (
                    a + 10 * b,
                    5**0.5 * (c - d),
                    (b - 2 * c) ** 2,
                    10**0.5 * (a - d) ** 2,
                )
            ),
            [3, -1, 0, 1],
            0,
        ),
        "Wood": (_stacked(_wood), [-3, -1, -3, -1], 0),
        "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1], 85822.2),
        "Biggs": (_biggs, [1, 2, 1, 1, 1, 1], 5.65565e-3),
        "Watson": (_watson, [0] * 9, 1.39976e-6),
        "Penalty I": (
            lambda x: torch.cat([1e-5**0.5 * (x - 1), x.dot(x)[None] - 0.25]),
            i,
            7.08765e-5,
        ),
        "Variably dimensioned": (_variably_dimensioned, 1 - i / 10, 0),
        "Brown, almost linear": (
            lambda x: torch.cat([(x + x.sum() - 11)[:-1], x.prod()[None] - 1]),
            [0.5] * 10,
            0,
        ),
        "Broyden, tridiagonal": (_broyden, [-1] * 10, 0),
        "Linear, of rank 1": (lambda x: _count(20) * i.dot(x) - 1, [1] * 10, 380 / 82),
    }
    return [
        Fit(name, residual, torch.as_tensor(x0, dtype=DOUBLE), least)
        for name, (residual, x0, least) in problems.items()
    ]


class Curve(NamedTuple):
    """A model of t in ``span``, its true parameters, a rough start, and the data's noise."""

    model: Callable[[Tensor, Tensor], Tensor]
    span: tuple[float, float]
    truth: list[float]
    start: list[float]
    noise: float

    def data(self, count, points=50, seed=0):
        """Return t, the parameters of ``count`` curves within 20% of the true ones, and data."""
        generator = torch.Generator().manual_seed(seed)
        t, truth = (
            torch.linspace(*self.span, points, dtype=DOUBLE),
            torch.tensor(self.truth, dtype=DOUBLE),
        )
        b = truth * (0.8 + 0.4 * torch.rand(count, len(truth), dtype=DOUBLE, generator=generator))
        noise = self.noise * torch.randn(count, points, dtype=DOUBLE, generator=generator)
        return t, b, torch.vmap(self.model, (0, None))(b, t) + noise


CURVES = {
    "decay": Curve(
        lambda b, t: b[0] * (-b[1] * t).exp() + b[2], (0, 4), [2, 1, 0.5], [1, 0.5, 0], 0.05
    ),
    "peak": Curve(
        lambda b, t: b[0] * (-0.5 * ((t - b[1]) / b[2]) ** 2).exp() + b[3],
        (0, 4),
        [3, 2, 0.5, 1],
        [2, 2, 0.7, 0.5],
        0.05,
    ),
    "saturation": Curve(lambda b, t: b[0] * t / (b[1] + t), (1, 900), [2e-3, 150], [1, 1], 2e-5),
    "logistic": Curve(
        lambda b, t: b[0] / (1 + (b[1] - b[2] * t).exp()), (0, 80), [700, 4, 0.1], [100, 1, 0.1], 8
    ),
    "two decays": Curve(
        lambda b, t: b[0] * (-b[1] * t).exp() + b[2] * (-b[3] * t).exp(),
        (0, 300),
        [2, 0.01, -1.5, 0.04],
        [10, 0.1, -10, 0.3],
        2e-3,
    ),
    "thermistor": Curve(
        lambda b, t: b[0] * (b[1] / (t + b[2])).exp(), (50, 125), [6e-3, 6e3, 350], [1, 1e4, 1e3], 3
    ),
    "rational": Curve(
        lambda b, t: (b[0] + b[1] * t + b[2] * t * t) / (1 + b[3] * t + b[4] * t * t),
        (10, 370),
        [2, -0.1, 3e-3, -2e-3, 2e-5],
        [1, 0, 1e-3, 0, 1e-5],
        0.2,
    ),
}


def curves(count=3, *, bounded=False):
    """Return ``count`` fits of each curve. The least is SciPy's, from the true parameters.

    The bounds keep each parameter's sign, and the first a tenth under its true value.
    """
    fits = []
    for name, curve in CURVES.items():
        t, truths, data = curve.data(count)
        for truth, y in zip(truths, data, strict=True):
            x0, bounds = t.new_tensor(curve.start), None
            if bounded:
                lower = torch.zeros_like(truth).masked_fill(truth < 0, -math.inf)
                upper = torch.zeros_like(truth).masked_fill(truth > 0, math.inf)
                upper[0] = 0.9 * truth[0]
                x0, truth, bounds = x0.clamp(lower, upper), truth.minimum(upper), (lower, upper)

            def residual(b, model=curve.model, t=t, y=y):
                return model(b, t) - y

            best = peers.least_squares(residual, truth, bounds, tol=1e-14)
            fits.append(Fit(name, residual, x0, float(residual(best).square().sum()), bounds))
    return fits
