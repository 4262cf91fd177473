"""What the stepping loop and the methods that take a step say to each other."""

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.flow.chart import Chart
from torch_olf.flow.dynamics import norm
from torch_olf.flow.methods.collocation import Collocation
from torch_olf.flow.sampling import FlowSample, Sampler

#: The error also stays below this share of the way that is left, or V would lose its meaning.
SHARE_OF_DISTANCE = 1e-4
#: No entry is asked to be more accurate than this many times its rounding.
ROUNDING_MARGIN = 4


class Request(NamedTuple):
    """A step of length ``h`` in τ from ``z`` (rows, n), to try in the rows that are ``live``.

    The orbit is dz/dτ = -G(z), or dS/dτ = -S for ``Newton``. Its ``age`` is the τ since it last
    changed abruptly.
    """

    z: Tensor
    start: FlowSample
    h: Tensor
    age: Tensor
    live: Tensor


class Attempt(NamedTuple):
    """A step that was tried, as a polynomial in u from 0 to 1.

    Attributes:
        increments: z minus the start at the stages, where ``sample`` was measured.
        h: The length that was tried, which may be less than was asked.
        pace: dτ/du at the nodes.
        solved: Per row, whether the stages were found.
        tolerance: The error that each entry of the state may have.
        growth: The most by which the method wants the next step to grow.
        weight: For how many attempts the step counts if it is accepted and V does not fall.
        chart: The coordinates of the increments and of the tolerance.
    """

    grid: Collocation
    increments: Tensor
    sample: FlowSample
    h: Tensor
    pace: Tensor
    solved: Tensor
    tolerance: Tensor
    growth: Tensor | float
    weight: int = 1
    chart: Chart = Chart()


class Tolerances(NamedTuple):
    """The accuracy asked of the state, and the rounding unit that limits it."""

    rtol: float
    atol: float
    precision: float

    def allowed(self, z: Tensor, end: Tensor, V: Tensor, slope: Tensor, noise: Tensor) -> Tensor:
        """Return the error allowed in a step from ``z`` to ``end``, where V and |∇V| are given."""
        magnitude, root = torch.maximum(z.abs(), end.abs()), V.sqrt()
        # By how much the state must move, per entry, to change sqrt(V) by 1.
        reach = (2 * z.shape[-1] ** -0.5 * root / slope).nan_to_num(torch.inf, torch.inf)
        left = (SHARE_OF_DISTANCE * root * reach).to(z.dtype).unsqueeze(-1)
        blur = (noise * reach).to(z.dtype).nan_to_num(0.0, 0.0).unsqueeze(-1)
        asked = torch.fmin(self.atol + self.rtol * magnitude, left)
        rounding = ROUNDING_MARGIN * self.precision * magnitude + blur
        return torch.maximum(asked, rounding).clamp(min=torch.finfo(z.dtype).tiny)


class Method(abc.ABC):
    """A way to find the stages of a step."""

    #: Whether stiffness can be what stops the method.
    explicit = False
    #: Whether the method has used up its work.
    exhausted = False
    #: Whether it chooses by itself how short the step after a kink must be.
    locates_kinks = False

    def __init__(self, sampler: Sampler, tolerances: Tolerances, stages: int) -> None:
        self.sampler, self.tolerances = sampler, tolerances
        self.grid = Collocation(stages, sampler.scale.dtype, sampler.scale.device)

    @abc.abstractmethod
    def attempt(self, request: Request) -> Attempt:
        """Try the step."""

    def accept(self, rows: Tensor) -> None:  # noqa: B027 (a method need not keep anything)
        """Note that the last attempt stands in these rows."""


def scaled_size(values: Tensor, tolerance: Tensor | float) -> Tensor:
    """Return the root mean square of ``values`` over the state, in units of the tolerance."""
    return norm(values / tolerance) * values.shape[-1] ** -0.5


def straight_pace(grid: Collocation, h: Tensor, decay: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return the fall of exp(-decay·τ) at the nodes and dτ/du, when that fall is linear in u."""
    whole = -torch.expm1(-decay * h)
    fall = whole * wide(grid.nodes).unsqueeze(-1)
    return fall, whole / (decay * (1 - fall))
