"""Quadratic models of the merit: on the whole state if it is small, else on a Krylov basis."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_olf.feedback import Feedback
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import probe
from torch_olf.linear.subspace import Lanczos, Subspace, orthogonalise
from torch_olf.linear.trust_region import Quadratic, Step, reduced
from torch_olf.optim.stepper.system import Linear, Point

#: The entries of one basis (64 MiB in float64), and the limits of its length.
BASIS_ENTRIES = 2**23
BASIS_RANGE = (12, 200)
#: A growing basis is tested each time that it has grown by this factor.
TEST_EVERY = 1.3
#: The share of the gradient that a damped Newton step may leave in its residual.
FORCING = 0.05
#: A direction that leaves more than this share of the squared residual has stagnated.
STAGNATION = 0.995
#: How often ``Gradient`` doubles its step, when its m promised too much.
DOUBLINGS = 40


@dataclass(frozen=True, eq=False)
class Model:
    """A quadratic model in the coordinates of ``directions``, which are orthonormal rows.

    Attributes:
        projected: Returns the linearisation in those coordinates.
        space: The basis of a Krylov model of ½|S|², which later points may use again.
        fresh: Whether all products were taken at this point.
    """

    quadratic: Quadratic
    directions: Tensor
    projected: Callable[[], Tensor]
    space: Subspace | None = None
    fresh: bool = True

    def step(self, feedback: Feedback, point: Point, drop: float, radius: float) -> Step:
        """Return the feedback's step, or the damped step where that would not be trusted."""
        found = feedback.model_step(self, point, drop)
        if found is None or not found.change.norm() <= radius:
            found = self.quadratic.damped(drop, radius)
        return Step(found.change.to(self.directions) @ self.directions, found.drop)

    def is_concave(self, accuracy: float) -> bool:
        """Return whether some direction has negative curvature, beyond the products' error."""
        matrix = reduced(self.projected())
        curvatures = torch.linalg.eigvalsh(matrix + matrix.T)
        return bool((curvatures < -math.sqrt(accuracy) * rw.largest(curvatures)).any())

    def newton(self, drop: float) -> Step | None:
        """Return the part of Newton's step that gains ``drop``; None if the model is concave."""
        return self.quadratic.newton(drop)

    def proximal(self, m: float, point: Point, drop: float) -> Step | None:
        """Return the implicit Euler step along -S. It divides |S| by at least 1 + m / damping."""
        matrix, S = reduced(self.projected()), reduced(self.directions @ point.vector)
        ratio = math.sqrt(max(1 - drop / point.V, 0.0))
        damping = m * ratio / (1 - ratio) if ratio < 1 else math.inf
        for _ in range(DOUBLINGS if damping else 1):
            shifted = matrix + torch.full_like(S, damping).diag()
            change = torch.linalg.solve_ex(shifted, -S).result
            gain = self.quadratic.drop(change)
            if gain >= drop or (not damping and gain > 0):
                return Step(change, gain)
            damping /= 2
        return None


def room_for(size: int) -> int:
    """Return the longest basis for a state of this size."""
    return min(max(BASIS_ENTRIES // size, BASIS_RANGE[0]), BASIS_RANGE[1], size)


def dense_model(matrix: Tensor, vector: Tensor, free: Tensor | None, squares: bool) -> Model:
    """Return the model on all free entries, from the Jacobian of S or from a Hessian."""
    directions = torch.eye(len(vector), dtype=vector.dtype, device=vector.device)
    if free is not None:
        directions, matrix = directions[free], matrix[:, free]
    block = matrix if free is None else matrix[free]
    if squares:
        return Model(Quadratic.of_residual(matrix, vector), directions, lambda: block)
    return Model(Quadratic.of_hessian(block, directions @ vector), directions, lambda: block)


def hessian_model(
    linear: Linear, g: Tensor, free: Tensor | None, drop: float, radius: float, also: list[Tensor]
) -> Model:
    """Return the model on a Lanczos basis that holds the damped step, and on further vectors."""

    def apply(v: Tensor) -> Tensor:
        return _masked(linear.jvp(v), free)

    def quadratic() -> Quadratic:
        return Quadratic.of_hessian(basis.matrix, basis.directions @ g)

    room, test = room_for(len(g)), 2.0
    basis = Lanczos(g, room + len(also))
    _, direction, slope = orthogonalise(basis.directions, _masked(g, free))
    if not slope:  # At a stationary point, only curvature can show a way down.
        _, direction, _ = orthogonalise(basis.directions, _masked(probe(g), free))
    while basis.size < room:
        direction, coupling = basis.add(direction, apply)
        if not coupling:
            break
        if slope and basis.size >= test:
            test = basis.size * TEST_EVERY
            if coupling * abs(quadratic().damped(drop, radius).change[-1]) <= FORCING * slope:
                break
    for v in also:
        _, direction, rest = orthogonalise(basis.directions, _masked(v, free))
        if rest:
            basis.add(direction, apply)
    return Model(quadratic(), basis.directions, lambda: basis.matrix)


def residual_model(
    linear: Linear, point: Point, free: Tensor | None, share: float, radius: float, space: Subspace
) -> Model:
    """Return the model on ``space``, grown until it can bring V down to this ``share``.

    The new directions are residuals, as in GCR, which does not square the condition number.
    Where those stagnate, as on a bilinear game, they are gradients, as in LSQR. An empty space
    begins with ∇V, so that its short steps are those of HGD.
    """

    def quadratic() -> Quadratic:
        return Quadratic.of_residual(space.matrix, space.images @ point.vector)

    residual = point.vector / math.sqrt(2 * point.V)
    residual = residual - space.images @ residual @ space.images
    fresh, left, test = not space.size, rw.dot(residual, residual), space.size + 4.0
    # The share of the squared residual that each kind left, per product, when it was last used.
    rates = {"gradient": 0.0 if fresh else STAGNATION, "residual": 0.0}
    while space.size < space.room and (left > share or space.size < 2) and min(rates.values()) <= 1:
        kind = min(rates, key=rates.__getitem__)
        v = linear.vjp(residual) if kind == "gradient" else residual
        if not space.add(_masked(v, free), linear.jvp):
            rates[kind] = math.inf
            continue
        image = space.images[-1]
        residual = residual.add(image, alpha=-rw.dot(image, residual))
        before, left = left, rw.dot(residual, residual)
        rates = {other: min(rate, 1.0) for other, rate in rates.items()}
        rates[kind] = left / before if left < before else 1.0
        if kind == "gradient":
            rates[kind] = math.sqrt(rates[kind]) if space.size > 1 else STAGNATION
        if space.size >= test and radius < math.inf:
            test = space.size * TEST_EVERY
            step = quadratic().newton(point.V * (1 - share))
            if step is not None and step.change.norm() > 2 * radius:
                break
    return Model(quadratic(), space.directions, space.projected, space, fresh)


def _masked(v: Tensor, free: Tensor | None) -> Tensor:
    return v if free is None else v * free
