"""The steps with which a constraint can follow its plan: neither too short nor too long.

A step of size s in Adam's units moves c by at most s·|∇c|₁. So a plan that removes the share
``fall`` of the first violation in one step needs s >= fall·first/|∇c|₁, whatever λ is. A long step
shakes c faster than λ can answer. So under a law of its own it shrinks while that is seen, as in a
trust region.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch_olf.optim.minibatch.multipliers.gain import Gain
from torch_olf.optim.minibatch.multipliers.plan import Tick
from torch_olf.optim.schema import Positive, Size

#: The step is this many times the least one, at which the objective would have no say.
ROOM = 2.0
#: Where ∇c nearly vanishes, the bound is far too high. So between two probes, which measure it
#: anew, the step grows by at most this factor.
GROWTH = 4.0
#: A step may move c off its plan by this share of the first violation. The momentum carries such a
#: move on for ten to twenty steps.
SHAKE = 0.004
#: The most that the step shrinks and recovers by at once, and the least share of it that is left:
#: a first violation may be tiny by chance.
SHRINK, RECOVER, LEAST_SHARE = 0.8, 1.02, 0.1


class Need(NamedTuple):
    """What one constraint asks of a step."""

    #: By position in the groups: not zero for a parameter that it depends on.
    response: Sequence[float]
    step: float
    share: float


def granted(needs: Iterable[Need], position: int) -> tuple[float, float]:
    """Return one parameter's least step, and the share of its usual one that it may take."""
    least, share = 0.0, 1.0
    for need in needs:
        if position < len(need.response) and need.response[position] > 0:
            least, share = max(least, need.step), min(share, need.share)
    return least, share


@dataclass
class Demand:
    """What is asked of the parameters that the constraint depends on."""

    #: Their least step, and the share of their usual one that they may take.
    step: Size = 0.0
    share: Positive = 1.0
    #: first/|∇c|₁ at the latest probe, and the most that ``step`` may be until the next.
    distance: Size = 0.0
    longest: Size = 0.0

    def learn(self, distance: float, step: float) -> None:
        """Take in a probe that was made during a step of this size."""
        self.distance, self.longest = distance if 0 < distance < math.inf else 0.0, GROWTH * step

    def advance(self, tick: Tick, gain: Gain) -> None:
        """Take in a step."""
        first, change = gain.latest.first * tick.own, gain.latest.change
        room = SHAKE * first / change if gain.current and first and change else math.inf
        self.share = min(max(self.share * min(max(room, SHRINK), RECOVER), LEAST_SHARE), 1.0)
        # One that the batches move further than its plan does has to be learnt from them, which
        # takes the limit's own warm-up. Holding a VAE to its plan during that collapses it.
        is_plain = gain.smooth or gain.noise <= ROOM * tick.fall * first
        self.step = min(ROOM * tick.fall * self.distance, self.longest) if is_plain else 0.0
