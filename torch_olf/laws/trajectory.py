"""The plan of any law from one V0, integrated once and then looked up.

With s = log(V0 / V), the plan is the curve ds/dt = sigma / V. Its slope is infinite at an
arrival and may be zero during a pause, so neither t nor s can be the clock throughout. The curve
is followed by its length instead, with Dormand and Prince's method of order 5, in plain floats:
on two unknowns, that is about a hundred times cheaper than tensors.
"""

import bisect
import math
from collections.abc import Callable
from operator import mul

#: The error allowed in log V, per step.
TOLERANCE = 1e-10
#: A plan that falls by a factor e within this share of its age has arrived.
ARRIVAL = 1e-12
#: Times are trusted to a few units of rounding.
TIME_NOISE = 1e-15
#: Near the end of float64's range. A plan that gets here is extrapolated.
LOWEST_V = 1e-300
#: A plan that has not reached a level by this time never does.
LATEST_TIME = 1e30
#: About two seconds of work; smooth laws take a few hundred steps.
MAX_STEPS = 50_000
#: A step this short is taken whatever its error, to cross a jump of sigma.
SHORTEST_STEP = 1e-15
#: How closely successive ratios must agree for a plan's end to count as geometric.
GEOMETRIC = 1e-3

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


class _Coordinate:
    """t or s along the curve: its value after each step, and a quartic within each."""

    def __init__(self) -> None:
        self.nodes = [0.0]
        self.pieces: list[tuple[float, float, float, float]] = []

    def append(self, change: float, slopes: list[float], h: float) -> None:
        bend = h * slopes[0] - change
        twist = change - h * slopes[-1] - bend
        self.pieces.append((change, bend, twist, h * sum(map(mul, _DENSE, slopes))))
        self.nodes.append(self.nodes[-1] + max(change, 0.0))

    def at(self, step: int, x: float) -> float:
        a, b, c, d = self.pieces[step]
        return self.nodes[step] + x * (a + (1 - x) * (b + x * (c + (1 - x) * d)))

    def locate(self, target: float) -> tuple[int, float]:
        """Return the step, and the share of it, at which ``target`` > 0 is first reached."""
        step = bisect.bisect_left(self.nodes, target) - 1
        x = width = 0.5
        for _ in range(52):  # One halving for each bit of a float64.
            width /= 2
            x += width if self.at(step, x) < target else -width
        return step, x


