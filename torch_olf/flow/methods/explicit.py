"""The stages of a step from any method of torchdiffeq."""

from typing import Any

import torch
from torch import Tensor

from torch_olf.flow.dynamics import newton_direction, norm
from torch_olf.flow.methods.base import (
    Attempt,
    Method,
    Request,
    Tolerances,
    scaled_size,
    straight_pace,
)
from torch_olf.flow.sampling import Sampler

#: The most e-folds of sqrt(V) in one step, which keeps its tolerance valid to its end.
MAX_FALL = 3.0
#: The evaluations that a step aims at, at which it is given up, and that a run may use.
STEP_EVALUATIONS, STEP_LIMIT, RUN_LIMIT = 300, 1500, 60_000
#: Explicit steps cannot grow across a plateau, so each counts this much towards a stall.
IDLE_WEIGHT = 15
#: The intervals in a step of a method with a fixed grid.
FIXED_INTERVALS = 48
#: torchdiffeq works to this share of the tolerance, or its errors would pass for the polynomial's.
INNER_SHARE = 0.3
#: torchdiffeq's methods, of which it has no public list.
ADAPTIVE = ("dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun", "scipy_solver")
ADAMS = ("explicit_adams", "implicit_adams", "fixed_adams")
FIXED_GRID = ("euler", "midpoint", "heun2", "heun3", "rk4", *ADAMS)
#: The stages at which a step is read off torchdiffeq's solution.
STAGES = 12


class _OutOfWork(Exception):
    """Ends ``odeint``, which has no limit on its evaluations."""


class Explicit(Method):
    """Runs ``torchdiffeq.odeint`` over one step at a time.

    Its clock is the fall of the mode that leads at the step's start, in which a well-conditioned
    orbit is nearly a straight line, and which has no singularity at arrival or at a deadline.

    Attributes:
        evaluations: How many the last attempt used.
    """

    explicit = True

    def __init__(
        self,
        sampler: Sampler,
        tolerances: Tolerances,
        name: str,
        dense: bool,
        limit: int = STEP_LIMIT,
    ) -> None:
        super().__init__(sampler, tolerances, STAGES)
        self._name, self._dense, self._limit = name, dense, limit
        self.evaluations = self._total = 0

    def attempt(self, request: Request) -> Attempt:
        z, start, scale = request.z, request.start, self.sampler.scale
        decay = self.sampler.decay(start)
        if not self.sampler.feedback.inverts:
            decay = decay.nan_to_num(0.0).clamp(min=1e-6 / request.h)
        h = torch.minimum(request.h, MAX_FALL / decay)
        left = torch.exp(-decay * h)
        slope = norm(start.slope) / scale * left
        tolerance = self.tolerances.allowed(
            z, z * left.to(z).unsqueeze(-1), start.V * left**2, slope, start.noise
        )
        self._defined, self.evaluations = request.live.unsqueeze(-1), 0
        try:
            increments = self._odeint(z, 1 - left, decay, INNER_SHARE * tolerance)
        except _OutOfWork:
            increments = z.new_zeros(self.grid.stages, *z.shape)
            self._defined = torch.zeros_like(self._defined)
        self._total += self.evaluations
        self.exhausted = self._total >= RUN_LIMIT
        pace = straight_pace(self.grid, h, decay)[1]
        growth = max(STEP_EVALUATIONS / self.evaluations, 1.0 if self._defined.any() else 0.0)
        if self._name in FIXED_GRID:
            growth = torch.inf
        sample, solved = self.sampler(z + increments), self._defined[:, 0]
        return Attempt(
            self.grid, increments, sample, h, pace, solved, tolerance, growth, IDLE_WEIGHT
        )

    def _odeint(self, z: Tensor, fall: Tensor, decay: Tensor, unit: Tensor) -> Tensor:
        """Return the increments at the stages. torchdiffeq sees them in units of their error."""
        import torchdiffeq

        speed, fall = (-fall / decay).to(z).unsqueeze(-1) / unit, fall.to(z).unsqueeze(-1)

        def field(u: Tensor, y: Tensor) -> Tensor:
            self.evaluations += 1
            if self.evaluations > self._limit:
                raise _OutOfWork
            velocity = self._drift(torch.addcmul(z, y, unit)) * speed / (1 - fall * u.clamp(max=1))
            self._defined = self._defined & velocity.sum(-1, keepdim=True).isfinite()
            return torch.where(self._defined, velocity, 0.0)

        # Implicit Adams iterates its corrector to rtol. The other fixed grids ignore it.
        rtol = self.tolerances.rtol if self._name in FIXED_GRID else 1e-13
        y = torchdiffeq.odeint(
            field,
            torch.zeros_like(z),
            self.grid.nodes,
            rtol=rtol,
            atol=1.0,
            method=self._name,
            options=self._options(),
        )
        if len(y) != len(self.grid.nodes):  # SciPy's way to fail.
            raise _OutOfWork
        return y[1:] * unit

    def _options(self) -> dict[str, Any]:
        if self._name == "scipy_solver":
            return {}
        if self._name in FIXED_GRID:
            options: dict[str, Any] = {"grid_constructor": _fixed_grid, "interp": "cubic"}
            # Adams methods of higher order are stable for tiny steps only. A corrector that does
            # not converge runs into our limit, and is rejected, before torchdiffeq would warn.
            adams = {"max_order": 4, "max_iters": self._limit}
            return options | adams if self._name in ADAMS else options
        # The worst row counts, and no evaluation lies past the end. dopri8 interpolates with
        # order 4 only, so it stops at each stage.
        stops = self.grid.nodes[1:] if self._name == "dopri8" else self.grid.nodes[-1:]
        return {"first_step": 0.2, "step_t": stops, "norm": lambda y: scaled_size(y, 1.0).max()}

    def _drift(self, z: Tensor) -> Tensor:
        if not self.sampler.feedback.inverts:
            return self.sampler.drift(z[None])[0]
        jacobian = self.sampler.jacobian(z[None])
        return newton_direction(jacobian, jacobian.output.detach(), self._dense, False).view_as(z)


def _fixed_grid(field: Any, y: Tensor, nodes: Tensor) -> Tensor:
    return torch.linspace(0, 1, FIXED_INTERVALS + 1, dtype=nodes.dtype, device=nodes.device)
