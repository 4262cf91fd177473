"""The sparse KKT system of a recorded gradient: its pattern, and its entries from a few passes."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear.jacobian import Jacobian, pull_back_stack
from torch_olf.linear.kkt.sparse import SparseSystem, Structure
from torch_olf.linear.kkt.system import Recorded
from torch_olf.linear.sparse.compression import Compression, Limits, compress
from torch_olf.linear.sparse.detection import units
from torch_olf.linear.sparse.factorisation import FACTOR_ENTRIES


class Sparsity(NamedTuple):
    """What is known of a problem's derivatives. Each use checks it, so a wrong guess is safe."""

    compression: Compression
    structure: Structure

    @staticmethod
    def key(recorded: Recorded, forced: bool) -> tuple[object, ...]:
        """Return what two problems must have in common for one sparsity to serve both."""
        x, players = recorded.x, recorded.players
        kind = players.number, players.symmetric, players.follower is None
        return x.shape[-1], recorded.y.shape[-1], x.device, x.dtype, kind, forced

    @classmethod
    def find(cls, recorded: Recorded, forced: bool) -> Sparsity | None:
        """Return the sparsity if it fits in memory and, unless ``forced``, is of use."""
        matrix = Stacked(recorded)
        compression = compress(matrix, recorded.players.symmetric, Limits.of(matrix, forced))
        return None if compression is None else cls._ordered(compression, recorded)

    @classmethod
    def _ordered(cls, compression: Compression, recorded: Recorded) -> Sparsity | None:
        structure = Structure(compression.pattern, recorded.players)
        fits = structure.cost.entries * math.prod(recorded.x.shape[:-1]) <= FACTOR_ENTRIES
        return cls(compression, structure) if fits else None

    def without_factors(self) -> Sparsity:
        """Return the pattern and its colours alone."""
        return self._replace(structure=Structure(self.structure.stacked, self.structure.players))

    @property
    def entries(self) -> int:
        """The entries of H and J, and those of the diagonal."""
        return len(self.compression.pattern.rows) + self.structure.size

    def system(self, recorded: Recorded, forced: bool) -> tuple[Sparsity, SparseSystem] | None:
        """Return the sparsity, which grows with the pattern, and the system; None as for find."""
        matrix = Stacked(recorded)
        if (found := self.compression.evaluate(matrix, Limits.of(matrix, forced))) is None:
            return None
        now = self if found[0] is self.compression else self._ordered(found[0], recorded)
        if now is not None and not now.structure.serves(recorded.players):
            now = self._ordered(found[0], recorded)
        return now and (now, SparseSystem.of(now.structure, found[1].values, recorded.players))


class Stacked:
    """Hᵀ above J, as ``Products``. Where B is J, one backward pass gives a product with both."""

    def __init__(self, recorded: Recorded) -> None:
        self._recorded, self.like, n = recorded, recorded.x.detach(), recorded.x.shape[-1]
        self.shape = n + recorded.y.shape[-1], n
        self._H = Jacobian(recorded.gradient, recorded.x, symmetric=recorded.players.symmetric)
        self._J = Jacobian(recorded.c, recorded.x)

    def times(self, seeds: Tensor) -> Tensor:
        """Return the product with each seed."""
        gradient, _, x, y, players = self._recorded
        if not y.shape[-1]:
            return self._H.vjps(seeds)
        if players.owners or players.follower is not None:
            return torch.cat([self._H.vjps(seeds), self._J.transposed().vjps(seeds)], -1)
        return torch.cat(pull_back_stack(gradient, [x, y], seeds), -1)

    def rows(self, index: Tensor) -> Tensor:
        """Return some rows."""
        (size, n), parts = self.shape, []
        if len(above := index[index < n]):
            parts.append(self._H.transposed().vjps(units(above, n, self.like)))
        if len(below := index[index >= n]):
            parts.append(self._J.vjps(units(below - n, size - n, self.like)))
        return torch.cat(parts)
