"""Which method integrates a flow, and with how many stages."""

import torch
from torch import Tensor

from torch_olf.flow.methods.base import Attempt, Method, Request, Tolerances
from torch_olf.flow.methods.explicit import ADAPTIVE, FIXED_GRID, Explicit
from torch_olf.flow.methods.homotopy import Homotopy
from torch_olf.flow.methods.implicit import Implicit
from torch_olf.flow.methods.kinked import KinkedRadau
from torch_olf.flow.methods.radau import DenseRadau, KrylovRadau
from torch_olf.flow.sampling import FlowSample, Sampler
from torch_olf.laws.law import constant
from torch_olf.linear.shifted import Spectrum

#: The default rtol in float64 and below it, and atol as a share of rtol.
RTOL_FLOAT64, RTOL_FLOAT32, ATOL_SHARE = 1e-6, 1e-4, 1e-3
#: The default rtol of adaptive methods of order 2 or 3, and the least that fixed grids are held to.
RTOL_LOW_ORDER = 1e-4
LOW_ORDER = ("adaptive_heun", "fehlberg2", "bosh3")
#: Stages of a step. Small problems are bound by dispatch, so many cost about as much as one.
#: Otherwise fewer are better, and also in float32, whose rounding grows with their square.
MANY_STAGES, FEW_STAGES, KRYLOV_STAGES = 20, 10, 6
#: Those of a small problem under a tight rtol, where a higher degree pays.
MOST_STAGES = 24
#: A state with more entries than this, over all rows, is no longer bound by dispatch.
DISPATCH_ENTRIES = 1000
#: A flow is stiff when the rates of its modes differ by more than this factor,
STIFF_RATIO = 10.0
#: or when dopri5 needs more evaluations than this for one step.
STIFF_EVALUATIONS = 150
#: Below this rtol, the order of the dense implicit method beats dopri5 on any flow.
TIGHT_RTOL = 1e-7


def check_method(name: object) -> None:
    """Raise unless ``name`` is a valid ``method``."""
    if name not in ("auto", "implicit", *ADAPTIVE, *FIXED_GRID):
        raise ValueError(
            f'method is {name!r}. It must be "auto", "implicit", or a method of torchdiffeq: '
            f"{', '.join(ADAPTIVE + FIXED_GRID)}."
        )


def choose_tolerances(
    name: str, rtol: float | None, atol: float | None, precision: float
) -> Tolerances:
    """Check ``rtol`` and ``atol``, and fill in their defaults."""
    if rtol is None:
        rtol = RTOL_FLOAT64 if precision < 1e-10 else RTOL_FLOAT32
        rtol = RTOL_LOW_ORDER if name in LOW_ORDER else rtol
    rtol = constant("integrate", "rtol", rtol, 0, 1)
    atol = ATOL_SHARE * rtol if atol is None else constant("integrate", "atol", atol, closed=True)
    if name in FIXED_GRID:
        rtol, atol = max(rtol, RTOL_LOW_ORDER), max(atol, 0.1 * RTOL_LOW_ORDER)
    return Tolerances(rtol, atol, precision)


def choose_method(
    sampler: Sampler, z: Tensor, name: str, tolerances: Tolerances
) -> tuple[Method, FlowSample]:
    """Return the method for a flow from ``z``, and the sample there."""
    if name not in ("auto", "implicit"):
        return Explicit(sampler, tolerances, name), sampler(z[None]).end()
    if _splits(sampler):
        kinked = KinkedRadau(sampler, tolerances, _stages(sampler, z, tolerances), z)
        return kinked, kinked.start
    start = sampler(z[None], z[None] if sampler.dynamics.dense else None).end()
    if name == "implicit" or _is_stiff(sampler, start.matrices, tolerances):
        return _implicit(sampler, z, start.matrices, tolerances), start
    return StiffnessSwitch(sampler, tolerances), start


def _splits(sampler: Sampler) -> bool:
    """Return whether the flow has the paper's kinks, in the closed forms of ``flow.split``."""
    problem, dynamics = sampler.problem, sampler.dynamics
    kinked = problem.inequality_count > 0 and problem.kkt == "smoothed"
    return kinked and dynamics.dense and dynamics.custom is None and sampler.feedback.descends


def _stages(sampler: Sampler, z: Tensor, tolerances: Tolerances) -> int:
    cheap = sampler.dynamics.vectorised and z.numel() <= DISPATCH_ENTRIES
    if not (cheap and z.dtype == torch.float64):
        return FEW_STAGES
    tight = tolerances.rtol < TIGHT_RTOL and not sampler.feedback.inverts
    return MOST_STAGES if tight else MANY_STAGES


def _is_stiff(sampler: Sampler, matrix: Tensor | None, tolerances: Tolerances) -> bool:
    """Return whether the implicit method is known to be faster before any step is taken."""
    if sampler.problem.inequality_count:
        return True
    if matrix is None:  # Each explicit evaluation of Newton would be a whole Krylov solve.
        return sampler.feedback.inverts
    if tolerances.rtol < TIGHT_RTOL:
        return True
    rates = Spectrum(matrix, sampler.symmetric).values
    return bool((rates.abs().amax(-1) > STIFF_RATIO * rates.real.amin(-1)).any())


def _implicit(
    sampler: Sampler, z: Tensor, matrix: Tensor | None, tolerances: Tolerances
) -> Implicit:
    stages = KRYLOV_STAGES if matrix is None else _stages(sampler, z, tolerances)
    if sampler.feedback.inverts:
        return Homotopy(sampler, tolerances, stages, matrix)
    if matrix is None:
        return KrylovRadau(sampler, tolerances, stages)
    return DenseRadau(sampler, tolerances, stages, matrix)


class StiffnessSwitch(Method):
    """Uses dopri5 until one step of it is too much work, and the implicit method from then on."""

    def __init__(self, sampler: Sampler, tolerances: Tolerances) -> None:
        self.sampler, self.tolerances = sampler, tolerances
        self._explicit = Explicit(sampler, tolerances, "dopri5", STIFF_EVALUATIONS)
        self._method: Method = self._explicit

    def attempt(self, request: Request) -> Attempt:
        attempt, z = self._method.attempt(request), request.z
        if not self._method.explicit or self._explicit.evaluations <= STIFF_EVALUATIONS:
            return attempt
        dense = self.sampler.dynamics.dense
        matrix = self.sampler(z[None], z[None]).end().matrices if dense else None
        self._method = _implicit(self.sampler, z, matrix, self.tolerances)
        return self._method.attempt(request)

    def accept(self, rows: Tensor) -> None:
        self._method.accept(rows)
