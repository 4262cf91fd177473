"""The slower time scale of a leader, on which the run finds the min-max.

Let a move of the leader x move the follower's best response R times as far. The follower y keeps up
only if its step is over R times the leader's. A move of y changes x's gradient R times as much as
its own, so the changes Δg of the two gradients measure R, whatever the players' units and sets.
"""

import math
from collections.abc import Mapping, Sequence

from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.game.lyapunov import Stationarity
from torch_olf.optim.minibatch.game.step_size import STEADY, PlayerState, player
from torch_olf.problems.sets import Simplex

#: The leader's step is at most this share of the one with which the follower could just keep up.
MARGIN = 0.4
#: The leader is slower again by up to this factor while the follower trails, or noise hides R.
CAUTION = 4.0
#: Noise begins to hide R when the follower's correlation and trend are both below this.
NOISY = 0.5
#: A follower that does not trail leaves the leader this share of its step, before the caution.
#: Its Δg says nothing of R once it rests on its bounds, or where the players hardly interact.
LEAST_SHARE = 0.3


def shares(
    groups: Sequence[Group],
    work: Mapping[str, float],
    players: Mapping[str, PlayerState],
    residuals: Mapping[str, Stationarity],
) -> dict[str, float]:
    """Return the share of its own step that each leader may take.

    A player's ``work`` is its step times the 1-norm of Δg, summed over its turns. Weights on a
    simplex hold no leader back: a few of their steps cross the whole set.
    """
    leaders = work.keys() - {player(group) for group in groups if group["follows"]}
    slow = (own for own in groups if own["follows"] and not isinstance(own["set"], Simplex))
    if not (followers := set(map(player, slow)) & work.keys()):
        return dict.fromkeys(leaders, 1.0)
    found = [_trailing(players.get(name), residuals[name]) for name in followers]
    lag, doubt = map(max, zip(*found, strict=True))
    caution = 1 + (CAUTION - 1) * doubt
    allowed = MARGIN * math.fsum(work[name] for name in followers) / caution
    least = LEAST_SHARE * (1 - lag) / caution
    return {
        name: min(max(allowed / work[name], least), 1.0) if work[name] else 1.0 for name in leaders
    }


def _trailing(own: PlayerState | None, residual: Stationarity) -> tuple[float, float]:
    """Return how far a follower trails, and how far R is in doubt, each from 0 to 1."""
    if own is not None:
        return own.lag, max(own.lag, 1 - max(abs(own.correlation), abs(own.trend)) / NOISY)
    # Of a follower in a set, only the residual is known.
    signal = max(residual.signal, 0.0)
    return min(signal / (STEADY * signal + residual.noise), 1.0) if signal else 0.0, 1.0
