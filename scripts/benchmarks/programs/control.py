"""Optimal control, discretised by the trapezoid rule. Each function takes about n variables.

Those with a published optimum are stated in Dolan, Moré and Munson, "Benchmarking optimization
software with COPS 3.0", ANL/MCS-TM-273, and have its starts. Maximisations are negated.
"""

from math import inf, pi

import numpy as np

from scripts.benchmarks.programs.program import Program


class Trajectory:
    """The variables: one row of nodes for each state and control, and then any free final time."""

    def __init__(self, n, rows):
        self.rows, self.nodes = rows, n // rows + 1
        self.t = np.linspace(0, 1, self.nodes)
        self.start = np.zeros((rows, self.nodes))
        self.lower, self.upper = self.start - inf, self.start + inf

    def limit(self, row, lower, upper):
        self.lower[row], self.upper[row] = lower, upper

    def pin(self, node, values):
        """Fix the first rows at one node, but for those whose value is None."""
        for row, value in enumerate(values):
            if value is not None:
                self.lower[row, node] = self.upper[row, node] = value

    def split(self, x):
        return [x[row * self.nodes : (row + 1) * self.nodes] for row in range(self.rows)]

    def program(self, name, rates, cost, duration, free=False, published=None):
        """Return the program. ``rates(a, *rows)`` are the first rows' derivatives.

        ``cost(a, step, *rows)`` is the objective. A ``free`` duration starts at ``duration``.
        """
        size, steps = self.start.size, self.nodes - 1

        def formulas(a):
            def step(x):
                return (x[size] if free else duration) / steps

            def defects(x):
                rows, half = self.split(x), step(x) / 2
                pairs = zip(rows, rates(a, *rows), strict=False)
                return a.join(*(s[1:] - s[:-1] - half * (f[1:] + f[:-1]) for s, f in pairs))

            return {"objective": lambda x: cost(a, step(x), *self.split(x)), "eq": defects}

        arrays = self.start, self.lower, self.upper
        ends = ([duration], [0], [inf]) if free else ([], [], [])
        arrays = (np.r_[array.ravel(), end] for array, end in zip(arrays, ends, strict=True))
        return Program(name, formulas, *arrays, published)


def integral(a, step, values):
    return step / 2 * a.sum(values[1:] + values[:-1])


def chain(n):
    """A chain of length 4 hangs between the heights 1 and 3."""
    path = Trajectory(n, 4)
    slope, height = 8 * path.t - 2, 4 * path.t**2 - 2 * path.t + 1
    path.start[:] = height, height * slope, slope, slope
    path.pin(0, [1, 0, 0])
    path.pin(-1, [3, None, 4])

    def rates(a, height, energy, length, slope):
        arc = a.sqrt(1 + slope**2)
        return slope, height * arc, arc

    return path.program("chain", rates, lambda a, h, *rows: rows[1][-1], 1, published=5.0685)


def rocket(n):
    """Goddard's rocket climbs as high as it can. Its thrust has a singular arc."""
    path = Trajectory(n, 4)
    path.start[:] = 1 + 0 * path.t, path.t * (1 - path.t), 1 - 0.4 * path.t, 1.75 + 0 * path.t
    for row, limits in enumerate([(1, inf), (0, inf), (0.6, 1), (0, 3.5)]):
        path.limit(row, *limits)
    path.pin(0, [1, 0, 1])
    path.pin(-1, [None, None, 0.6])

    def rates(a, height, speed, mass, thrust):
        drag = 310 * speed**2 * a.exp(500 * (1 - height))
        return speed, (thrust - drag) / mass - height**-2, -2 * thrust

    return path.program("rocket", rates, lambda a, h, *rows: -rows[0][-1], 1, True, -1.01283)


def steering(n):
    """A particle with a thrust of 100 reaches the height 5 and the speed 45 in the least time."""
    path = Trajectory(n, 5)
    path.start[1], path.start[2] = 5 * path.t, 45 * path.t
    path.limit(4, -pi / 2, pi / 2)
    path.pin(0, [0, 0, 0, 0])
    path.pin(-1, [None, 5, 45, 0])

    def rates(a, x, y, vx, vy, angle):
        return vx, vy, 100 * a.cos(angle), 100 * a.sin(angle)

    steps = path.nodes - 1
    return path.program("steering", rates, lambda a, h, *rows: h * steps, 1, True, 0.55457)


