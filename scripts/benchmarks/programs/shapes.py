"""Shapes and fields, in about n variables. Those with a published optimum are from COPS 3.0."""

from math import cos, pi

import numpy as np

from scripts.benchmarks.programs.program import Program


def cam(n):
    """The convex cam of the largest area, with a limit on how fast its radius changes."""
    angle = 2 * pi / (5 * (n + 1))

    def formulas(a):
        before, after = a.constant([1, 1]), a.constant([2])

        def ineq(x):
            r = a.join(before, x, after, x[-1])
            dents = 2 * cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:])
            rises = r[2:-1] - r[1:-2]
            return a.join(dents, rises - 1.5 * angle, -rises - 1.5 * angle)

        return {"objective": lambda x: -pi * a.sum(x) / n, "ineq": ineq}

    return Program("cam", formulas, np.full(n, 1.5), 1, 2, -4.274)


def polygon(n):
    """The polygon of the largest area whose diameter is 1, in polar coordinates."""
    k = n // 2
    i, lower, upper = np.arange(1, k + 1), np.zeros((2, k)), np.ones((2, k)) * [[1], [pi]]
    upper[0, -1], lower[1, -1] = 0, pi

    def formulas(a):
        one, other = map(a.picker, np.triu_indices(k, 1))

        def area(x):
            return a.sum(x[1:k] * x[: k - 1] * a.sin(x[k + 1 :] - x[k:-1])) / 2

        def ineq(x):
            (r, s), gap = (one(x[:k]), other(x[:k])), one(x[k:]) - other(x[k:])
            return a.join(r**2 + s**2 - 2 * r * s * a.cos(gap) - 1, x[k:-1] - x[k + 1 :])

        return {"objective": lambda x: -area(x), "ineq": ineq}

    start = np.array([4 * i * (k + 1 - i) / (k + 1) ** 2, pi * i / k])
    return Program("polygon", formulas, start, lower, upper, -0.785)


def electrons(n):
    """Charges that repel each other on a sphere. The Hessian is dense."""
    k = n // 3
    turn, tilt = np.random.default_rng(1).random((2, k)) * [[2 * pi], [pi]]

    def formulas(a):
        one, other = map(a.picker, np.triu_indices(k, 1))

        def axes(x):
            return x[:k], x[k : 2 * k], x[2 * k :]

        def energy(x):
            return a.sum(sum((one(axis) - other(axis)) ** 2 for axis in axes(x)) ** -0.5)

        return {"objective": energy, "eq": lambda x: sum(axis**2 for axis in axes(x)) - 1}

    start = np.array([np.cos(turn) * np.sin(tilt), np.sin(turn) * np.sin(tilt), np.cos(tilt)])
    return Program("electrons", formulas, start)


def _mesh(n):
    """Return the side of a square mesh, its nodes in the unit square, and its boundary."""
    k = round(n**0.5)
    s, t = np.meshgrid(*[np.linspace(0, 1, k)] * 2, indexing="ij")
    return k, s, t, (s % 1 == 0) | (t % 1 == 0)


def _squared_slopes(v, down, across):
    """Return |∇v|² on the two triangles of each cell, whose sides are given."""
    first, second = ((v[1:, :] - v[:-1, :]) / down) ** 2, ((v[:, 1:] - v[:, :-1]) / across) ** 2
    return first[:, :-1] + second[:-1, :], first[:, 1:] + second[1:, :]


def torsion(n):
    """The stress in a twisted bar, part of which is plastic."""
    k, s, t, _ = _mesh(n)
    h, distance = 1 / (k - 1), np.minimum.reduce([s, t, 1 - s, 1 - t])

    def formulas(a):
        def energy(x):
            return h * h * (a.sum(sum(_squared_slopes(a.table(x, k, k), h, h))) / 4 - 5 * a.sum(x))

        return {"objective": energy}

    return Program("torsion", formulas, distance, -distance, distance, -0.4183)


def bearing(n):
    """The pressure in a journal bearing, which cannot be negative."""
    k, s, _, edge = _mesh(n)
    down, across, angle = 2 * pi / (k - 1), 20 / (k - 1), 2 * pi * s
    w = (1 + 0.1 * np.cos(angle)) ** 3

    def formulas(a):
        load = a.constant(0.1 * np.sin(angle).ravel())
        weights = [
            a.constant((2 * p + q)[:, 1:] / 3) for p, q in ((w[:-1], w[1:]), (w[1:], w[:-1]))
        ]

        def energy(x):
            low, high = _squared_slopes(a.table(x, k, k), down, across)
            return (
                down * across * (a.sum(weights[0] * low + weights[1] * high) / 4 - a.sum(load * x))
            )

        return {"objective": energy}

    start = np.sin(angle).clip(0) * ~edge
    return Program("bearing", formulas, start, 0, np.where(edge, 0, np.inf), -0.155)


def surface(n):
    """The least surface over a square obstacle."""
    k, s, t, edge = _mesh(n)
    h, arch = 1 / (k - 1), 1 - (2 * s - 1) ** 2
    obstacle = np.maximum(abs(s - 0.5), abs(t - 0.5)) <= 0.25 + h / 2

    def formulas(a):
        def area(x):
            slopes = _squared_slopes(a.table(x, k, k), h, h)
            return h * h / 2 * sum(a.sum(a.sqrt(1 + slope)) for slope in slopes)

        return {"objective": area}

    lower, upper = np.where(edge, arch, obstacle), np.where(edge, arch, np.inf)
    return Program("surface", formulas, arch, lower, upper, 2.5)


def heating(n):
    """A source u holds the solution of -Δy + y³ = u near a target, under limits on both."""
    k, s, t, edge = _mesh(n // 2)
    h, target = 1 / (k - 1), 1 + 2 * (s * (s - 1) + t * (t - 1))

    def formulas(a):
        wanted = a.constant(target.ravel())

        def cost(x):
            return h * h / 2 * a.sum((x[: k * k] - wanted) ** 2 + 1e-3 * x[k * k :] ** 2)

        def heat(x):
            y, u = a.table(x[: k * k], k, k), a.table(x[k * k :], k, k)[1:-1, 1:-1]
            around, own = y[2:, 1:-1] + y[:-2, 1:-1] + y[1:-1, 2:] + y[1:-1, :-2], y[1:-1, 1:-1]
            return a.join(4 * own - around + h * h * (own**3 - u))

        return {"objective": cost, "eq": heat}

    lower = np.array([np.where(edge, 0, -np.inf), 1.5 + 0 * s])
    upper = np.array([np.where(edge, 0, 0.185), 4.5 + 0 * s])
    return Program("heating", formulas, np.zeros(2 * k * k), lower, upper)
