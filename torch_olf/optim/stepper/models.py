"""Quadratic models of the merit: on the whole state if it is small, else on a Krylov basis."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_olf.feedback import Feedback, Gradient, Newton
from torch_olf.linear import rowwise as rw
from torch_olf.linear.damped import Quadratic, Step, reduced
from torch_olf.linear.jacobian import probe
from torch_olf.linear.subspace import Lanczos, Subspace, orthogonalise
from torch_olf.optim.stepper.system import Point, System

#: Up to this many unknowns, the matrix costs less than the products that a solve would take.
DENSE_SIZE = 100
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
        found = None
        if isinstance(feedback, Newton):
            found = self.quadratic.newton(drop)
        elif isinstance(feedback, Gradient):
            found = self._proximal(feedback.m, point, drop)
        if found is None or not found.change.norm() <= radius:
            found = self.quadratic.damped(drop, radius)
        return Step(found.change.to(self.directions) @ self.directions, found.drop)

    def _proximal(self, m: float, point: Point, drop: float) -> Step | None:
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


def dense_model(system: System, point: Point) -> Model:
    """Return the model on all entries that are free to move."""
    matrix, vector = system.linear(point).dense(), point.vector
    directions = torch.eye(len(vector), dtype=vector.dtype, device=vector.device)
    if system.box is not None:
        slope = reduced(vector) @ reduced(matrix) if system.squares else vector
        directions = directions[free_entries(system, point, slope.sign().to(vector))]
    matrix = matrix @ directions.T
    if system.squares:
        return Model(Quadratic.of_residual(matrix, vector), directions, lambda: directions @ matrix)
    hessian = directions @ matrix
    return Model(Quadratic.of_hessian(hessian, directions @ vector), directions, lambda: hessian)


def free_entries(system: System, point: Point, slope: Tensor) -> Tensor:
    """Return the entries that the merit's ``slope`` does not press against a bound."""
    assert system.box is not None
    lower, upper = system.box
    return ((point.z > lower) | (slope <= 0)) & ((point.z < upper) | (slope >= 0)) & (lower < upper)


def hessian_model(
    system: System, point: Point, drop: float, radius: float, earlier: list[Tensor]
) -> Model:
    """Return the model on a Lanczos basis that holds the damped step, and on ``earlier`` steps."""
    g, apply = point.vector, system.linear(point).jvp
    if system.box is not None:
        free, whole = free_entries(system, point, g), apply
        g, earlier = g * free, [v * free for v in earlier]
        apply = lambda v: whole(v) * free  # noqa: E731
    basis = Lanczos(g, room_for(len(g)) + len(earlier))
    _, direction, slope = orthogonalise(basis.directions, g)
    if not slope:  # At a stationary point, only curvature can show a way down.
        start = probe(g) if system.box is None else probe(g) * free
        direction = orthogonalise(basis.directions, start)[1]
    test = 2.0
    while basis.size < basis.room - len(earlier):
        direction, coupling = basis.add(direction, apply)
        if not coupling:
            break
        if slope and basis.size >= test:
            test = basis.size * TEST_EVERY
            step = Quadratic.of_hessian(basis.matrix, basis.directions @ g).damped(drop, radius)
            if coupling * abs(step.change[-1]) <= FORCING * slope * min(1.0, _share(step, slope)):
                break
    for v in earlier:
        _, direction, rest = orthogonalise(basis.directions, v)
        if rest:
            basis.add(direction, apply)
    quadratic = Quadratic.of_hessian(basis.matrix, basis.directions @ g)
    return Model(quadratic, basis.directions, lambda: basis.matrix)


def _share(step: Step, slope: float) -> float:
    return 1.0


def residual_model(
    system: System,
    point: Point,
    goal: float,
    radius: float,
    space: Subspace | None,
    free: Tensor | None,
) -> Model:
    """Return the model on a basis that is grown until it can bring ½|S|² down to ``goal``.

    The new directions are residuals, as in GCR, which does not square the condition number.
    Where those stagnate, as on a bilinear game, they are gradients, as in LSQR.
    """
    linear, S = system.linear(point), point.vector
    size = math.sqrt(2 * point.V)
    fresh, space = space is None, space or Subspace(S, room_for(len(S)))

    def masked(v: Tensor) -> Tensor:
        return v if free is None else v * free

    def quadratic() -> Quadratic:
        return Quadratic.of_residual(space.matrix, space.images @ S)

    residual = S / size
    residual = residual - space.images.T @ (space.images @ residual)
    left, test = rw.dot(residual, residual), space.size + 4.0
    # The share of the squared residual that the latest direction of each kind left.
    rates = {"gradient": 0.0 if fresh else STAGNATION, "residual": 0.0}
    while space.size < space.room and (left > goal / point.V or (fresh and space.size < 2)):
        kind = min(rates, key=lambda kind: rates[kind])
        if rates[kind] > 1:
            break
        v = linear.vjp(residual) if kind == "gradient" else residual
        if not space.add(masked(v), linear.jvp):
            rates[kind] = math.inf
            continue
        image = space.images[-1]
        residual = residual.add(image, alpha=-rw.dot(image, residual))
        before, left = left, rw.dot(residual, residual)
        rates = {other: min(rate, 1.0) for other, rate in rates.items()}
        rates[kind] = min(left / before, 1.0) if before else 1.0
        if kind == "gradient":  # It costs two products.
            rates[kind] = max(math.sqrt(rates[kind]), STAGNATION if space.size == 1 else 0.0)
        if space.size >= test and radius < math.inf:
            test = space.size * TEST_EVERY
            whole = quadratic().newton(point.V - goal)
            if whole is not None and whole.change.norm() > 2 * radius:
                break
    return Model(quadratic(), space.directions, space.projected, space, fresh)
