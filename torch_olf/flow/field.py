"""The closed loop dz/dt = u(t, z), as a module that torchdiffeq integrates."""

import copy
import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torch_olf.devices import wide
from torch_olf.feedback import HGD, Feedback
from torch_olf.flow.clock import rate
from torch_olf.flow.dynamics import Dynamics, Evaluation, norm
from torch_olf.laws import Law, check_law
from torch_olf.linear.jacobian import tracked
from torch_olf.problems import Problem
from torch_olf.problems.context import differentiating

#: A state is near the solution when its step is below this share of the state's size, plus a floor.
NEAR, NEAR_FLOOR = 1e-2, 1e-6
#: Chatter: the field turned around this often, and the law asked for this many e-folds of decay,
#: while V did not even halve.
REVERSALS, ASKED = 24, 5.0
#: A solver cannot tell times apart that differ by fewer units in the last place.
TIME_ULPS = 16


class VectorField(nn.Module):
    """The feedback u as a function ``field(t, z)``, for ``torchdiffeq.odeint`` and its relatives.

    The field is 0 at a solution, where ∇V = 0 or ∇S is singular, and once a solver can get no
    closer to the solution. Outside the callables' domain it is huge, where NaN would stop an
    adaptive solver, so that the step is rejected and shortened.

    Args:
        problem: What must vanish.
        law: How fast. It is bound to V at ``problem.z0``.
        feedback: Which way.
        params: The tensors that the callables close over, so that ``odeint_adjoint`` finds them.

    Raises:
        TypeError: If the problem, the law or the feedback is none, or ``params`` holds no tensors.
        ValueError: If the feedback does not suit the problem, or the start is not finite.

    Example:
        >>> from torchdiffeq import odeint
        >>> problem = olf.Minimize(lambda x: x**2 / 2, 4.0)
        >>> field = olf.VectorField(problem, olf.PrescribedTime(T=1, mu=2))
        >>> z = odeint(field, problem.z0, torch.tensor([0, 0.5], dtype=torch.float64))
        >>> round(z[-1].item(), 4)
        2.0
    """

    def __init__(
        self,
        problem: Problem,
        law: Law,
        feedback: Feedback = HGD(),  # noqa: B008 (it is immutable)
        *,
        params: Iterable[Tensor] | Tensor | nn.Module = (),
    ) -> None:
        super().__init__()
        self._dynamics = Dynamics(problem, feedback)
        self.problem, self.law, self.feedback = problem, check_law(law), feedback
        for index, tensor in enumerate(_as_parameters(params)):
            # register_parameter refuses plain tensors, and a Parameter made from one is a copy.
            self._parameters[f"param{index}"] = tensor  # type: ignore[assignment]
        with differentiating(problem.x0.device):
            self._dynamics.check_start(problem.z0)
            self._bound = law.bind(_start_level(self._dynamics).detach())
            V = (self._dynamics.custom or problem.lyapunov)(problem.z0)
            self._learns = V.requires_grad or bool(self._parameters)
            self._chatter = ChatterWatch(norm(problem.z0))

    def forward(self, t: Tensor | float, z: Tensor) -> Tensor:
        """Return dz/dt, differentiable in ``t``, ``z`` and the tensors that the callables use."""
        self.problem.check_state(z)
        if not isinstance(t, Tensor):
            t = torch.tensor(t, dtype=wide(z).dtype, device=z.device)
        graph = torch.is_grad_enabled() and (z.requires_grad or self._learns)
        with differentiating(z.device):
            dynamics, law = self._current()
            point = z.view_as(z) if graph and z.requires_grad else tracked(z)
            at = Evaluation(dynamics, point, graph)
            V, step = at.V, self.feedback.step(at)
        if not graph:
            V, step = V.detach(), step.detach()
        moving = V > 0
        level = torch.where(moving, V, 1.0)
        gain = torch.where(moving, rate(law, level, wide(t)) / level, 0.0)
        if not self.feedback.lags:
            gain = gain.masked_fill(self._chatter.update(t, z, V, gain, step), 0.0)
        u = (-gain.unsqueeze(-1) * step).to(z.dtype)
        defined = (V.unsqueeze(-1) + u).isfinite().all(-1, keepdim=True)
        return torch.where(defined, u, 1 / torch.finfo(z.dtype).eps)

    def _current(self) -> tuple[Dynamics, Law]:
        """Read again what learned tensors decide: the bounds, and the V0 that the law is given."""
        if not self._learns:
            return self._dynamics, self._bound
        dynamics = copy.copy(self._dynamics)
        dynamics.problem = self.problem.current()
        law = self.law if self._bound is self.law else self.law.bind(_start_level(dynamics))
        return dynamics, law

    def extra_repr(self) -> str:
        return f"{self.problem!r}, {self.law!r}, {self.feedback!r}"


class ChatterWatch:
    """Watches the calls of a field for chatter.

    A finite-time field keeps its speed up to the solution, so a solver overshoots, turns around,
    and shrinks its steps for ever. How close it gets depends on tolerances that the field is not
    told, so no fixed dead zone fits. An earlier time or a distant state starts the watch afresh.
    """

    def __init__(self, start_size: Tensor) -> None:
        self._start_size = start_size
        self._previous: Tensor | None = None

    @torch.no_grad()
    def update(self, t: Tensor, z: Tensor, V: Tensor, gain: Tensor, step: Tensor) -> Tensor:
        """Note a call, and return, per state, whether the field u = -gain·step is at rest."""
        size = norm(z) + self._start_size
        near = norm(step) <= NEAR * size + NEAR_FLOOR
        if not near.any():
            self._previous = None
            return near
        tick, t = TIME_ULPS * torch.finfo(z.dtype).eps * wide(t).abs(), wide(t)
        if self._previous is None or self._previous.shape != step.shape:
            self._previous = step
            self._level, self._since = torch.full_like(V, math.inf), torch.zeros_like(V)
            self._reversals, self._resting = torch.zeros_like(V), torch.zeros_like(near)
        over = (t < self._since) | ~near
        afresh = over | ((self._level > 2 * V) & ~self._resting)
        turned = (step * self._previous).sum(-1) < 0
        self._previous = step.detach()
        self._level = torch.where(afresh, V, self._level)
        self._since = torch.where(afresh, t, self._since)
        self._reversals = (self._reversals + turned).masked_fill(afresh, 0)
        chatters = (self._reversals >= REVERSALS) & ((t - self._since + tick) * gain >= ASKED)
        self._resting = (self._resting | chatters) & ~over
        return near & (self._resting | (tick * gain >= 1))


def _start_level(dynamics: Dynamics) -> Tensor:
    return Evaluation(dynamics, tracked(dynamics.problem.z0)).V


def _as_parameters(params: Iterable[Tensor] | Tensor | nn.Module) -> list[Tensor]:
    if isinstance(params, nn.Module):
        params = params.parameters()
    if isinstance(params, dict):
        params = params.values()
    found = [params] if isinstance(params, Tensor) else list(params)
    for item in found:
        if not isinstance(item, Tensor):
            raise TypeError(
                f"params holds a {type(item).__name__}. It needs the tensors that the callables "
                "close over, such as model.parameters()."
            )
    return found
