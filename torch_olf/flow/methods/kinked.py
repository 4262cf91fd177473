"""Radau IIA collocation for ``HGD`` under inequalities, from one kink to the next.

The stages are found in ``MultiplierChart``, where the field is continuous, and each step ends ahead
of the next kink. Here τ is in the units of the problem, and not in those of ``Sampler.scale``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.flow.dynamics import norm
from torch_olf.flow.methods.base import Attempt, Method, Request, Tolerances, scaled_size
from torch_olf.flow.methods.events import Events
from torch_olf.flow.methods.implicit import Convergence, excess
from torch_olf.flow.methods.radau import Mesh
from torch_olf.flow.sampling import FlowSample, Sampler
from torch_olf.flow.split import Curvature, Matrices, SmoothModel, SplitSampler, times
from torch_olf.linear.krylov import Operator
from torch_olf.linear.shifted import Spectrum, coupled_solver

#: The iterations of an attempt, and the most times that it may be shortened meanwhile.
MAX_ITERATIONS, MAX_CUTS = 16, 3
#: A step that took more iterations than this since its last cut does not grow.
EASY_ITERATIONS = 7
#: Up to this many unknowns in a step, one LU solves them all.
COUPLED_UNKNOWNS = 350
#: The smooth part's matrices are then measured at this many stages, and interpolated.
MATRICES_PER_STEP = 6
#: A step is at most this many times the τ since the last kink.
MAX_AGES = 1000.0
#: The shares of a step at which its prediction is searched for a kink.
SHARES = torch.logspace(-3, 0, 48, dtype=torch.float64, device="cpu")
#: An iterate's error estimate is believed once it passes this share of the last correction.
TELLING = 1e-4
#: A step whose error e is too large is cut to factor / e^power, and at most to the least share.
#: A kink just ahead fades fast as the end draws back, and one behind only as the step shrinks.
CUT_AHEAD, CUT_BEHIND, LEAST_CUT = (0.9, 0.04), (0.6, 0.5), 0.1


class Modes(NamedTuple):
    """The field's derivative at one state: a symmetric matrix, between the factors ``stretch``."""

    spectrum: Spectrum
    stretch: Tensor

    @classmethod
    def of(cls, curvature: Curvature, matrices: Matrices) -> "Modes":
        return cls(Spectrum(curvature.symmetric(matrices)[0], True), curvature.stretch[0])

    def relax(self, drift: Tensor, times: Tensor) -> Tensor:
        """Return the increments of the linearised flow from the state's own ``drift``."""
        return self.spectrum.relax(drift, times) / self.stretch


class KinkedRadau(Method):
    """Steps from the states ``z``, where it takes the sample ``start``.

    While the smooth part is affine, as in a quadratic program, the iteration runs on its model, and
    the callables are called once per step, to confirm it.
    """

    locates_kinks = True

    def __init__(self, sampler: Sampler, tolerances: Tolerances, stages: int, z: Tensor) -> None:
        super().__init__(sampler, tolerances, stages)
        self.split = SplitSampler(sampler)
        self.coupled = stages * z.shape[-1] * len(z) ** (1 / 3) <= COUPLED_UNKNOWNS
        self.chosen, self.spread = self.grid.thinned(MATRICES_PER_STEP)
        self.shares = SHARES.to(self.grid.nodes).unsqueeze(-1)
        sample, noise, matrices = self.split(z[None], z[None])
        assert matrices is not None
        self.model = self._latest = SmoothModel(sample.zeta[0], sample.kinks.T[0], matrices)
        drift = self.split.chart.tangents(wide(z), sample.field[0])
        self.start = self._sample(sample.kinks.V[0], drift, noise)

    def _sample(self, V: Tensor, drift: Tensor, noise: Tensor) -> FlowSample:
        drift = drift * self.sampler.scale.unsqueeze(-1)
        return FlowSample(V, (2 * V).sqrt(), drift, drift, noise)

    # Its many small operations need no autograd, whose bookkeeping takes 6% of their time.
    @torch.inference_mode()
    def attempt(self, request: Request) -> Attempt:
        step, scale = _Step(self, request), self.sampler.scale
        for _ in range(MAX_ITERATIONS):
            if not step.iterate():
                break
        self._latest, rows = step.model_at_end(), step.rows
        sample = self._sample(step.V, step.drift(), step.noise)
        solved = request.live.new_tensor([row.solved for row in rows])
        growth = [1 if row.iterations > EASY_ITERATIONS else math.inf for row in rows]
        return Attempt(
            self.grid,
            step.increments,
            sample,
            torch.where(step.mesh.h < request.h * scale, step.mesh.h / scale, request.h),
            step.mesh.pace / scale,
            solved,
            step.tolerance,
            scale.new_tensor(growth),
            chart=self.split.chart,
        )

    def accept(self, rows: Tensor) -> None:
        self.model = self._latest if rows.all() else self._latest.where(rows, self.model)


