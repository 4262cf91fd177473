"""The plan of dV/dt = -(a·V^gamma + b·V^delta), to rounding, for any gamma and delta.

The two terms are equal at one level, the knee. With w = (V / knee)^(delta - gamma) and
p = (1 - gamma) / (delta - gamma), the time from V down to 0 is a constant times

    G(p, w) = integral from 0 to w of u^(p-1) / (1 + u) du = w^p · sum of (-w)^n / (p + n),

an incomplete beta function, which torch lacks. The series serves below the knee, where w <= 1.
Above it, the time from infinity down to V is the same constant times G(1 - p, 1 / w).
"""

import math

from torch_olf.laws.arithmetic import Values, exp, log, polynomial
from torch_olf.linear.rowwise import maximum, minimum, where

#: The accelerated series gains a factor 3 + sqrt(8) per term, so this many reach 1e-16.
TERMS = 22
#: G(p, .) is concave in w^p, with a slope that varies by a factor 2: these reach rounding.
NEWTON_STEPS = 5


def _alternating_weights(terms: int) -> list[float]:
    """Return the signed weights that sum an alternating series from its first terms.

    This is the first algorithm of Cohen, Rodriguez Villegas and Zagier.
    """
    scale = math.cosh(terms * math.acosh(3))
    increment, weight, weights = -1.0, -scale, []
    for n in range(terms):
        weight = increment - weight
        weights.append(weight / scale)
        increment *= (n + terms) * (n - terms) / ((n + 0.5) * (n + 1))
    return weights


class _Branch:
    """One side of the knee: the time unit·G(p, w), as a function of y = w^p in [0, 1]."""

    def __init__(self, p: float, unit: float) -> None:
        self.p, self.unit = p, unit
        weights = _alternating_weights(TERMS)
        self.series = tuple(unit * weight / (p + n) for n, weight in enumerate(weights))
        self.duration = sum(self.series)

    def time(self, y: Values) -> Values:
        return y * polynomial(self.series, y ** (1 / self.p))

    def inverse(self, time: Values) -> Values:
        time = minimum(maximum(time, 0.0), self.duration)
        y = time * (self.p / self.unit)
        for _ in range(NEWTON_STEPS):
            y = y + (time - self.time(y)) * (1 + y ** (1 / self.p)) * (self.p / self.unit)
        return y


class FixedTimeClock:
    """Converts between levels of V and times, for one fixed-time law."""

    def __init__(self, a: float, b: float, gamma: float, delta: float) -> None:
        spread = delta - gamma
        self.gamma, self.delta = gamma, delta
        self.log_knee = (math.log(a) - math.log(b)) / spread
        unit = math.exp((1 - gamma) * self.log_knee) / (a * spread)
        self.below = _Branch((1 - gamma) / spread, unit)
        self.above = _Branch((delta - 1) / spread, unit)
        self.total = self.below.duration + self.above.duration

    def read(self, V: Values) -> tuple[Values, Values]:
        """Return the times from infinity to V and from V to 0. Either alone would cancel."""
        height = log(V) - self.log_knee
        left = self.below.time(exp((1 - self.gamma) * minimum(height, 0.0)))
        elapsed = self.above.time(exp((1 - self.delta) * maximum(height, 0.0)))
        high = height > 0
        return where(high, elapsed, self.total - left), where(high, self.total - elapsed, left)

    def between(self, V0: Values, V: Values) -> Values:
        (elapsed0, left0), (elapsed, left) = self.read(V0), self.read(V)
        time = where(elapsed < self.above.duration, elapsed - elapsed0, left0 - left)
        return maximum(time, 0.0)

    def value(self, V0: Values, t: Values) -> Values:
        elapsed, left = self.read(V0)
        elapsed, left = elapsed + t, left - t
        high, settled = elapsed < self.above.duration, left <= 0
        y = where(high, self.above.inverse(elapsed), self.below.inverse(left))
        # y is 0 at either end of the plan, where the result does not come from it.
        log_y = log(where(y <= 0, 1.0, y))
        height = where(high, log_y / (1 - self.delta), log_y / (1 - self.gamma))
        V = V0 * exp(self._log_ratio(height + self.log_knee - log(V0), t))
        return where(settled, 0.0, V)

    @staticmethod
    def _log_ratio(change: Values, t: Values) -> Values:
        """Return log(V / V0) without its rounding at t = 0, and with its gradient."""
        if isinstance(change, float):
            return 0.0 if t == 0 else min(change, 0.0)
        return change - where((t == 0) | (change > 0), change.detach(), 0.0)
