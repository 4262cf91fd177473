"""The stages of a step from any method of torchdiffeq."""

from typing import Any

import torch
from torch import Tensor

from torch_olf.devices import widest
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
    """

    explicit = True

    def __init__(
        self, sampler: Sampler, tolerances: Tolerances, name: str, limit: int = STEP_LIMIT
    ) -> None:
        super().__init__(sampler, tolerances, STAGES)
        self._name, self._dense, self._limit = name, sampler.dynamics.dense, limit
        #: The evaluations of the last attempt, and of all.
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
        spare = max(STEP_EVALUATIONS / self.evaluations, 1.0)
        growth = torch.inf if self._name in FIXED_GRID else spare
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

        nodes = self.grid.nodes
        y = torchdiffeq.odeint(field, torch.zeros_like(z), nodes, atol=1.0, **self._settings())
        if len(y) != len(nodes):  # SciPy's way to fail.
            raise _OutOfWork
        return y[1:] * unit

    def _settings(self) -> dict[str, Any]:
        name, nodes = self._name, self.grid.nodes
        options: dict[str, Any] = {}
        if name in FIXED_GRID:
            grid = torch.linspace(0, 1, FIXED_INTERVALS + 1, dtype=nodes.dtype, device=nodes.device)
            options = {"grid_constructor": lambda *_: grid, "interp": "cubic"}
        elif name != "scipy_solver":
            # The worst row counts, and no evaluation lies past the end. dopri8 interpolates with
            # order 4 only, so it stops at each stage.
            options = {"first_step": 0.2, "norm": lambda y: scaled_size(y, 1.0).max()}
            options["step_t"] = nodes[1:] if name == "dopri8" else nodes[-1:]
            options["dtype"] = widest(nodes.device)  # That of its clock, by default float64.
        if name in ADAMS:
            # Adams methods of higher order are stable for tiny steps only. A corrector that does
            # not converge runs into our limit, and is rejected, before torchdiffeq would warn.
            options |= {"max_order": 4, "max_iters": self._limit}
        # Implicit Adams iterates its corrector to rtol. The other fixed grids ignore it.
        rtol = self.tolerances.rtol if name in FIXED_GRID else 1e-13
        return {"method": name, "rtol": rtol, "options": options}

    def _drift(self, z: Tensor) -> Tensor:
        if not self.sampler.feedback.inverts:
            return self.sampler.drift(z[None])[0]
        jacobian = self.sampler.jacobian(z[None])
        return newton_direction(jacobian, jacobian.output.detach(), self._dense, False).view_as(z)