class _Step:
    """Newton's iteration on the stages of one attempt, which it shortens as its error shows."""

    def __init__(self, method: KinkedRadau, request: Request) -> None:
        self.method, self.grid, self.split = method, method.grid, method.split
        self.z, self.noise, self.live = request.z, request.start.noise, request.live
        self.rows = [Convergence(live) for live in request.live.tolist()]
        self.matrices = self._last = method.model.matrices
        self._modelled = not self.matrices.second[0, request.live].any()
        self._renew, self._first, self._cuts = True, True, 0
        self._solver: Operator | None = None
        self._predict(request)

    def _predict(self, request: Request) -> None:
        """Choose the step's length and guess its stages, both from the linearised flow."""
        method, chart, start = self.method, self.split.chart, request.start
        scale, entries = method.sampler.scale, chart.entries
        kinks = self.split.modelled(self.z[None], method.model).kinks
        self._modes = modes = Modes.of(kinks.curvature(), self.matrices)
        drift, self._T = start.drift / scale.unsqueeze(-1), kinks.T
        allowed = method.tolerances.allowed(self.z, self.z, start.V, norm(drift), start.noise)
        self._events = Events(
            chart, *(wide(v[..., entries]) for v in (self.z, kinks.T[0], allowed))
        )
        age = self._events.age(self._moves(-drift[None] / modes.stretch, modes.stretch)[0])
        h = torch.fmin(request.h * scale, MAX_AGES * age)
        moves = self._moves(modes.relax(drift, method.shares * h), modes.stretch)
        h = h * self._events.share(method.shares, moves)
        self._age = torch.fmin(request.age * scale, age)
        self.mesh = Mesh(self.grid, h, self._age)
        self.increments = modes.relax(drift, self.mesh.times)

    def _moves(self, increments: Tensor, stretch: Tensor) -> Tensor:
        """Return the moves of w and of g, to first order."""
        of_T = times(increments * stretch.square(), self.matrices.first.mT)
        return torch.stack([increments, of_T], 1)[..., self.split.chart.entries]

    def iterate(self) -> bool:
        """Correct the stages, and return whether some row needs more."""
        fresh, rows = self._renew, self.rows
        self._evaluate()
        assert self._solver is not None
        field, stretch = self._sample.field, self._curvature.stretch
        correction = self._solver(-field - self.mesh.velocity(self.increments))
        if not all(row.working for row in rows):
            idle = self.live.new_tensor([[not row.working] for row in rows])
            correction = correction.masked_fill(idle, 0.0)
        self.increments = self.increments + correction
        V, change = self._sample.kinks.V, (field * correction).mul_(stretch.square()).sum(-1)
        self.V = (V + change).clamp_(min=0)
        tails = self.grid.tails(self.increments)
        parts = torch.stack([correction.abs().amax(0), self.increments[-1], tails[1]])
        sizes = scaled_size(parts, self.tolerance)
        facts = torch.cat([sizes[:2], excess(change, V, self.noise), sizes[2:]]).T.tolist()
        too_long = [
            row.working and self._cuts < MAX_CUTS and math.inf > error > max(1, TELLING * size)
            for row, (size, _, _, error) in zip(rows, facts, strict=True)
        ]
        wishes = [row.update(fresh, *fact[:3]) for row, fact in zip(rows, facts, strict=True)]
        self._renew, self._first = any(wishes), False
        if any(too_long):
            self._shorten(self.live.new_tensor(too_long), correction, tails, sizes[2])
        elif self._modelled and not any(row.working for row in rows):
            self._confirm()
        return any(row.working for row in self.rows)

    def _evaluate(self) -> None:
        """Sample the stages, and renew the matrices and their factors if that is due."""
        method, points = self.method, self.split.chart.move(self.z, self.increments)
        late = slice(3 * self.grid.stages // 5, 3 * self.grid.stages // 5 + 1)
        if self._modelled:
            self._sample = self.split.modelled(points, method.model)
        else:
            chosen = points[method.chosen if method.coupled else late] if self._renew else None
            self._sample, self.noise, found = self.split(points, chosen)
            if found is not None:
                self.matrices = self._last = found.at(slice(-1, None))
                if method.coupled:
                    self.matrices = Matrices(*(self.grid.apply(method.spread, m) for m in found))
        if not self._renew and self._solver is not None:
            return
        self._curvature = curvature = self._sample.kinks.curvature()
        stretch, V = curvature.stretch, self._sample.kinks.V[-1]
        slope = norm(self._sample.field[-1] * stretch[-1])
        allowed = method.tolerances.allowed(self.z, points[-1], V, slope, self.noise)
        self.tolerance = allowed / stretch.mean(0)
        if method.coupled:
            factors = stretch.unsqueeze(-2) / stretch.unsqueeze(-1)
            whole = curvature.symmetric(self.matrices).mul_(factors)
            self._solver = coupled_solver(self.mesh.derivative, whole)
            return
        if self._renew and not (self._first and self._modelled):
            self._modes = Modes.of(curvature.at(late), self.matrices)
        self._solver = _two_level_solver(self.mesh, curvature, self.matrices, self._modes)

    def _shorten(self, rows: Tensor, correction: Tensor, tails: Tensor, error: Tensor) -> None:
        """End the step earlier in ``rows``. The iterate is a better guess than a new prediction."""
        entries, old = self.split.chart.entries, self.mesh
        moves = self._moves(correction, self._curvature.stretch)
        moves[:, 0] = self.increments[..., entries]
        moves[:, 1] += (self._sample.kinks.T - self._T)[..., entries]
        # Chebyshev coefficients keep their sign under a singularity ahead, and else alternate.
        ahead = (tails / self.tolerance).prod(0).sum(-1) > 0
        near, far = (factor * error**-power for factor, power in (CUT_AHEAD, CUT_BEHIND))
        share = torch.where(ahead, near, far).clamp(min=LEAST_CUT)
        share = torch.fmin(share, self._events.share(old.times / old.h, moves))
        self.mesh = Mesh(self.grid, torch.where(rows, share * old.h, old.h), self._age)
        shortened = self.grid.at(old.nodes_of(self.mesh.times), self.increments)
        self.increments = torch.where(rows.unsqueeze(-1), shortened, self.increments)
        self._restart(rows)
        self._solver, self._renew, self._cuts = None, False, self._cuts + 1

    def _confirm(self) -> None:
        """Call the callables at the stages, and go on without the model if it has missed."""
        points = self.split.chart.move(self.z, self.increments)
        self._sample, self.noise, holds = self.split.confirm(points, self.method.model)
        self.V = self._sample.kinks.V
        missed = ~holds & self.live.new_tensor([row.solved for row in self.rows])
        if missed.any():
            self._modelled, self._renew = False, True
            self._restart(missed)

    def _restart(self, rows: Tensor) -> None:
        pairs = zip(self.rows, rows.tolist(), strict=True)
        self.rows = [Convergence(True) if again else row for row, again in pairs]

    def drift(self) -> Tensor:
        """Return ∇V at the stages, free of the stiff modes' iteration error."""
        return -self.mesh.velocity(self.increments) * self._sample.kinks.stretch

    def model_at_end(self) -> SmoothModel:
        """Return the smooth part's model for the next step."""
        return SmoothModel(self._sample.zeta[-1], self._sample.kinks.T[-1], self._last)


def _two_level_solver(
    mesh: Mesh, curvature: Curvature, matrices: Matrices, modes: Modes
) -> Operator:
    """Return an approximate solver of the stage equations, in two sweeps.

    Near a kink a multiplier's own stiffness changes by decades within a step, while it hardly acts
    on the others. So the first sweep solves for each entry alone, with its own stiffness at each
    stage. The second solves for the coupling that is left, with one matrix for all stages.
    """
    diagonal = torch.diag_embed(curvature.diagonal(matrices).permute(1, 2, 0))
    factors = torch.linalg.lu_factor_ex(diagonal.add_(mesh.derivative.unsqueeze(1)))[:2]
    coupling = modes.spectrum.sylvester_solver(mesh.derivative)

    def solve(b: Tensor) -> Tensor:
        alone = torch.linalg.lu_solve(*factors, b.permute(1, 2, 0).unsqueeze(-1))
        alone = alone.squeeze(-1).permute(2, 0, 1)
        left = b - mesh.velocity(alone) - curvature.product(matrices, alone)
        return torch.addcdiv(alone, coupling(left * modes.stretch), modes.stretch)

    return solve