def robot(n):
    """An arm of length 5 turns by 120 degrees in the least time. The control is bang-bang."""
    path = Trajectory(n, 9)
    path.start[0], path.start[2] = 4.5, pi / 4
    path.start[1], path.start[4] = 2 * pi / 3 * path.t**2, 4 * pi / 3 * path.t
    for row, limits in {0: (0, 5), 1: (-pi, pi), 2: (0, pi)}.items():
        path.limit(row, *limits)
    path.limit(slice(6, 9), -1, 1)
    path.pin(0, [4.5, 0, pi / 4, 0, 0, 0])
    path.pin(-1, [4.5, 2 * pi / 3, pi / 4, 0, 0, 0])

    def rates(a, reach, turn, tilt, *rest):
        inertia, (push, twist, lift) = ((5 - reach) ** 3 + reach**3) / 3, rest[3:]
        return *rest[:3], push / 5, twist / (inertia * a.sin(tilt) ** 2), lift / inertia

    steps = path.nodes - 1
    return path.program("robot", rates, lambda a, h, *rows: h * steps, 1, True, 9.141)


def catalyst(n):
    """The mix of two catalysts along a reactor, with a singular arc."""
    path = Trajectory(n, 3)
    path.start[0] = 1
    path.limit(2, 0, 1)
    path.pin(0, [1, 0])

    def rates(a, first, second, mix):
        back = mix * (10 * second - first)
        return back, -back - (1 - mix) * second

    def cost(a, step, first, second, mix):
        return first[-1] + second[-1] - 1

    return path.program("catalyst", rates, cost, 1, published=-0.048056)


def glider(n):
    """A hang glider uses a thermal to fly as far as it can while it sinks by 100 m."""
    path = Trajectory(n, 5)
    path.start[:2] = 13.23 * path.t, 1000 - 100 * path.t
    path.start[2], path.start[3], path.start[4] = 13.23, -1.288, 0.7
    for row, limits in {0: (0, inf), 2: (0, inf), 4: (0, 1.4)}.items():
        path.limit(row, *limits)
    path.pin(0, [0, 1000, 13.23, -1.288])
    path.pin(-1, [None, 900, 13.23, -1.288])

    def rates(a, x, y, vx, vy, lift):
        away = (x / 100 - 2.5) ** 2
        sink = vy - 2.5 * (1 - away) * a.exp(-away)
        air, drag = 0.5 * 1.13 * 14 / 100 * a.sqrt(vx**2 + sink**2), 0.034 + 0.069662 * lift**2
        return vx, vy, -air * (lift * sink + drag * vx), air * (lift * vx - drag * sink) - 9.81

    return path.program("glider", rates, lambda a, h, *rows: -rows[0][-1], 1, True, -1248.0)


def channel(n):
    """The flow in a channel at a Reynolds number of 10: equations alone, with a constant cost."""
    path = Trajectory(n, 4)
    t = path.t
    path.start[:] = t**2 * (3 - 2 * t), 6 * t * (1 - t), 6 - 12 * t, 0 * t - 12
    path.pin(0, [0, 0])
    path.pin(-1, [1, 0])

    def rates(a, u, u1, u2, u3):
        return u1, u2, u3, 10 * (u1 * u2 - u * u3)

    return path.program("channel", rates, lambda a, h, *rows: 1 + 0 * rows[0][0], 1, published=1.0)


def pole_rates(a, place, angle, speed, spin, force):
    """A pole of mass 0.3 and length 0.5 on a cart of mass 1. At the angle 0 it hangs down."""
    sin, cos = a.sin(angle), a.cos(angle)
    push = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    return speed, spin, push, -2 * (push * cos + 9.81 * sin)


def cartpole(n):
    """The swing-up of Kelly, SIAM Review 59(4), 2017, with the least squared force."""
    path = Trajectory(n, 5)
    path.start[:2] = path.t, pi * path.t
    path.limit(0, -2, 2)
    path.limit(4, -20, 20)
    path.pin(0, [0, 0, 0, 0])
    path.pin(-1, [1, pi, 0, 0])
    return path.program("cartpole", pole_rates, lambda a, h, *rows: integral(a, h, rows[4] ** 2), 2)


def oscillator(n):
    """Van der Pol's oscillator is brought to rest, under limits on a state and on the control."""
    path = Trajectory(n, 3)
    path.limit(0, -0.25, inf)
    path.limit(2, -1, 1)
    path.pin(0, [0, 1])

    def rates(a, speed, place, force):
        return (1 - place**2) * speed - place + force, speed

    def cost(a, step, *rows):
        return integral(a, step, sum(row**2 for row in rows))

    return path.program("oscillator", rates, cost, 10)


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


def pendulum(n):
    """A motor that is too weak to lift a pendulum swings it up, with the least squared torque."""
    path = Trajectory(n, 3)
    path.start[0] = pi * path.t
    path.limit(2, -2.5, 2.5)
    path.pin(0, [0, 0])
    path.pin(-1, [pi, 0])

    def rates(a, angle, spin, torque):
        return spin, torque - 9.81 * a.sin(angle) - 0.1 * spin

    return path.program("pendulum", rates, lambda a, h, *rows: integral(a, h, rows[2] ** 2), 8)
