"""Chooses each point's model: its kind, its free entries, and what it takes from earlier ones."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.feedback import Feedback
from torch_olf.linear import rowwise as rw
from torch_olf.linear.subspace import Subspace
from torch_olf.linear.trust_region import reduced
from torch_olf.optim.stepper import models
from torch_olf.optim.stepper.models import Model
from torch_olf.optim.stepper.system import Point, System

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
#: A gap to a bound, or an entry of S, is negligible below this share of S's typical entry.
NEGLIGIBLE = 1e-2


class Modeller:
    """Builds the models of one step.

    Attributes:
        careful: Whether an entry at its bound stays there whenever ∇V presses it outwards, which
            guarantees descent. Otherwise it stays where S is content, which keeps ∇S square and
            so takes fewer products.
    """

    def __init__(self, system: System, feedback: Feedback, start: Point, level: float) -> None:
        self._system, self._memory = system, system.memory
        size, fine = len(start.z), level > (1 - FINE_STEP) * start.V
        self._reuse = not (fine or feedback.leads)
        # HGD's direction is in every new basis. The other two need the solve itself.
        self._deep = feedback.inverts or (fine and feedback.leads)
        self._dense = size <= DENSE_SIZE
        self.careful = system.box is None or not system.squares
        if self._memory.get("size") != size:
            self._memory.update(size=size, basis=None, free=None, earlier=[])

    def model(self, point: Point, drop: float, radius: float) -> Model:
        """Return a model that can lower the merit by ``drop``, or is as good as work allows."""
        system, memory = self._system, self._memory
        linear, free = system.linear(point), self._free(point)
        if self._dense:
            return models.dense_model(linear.dense(), point.vector, free, system.squares)
        if not system.squares:
            return models.hessian_model(linear, point.vector, free, drop, radius, memory["earlier"])
        if free is not None and (memory["free"] is None or not free.equal(memory["free"])):
            memory.update(basis=None, free=free)
        room, ratio = models.room_for(len(point.z)), 1 - drop / point.V
        if self._reuse and memory["basis"] is not None:
            space = Subspace.resumed(memory["basis"], room)
        else:
            space = Subspace(point.z, room)
        memory["basis"] = None
        share = DEEPEST if self._deep else max(ratio * max(ratio, MARGIN), DEEPEST)
        return models.residual_model(linear, point, free, share, radius, space)

    def learn(self, model: Model, point: Point, trial: Point, change: Tensor) -> None:
        """Keep what the next model can use of an accepted step."""
        space = model.space
        if not (self._dense or self._system.squares):
            self._memory["earlier"] = [change, *self._memory["earlier"]][:EARLIER_STEPS]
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
        self._memory["basis"] = space.state()

    def _free(self, point: Point) -> Tensor | None:
        """Return which entries may move."""
        system = self._system
        if system.box is None:
            return None
        (lower, upper), z = system.box, point.z
        small = NEGLIGIBLE * math.sqrt(2 * point.V / len(z)) if system.squares else 0.0
        if not self.careful:
            return (point.vector.abs() > small) | ((z > lower) & (z < upper))
        slope = system.gradient(point)
        pressed = ((z - lower <= small) & (slope > 0)) | ((upper - z <= small) & (slope < 0))
        return ~pressed & (lower < upper)
