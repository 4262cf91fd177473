"""Control problems on which nothing in ``solve`` was chosen. Each takes about n variables."""

from math import inf, pi

import numpy as np

from scripts.benchmarks.programs.control import Trajectory, integral


def beam(n):
    """A clamped beam buckles between two walls (Maurer and Mittelmann, 1991)."""
    path = Trajectory(n, 3)
    path.start[:2] = 0.05 * np.cos(path.t)
    path.limit(0, -0.05, 0.05)
    path.limit(1, -1, 1)
    path.pin(0, [0, 0])
    path.pin(-1, [0, 0])

    def cost(a, step, height, angle, moment):
        return integral(a, step, moment**2 + 350 * a.cos(angle))

    return path.program("beam", lambda a, height, angle, moment: (a.sin(angle), moment), cost, 1)


def slide(n):
    """The brachistochrone: a bead slides 10 m across and 5 m down in the least time."""
    path = Trajectory(n, 4)
    path.start[:] = 10 * path.t, 5 * path.t, 9.9 * path.t, 0.1 + 1.6 * path.t
    path.limit(3, 0, pi)
    path.pin(0, [0, 0, 0])
    path.pin(-1, [10, 5])

    def rates(a, across, down, speed, angle):
        return speed * a.sin(angle), speed * a.cos(angle), 9.81 * a.cos(angle)

    return path.program("slide", rates, lambda a, h, *rows: h * (path.nodes - 1), 2, True)


def orbit(n):
    """A weak thrust raises a circular orbit as far as it can (Bryson and Ho, 1975)."""
    path = Trajectory(n, 5)
    path.start[:] = 1 + 0.5 * path.t, 0 * path.t, 1 + 0 * path.t, 1 - 0.25 * path.t, 5 * path.t
    path.limit(0, 0.5, inf)
    path.pin(0, [1, 0, 1, 1])
    path.pin(-1, [None, 0])

    def rates(a, radius, climb, speed, mass, angle):
        push = 0.1405 / mass
        lift = speed**2 / radius - radius**-2 + push * a.sin(angle)
        return climb, lift, push * a.cos(angle) - climb * speed / radius, 0 * mass - 0.0749

    def cost(a, step, radius, climb, speed, *rest):
        return 100 * (radius[-1] * speed[-1] ** 2 - 1) ** 2 - radius[-1]

    return path.program("orbit", rates, cost, 3.32)


def lander(n):
    """A soft landing on the Moon with the least fuel (Meditch, 1964). The control is bang-bang."""
    path = Trajectory(n, 4)
    path.start[:] = 1 - path.t, -0.783 * (1 - path.t), 1 - 0.5 * path.t, 0.5 + 0 * path.t
    for row, limits in {0: (0, inf), 2: (0.1, 1), 3: (0, 1.227)}.items():
        path.limit(row, *limits)
    path.pin(0, [1, -0.783, 1])
    path.pin(-1, [0, 0])

    def rates(a, height, speed, mass, thrust):
        return speed, thrust / mass - 1, -thrust / 2.349

    return path.program("lander", rates, lambda a, h, *rows: -rows[2][-1], 1.5, True)


def reactor(n):
    """The temperature of a batch reactor A → B → C that gives the most of B (Ray, 1981)."""
    path = Trajectory(n, 3)
    path.start[0], path.start[2] = 1, 350
    path.limit(2, 298, 398)
    path.pin(0, [1, 0])

    def rates(a, first, second, heat):
        made = 4000 * a.exp(-2500 / heat) * first**2
        return -made, made - 620_000 * a.exp(-5000 / heat) * second

    return path.program("reactor", rates, lambda a, h, *rows: -rows[1][-1], 1)
