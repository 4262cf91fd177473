"""The gain K and the rate ω of a constraint's controller, from its response h and its price.

    1/K = h/correction + CAUTION·(|e| + CAUTION·|Δe|)/(price + |λ|)

The first term makes K·e the weight with which a step removes the excess e, as in the paper. The
second keeps that weight near the price, so that neither noise nor an excess that takes long to
remove drowns the objective. Neither depends on the problem's units.

λ follows at the rate ω = DAMPING·min(K·h, 1 − β): a step removes the share K·h of the excess, and
the momentum β delays that. So λ does not wind up while the step is short, or while the parameters
rest. That caution is dropped as far as the two gradients are in balance. The parameters have then
arrived, and wait for λ: an excess that persists shows that the loss's curvature absorbs what h
promised, so λ's own gain leaves h out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_olf.optim.minibatch.multipliers.plan import SLOWEST_RATE
from torch_olf.optim.minibatch.multipliers.sensitivity import Sensitivity
from torch_olf.optim.schema import Count, Positive, Size

#: Both loops run at this share of the speed at which they would begin to ring.
DAMPING = 0.5
#: From a sweep over networks. It also bounds how fast λ grows: by ω/CAUTION of itself per step.
CAUTION = 2.0
#: λ counts towards the price up to this many prices. It can grow exponentially that far, and then
#: only linearly, so a constraint that cannot be met does not overflow.
COMPOUND = 10.0
#: K·e is cut at this many times its usual size, so that one spike cannot wreck the run.
OUTLIER = 5.0
#: Several equalities follow their plan only to within this share. Holding each to its first value
#: more tightly winds λ up in directions that cancel, as on a physics-informed network's boundary.
BAND = 0.1
#: Above this correlation of successive changes, the noise in e is less than a step's effect.
#: e then counts as smooth, until the correlation is gone.
SMOOTH = 0.2
#: The noise of batches does not reach this one. e then counts as free of noise for good: ringing
#: would pass for noise, and the delay with which noise is met would keep it up.
EXACT = 0.5
#: A noisy inequality aims inside by this many standard errors of its mean over the whole run.
MARGIN = 2.0
#: K is set for at least this share of the longest step, or the last steps would jolt λ.
LEAST_STEP = 0.1
#: Far above any gain that means something, and well within float32.
_LARGEST = 1e30


class Measured(NamedTuple):
    """A step's norms in the controller's terms. The first five are over the active entries."""

    excess: float
    #: Of the running average of e.
    average: float
    change: float
    #: Of the change less that of the step before.
    bend: float
    #: The root of their number.
    active: float
    multiplier: float
    #: Of the violation from which the plan falls.
    first: float


@dataclass
class Gain:
    """K, and the measurements from which it is set."""

    K: Size = 0.0
    #: The K with which λ itself moves.
    integral: Size = 0.0
    #: The most that K·e may be.
    limit: Size = 0.0
    #: The steps by which a smooth e is extrapolated, to brake before the momentum overshoots.
    lead: Size = 0.0
    #: The longest step so far.
    step: Size = 0.0
    #: The averages of |e|, of |Δe| and of ``Measured.active``, over ``count`` steps with any.
    size: Size = 0.0
    noise: Size = 0.0
    active: Positive = 1.0
    count: Count = 0
    #: That of successive changes of e. It is −½ for noise, and near 1 where the steps move e.
    correlation: float = -0.5
    #: Whether the steps move e by more than the batches do.
    smooth: bool = False
    exact: bool = False
    latest: Measured = Measured(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # noqa: RUF009

    @property
    def current(self) -> bool:
        """Whether a batch's own e may weigh it."""
        return self.smooth or self.exact

    def retune(self, h: float, known: Sensitivity, momentum: float, loose: float) -> float:
        """Set K, and return ω. ``loose`` is the share of the first violation to follow loosely."""
        if not (h and self.count and (price := known.price)):
            return 0.0
        worth = price + min(self.latest.multiplier, COMPOUND * price)
        usual = self.size + CAUTION * self.noise + BAND * loose * self.latest.first
        # Heavy-ball steps are stable up to K·h = 2(1 + β)/(1 − β). The root leaves room for entries
        # that answer more strongly together than in the mix that was measured.
        correction = DAMPING * math.sqrt((1 + momentum) / (1 - momentum))
        self.step = max(self.step, h / (per_step := sum(known.response)))
        stiffness = max(h, LEAST_STEP * self.step * per_step) / correction
        self.K = min(1 / (stiffness + CAUTION * usual / worth), _LARGEST)
        fleeting = max(1 - self.latest.average / self.size, 0.0) if self.size else 1.0
        bold = 1 / (fleeting * stiffness + CAUTION * usual / worth or math.inf)
        self.integral = self.K + known.balance * max(min(bold, _LARGEST) - self.K, 0.0)
        self.limit = min(OUTLIER * worth / CAUTION, _LARGEST)
        # Extrapolation multiplies the gain on fast changes, so it gets only the room that K leaves.
        # Of several entries, some mix may answer so strongly that there is none.
        room = correction / (self.K * h or math.inf) if self.smooth and len(known.slope) == 1 else 0
        self.lead = min(momentum / (1 - momentum) / DAMPING, room)
        rate = DAMPING * min(self.K * h + known.balance * (1 - momentum), 1 - momentum)
        # A leader answers to λ in the wrong direction, so λ must be slower than its follower.
        return rate if known.inner is None else DAMPING**2 * rate

    def margin(self, entries: int, steps: float) -> float:
        """Return how far inside an inequality aims, so that it ends feasible in spite of noise."""
        # The worst of n entries is about √(2·log n) standard errors out.
        errors = math.sqrt(MARGIN**2 + 2 * math.log(max(entries, 1)))
        return errors * self.noise / self.active / math.sqrt(steps)

    def learn(self, found: Measured, coverage: float, rate: float) -> None:
        """Take in a step that saw the share ``coverage`` of the entries."""
        if not math.isfinite(sum(found)):
            return
        a, b, c, whole = self.latest.change, found.change, found.bend, 1 / math.sqrt(coverage or 1)
        self.latest = found._replace(average=found.average * whole)
        if a and b:
            cosine = (a / b + b / a - (c / a) * (c / b)) / 2
            self.correlation += SLOWEST_RATE * (min(1.0, max(-1.0, cosine)) - self.correlation)
            self.smooth = self.correlation > (0.0 if self.smooth else SMOOTH)
            self.exact = self.exact or self.correlation > EXACT
        if found.active:
            self.count += 1
            rate = max(rate, 1 / self.count)
            self.size += rate * (found.excess * whole - self.size)
            self.noise += rate * (found.change * whole - self.noise)
            self.active += rate * (found.active * whole - self.active)
