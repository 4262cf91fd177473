"""A game's V = ½|S|², from batches, when the players may take turns."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from torch_olf.optim.schema import Count, Size

#: A player's part is averaged over about 10 steps of the law's clock, however few are its turns.
AVERAGING = 0.1


@dataclass
class Stationarity:
    """One player's part of |S|². While the player rests, it stays as it was last measured."""

    turns: Count = 0
    #: |g|² on the latest batch, with its noise.
    latest: Size = 0.0
    signal: float = 0.0
    noise: Size = 0.0
    #: The step of the latest turn, and that turn's share of the averages.
    step: Count = 0
    weight: Size = 1.0

    def learn(self, gradient: float, change: float, step: int) -> None:
        """Average in a turn's |g|² and |Δg|².

        Two batches' noises are independent, so |g|² − ½|Δg|² has none in it on average.
        """
        self.turns, self.latest = self.turns + 1, gradient
        self.weight = max(1 - (1 - AVERAGING) ** (step - self.step), 1 / self.turns)
        self.step = step
        self.signal += self.weight * (gradient - change / 2 - self.signal)
        self.noise += self.weight * (change / 2 - self.noise)


def norm(parts: Collection[Stationarity]) -> float:
    """Estimate the norm of the full gradients, and claim no less than the averages can resolve."""
    unresolved = sum(part.noise * part.weight / 2 for part in parts)
    return math.sqrt(max(abs(sum(part.signal for part in parts)), unresolved))
