"""Control problems on which nothing in ``solve`` was chosen. Each takes about n variables."""

from math import inf, pi

from scripts.benchmarks.programs.control import Trajectory, integral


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


def boat(n):
    """Zermelo's boat crosses a current that is fastest in mid-river, in the least time."""
    path = Trajectory(n, 3)
    path.start[1], path.start[2] = path.t, 2
    path.limit(2, 0, pi)
    path.pin(0, [0, 0])
    path.pin(-1, [0, 1])

    def rates(a, along, across, heading):
        return a.cos(heading) + 3.6 * across * (1 - across), a.sin(heading)

    return path.program("boat", rates, lambda a, h, *rows: h * (path.nodes - 1), 1.5, True)


def epidemic(n):
    """The least distancing that keeps the infected under a tenth, and leaves few of them."""
    path = Trajectory(n, 3)
    path.start[:] = 0.99 - 0.5 * path.t, 0.05 + 0 * path.t, 0.3 + 0 * path.t
    for row, limits in {0: (0, 1), 1: (0, 0.1), 2: (0, 0.8)}.items():
        path.limit(row, *limits)
    path.pin(0, [0.99, 0.01])

    def rates(a, healthy, ill, distance):
        caught = 0.3 * (1 - distance) * healthy * ill
        return -caught, caught - 0.1 * ill

    def cost(a, step, healthy, ill, distance):
        return integral(a, step, distance**2) + 100 * ill[-1]

    return path.program("epidemic", rates, cost, 150)


def drone(n):
    """A planar drone turns a somersault above the ground, with two limited rotors."""
    path = Trajectory(n, 8)
    path.start[0], path.start[1], path.start[2], path.start[6:] = 4 * path.t, 1, 2 * pi * path.t, 5
    for row, limits in {1: (0.5, inf), 6: (0, 12), 7: (0, 12)}.items():
        path.limit(row, *limits)
    path.pin(0, [0, 1, 0, 0, 0, 0])
    path.pin(-1, [4, 1, 2 * pi, 0, 0, 0])

    def rates(a, x, y, angle, vx, vy, spin, left, right):
        thrust = left + right
        return (
            vx,
            vy,
            spin,
            -thrust * a.sin(angle),
            thrust * a.cos(angle) - 9.81,
            8 * (right - left),
        )

    return path.program("drone", rates, lambda a, h, *r: integral(a, h, r[6] ** 2 + r[7] ** 2), 2.5)
