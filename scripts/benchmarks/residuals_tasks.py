"""Networks with a residual that can vanish, each with the function that it should become."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn

PI = math.pi


class Task(NamedTuple):
    model: nn.Module
    #: Returns the named residuals.
    residual: Callable
    #: Returns the relative L2 error on points that the residual does not see.
    error: Callable


def network(*widths, activation=nn.Tanh):
    layers = [(nn.Linear(a, b), activation()) for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*list(itertools.chain(*layers))[:-1]).double()


def points(count, dimensions, seed=0):
    """Return evenly spread points of the unit cube."""
    engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64)


def sides(count, *which):
    """Return points on some sides of the unit square, each given as (axis, value)."""
    along = torch.linspace(0, 1, count, dtype=torch.float64)
    pairs = ([torch.full_like(along, value), along][:: 1 - 2 * axis] for axis, value in which)
    return torch.cat([torch.stack(pair, 1) for pair in pairs])


def slopes(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0].unbind(1)


def rms(values):
    """Scale a residual so that its squared norm is its mean square."""
    return values / math.sqrt(len(values))


def task(model, residual, exact):
    x = points(1000, model[0].in_features, seed=1)
    truth = exact(x).reshape(len(x), -1)
    return Task(
        model, residual, torch.no_grad()(lambda: float((model(x) - truth).norm() / truth.norm()))
    )


def boundary_value_problem(model, equation, exact, edge, count):
    x, values = points(count, edge.shape[1]).requires_grad_(), exact(edge)

    def residual():
        return {
            "pde": rms(equation(model(x)[:, 0], x)),
            "boundary": rms(model(edge)[:, 0] - values),
        }

    return task(model, residual, exact)


def laplacian(u, x):
    return sum(slopes(first, x)[i] for i, first in enumerate(slopes(u, x)))


SQUARE = (0, 0), (0, 1), (1, 0), (1, 1)


def poisson(width=24, count=256):
    """-Δu = 2π² sin(πx) sin(πy) on the unit square."""

    def exact(x):
        return (PI * x).sin().prod(1)

    def equation(u, x):
        return laplacian(u, x) + 2 * PI**2 * exact(x.detach())

    model = network(2, width, width, 1)
    return boundary_value_problem(model, equation, exact, sides(16, *SQUARE), count)


def liouville():
    """Δu = exp(u) on the unit square, which is nonlinear."""

    def exact(x):
        return (8 / (1 - (x - 0.4).square().sum(1)).square()).log()

    def equation(u, x):
        return laplacian(u, x) - u.exp()

    return boundary_value_problem(network(2, 24, 24, 1), equation, exact, sides(20, *SQUARE), 400)


def heat():
    """u_t = u_xx / 10, from two sine waves."""

    def exact(z):
        x, t = z.unbind(1)
        return sum((k * PI * x).sin() * (-0.1 * (k * PI) ** 2 * t).exp() / k for k in (1, 2))

    def equation(u, z):
        u_x, u_t = slopes(u, z)
        return u_t - 0.1 * slopes(u_x, z)[0]

    return boundary_value_problem(
        network(2, 24, 24, 1), equation, exact, sides(24, *SQUARE[:3]), 320
    )


def regression():
    """A smooth function of two variables at 600 points, without noise."""

    def exact(x):
        return (3 * x[:, 0]).sin() * (2 * x[:, 1]).cos() + x.prod(1).exp()

    model, x = network(2, 24, 24, 1), points(600, 2)
    y = exact(x)
    return task(model, lambda: {"fit": rms(model(x)[:, 0] - y)}, exact)


def burgers():
    """u_t + u u_x = u_xx / 20: a travelling front, by three hidden layers."""

    def exact(z):
        return 0.5 - 0.5 * (5 * (z[:, 0] - 0.5 * z[:, 1] - 0.25)).tanh()

    def equation(u, z):
        u_x, u_t = slopes(u, z)
        return u_t + u * u_x - 0.05 * slopes(u_x, z)[0]

    model = network(2, 16, 16, 16, 1)
    return boundary_value_problem(model, equation, exact, sides(30, *SQUARE[:3]), 700)


def kovasznay():
    """The steady Navier-Stokes equations at Re = 20: three outputs and three equations."""
    rate = 10 - math.sqrt(100 + 4 * PI**2)

    def exact(z):
        decay, turn = (rate * z[:, 0]).exp(), 2 * PI * z[:, 1]
        flow = 1 - decay * turn.cos(), rate / (2 * PI) * decay * turn.sin()
        return torch.stack([*flow, 0.5 * (1 - decay.square())], 1)

    model, edge = network(2, 24, 24, 3), sides(16, *SQUARE)
    z, values = points(256, 2).requires_grad_(), exact(edge)

    def residual():
        u, v, p = model(z).unbind(1)
        (u_x, u_y), (v_x, v_y), (p_x, p_y) = slopes(u, z), slopes(v, z), slopes(p, z)
        along = u * u_x + v * u_y + p_x - (slopes(u_x, z)[0] + slopes(u_y, z)[1]) / 20
        across = u * v_x + v * v_y + p_y - (slopes(v_x, z)[0] + slopes(v_y, z)[1]) / 20
        momentum, mass = torch.stack([along, across], 1), u_x + v_y
        return {"momentum": rms(momentum), "mass": rms(mass), "boundary": rms(model(edge) - values)}

    return task(model, residual, exact)


#: The method's constants were chosen on these.
TUNED = {"Poisson": poisson, "Liouville": liouville, "Heat": heat, "Regression": regression}
#: These were first run once the constants were fixed.
HELD_OUT = {"Burgers": burgers, "Kovasznay": kovasznay}