class Trajectory:
    """A plan that grows as far as it is asked. Its steps do not depend on what is asked."""

    def __init__(self, sigma: Callable[[float, float], float], V0: float, name: str) -> None:
        self.sigma, self.V0, self.name = sigma, V0, name
        self.t, self.s = _Coordinate(), _Coordinate()
        self.deepest = max(math.log(V0) - math.log(LOWEST_V), 1.0)
        self.rate = self.first_rate = self._rate(0.0, 0.0)
        if math.isnan(self.rate):
            raise self._invalid()
        self.first_unit = 1 / self.rate if 1 < self.rate < math.inf else 1.0
        self.h, self.attempts = 1e-3, 0

    def is_current(self) -> bool:
        """Return whether the law still gives the rates that it gave at the two ends."""
        ends = self._rate(0.0, 0.0), self._rate(self.t.nodes[-1], self.s.nodes[-1])
        return ends == (self.first_rate, self.rate)

    def value(self, t: float) -> float:
        if t == 0:
            return self.V0
        if self._reach(self.t, t):
            return self._level(max(self.s.at(*self.t.locate(t)), 0.0))
        if self._finished():
            return 0.0
        if self.attempts >= MAX_STEPS:
            raise RuntimeError(
                f"The plan of {self.name} was followed to t={self.t.nodes[-1]:g} in {MAX_STEPS} "
                f"steps, short of t={t:g}. Make sigma smoother, or define value() yourself."
            )
        return self._level(self.s.nodes[-1])

    def time_to(self, V: float) -> float:
        s = math.log(self.V0) - math.log(V) if V > 0 else math.inf
        if s <= 0:
            return 0.0
        if self._reach(self.s, s):
            return self.t.at(*self.s.locate(s))
        if self._arrived():
            return self.t.nodes[-1]
        if not self._finished():
            return math.inf
        if V > 0:
            return self.t.nodes[-1] + (s - self.s.nodes[-1]) / self.rate
        return self._extrapolated_arrival()

    def _extrapolated_arrival(self) -> float:
        """Sum the times that further decades take, if they shrink geometrically."""
        times = [self.t.at(*self.s.locate(self.deepest * share / 8)) for share in (5, 6, 7, 8)]
        first, second, third = (times[i + 1] - times[i] for i in range(3))
        if third <= TOLERANCE * times[-1]:
            return times[-1]
        ratio = third / second
        if ratio < 1 - GEOMETRIC and math.isclose(ratio, second / first, rel_tol=GEOMETRIC):
            return times[-1] + third * ratio / (1 - ratio)
        return math.inf

    def _reach(self, coordinate: _Coordinate, target: float) -> bool:
        while coordinate.nodes[-1] < target:
            if self._finished() or self.t.nodes[-1] > LATEST_TIME or self.attempts >= MAX_STEPS:
                return False
            self._attempt_step()
        return True

    def _arrived(self) -> bool:
        return self.rate * self.t.nodes[-1] * ARRIVAL > 1

    def _finished(self) -> bool:
        return self._arrived() or self.s.nodes[-1] >= self.deepest

    def _level(self, s: float) -> float:
        half = math.exp(-s / 2)  # exp(-s) itself may underflow where V does not.
        return self.V0 * half * half

    def _rate(self, t: float, s: float) -> float:
        """Return sigma / V, or NaN where the law gives no valid rate."""
        V = self._level(max(s, 0.0))
        rate = self.sigma(V, max(t, 0.0)) / V if V > 0 else math.nan
        return rate if rate >= 0 else math.nan

    def _attempt_step(self) -> None:
        t, s, h, rate = self.t.nodes[-1], self.s.nodes[-1], self.h, self.rate
        unit = max(t, self.first_unit)
        dt: list[float] = []
        ds: list[float] = []

        def add_slope(rate: float) -> None:
            dt.append(unit / (1 + rate * unit))
            ds.append(1.0 if rate == math.inf else rate * dt[-1])

        add_slope(rate)
        for weights in _STAGES:
            t_change, s_change = h * sum(map(mul, weights, dt)), h * sum(map(mul, weights, ds))
            rate = self._rate(t + max(t_change, 0.0), s + max(s_change, 0.0))
            if math.isnan(rate):
                if h <= SHORTEST_STEP:
                    raise self._invalid()
                self.h, self.attempts = h / 4, self.attempts + 1
                return
            add_slope(rate)
        allowed_in_t = max(TOLERANCE * max(dt[0], dt[-1]), TIME_NOISE * t, LOWEST_V)
        error = h * max(
            abs(sum(map(mul, _ERROR, dt))) / allowed_in_t,
            abs(sum(map(mul, _ERROR, ds))) / TOLERANCE,
        )
        if error <= 1 or h <= SHORTEST_STEP:
            self.t.append(t_change, dt, h)
            self.s.append(s_change, ds, h)
            self.rate = rate
        # The usual controller, with a step of at most one e-fold of V or one doubling of t.
        self.h = min(h * min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 3.0), 1.0)
        self.attempts += 1

    def _invalid(self) -> ValueError:
        return ValueError(
            f"{self.name} gives a negative or undefined rate at or just after "
            f"V={self._level(self.s.nodes[-1]):g}, t={self.t.nodes[-1]:g}. A law returns "
            "sigma >= 0, the speed at which V falls: dV/dt = -sigma(V, t)."
        )
