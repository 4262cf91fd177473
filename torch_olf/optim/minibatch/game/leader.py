"""The slower time scale of a leader, on which the run finds the min-max.

Let a move of the leader x move the follower's best response R times as far. The follower y keeps up
only if its step is over R times the leader's. A move of y changes x's gradient R times as much as
its own, so the changes Δg of the two gradients measure R, whatever the players' units.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

#: The leader's step is at most this share of the one with which the follower could just keep up.
MARGIN = 0.3
#: Noise can hide R. So the leader is slower again by this factor while the follower trails.
CAUTION = 4.0
#: A follower that does not trail leaves the leader this share of its step, or more. Its Δg says
#: nothing of R once it rests on its bounds, or where the players hardly interact.
LEAST_SHARE = 0.1


class Stride(NamedTuple):
    """A player's step times the 1-norm of Δg, per step of the run, and its ``PlayerState.lag``."""

    work: float
    lag: float


def share(leader: Stride, followers: Sequence[Stride]) -> float:
    """Return the share of its own step that a leader may take.

    A follower on a set has a rule of its own, which is fast, and is not among ``followers``.
    """
    if not (leader.work and followers):
        return 1.0
    lag = max(follower.lag for follower in followers)
    allowed = MARGIN * math.fsum(follower.work for follower in followers) / leader.work
    return min(max(allowed / (1 + (CAUTION - 1) * lag), LEAST_SHARE * (1 - lag)), 1.0)
