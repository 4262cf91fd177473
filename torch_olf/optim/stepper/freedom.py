"""The directions in which a model of the merit may move the state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear.jacobian import LinearMap
from torch_olf.optim.stepper.merit import ComposedMap, joined
from torch_olf.optim.stepper.sets import Face, Sets


class Freedom(NamedTuple):
    """Some entries of the state, or None for all, and the face of the sets that they stay on."""

    free: Tensor | None
    sets: Sets | None = None
    face: Face | None = None

    def restrict(self, v: Tensor) -> Tensor:
        """Return the part of ``v`` that may be taken."""
        v = v if self.free is None else v * self.free
        if self.sets is None or self.face is None:
            return v
        n = len(self.face.normals)
        return joined(self.sets.tangent(v[:n], self.face.normals), v[n:])

    def basis(self, like: Tensor) -> Tensor:
        """Return orthonormal rows that span those directions."""
        units = torch.eye(len(like), dtype=like.dtype, device=like.device)
        units = units if self.free is None else units[self.free]
        if self.sets is None or self.face is None:
            return units
        normals = self.sets.rows(self.face.normals)
        normals = normals[normals.any(1)] @ units[:, : normals.shape[1]].T
        return torch.linalg.qr(normals.T, mode="complete").Q[:, len(normals) :].T @ units

    def project(self, z: Tensor) -> Tensor:
        """Return the nearest state on the face. One on the whole set would lift entries off it."""
        if self.sets is None or self.face is None:
            return z
        n = len(self.face.normals)
        return joined(self.sets.project(z[:n], self.face.box), z[n:])

    def curved(self, hessian: LinearMap, like: Tensor) -> LinearMap:
        """Return a merit's Hessian along the face: the way back onto a sphere adds to it."""
        if self.sets is None or self.face is None:
            return hessian
        bends = self.sets.spread(self.face.multipliers) * self.sets.bends
        bends = joined(bends, torch.zeros_like(like[len(bends) :]))

        def product(v: Tensor) -> Tensor:
            return hessian.jvp(v) + bends * v

        return ComposedMap(product, product, lambda: hessian.dense() + bends.diag())
