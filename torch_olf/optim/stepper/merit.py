"""The Lyapunov functions, with the values and derivatives that the trust-region loop needs."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, LinearMap, pull_back, tracked
from torch_olf.linear.krylov import Operator
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.constraints import ScaledConstraints
from torch_olf.optim.stepper.jacobian import linearise
from torch_olf.optim.stepper.state import PenaltyState, StepperState
from torch_olf.problems.outputs import as_cost, require_graph
from torch_olf.problems.problem import EPS_FLOAT32, EPS_FLOAT64
from torch_olf.problems.smoothing import fischer_burmeister, positive_part

#: Multipliers move once a step in x gains less than this share of what their own move would.
DUAL_SHARE = 0.01
#: The penalty grows by this factor when such a move leaves more than this share of the last.
GROWTH, SLOW = 4.0, 0.5
#: Once it cannot grow, a move that leaves this share of the last ends the search.
STUCK = 0.99


class ComposedMap(NamedTuple):
    """A ``LinearMap`` made of three functions."""

    jvp: Operator
    vjp: Operator
    dense: Callable[[], Tensor]


@dataclass(eq=False)
class MeritPoint:
    """A state, measured."""

    z: Tensor
    #: What the law governs. It is the merit, except below a floor and under penalties.
    V: float
    #: What the steps lower; inf where the closure is not finite.
    merit: float
    #: S if the merit is ½|S|², and otherwise the merit's gradient.
    vector: Tensor
    call: Call
    #: The derivative of ``vector`` in z, once it has been asked for.
    jacobian: LinearMap | None = None

    def __post_init__(self) -> None:
        total = self.merit + sum(self.call.losses.values())
        if not (math.isfinite(total) and math.isfinite(self.vector.abs().max())):
            self.V = self.merit = math.inf


class Merit(abc.ABC):
    """A Lyapunov function of the closure, and the merit function that lowers it, for one step."""

    #: Whether the merit is ½|S|².
    squares: bool
    #: What V is, for messages and checkpoints.
    name: str
    #: The loss at which V is 0, if V is a loss, and the loss that counts as 1.
    floor: float | None = None
    unit = 1.0
    _multipliers: Tensor

    def __init__(self, closure: Closure, state: StepperState, call: Call) -> None:
        self.sets = closure.variables.sets
        self.closure, self.state = closure, state
        self.constraints = ScaledConstraints(closure, call, state.dual)
        #: The bounds of z, or None.
        self.box = closure.variables.box
        self.size = closure.variables.size

    def start(self, call: Call) -> MeritPoint:
        """Return the state at the step's first call."""
        if not self.closure.has_graph(call):  # Measuring the constraints' scales took it.
            call = self.closure.run(call.x)
        return self._measure(call, self._multipliers)

    def evaluate(self, z: Tensor) -> MeritPoint:
        """Measure the nearest state within the bounds and the sets."""
        inside = z if self.box is None else z.clamp(*self.box)
        x = inside[: self.size] if self.sets is None else self.sets.project(z[: self.size])
        return self._measure(self.closure.run(x), inside[self.size :])

    def set_multipliers(self, point: MeritPoint) -> Tensor | None:
        """Return those of the sets' slices in the user's units, if the state has any."""
        return None

    def jacobian(self, point: MeritPoint) -> LinearMap:
        """Return the linearisation at ``point``."""
        if point.jacobian is None:
            point.jacobian = self._linearise(point)
        return point.jacobian

    def gradient(self, point: MeritPoint) -> Tensor:
        """Return the gradient of the merit."""
        return self.jacobian(point).vjp(point.vector) if self.squares else point.vector

    def rounded_value(self, point: MeritPoint) -> float:
        """Return the size of the number whose rounding shows in V."""
        return point.V

    def revise(self, point: MeritPoint, gain: float) -> MeritPoint:
        """Return ``point``, or the same state under a new merit if this one is used up."""
        return point

    @abc.abstractmethod
    def remember(self, point: MeritPoint) -> None:
        """Write the multipliers at ``point`` to the state."""

    @abc.abstractmethod
    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint: ...

    @abc.abstractmethod
    def _linearise(self, point: MeritPoint) -> LinearMap: ...


def joined(x: Tensor, multipliers: Tensor) -> Tensor:
    """Return the state (x, λ, μ)."""
    return torch.cat([x, multipliers]) if len(multipliers) else x


