"""A step's constraints: their multipliers between steps, their scales, and their residuals."""

import functools
import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import generic
from torch_olf.optim import report
from torch_olf.optim.observation import check_shapes
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.jacobian import constraint_slopes, linearise
from torch_olf.optim.stepper.state import DualState
from torch_olf.problems.involvement import involved, points_around

#: Slopes in this range are of unit scale, and keep the paper's S. Others are divided out.
UNIT_SCALE = (1e-3, 1e3)
#: The random directions along which slopes are measured.
PROBES = 3


class ScaledConstraints:
    """The observed constraints, flat: the inequalities, then the equalities.

    Multipliers are kept by name and in the user's units. Scales are powers of two, so that
    converting them does not round.

    Attributes:
        scale: What the objectives are divided by.
        scales: What each entry is divided by.
        least: The lower bound of each multiplier.
    """

    def __init__(self, closure: Closure, call: Call, state: DualState) -> None:
        self._closure, self._state = closure, state
        shapes, known = closure.shapes, state.multipliers
        self.inequalities = sum(math.prod(shapes[key]) for key in shapes if key[0] == "ineq")
        self.size, self._empty = len(call.constraints), call.constraints[:0]
        check_shapes(closure.named(call.constraints), {key: known[key].shape for key in known})
        if closure.variables.follower is not None and self.size:
            self._assign(call)
        bounded = closure.variables.box is not None
        if any(key not in known for key in shapes) or (bounded and not state.scale):
            self._calibrate(call)
        self.scale: float = state.scale or 1.0
        self.scales = self._flat([state.scales[key] for key in shapes])
        self.least = torch.full_like(self.scales, -math.inf)
        self.least[: self.inequalities] = 0

    def violation(self, call: Call) -> float:
        """Return half the sum of the squared violations, scaled."""
        violated = (call.constraints / self.scales).maximum(self.least)
        return 0.5 * rw.dot(violated, violated)

    def multipliers(self, fresh: float) -> Tensor:
        """Return the scaled multipliers. New inequalities get ``fresh``, and new equalities 0."""
        known = self._state.multipliers
        return self._flat(
            [
                known[key].to(scales) * scales / self.scale
                if key in known
                else torch.full_like(scales, fresh if key[0] == "ineq" else 0.0)
                for key, scales in self._closure.named(self.scales).items()
            ]
        )

    def weights(self, multipliers: Tensor) -> Tensor:
        """Return scaled multipliers in the user's units."""
        return multipliers * (self.scale / self.scales)

    def remember(self, multipliers: Tensor) -> None:
        """Keep scaled multipliers for the next step."""
        found = self._closure.named(self.weights(multipliers))
        self._state.multipliers = self._state.multipliers | found

    def read(self, call: Call) -> tuple[dict[str, float], dict[str, float]]:
        """Return a snapshot's residuals and multipliers: unsmoothed, and in the user's units."""
        gradient, box = call.gradient, self._closure.variables.box
        if (sets := self._closure.variables.sets) is not None:
            gradient = call.x - sets.nearest(call.x - gradient)
        elif box is not None:
            gradient = gradient.clamp(call.x - box[1], call.x - box[0])
        named, norms = self._closure.named(call.constraints), [rw.length(gradient)]
        for key, values in named.items():
            own = self._state.multipliers[key].flatten()
            norms += map(rw.length, report.errors(key[0], values.flatten(), own))
            norms.append(own[0] if len(own) == 1 else rw.length(own))
        stationarity, *rest = torch.stack(norms).tolist()
        found = {key: rest[3 * i : 3 * i + 3] for i, key in enumerate(named)}
        residuals, multipliers = report.summary(stationarity, found)
        if (layout := self._closure.layout) is not None and call.residual is not None:
            residuals = report.with_residuals(residuals, layout.norms(call.residual))
        return residuals, multipliers

    def _flat(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat([self._empty, *(piece.flatten().to(self._empty) for piece in pieces)])

    def _assign(self, call: Call) -> None:
        """Find the entries that bind the follower: near and far at first, and then at each step."""
        closure, known = self._closure, self._state.follows or {}
        variables, named = closure.variables, closure.named(call.constraints)
        assert variables.follower is not None
        points = iter([call.x]) if named.keys() <= known.keys() else points_around(call.x)
        before = self._flat([known.get(key, 0 * values) for key, values in named.items()]) > 0
        own = variables.own(torch.ones_like(call.x), variables.follower)
        closure.follows = involved(
            functools.partial(constraint_slopes, closure), points, own, before
        )
        self._state.follows = known | closure.named(closure.follows)

    def _calibrate(self, call: Call) -> None:
        """Measure the objectives' curvature and each entry's slope, where they are not known."""
        closure, x, state = self._closure, call.x, self._state
        call = closure.evaluate(x, torch.zeros_like(call.constraints))
        jacobian = linearise(closure, call)
        directions = (torch.cat([generic(x, seed), call.weights]) for seed in range(PROBES))
        responses = torch.stack([jacobian.jvp(v) for v in directions])
        bends, slopes = responses.abs().amax(0).split([len(x), self.size])
        reach = max(1.0, rw.largest(x))
        if not state.scale:
            size = bends.max().maximum(call.gradient.abs().max() / reach)
            # In a set, S weighs a gradient against a distance, which fails if they are far apart.
            unit = UNIT_SCALE if closure.variables.sets is None else (1.0, 1 / reach)
            state.scale = float(_divisor(size, size, reach, unit))
        found = _divisor(slopes, slopes.maximum(call.constraints.abs() / reach), reach)
        state.scales = closure.named(found) | state.scales


def _divisor(
    least: Tensor, most: Tensor, reach: float, unit: tuple[float, float] = UNIT_SCALE
) -> Tensor:
    """Return a power of two near a size that lies between two estimates, or 1 at unit scale."""
    # Far from the origin, a steep function may be no more than a high power.
    size = least.where(least / reach > unit[1], most.where(most < unit[0], 1.0))
    return size.log2().round().exp2().where((size > 0) & size.isfinite(), 1.0)
