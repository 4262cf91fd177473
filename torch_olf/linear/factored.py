"""A Jacobian whose rows are sums of a few outer products, as those of a linear layer are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

#: The entries of the part of a Jacobian that is formed at one time (32 MiB in float64).
PART_ENTRIES = 2**22
#: A Gram matrix is built in panels of this many rows, so that only its lower half is computed.
PANEL = 192
#: An entry that is multiplied and summed in memory costs about as much as so many in a product.
MEMORY_COST = 100


class Block(NamedTuple):
    """The columns of one parameter, seen as a matrix (a, b).

    Piece i adds the sum over t of ``left[i, t]`` ⊗ ``right[i, t]`` to the row ``owners[i]``.
    """

    owners: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def plain(cls, owners: Tensor, rows: Tensor) -> Block:
        """Return the block that holds these rows."""
        return cls(owners, rows.new_ones(len(rows), 1, 1), rows[:, None])

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[2], self.right.shape[2]

    @property
    def width(self) -> int:
        return self.left.shape[2] * self.right.shape[2]

    def pieces(self) -> Tensor:
        """Return what each piece adds to its row."""
        return (self.left.mT @ self.right).flatten(1)

    def taken(self, index: Tensor) -> Block:
        """Return some of the pieces."""
        return Block(*(part[index] for part in self))


class FactoredJacobian:
    """A ``LinearMap`` with ``count`` rows. Its products and Gram matrices never form all of it."""

    def __init__(self, blocks: list[Block], count: int) -> None:
        self.blocks, self.count = blocks, count
        self._widths = [block.width for block in blocks]

    def jvp(self, v: Tensor) -> Tensor:
        found = v.new_zeros(self.count)
        for block, part in zip(self.blocks, v.split(self._widths), strict=True):
            turned = block.right @ part.view(block.shape).T
            found.index_add_(0, block.owners, (turned * block.left).sum((1, 2)))
        return found

    def vjp(self, v: Tensor) -> Tensor:
        found = [
            (left * v[owners, None, None]).flatten(0, 1).T @ right.flatten(0, 1)
            for owners, left, right in self.blocks
        ]
        return torch.cat([part.flatten() for part in found])

    def dense(self) -> Tensor:
        return _formed(self.blocks, self.count)

    def moved(self, rows: Tensor, weights: Tensor, count: int) -> FactoredJacobian:
        """Return the matrix with ``weights[i]`` times row i at ``rows[i]``, unless that is -1."""
        kept = (block.taken(rows[block.owners] >= 0) for block in self.blocks)
        blocks = [Block(rows[o], left * weights[o, None, None], right) for o, left, right in kept]
        return FactoredJacobian(blocks, count)

    def column_gram(self, dtype: torch.dtype) -> Tensor:
        """Return JᵀJ."""
        size = sum(self._widths)
        half = self.blocks[0].left.new_zeros(size, size, dtype=dtype)
        height = max(PART_ENTRIES // size, 1)
        for first in range(0, self.count, height):
            blocks = self.blocks
            if self.count > height:
                blocks = [
                    b.taken((b.owners >= first) & (b.owners < first + height)) for b in blocks
                ]
                blocks = [block._replace(owners=block.owners - first) for block in blocks]
            _add_half(half, _formed(blocks, min(height, self.count - first)).to(dtype).T)
        return half + half.T

    def row_gram(self, dtype: torch.dtype, free: Tensor | None) -> Tensor:
        """Return JJᵀ, of the ``free`` columns or of all."""
        half = self.blocks[0].left.new_zeros(self.count, self.count, dtype=dtype)
        masks = [None] * len(self.blocks) if free is None else free.split(self._widths)
        for block, mask in zip(self.blocks, masks, strict=True):
            cost = block.left.shape[1] ** 2 * (sum(block.shape) + MEMORY_COST)
            if cost < block.width and (mask is None or mask.all()):
                _add_factored_half(half, block)
                continue
            for part, columns in self._parts(block):
                formed = _formed([part], self.count).to(dtype)
                _add_half(half, formed if mask is None else formed * mask[columns])
        return half + half.T

    def _parts(self, block: Block) -> Iterator[tuple[Block, slice]]:
        """Yield a block in parts that can be formed, each with its columns."""
        a, b = block.shape
        step = max(PART_ENTRIES // (self.count * b), 1)
        for first in range(0, a, step):
            part = block._replace(left=block.left[..., first : first + step])
            yield part, slice(first * b, (first + step) * b)


def _formed(blocks: list[Block], count: int) -> Tensor:
    parts = [b.left.new_zeros(count, b.width).index_add_(0, b.owners, b.pieces()) for b in blocks]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _add_half(half: Tensor, rows: Tensor) -> None:
    """Add H, where H + Hᵀ is the Gram matrix of ``rows``."""
    for first in range(0, len(rows), PANEL):
        own = slice(first, first + PANEL)
        half[own, :first].addmm_(rows[own], rows[:first].T)
        half[own, own].addmm_(rows[own], rows[own].T, alpha=0.5)


def _add_factored_half(half: Tensor, block: Block) -> None:
    """The same for a block, by (a ⊗ b)·(c ⊗ d) = (a·c)(b·d)."""
    terms, owners = block.left.shape[1], block.owners
    left, right = (factor.flatten(0, 1).to(half.dtype) for factor in (block.left, block.right))
    height = max(PANEL // terms, 1)
    for first in range(0, len(owners), height):
        last = min(first + height, len(owners))
        own, earlier = slice(first * terms, last * terms), slice(last * terms)
        products = (left[own] @ left[earlier].T).mul_(right[own] @ right[earlier].T)
        panel = products.view(last - first, terms, -1).sum(1).view(-1, last, terms).sum(2)
        panel[:, first:] *= 0.5
        spread = half.new_zeros(last - first, len(half)).index_add_(1, owners[:last], panel)
        half.index_add_(0, owners[first:last], spread)