class StationarityMerit(Merit):
    """S(z) for z = (x, λ, μ), as in a problem, up to the signs of its blocks.

    With H = (∇ₓL, -g, -h), each entry of S says that H vanishes, or pushes z against a bound.
    λ >= 0 is such a bound, so those of the parameters need no multipliers of their own.
    """

    squares, name = True, "½|S|²"

    def __init__(self, closure: Closure, state: StepperState, call: Call, level: float) -> None:
        super().__init__(closure, state, call)
        constraints = self.constraints
        like = self._multipliers = constraints.multipliers(1.0)
        self._plain = self.box is None and not constraints.size
        usual = EPS_FLOAT64 if like.dtype == torch.float64 else EPS_FLOAT32
        # The smoothing moves the zero of S, so it shrinks once the plan is finer than it.
        least = torch.finfo(like.dtype).eps ** 2
        self._eps = like.new_tensor(max(min(usual, math.sqrt(2 * level)), least))
        if not self._plain:
            self.box = self._box()
            self._rows = joined(like.new_full((self.size,), constraints.scale), -constraints.scales)

    def _box(self) -> tuple[Tensor, Tensor]:
        held, seen, least = self._multipliers, self.closure.seen, self.constraints.least
        far = held.new_full((self.size,), math.inf)
        lower, upper = self.box or (-far, far)
        # An entry that was not observed keeps its multiplier.
        return joined(lower, least.where(seen, held)), joined(upper, held.where(~seen, math.inf))

    def remember(self, point: MeritPoint) -> None:
        self.constraints.remember(point.z[self.size :])

    def _differentiate(self, call: Call, multipliers: Tensor) -> None:
        weights, count = multipliers, self.constraints.inequalities
        if count:
            weights = joined(positive_part(multipliers[:count], self._eps), multipliers[count:])
        self.closure.differentiate(call, self.constraints.weights(weights))

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        self._differentiate(call, multipliers)
        z = joined(call.x, multipliers)
        S = call.gradient if self._plain else self._complementarity(z, self._field(call))
        size = float(rw.length(S))
        return MeritPoint(z, 0.5 * size * size, 0.5 * size * size, S, call)

    def _field(self, call: Call) -> Tensor:
        return joined(call.gradient, call.constraints) / self._rows

    def linear_field(self, point: MeritPoint) -> tuple[Tensor, Tensor]:
        """Return H, and its derivative in the smoothed state."""
        call, matrix = point.call, linearise(self.closure, point.call).dense()
        units = self.constraints.weights(torch.ones_like(call.weights))
        columns = joined(torch.ones_like(call.x), units)
        return self._field(call), matrix * columns / self._rows[:, None]

    def smoothed(self, z: Tensor) -> Tensor:
        """Return a state with λ as the closure is given it."""
        x, lam, mu = z.tensor_split([self.size, self.size + self.constraints.inequalities])
        return torch.cat([x, positive_part(lam, self._eps), mu])

    def unsmoothed(self, z: Tensor) -> Tensor:
        """Invert :meth:`smoothed`."""
        x, lam, mu = z.tensor_split([self.size, self.size + self.constraints.inequalities])
        return torch.cat([x, lam - self._eps / 4 * (self._eps / lam.maximum(self._eps / 2)), mu])

    def _complementarity(self, z: Tensor, H: Tensor) -> Tensor:
        """Return a smooth form of z - clamp(z - H) (Billups, 1995)."""
        assert self.box is not None
        lower, upper = self.box
        for sign, limit in ((-1, upper), (1, lower)):
            finite = limit.isfinite()
            if finite.any():
                gap = (sign * (z - limit)).where(finite, 1.0)
                H = (-sign * fischer_burmeister(gap, sign * H, self._eps)).where(finite, H)
        return H.where(lower < upper, 0.0)

    def _linearise(self, point: MeritPoint) -> LinearMap:
        inner = linearise(self.closure, point.call)
        if self._plain:
            return inner
        with torch.enable_grad():
            z, H = tracked(point.z), tracked(self._field(point.call))
            S = self._complementarity(z, H)
            direct, rows = pull_back([S], [z, H], [torch.ones_like(S)], False)
        rows, columns = rows / self._rows, self._columns(point)
        return ComposedMap(
            lambda v: direct * v + rows * inner.jvp(columns * v),
            lambda v: direct * v + columns * inner.vjp(rows * v),
            lambda: direct.diag() + rows[:, None] * inner.dense() * columns,
        )

    def _columns(self, point: MeritPoint) -> Tensor:
        """Return the derivative of the closure's x and weights in x, λ and μ."""
        count, slopes = self.constraints.inequalities, torch.ones_like(point.call.constraints)
        # λ moves by about |S|, and on that scale its smoothing is felt only at the very end.
        ahead = point.z[self.size :][:count] + math.sqrt(2 * point.V)
        slopes[:count] = positive_part(ahead, self._eps) / ahead.hypot(self._eps)
        return joined(torch.ones_like(point.call.x), self.constraints.weights(slopes))


