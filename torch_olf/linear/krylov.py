"""Krylov solves that need only products. In a batch each row has its own coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw

Operator = Callable[[Tensor], Tensor]

#: The entries that GMRES may keep in its basis (128 MiB in float64), and the limits of its length.
BASIS_ENTRIES = 2**24
BASIS_RANGE = (30, 400)
#: A cycle of GMRES that leaves more than this share of the residual has stagnated.
STAGNATION = 0.9


class Solution(NamedTuple):
    """What conjugate gradients found.

    Attributes:
        x: The last iterate.
        indefinite: Whether a direction of no positive curvature was met.
        direction: That direction, in the rows where it was.
    """

    x: Tensor
    indefinite: rw.Flag
    direction: Tensor


def conjugate_gradients(
    apply: Operator,
    b: Tensor,
    rtol: rw.Number,
    limit: int,
    precondition: Operator | None = None,
    radius: rw.Number | None = None,
) -> Solution:
    """Solve Ax = b for a symmetric A, until the preconditioned residual has fallen by ``rtol``.

    With a ``radius``, it also stops where x reaches that length.
    """
    tiny = torch.finfo(b.dtype).tiny
    size = rw.maximum(rw.largest(b), tiny)
    x, r = torch.zeros_like(b), b / size
    p = r if precondition is None else precondition(r)
    energy = rw.dot(r, p)
    target, live, indefinite = rtol * rtol * energy, energy > 0, rw.constant(False, b)
    for _ in range(limit):
        if not rw.some(live):
            break
        product = apply(p)
        curvature = rw.dot(p, product)
        indefinite = indefinite | (live & (curvature <= 0))
        live = live & (curvature > 0)
        step = rw.where(live, energy / rw.maximum(curvature, tiny), 0.0)
        if radius is not None:
            room = _to_sphere(x, p, radius / size)
            live, step = live & (step < room), rw.minimum(step, room)
        x, r = rw.advance(x, step, p), rw.advance(r, -step, product)
        z = r if precondition is None else precondition(r)
        previous, energy = energy, rw.dot(r, z)
        live = live & (energy > target)
        p = rw.where(live, rw.advance(z, energy / rw.maximum(previous, tiny), p), p)
    return Solution(x * size, indefinite, p)


def _to_sphere(x: Tensor, p: Tensor, radius: rw.Number) -> rw.Number:
    """Return the multiple of p that takes x from within ``radius`` to that length."""
    along, square = rw.dot(x, p), rw.maximum(rw.dot(p, p), torch.finfo(p.dtype).tiny)
    inside = rw.maximum(radius * radius - rw.dot(x, x), 0.0)
    return ((along * along + square * inside) ** 0.5 - along) / square


def gmres(
    apply: Operator, b: Tensor, rtol: rw.Number, limit: int, precondition: Operator | None = None
) -> tuple[Tensor, rw.Number]:
    """Solve Ax = b by restarted GMRES, preconditioned on the right.

    Returns x and the share of ``|b|`` that is left in the residual.
    """
    tiny = torch.finfo(b.dtype).tiny
    size = rw.maximum(rw.largest(b), tiny)
    b = b / size
    room = min(max(BASIS_ENTRIES // b.numel(), BASIS_RANGE[0]), BASIS_RANGE[1], b.shape[-1], limit)
    operator = apply if precondition is None else lambda v: apply(precondition(v))
    x, r = torch.zeros_like(b), b
    first = left = rw.norm(b)
    for cycle in range(-(-limit // room)):
        if cycle:
            r = b - apply(x)
        before = left
        change, left = _cycle(operator, r, rtol * first, room)
        x = x + (change if precondition is None else precondition(change))
        if not rw.some((left > rtol * first) & (left < STAGNATION * before)):
            break
    return x * size, left / rw.maximum(first, tiny)


def _cycle(apply: Operator, r: Tensor, target: rw.Number, room: int) -> tuple[Tensor, rw.Number]:
    """Minimise the residual over one Arnoldi basis, and return the change and what is left."""
    info, lead = torch.finfo(r.dtype), r.shape[:-1]
    start = left = rw.norm(r)
    basis = r.new_empty(*lead, room + 1, r.shape[-1])
    hessenberg = r.new_zeros(*lead, room + 1, room)
    # The residual is |r| over the norm of the Hessenberg matrix's left null vector, so no
    # rotations are needed to watch it.
    null = r.new_zeros(*lead, room + 1)
    null[..., 0] = 1
    basis[..., 0, :] = r / rw.maximum(start, info.tiny)
    live, k = start > target, 0
    while k < room and rw.some(live):
        w, known = apply(basis[..., k, :]), basis[..., : k + 1, :]
        size = rw.norm(w)
        column = rw.times(known, w)
        w = w - rw.times(known.mT, column)
        again = rw.times(known, w)  # Gram-Schmidt twice keeps the basis orthogonal.
        w, column = w - rw.times(known.mT, again), column + again
        rest = rw.norm(w)
        floor = rw.maximum(rest, rw.maximum(info.eps * size, info.tiny))
        # A finished row gets a column that the least-squares solution gives no weight.
        hessenberg[..., : k + 1, k] = rw.where(live, column, 0.0)
        hessenberg[..., k + 1 : k + 2, k] = rw.where(live, floor, 1.0)
        null[..., k + 1 : k + 2] = rw.where(live, -rw.dot(null[..., : k + 1], column) / floor, 0.0)
        basis[..., k + 1, :] = rw.where(live, w / floor, 0.0)
        left = start / rw.norm(null)
        live, k = live & (left > target) & (rest >= floor), k + 1
    if not k:
        return torch.zeros_like(r), left
    q, triangle = torch.linalg.qr(hessenberg[..., : k + 1, :k])
    weights = torch.linalg.solve_triangular(triangle, q[..., :1, :].mT, upper=True)[..., 0]
    return rw.times(basis[..., :k, :].mT, weights * start), left
