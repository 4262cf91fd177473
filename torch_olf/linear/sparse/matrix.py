"""Sparse matrices as lists of entries. The rows of a batch share one pattern."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Pattern(NamedTuple):
    """Where a matrix of the given shape has entries, each once."""

    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Pattern:
        """Return the pattern of entries that may repeat, sorted by row and then by column."""
        places = (rows * shape[1] + columns).unique()
        return cls(places // shape[1], places % shape[1], shape)

    def union(self, rows: Tensor, columns: Tensor) -> Pattern:
        """Return the pattern with further entries."""
        both = torch.cat([self.rows, rows]), torch.cat([self.columns, columns])
        return Pattern.of(*both, self.shape)

    def mirrored(self) -> Pattern:
        """Return the pattern with its leading square made symmetric."""
        inside = self.rows < self.shape[1]
        return self.union(self.columns[inside], self.rows[inside])


class SparseMatrix(NamedTuple):
    """A ``LinearMap`` with ``values`` (..., entries) in the places of a pattern."""

    pattern: Pattern
    values: Tensor

    def jvp(self, v: Tensor) -> Tensor:
        """Return Mv."""
        return self.row_sums(self.values * v.index_select(-1, self.pattern.columns))

    def vjp(self, v: Tensor) -> Tensor:
        """Return Mᵀv."""
        return self.transposed().jvp(v)

    def dense(self) -> Tensor:
        """Return M itself."""
        rows, columns, shape = self.pattern
        matrix = self.values.new_zeros(*self.values.shape[:-1], *shape)
        matrix[..., rows, columns] = self.values
        return matrix

    def transposed(self) -> SparseMatrix:
        """Return Mᵀ."""
        rows, columns, (m, n) = self.pattern
        return SparseMatrix(Pattern(columns, rows, (n, m)), self.values)

    def scaled(self, rows: Tensor | None = None, columns: Tensor | None = None) -> SparseMatrix:
        """Return M with each row, and each column, multiplied by its own factor."""
        values = self.values
        for factors, index in zip((rows, columns), self.pattern[:2], strict=True):
            values = values if factors is None else values * factors.index_select(-1, index)
        return SparseMatrix(self.pattern, values)

    def row_sums(self, entries: Tensor) -> Tensor:
        """Return the sum in each row of one number per entry."""
        sums = entries.new_zeros(*entries.shape[:-1], self.pattern.shape[0])
        return sums.scatter_add_(-1, self.pattern.rows.expand_as(entries), entries)

    def row_sizes(self) -> Tensor:
        """Return the largest magnitude in each row."""
        sizes = self.values.new_zeros(*self.values.shape[:-1], self.pattern.shape[0])
        index = self.pattern.rows.expand_as(self.values)
        return sizes.scatter_reduce_(-1, index, self.values.abs(), "amax")
