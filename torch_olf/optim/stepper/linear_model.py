"""A residual's linear model at one point, with the kinks of bounds and inequalities kept."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.least_squares import DampedSolver, damped_solver
from torch_olf.optim.stepper.closure import Call
from torch_olf.optim.stepper.merit import MeritPoint
from torch_olf.optim.stepper.residual_merit import ResidualMerit
from torch_olf.optim.stepper.trust_region import GOOD

#: How often a step is solved again, for the bounds and inequalities that it would cross.
PIECES = 10


class Piece(NamedTuple):
    """Where the model is one quadratic: some rows count, and some entries stop on their bounds."""

    active: Tensor
    free: Tensor | None
    held: Tensor | None
    solver: DampedSolver


class Proposal(NamedTuple):
    """A step, and the decrease that the model predicts for it."""

    change: Tensor
    drop: float
    damping: float
    piece: Piece


class LinearModel:
    """½|max(rows + Jd, least)|², which is the merit up to a constant.

    Attributes:
        total: Its value at d = 0.
    """

    def __init__(self, merit: ResidualMerit, point: MeritPoint) -> None:
        self._merit, self._z = merit, point.z
        self.jacobian, self._rows = merit.row_jacobian(point), merit.rows(point.call)
        self._counted = merit.counted(self._rows)
        self.total = 0.5 * float(rw.length(self._counted)) ** 2
        free = None
        if merit.box is not None:
            (lower, upper), z, slope = merit.box, point.z, point.vector
            free = ~(((z <= lower) & (slope >= 0)) | ((z >= upper) & (slope <= 0)))
        self._first = self._piece(self._counted == self._rows, free, None)
        self.direct, self.spectral = self._first.solver.direct, self._first.solver.spectral

    def propose(self, damping: float, enough: float) -> Proposal:
        """Return the damped step, by Newton's method over the pieces."""
        piece, box, found = self._first, self._merit.box, []
        while True:
            change = self._solve(piece, self._rows, damping, enough)
            inside = change if box is None else change.clamp(box[0] - self._z, box[1] - self._z)
            image = self.jacobian.jvp(inside)
            rows = self._rows + image
            active = ~(self._merit.counted(rows) > rows)
            found.append(Proposal(inside, self._drop(image, active), damping, piece))
            same = inside.equal(change) and active.equal(piece.active)
            if same or len(found) == PIECES or found[-1].drop == -math.inf:
                break
            if found[-1].drop >= GOOD * self._drop(self.jacobian.jvp(change), piece.active) > 0:
                break
            free = None if piece.free is None else piece.free & (inside == change)
            piece = self._piece(active, free, None if free is None else inside * ~free)
        return max(found, key=lambda proposal: proposal.drop)

    def corrected(self, step: Proposal, call: Call) -> Tensor:
        """Return the step again, for the curvature that a call near its end has shown."""
        bent = self._merit.rows(call) - self.jacobian.jvp(call.x - self._z)
        return self._solve(step.piece, bent, step.damping, math.inf)

    def gain(self, call: Call) -> float:
        """Return by how much the merit at a call is lower than here."""
        rows = self._merit.counted(self._merit.rows(call))
        return _finite(0.5 * rw.dot(self._counted - rows, self._counted + rows))

    def _piece(self, active: Tensor, free: Tensor | None, held: Tensor | None) -> Piece:
        return Piece(active, free, held, damped_solver(self.jacobian, active, free, len(self._z)))

    def _solve(self, piece: Piece, rows: Tensor, damping: float, enough: float) -> Tensor:
        before = piece.solver.products
        if piece.held is not None:
            rows = rows + self.jacobian.jvp(piece.held)
        rows = rows[piece.active]
        if piece is not self._first:
            enough += 0.5 * rw.dot(rows, rows) - self.total
        change = piece.solver.step(rows, damping, enough)
        self._merit.closure.work += (piece.solver.products - before) // 2
        return change if piece.held is None else change + piece.held

    def _drop(self, image: Tensor, active: Tensor) -> float:
        """Return the decrease if the rows move by ``image``, and the ``active`` ones count."""
        moved = torch.where(active, (self._rows - self._counted) + image, -self._counted)
        return _finite(-rw.dot(moved, self._counted + 0.5 * moved))


def _finite(gain: float) -> float:
    return gain if math.isfinite(gain) else -math.inf