class AugmentedLagrangian(Merit):
    """V = (loss - floor)₊ + a penalty on squared violations, divided by its first value.

    The merit is the augmented Lagrangian. Its multipliers stay 0, and it equals V, for as long
    as it keeps falling. Where the floor is out of reach, they lead to the constrained minimum.
    """

    squares, name = False, "loss - floor"
    floor: float

    def __init__(self, closure: Closure, state: StepperState, call: Call, floor: float) -> None:
        super().__init__(closure, state, call)
        self._multipliers = self.constraints.multipliers(0.0) * self.constraints.scale
        if state.penalty is None:
            excess, violation = call.losses[None] - floor, self.constraints.violation(call)
            # A violation of 1, or the first one if that is larger, costs as much as the first loss.
            penalty = 2 * (abs(excess) or 1.0) / max(1.0, 2 * violation)
            unit = max(excess, 0.0) + penalty * violation or abs(excess) or 1.0
            state.penalty = PenaltyState(unit, penalty, penalty, math.inf)
        self.floor, self._own, self.unit = floor, state.penalty, state.penalty.unit

    def rounded_value(self, point: MeritPoint) -> float:
        return abs(point.call.losses[None]) / self.unit

    def revise(self, point: MeritPoint, gain: float) -> MeritPoint:
        if not self.constraints.size:
            return point
        own, estimate = self._own, self._estimate(point.call)
        move = float(rw.length(estimate - self._multipliers)) / own.stiffness
        if gain * own.unit >= DUAL_SHARE * own.stiffness * move * move:
            return point
        # Beyond these, a stiffer penalty would only amplify rounding.
        precision = self.closure.precision
        smallest, stiffest = precision**0.75, own.penalty / math.sqrt(precision)
        if move > SLOW * own.dual_move:
            if move > smallest and own.stiffness < stiffest:
                own.stiffness *= GROWTH
            elif move >= STUCK * own.dual_move:
                return point
        self._multipliers, own.dual_move = estimate, move
        return self.evaluate(point.z)

    def remember(self, point: MeritPoint) -> None:
        self.constraints.remember(self._multipliers / self.constraints.scale)

    def _estimate(self, call: Call) -> Tensor:
        """Return the multipliers that balance the merit's gradient."""
        c = call.constraints / self.constraints.scales
        return (self._multipliers + self._own.stiffness * c).maximum(self.constraints.least)

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        own, weights = self._own, call.constraints
        merit = call.losses[None] - self.floor
        V = max(merit, 0.0)
        if self.constraints.size:
            held, stiffness = self._multipliers, own.stiffness
            weights = self._estimate(call) / self.constraints.scales
            c = (call.constraints / self.constraints.scales).maximum(
                self.constraints.least - held / stiffness
            )
            merit += rw.dot(c, held + 0.5 * stiffness * c)
            V += own.penalty * self.constraints.violation(call)
        self.closure.differentiate(call, weights)
        return MeritPoint(call.x, V / own.unit, merit / own.unit, call.gradient / own.unit, call)

    def _linearise(self, point: MeritPoint) -> LinearMap:
        inner = linearise(self.closure, point.call)
        n, unit = self.size, self._own.unit
        active = self._estimate(point.call) > self.constraints.least
        stiffness = self._own.stiffness * active / self.constraints.scales
        penalised, scales = bool(active.any()), self.constraints.scales

        def product(v: Tensor) -> Tensor:
            found = inner.jvp(joined(v, torch.zeros_like(stiffness)))
            if penalised:
                forces = stiffness * (found[n:] / scales)
                found = found + inner.jvp(joined(torch.zeros_like(v), forces))
            return found[:n] / unit

        def dense() -> Tensor:
            whole = inner.dense()
            return (whole[:n, :n] + whole[:n, n:] * stiffness @ (whole[n:, :n].T / scales).T) / unit

        return ComposedMap(product, product, dense)


class CustomMerit(Merit):
    """V = lyapunov(z), where z holds the flat parameters and then the multipliers."""

    squares, name = False, "lyapunov(z)"

    def __init__(
        self, closure: Closure, state: StepperState, call: Call, lyapunov: Callable[..., Tensor]
    ) -> None:
        super().__init__(closure, state, call)
        self._lyapunov = lyapunov
        self._multipliers = self.constraints.weights(self.constraints.multipliers(1.0))
        if self.box is not None:
            far = torch.full_like(self._multipliers, math.inf)
            self.box = joined(self.box[0], -far), joined(self.box[1], far)
        with torch.enable_grad():
            z = tracked(joined(call.x, self._multipliers))
            require_graph(as_cost(self._lyapunov(z), "lyapunov"), z, "lyapunov")

    def remember(self, point: MeritPoint) -> None:
        constraints = self.constraints
        constraints.remember(point.z[self.size :] * constraints.scales / constraints.scale)

    def _differentiate(self, z: Tensor, twice: bool) -> tuple[float, Jacobian]:
        with torch.enable_grad():
            z = tracked(z)
            V = as_cost(self._lyapunov(z), "lyapunov")
            (gradient,) = pull_back([V], [z], [torch.ones_like(V)], twice)
        return float(V.detach()), Jacobian(gradient, z, symmetric=True)

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        self.closure.differentiate(call, multipliers)
        z = joined(call.x, multipliers)
        V, hessian = self._differentiate(z, twice=False)
        return MeritPoint(z, max(V, 0.0), V, hessian.output, call)

    def _linearise(self, point: MeritPoint) -> LinearMap:
        _, hessian = self._differentiate(point.z, twice=True)

        def product(v: Tensor) -> Tensor:
            self.closure.work += 1
            return hessian.vjp(v).nan_to_num(0.0, 0.0, 0.0)

        return ComposedMap(product, product, lambda: hessian.dense().nan_to_num(0.0, 0.0, 0.0))
