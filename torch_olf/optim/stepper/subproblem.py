"""Trust-region subproblems: on the whole state if it is small, else on a Krylov basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_olf.feedback import Feedback
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import LinearMap, probe
from torch_olf.linear.subspace import Lanczos, Subspace, orthogonalise
from torch_olf.linear.trust_region import Quadratic, Step, reduced
from torch_olf.optim.stepper.freedom import Freedom
from torch_olf.optim.stepper.merit import Merit, MeritPoint, joined
from torch_olf.optim.stepper.state import KrylovState

#: Up to this many unknowns, the matrix costs less than the products that a solve would take.
DENSE_SIZE = 100
#: The earlier steps that join a Lanczos basis, to make up for what its restart forgets.
EARLIER_STEPS = 2
#: A step that lowers V by less than this share follows the flow closely, with a new basis.
FINE_STEP = 0.05
#: A basis is used again while its prediction of S errs by less than this share of the change.
MISMATCH = 0.2
#: The longest basis that is used again, and what a longer one is cut to.
KEPT_BASIS = (20, 8)
#: A solve aims below the level by another such level, but by no more than this factor, so that
#: the damping has a choice of steps.
MARGIN = 0.9
#: The least share of V that one solve aims for. Beyond it the model seldom holds.
DEEPEST = 1e-4
#: The same for a new basis, whose model is untried. One that holds is used again, and deepened.
UNTRIED = 0.1
#: A step that leaves less than this share of V is too long to gain from HGD's own direction.
LONG_STEP = 0.5
#: A gap to a bound, or an entry of S, is negligible below this share of S's typical entry.
NEGLIGIBLE = 1e-2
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
class Subproblem:
    """A quadratic model in the coordinates of ``directions``, which are orthonormal rows."""

    quadratic: Quadratic
    directions: Tensor
    #: Returns the linearisation in those coordinates.
    projected: Callable[[], Tensor]
    freedom: Freedom
    #: The basis of a Krylov model of ½|S|², which later points may use again.
    space: Subspace | None = None
    #: Whether all products were taken at this point.
    fresh: bool = True

    def step(self, feedback: Feedback, point: MeritPoint, drop: float, radius: float) -> Step:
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

    def proximal(self, m: float, point: MeritPoint, drop: float) -> Step | None:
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


class SubproblemBuilder:
    """Chooses each point's model: its kind, its free entries, and what it takes from earlier ones.

    Attributes:
        careful: Whether an entry at its bound stays there whenever ∇V presses it outwards, which
            guarantees descent. Otherwise it stays where S is content, which keeps ∇S square and
            so takes fewer products.
    """

    def __init__(self, merit: Merit, feedback: Feedback, start: MeritPoint, level: float) -> None:
        self._merit = merit
        size, fine = len(start.z), level > (1 - FINE_STEP) * start.V
        self._reuse = not (fine or feedback.leads)
        # Newton, and Gradient in short steps, need the solve itself.
        self._deep = feedback.inverts or (fine and feedback.leads)
        self._long = level < LONG_STEP * start.V
        self._dense = size <= DENSE_SIZE
        self._room = min(max(BASIS_ENTRIES // size, BASIS_RANGE[0]), BASIS_RANGE[1], size)
        self.careful = merit.box is None or not merit.squares
        if merit.state.krylov is None or merit.state.krylov.size != size:
            merit.state.krylov = KrylovState(size)
        self._kept = merit.state.krylov

    def build(self, point: MeritPoint, drop: float, radius: float) -> Subproblem:
        """Return a model that can lower the merit by ``drop``, or is as good as work allows."""
        linear, free = self._merit.jacobian(point), self._freedom(point)
        if not self._merit.squares:
            linear = free.curved(linear, point.z)
        if self._dense:
            return _dense_model(linear.dense(), point.vector, free, self._merit.squares)
        on_basis = self._residual_model if self._merit.squares else self._hessian_model
        return on_basis(linear, point, free, drop, radius)

    def learn(
        self, model: Subproblem, point: MeritPoint, trial: MeritPoint, change: Tensor
    ) -> None:
        """Keep what the next model can use of an accepted step."""
        space = model.space
        if not (self._dense or self._merit.squares):
            self._kept.earlier = [change, *self._kept.earlier][:EARLIER_STEPS]
        if space is None or not self._reuse:
            return
        coordinates = space.directions @ change
        predicted = space.matrix @ coordinates @ space.images
        if rw.length(trial.vector - point.vector - predicted) > MISMATCH * rw.length(predicted):
            return
        if space.size > KEPT_BASIS[0] or space.size == space.room:
            # This step, the rest of the solve, and the flattest directions, which cost the most.
            matrix = reduced(space.matrix)
            rest = matrix.pinverse() @ reduced(space.images @ trial.vector)
            flattest = torch.linalg.svd(matrix).Vh[2 - KEPT_BASIS[1] :]
            space = space.restricted(torch.stack([reduced(coordinates), rest, *flattest], 1))
        self._kept.basis = space.state()

    def _freedom(self, point: MeritPoint) -> Freedom:
        """Return which entries may move, and along which face of the sets."""
        merit, sets, n = self._merit, self._merit.sets, self._merit.size
        if merit.box is None:
            return Freedom(None)
        (lower, upper), z = merit.box, point.z
        small = negligible_gap(point) if merit.squares else 0.0
        if not self.careful:
            free = (point.vector.abs() > small) | ((z > lower) & (z < upper))
            return (
                Freedom(free) if sets is None else Freedom(free, sets, sets.hull(z[:n], free[:n]))
            )
        slope = merit.gradient(point)
        pressed = ((z - lower <= small) & (slope > 0)) | ((upper - z <= small) & (slope < 0))
        free = ~pressed & (lower < upper)
        if sets is None:
            return Freedom(free)
        face = sets.face(z[:n], slope[:n], small)
        return Freedom(joined(face.free, free[n:]), sets, face)

    def _hessian_model(
        self, linear: LinearMap, point: MeritPoint, free: Freedom, drop: float, radius: float
    ) -> Subproblem:
        """Return the model on a Lanczos basis that holds the damped step, and on earlier steps."""

        def apply(v: Tensor) -> Tensor:
            # Once a basis has filled a face, its new directions are rounding, and leave it.
            return free.restrict(linear.jvp(free.restrict(v)))

        def quadratic() -> Quadratic:
            return Quadratic.of_hessian(basis.matrix, basis.directions @ g)

        g, test = free.restrict(point.vector), 2.0
        basis = Lanczos(g, self._room + len(self._kept.earlier))
        _, direction, slope = orthogonalise(basis.directions, free.restrict(g))
        if not slope:  # At a stationary point, only curvature can show a way down.
            _, direction, _ = orthogonalise(basis.directions, free.restrict(probe(g)))
        while basis.size < self._room:
            direction, coupling = basis.add(direction, apply)
            if not coupling:
                break
            if slope and basis.size >= test:
                test = basis.size * TEST_EVERY
                if coupling * abs(quadratic().damped(drop, radius).change[-1]) <= FORCING * slope:
                    break
        for v in self._kept.earlier:
            _, direction, rest = orthogonalise(basis.directions, free.restrict(v))
            if rest:
                basis.add(direction, apply)
        return Subproblem(quadratic(), basis.directions, lambda: basis.matrix, free)

    def _residual_model(
        self, linear: LinearMap, point: MeritPoint, free: Freedom, drop: float, radius: float
    ) -> Subproblem:
        """Return the model on a basis that is grown until it can lower V by ``drop``, and more.

        The new directions are residuals, as in GCR, which does not square the condition number.
        Where those stagnate, as on a bilinear game, they are gradients, as in LSQR. An empty space
        begins with ∇V, unless the step is long, so that short steps are those of HGD.
        """

        def quadratic() -> Quadratic:
            return Quadratic.of_residual(space.matrix, space.images @ point.vector)

        space, ratio = self._space(point, free.free), 1 - drop / point.V
        share = DEEPEST if self._deep else max(ratio * max(ratio, MARGIN), DEEPEST)
        if not (space.size or self._deep) and self._reuse:
            share = max(share, UNTRIED)
        residual = point.vector / math.sqrt(2 * point.V)
        residual = residual - space.images @ residual @ space.images
        fresh, left, test = not space.size, rw.dot(residual, residual), space.size + 4.0
        # The share of the squared residual that each kind left, per product, when it was last used.
        rates = {"gradient": 0.0 if fresh and not self._long else STAGNATION, "residual": 0.0}
        while space.size < space.room and (left > share or space.size < 2):
            kind = min(rates, key=rates.__getitem__)
            if rates[kind] > 1:  # Neither kind has a new direction.
                break
            v = linear.vjp(residual) if kind == "gradient" else residual
            if not space.add(free.restrict(v), lambda v: linear.jvp(free.restrict(v))):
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
        return Subproblem(quadratic(), space.directions, space.projected, free, space, fresh)

    def _space(self, point: MeritPoint, free: Tensor | None) -> Subspace:
        """Take the kept basis if it moves the same entries, and otherwise begin a new one."""
        kept = self._kept
        basis, kept.basis = kept.basis, None
        if free is not None and (kept.free is None or not free.equal(kept.free)):
            basis, kept.free = None, free
        if self._reuse and basis is not None:
            return Subspace.resumed(basis, self._room)
        return Subspace(point.z, self._room)


def _dense_model(matrix: Tensor, vector: Tensor, freedom: Freedom, squares: bool) -> Subproblem:
    """Return the model on all free entries, from the Jacobian of S or from a Hessian."""
    directions, free = freedom.basis(vector), freedom.free
    if freedom.face is not None:
        matrix = matrix @ directions.T
        block = directions @ matrix
    else:
        matrix = matrix if free is None else matrix[:, free]
        block = matrix if free is None else matrix[free]
    if squares:
        quadratic = Quadratic.of_residual(matrix, vector)
    else:
        quadratic = Quadratic.of_hessian(block, directions @ vector)
    return Subproblem(quadratic, directions, lambda: block, freedom)


def negligible_gap(point: MeritPoint) -> float:
    """Return the distance from a limit that counts as none, where the merit is ½|S|²."""
    return NEGLIGIBLE * math.sqrt(2 * point.V / len(point.z))
