"""Krylov bases that are kept, so that a step for another damping costs no further product."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.krylov import Operator
from torch_olf.linear.trust_region import reduced

#: Gram-Schmidt is repeated when it leaves less than this share of a vector (Kahan and Parlett).
REPEAT_BELOW = 0.5
#: A remainder of fewer rounding units than this has no direction.
DEPENDENT = 8


def orthogonalise(basis: Tensor, v: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the coordinates of ``v`` on orthonormal rows, and its remainder's direction and size.

    The last two are zero where ``v`` lies in the rows' span.
    """
    size = float(rw.length(v))
    if not size > torch.finfo(v.dtype).tiny:
        return v.new_zeros(len(basis)), torch.zeros_like(v), 0.0
    v = v / size
    coordinates = basis.mv(v)
    v = v.addmv(basis.T, coordinates, alpha=-1)
    rest = rw.norm(v)
    if rest < REPEAT_BELOW:
        again = basis.mv(v)
        v, coordinates = v.addmv(basis.T, again, alpha=-1), coordinates + again
        rest = rw.norm(v)
    if rest < DEPENDENT * torch.finfo(v.dtype).eps:
        return coordinates * size, torch.zeros_like(v), 0.0
    return coordinates * size, v / rest, rest * size


class Lanczos:
    """A symmetric operator H on up to ``room`` orthonormal rows U. ``matrix`` is UHUᵀ."""

    def __init__(self, like: Tensor, room: int) -> None:
        self._directions = like.new_empty(room, len(like))
        self._matrix = like.new_empty(room, room)
        self._resize(0)

    def _resize(self, size: int) -> None:
        self.size = size
        self.directions, self.matrix = self._directions[:size], self._matrix[:size, :size]

    def add(self, direction: Tensor, apply: Operator) -> tuple[Tensor, float]:
        """Add a new unit vector. Return the next of its Krylov sequence, and their coupling."""
        k, image = self.size, apply(direction)
        self._resize(k + 1)
        self.directions[k] = direction
        column, following, coupling = orthogonalise(self.directions, image)
        self._matrix[k, : k + 1] = self._matrix[: k + 1, k] = column
        return following, coupling


class Subspace:
    """Any square operator J on up to ``room`` directions: JUᵀ = QᵀR, with U and Q orthonormal.

    U, Q and R are ``directions``, ``images`` and ``matrix``. A direction whose image adds nothing
    has a row of zeros in Q. Rows are only ever appended, so an earlier :meth:`state` stays valid.
    """

    def __init__(self, like: Tensor, room: int) -> None:
        self._directions = like.new_empty(room, len(like))
        self._images = like.new_empty(room, len(like))
        self._matrix = like.new_zeros(room, room)
        self.room = room
        self._resize(0)

    def _resize(self, size: int) -> None:
        self.size, self.matrix = size, self._matrix[:size, :size]
        self.directions, self.images = self._directions[:size], self._images[:size]

    def add(self, v: Tensor, apply: Operator) -> bool:
        """Add what is new in ``v``, and return whether anything was."""
        _, direction, rest = orthogonalise(self.directions, v)
        if not rest:
            return False
        k = self.size
        column, self._images[k], rest = orthogonalise(self.images, apply(direction))
        self._resize(k + 1)
        self.directions[k] = direction
        self._matrix[k, :k], self._matrix[:k, k], self._matrix[k, k] = 0, column, rest
        return True

    def projected(self) -> Tensor:
        """Return UJUᵀ."""
        return self.directions @ self.images.T @ self.matrix

    def restricted(self, combinations: Tensor) -> Subspace:
        """Return the subspace spanned by some combinations of the directions, given as columns."""
        right = torch.linalg.qr(reduced(combinations)).Q
        left, matrix = torch.linalg.qr(reduced(self.matrix) @ right)
        part = Subspace(self._directions[0], self.room)
        part._resize(len(matrix))
        torch.mm(right.T.to(self._matrix), self.directions, out=part.directions)
        torch.mm(left.T.to(self._matrix), self.images, out=part.images)
        part.matrix.copy_(matrix)
        return part

    def state(self) -> dict[str, Tensor]:
        """Return U, Q and R, without copying them."""
        return {"directions": self.directions, "images": self.images, "matrix": self.matrix}

    @classmethod
    def resumed(cls, state: dict[str, Any], room: int) -> Subspace:
        """Invert :meth:`state`. The original's storage is used again where it is still there."""
        space = cls(state["directions"][0], room)
        for name, rows in state.items():
            whole = getattr(space, f"_{name}")
            if rows._base is not None and rows._base.shape == whole.shape:
                setattr(space, f"_{name}", rows._base)
            else:
                whole[: rows.shape[0], : rows.shape[1]] = rows
        space._resize(len(state["matrix"]))
        return space
