"""The gain K of a multiplier, from how strongly its constraint c answers to it.

    1/K = h/correction + (CAUTION·|c| + NOISE·|Δc|)/(price + |λ|)

h = step·∇cᵀP∇c is how far one step moves c per unit of multiplier. The price |∇loss|/|∇c| is the
multiplier at which the constraint pulls as hard as the objective. The second term keeps K·e below
it, so that neither noise nor a violation that takes long to remove can drown the objective. Neither
term depends on the problem's units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

#: The values are from a sweep over networks, linear programs and quadratic programs.
CAUTION = 1.5
NOISE = 4.0
#: λ counts towards the price up to this many prices. It can grow exponentially that far, and then
#: only linearly, so a constraint that cannot be met does not overflow.
COMPOUND = 10.0
#: Early on, e is only the due share of |c|. K makes up for that down to this share, or the
#: objective would have its way first, and a penalty on the weights could leave a dead network.
EARLY = 0.2
#: Up to this many entries each have a gain of their own. Longer constraints share one.
SEPARATE_ENTRIES = 16
#: The weight of a new measurement against the earlier ones.
REFRESH = 0.3
#: A value this many times the usual one lowers the gain at once. Smaller ones do not, since a
#: gain that depends on the value it multiplies would bias the multiplier.
OUTLIER = 5.0
#: The weight looks ahead by this share of the momentum's lag, or parameters and λ would cycle.
LEAD = 0.5
#: It does not once |Δc| is this share of |c|. Pure noise gives 1.4.
ROUGH = 0.67


class Slope(NamedTuple):
    """Sums over the parameters for one gradient G of unit direction in the constraint's entries.

    Attributes:
        whole: ΣG². The other sums leave out the parameters that a bound holds.
        square: ΣG².
        reach: Σ|G|, with each group's step as a share of the largest.
        against: Σ|G|·√v, where √v is the size of the gradients that a step is divided by.
    """

    whole: float
    square: float
    reach: float
    against: float


class Drive(NamedTuple):
    """How the parameters are moving.

    Attributes:
        step: Their step, over the share of the excess that a step may correct.
        pace: Their step as a share of its usual size. Multipliers settle as it falls.
        pull: The size of the objective's gradient.
        due: The share of a first violation that the plan has removed by now.
        lag: The steps by which momentum delays their answer.
        horizon: The length of the run in steps, as far as it is known.
    """

    step: float
    pace: float
    pull: float
    due: float
    lag: float
    horizon: float


@dataclass
class Gains:
    """The gains of one constraint. Each attribute has one entry per part.

    Attributes:
        probed: The step of the latest probe.
        response: h per unit of step, from the average ``slopes``.
        norm: |∇c|.
        size: The average |c|.
        noise: The average |Δc|, which is a norm over ``noisy`` entries if the gain is shared.
    """

    probed: list[int]
    slopes: list[list[float] | None]
    response: Tensor
    norm: Tensor
    noisy: Tensor
    size: Tensor
    noise: Tensor
    gain: Tensor

    @classmethod
    def new(cls, like: Tensor, indexed: bool) -> Gains:
        """Return the state before any measurement, in which every gain is zero."""
        parts = 1 if indexed or like.numel() > SEPARATE_ENTRIES else like.numel()
        vectors = (like.new_full((parts,), start) for start in (math.inf, 1, 0, 0, 0, 0))
        return cls([-1] * parts, [None] * parts, *vectors)

    @property
    def parts(self) -> int:
        """How many gains there are."""
        return len(self.probed)

    def spread(self, by_part: Tensor, entries: Tensor | None) -> Tensor:
        """Return one number per part in a shape that broadcasts against the entries."""
        return by_part if entries is None or self.parts == 1 else by_part[entries]

    def learn(self, part: int, slope: Slope, coverage: float) -> None:
        """Take in a measurement, made on the share ``coverage`` of the constraint's entries."""
        sums = list(slope)
        if not all(0 < total < math.inf for total in sums):
            return
        earlier = self.slopes[part] or sums
        sums = [old + REFRESH * (new - old) for old, new in zip(earlier, sums, strict=True)]
        self.slopes[part] = whole, square, reach, against = sums
        # Not ΣG²/√v itself, which a few coordinates that have had no gradient yet would decide.
        self.response[part] = coverage * reach * (square / against)
        self.norm[part] = math.sqrt(whole)

    def retune(self, size: Tensor, held: Tensor, drive: Drive, averaging: float) -> Tensor:
        """Set K from each part's |c| and |λ|. Return the gain with which λ itself moves."""
        usual = torch.maximum(self.size, size / OUTLIER).add_(self.noise, alpha=NOISE / CAUTION)
        self.size.lerp_(size, averaging)
        if not (drive.step and drive.pull):
            return torch.zeros_like(usual)
        price = drive.pull / self.norm
        caution = usual.div_(torch.minimum(held, COMPOUND * price).add_(price))
        answer = self.response * drive.step
        self.gain = _inverse(answer.add(caution, alpha=CAUTION * max(drive.due, EARLY)))
        return _inverse(answer.add_(caution, alpha=CAUTION / drive.pace))

    def lead(self, drive: Drive) -> Tensor:
        """Return the steps by which each part's excess is extrapolated, if it moves smoothly."""
        rough = (self.noise / self.size).nan_to_num_(ROUGH).clamp_(max=ROUGH)
        return torch.rsub(rough, LEAD * drive.lag, alpha=LEAD * drive.lag / ROUGH)


def _inverse(tensor: Tensor) -> Tensor:
    # A part that has not been measured, or is beyond the dtype's range, gets no gain.
    return tensor.reciprocal_().nan_to_num_(0.0, 0.0)
