"""The gain K of a multiplier, from how strongly its constraint c answers to it.

    1/K = h/CORRECTION + CAUTION·|c|/price

h = step·∇cᵀP∇c is how far one step moves c per unit of multiplier, so the first term removes a
fixed share of the excess per step. The price |∇loss|/|∇c| is the multiplier at which the constraint
pulls as hard as the objective. The second term keeps K·e below it, so that neither noise nor a
violation that takes long to remove can drown the objective. Both are free of the problem's units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

#: The share of the excess that a step removes. With Adam's momentum, 1 is the edge of stability.
CORRECTION = 0.3
CAUTION = 1.0
#: Up to this many entries each have a gain of their own. Longer constraints share one.
SEPARATE_ENTRIES = 16
#: The weight of a new measurement against the earlier ones.
REFRESH = 0.3
#: A value this many times the usual one lowers the gain at once. Smaller ones do not, since a
#: gain that depends on the value it multiplies would bias the multiplier.
OUTLIER = 5.0


@dataclass(frozen=True)
class Slope:
    """Sums over the parameters for one gradient G of unit direction in the constraint's entries.

    Attributes:
        square: ΣG².
        reach: Σ|G|, with each group's step as a share of the largest.
        against: Σ|G|·√v, where √v is the size of the gradients that a step is divided by.
    """

    square: float
    reach: float
    against: float


class Gains:
    """The gains of one constraint's parts, acting on plain data in the optimizer's memory."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    @staticmethod
    def new_state(like: Tensor, indexed: bool) -> dict[str, Any]:
        """Return the state before any measurement, in which every gain is zero."""
        parts = 1 if indexed or like.numel() > SEPARATE_ENTRIES else like.numel()
        return {
            "probed": [-1] * parts,
            "slopes": [None] * parts,
            "response": like.new_full((parts,), math.inf),
            **{name: like.new_zeros(parts) for name in ("norm", "size", "gain")},
        }

    @property
    def parts(self) -> int:
        """How many gains there are."""
        return len(self.state["probed"])

    def of(self, entries: Tensor | None) -> Tensor:
        """Return K, in a shape that broadcasts against the entries."""
        gain = self.state["gain"]
        return gain if entries is None or self.parts == 1 else gain[entries]

    def learn(self, part: int, slope: Slope, coverage: float) -> None:
        """Take in a measurement, made on the share ``coverage`` of the constraint's entries."""
        sums = [slope.square, slope.reach, slope.against]
        if not all(0 < total < math.inf for total in sums):
            return
        earlier = self.state["slopes"][part] or sums
        sums = [old + REFRESH * (new - old) for old, new in zip(earlier, sums, strict=True)]
        self.state["slopes"][part] = square, reach, against = sums
        # Not ΣG²/√v itself, which a few coordinates that have had no gradient yet would decide.
        self.state["response"][part] = coverage * reach * (square / against)
        self.state["norm"][part] = math.sqrt(square)

    def retune(self, size: Tensor, step: float, pull: float, averaging: float) -> None:
        """Set K from each part's |c| now, the parameters' step, and the objective's |∇loss|."""
        state = self.state
        usual = torch.maximum(state["size"], size / OUTLIER)
        state["size"].lerp_(size, averaging)
        if step > 0 and pull > 0:
            inverse = state["response"] * (step / CORRECTION)
            state["gain"] = inverse.addcmul_(usual, state["norm"] * (CAUTION / pull)).reciprocal_()
