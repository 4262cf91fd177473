"""The gain K of a multiplier, from how strongly its constraint c answers to it.

    1/K = h/correction + (CAUTION·|c| + NOISE·|Δc|)/(price + |λ|)

h = step·∇cᵀP∇c is how far one step moves c per unit of multiplier. The price |∇loss|/|∇c| is the
multiplier at which the constraint pulls as hard as the objective. The second term keeps K·e below
it, so that neither noise nor a violation that takes long to remove can drown the objective. Neither
term depends on the problem's units.

The gradients come from probes: extra backward passes, of the objective and the constraints in turn.
A step has at most one, however many constraints and entries there are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.groups import Group, blocked, trained
from torch_olf.optim.minibatch import routing
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.direction import real
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import Positive, StepIndex, shaped, sized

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

#: The weight of what does not act at present: inactive entries, and parameters held by a bound.
#: It is not zero, so that there is a measurement when nothing acts yet.
IDLE = 1e-3
_GOLDEN = 0.6180339887

#: Gives √v, by which a step divides a parameter's gradient, from its state and its group.
Rms = Callable[[dict[str, Any], Group], Tensor]
_PerPart = Annotated[Tensor, shaped("parts")]


class Slope(NamedTuple):
    """Sums over the parameters for one gradient G of unit direction in the constraint's entries."""

    #: ΣG², over all parameters, and then, like the other sums, without those that a bound holds.
    whole: Positive
    square: Positive
    #: Σ|G|, with each group's step as a share of the largest.
    reach: Positive
    #: Σ|G|·√v, where √v is the size of the gradients that a step is divided by.
    against: Positive


class Drive(NamedTuple):
    """How the parameters are moving."""

    #: Their step, over the share of the excess that a step may correct.
    step: float
    #: Their step as a share of its usual size. Multipliers settle as it falls.
    pace: float
    #: The size of the objective's gradient.
    pull: float
    #: The share of a first violation that the plan has removed by now.
    due: float
    #: The steps by which momentum delays their answer.
    lag: float
    #: The length of the run in steps, as far as it is known.
    horizon: float


@dataclass
class Gains:
    """The gains of one constraint. Each attribute has one entry per part."""

    #: The step of the latest probe.
    probed: Annotated[list[StepIndex], sized("parts")]
    slopes: Annotated[list[Slope | None], sized("parts")]
    #: h per unit of step, from the average ``slopes``.
    response: Annotated[Tensor, shaped("parts", finite=False)]
    #: |∇c|.
    norm: _PerPart
    #: The averages of |c| and |Δc|. If the gain is shared, that is a norm over ``noisy`` entries.
    noisy: _PerPart
    size: _PerPart
    noise: _PerPart
    gain: _PerPart

    @classmethod
    def new(cls, like: Tensor, indexed: bool) -> Gains:
        """Return the state before any measurement, in which every gain is zero."""
        parts = 1 if indexed or like.numel() > SEPARATE_ENTRIES else like.numel()
        vectors = (like.new_full((parts,), start) for start in (math.inf, 1, 0, 0, 0, 0))
        return cls([-1] * parts, [None] * parts, *vectors)

    @property
    def parts(self) -> int:
        return len(self.probed)

    def spread(self, by_part: Tensor, entries: Tensor | None) -> Tensor:
        """Return one number per part in a shape that broadcasts against the entries."""
        return by_part if entries is None or self.parts == 1 else by_part[entries]

    def learn(self, part: int, slope: Slope, coverage: float) -> None:
        """Take in a measurement, made on the share ``coverage`` of the constraint's entries."""
        if not all(0 < total < math.inf for total in slope):
            return
        pairs = zip(self.slopes[part] or slope, slope, strict=True)
        self.slopes[part] = mean = Slope(*(old + REFRESH * (new - old) for old, new in pairs))
        # Not ΣG²/√v itself, which a few coordinates that have had no gradient yet would decide.
        self.response[part] = coverage * mean.reach * (mean.square / mean.against)
        self.norm[part] = math.sqrt(mean.whole)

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


def probe_direction(entries: Tensor | None, excess: Tensor, active: Tensor) -> Tensor:
    """Return the mix of entries to differentiate: that in which the multipliers are moving."""
    if entries is None:
        entries = torch.arange(len(excess), device=excess.device)
    # Uneven, or the two sides of |c| <= limit would cancel.
    uneven = (entries * _GOLDEN).frac_().add_(0.5).mul_(IDLE).to(excess.dtype)
    return torch.where(active & (excess != 0), excess.sign(), uneven)


def probe(groups: Sequence[Group], owed: Sequence[routing.Share]) -> list[Tensor]:
    """Return the shares' gradient for every trained parameter, and keep the graph."""
    try:
        found = routing.gradients(owed)
    except RuntimeError as error:
        raise RuntimeError(
            "observe could not differentiate the loss or a constraint by itself, which it does to "
            "set the multipliers' gains. Call observe before any backward pass of this batch, and "
            f"give torch.utils.checkpoint use_reentrant=False. PyTorch said: {error}"
        ) from error
    by_parameter = dict(zip((p for _, owner in owed for p in owner), found, strict=True))
    return [_dense(by_parameter.get(p), p) for p in trained(groups)]


def measure_slope(
    batch: Batch, steps: Sequence[float], rms: Rms, found: Sequence[Tensor], length: float
) -> Slope:
    """Return the sums for the gradient along a direction of this ``length``, at groups' steps."""
    top, rows = max(steps) or 1.0, []
    pairs = zip(batch.groups, steps, strict=True)
    owned = [(group, step / top or IDLE, p) for group, step in pairs for p in trained([group])]
    for (group, share, p), G in zip(owned, found, strict=True):
        G, state = real(G).abs(), batch.state.get(p)
        whole, scale = G.square().sum(), rms(state, group) if state else torch.zeros_like(G)
        if p.grad is not None:
            scale = torch.maximum(scale, real(p.grad).abs())
            if group["bounds"] is not None:
                G = torch.where(blocked(group, p, p.grad), G * IDLE, G)
        total = G.sum()
        rows.append(torch.stack([whole, G.square().sum(), total * share, (G * scale).sum(), total]))
    whole, square, reach, against, total = gathered(rows).sum(0).tolist()
    against = against or total  # Where there has been no gradient at all, assume one of size 1.
    return Slope(whole / length**2, square / length**2, reach / length, against / length)


def _dense(found: Tensor | None, p: Tensor) -> Tensor:
    dtype = torch.promote_types(p.dtype, torch.float32)
    return torch.zeros_like(p, dtype=dtype) if found is None else found.to_dense().to(dtype)
