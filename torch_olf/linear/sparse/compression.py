"""The entries of a known pattern from a few products (Curtis, Powell and Reid, 1974).

Columns that share no row have one colour, and one product serves them all. A few long rows would
give each column a colour of its own, so they are set aside and fetched whole.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.linear import deadline
from torch_olf.linear.sparse.detection import (
    GROUP_ENTRIES,
    Limits,
    Products,
    column_entries,
    find_pattern,
    random_seed,
)
from torch_olf.linear.sparse.matrix import Pattern, SparseMatrix

#: A row whose entries miss its product by this power of the rounding unit has some that are new.
MISMATCH_POWER = 0.5
#: A row counts as at least this power of it beside the largest. Less is left of sin(π), and no
#: reason to order the matrix anew.
FAINT_POWER = 0.75
#: A mismatch that no new entry explains is rounding. From then on the row may have this multiple.
NOISE_ROOM = 10
#: The columns that are coloured between two looks at the clock.
BETWEEN_CHECKS = 4096


class Compression:
    """How the entries of ``pattern`` are taken. It holds no values, and serves any point.

    Args:
        mirrored: Whether the leading square of the matrix is symmetric.

    Attributes:
        passes: The products that one evaluation takes.
    """

    def __init__(self, pattern: Pattern, mirrored: bool) -> None:
        self.mirrored = mirrored
        self.pattern = rows, columns, (m, n) = pattern.mirrored() if mirrored else pattern
        lengths, order = rows.bincount(minlength=m).sort(descending=True, stable=True)
        lengths = torch.constant_pad_nd(lengths, (0, 1))
        aside = int((lengths + torch.arange(m + 1, device=rows.device)).argmin())
        self._long = order[:aside].sort().values
        long = torch.isin(rows, self._long)
        self._colours = _colour(rows[~long], columns[~long], m, n)
        self._count = int(self._colours.max()) + 1
        self.passes = self._count + aside + 1
        in_rows = (self._count + 1) * m + torch.searchsorted(self._long, rows) * n + columns
        self._source = torch.where(long, in_rows, self._colours[columns] * m + rows)
        self._noise: Tensor | None = None
        self._check: Tensor | None = None

    def evaluate(self, matrix: Products, limits: Limits) -> tuple[Compression, SparseMatrix] | None:
        """Return the entries, and the compression that holds them: a new one if there are more.

        Returns None if the search for those passes the ``limits``.
        """
        found, miss = self._take(matrix)
        if not miss.any():
            return self, found
        fresh = find_pattern(_Missed(matrix, found, miss > 0), limits)
        if fresh is None:
            return None
        pattern, grown = self.pattern.union(fresh.rows, fresh.columns), self
        if len(pattern.rows) > len(self.pattern.rows):
            grown = Compression(pattern, self.mirrored)
            grown._noise = self._noise
            found, miss = grown._take(matrix)
        noise = NOISE_ROOM * miss
        grown._noise = noise if grown._noise is None else noise.maximum(grown._noise)
        return grown, found

    def _take(self, matrix: Products) -> tuple[SparseMatrix, Tensor]:
        """Return the entries, and by what share of each row they miss one more product, or 0."""
        like = matrix.like
        if self._check is None:
            self._check = random_seed(like)
        check, parts, at_once = self._check, [], max(GROUP_ENTRIES // like.numel(), 1)
        for first in range(0, self._count + 1, at_once):
            last = min(first + at_once, self._count + 1)
            colours = torch.arange(first, last, device=like.device).unsqueeze(-1)
            seeds = (self._colours == colours).to(like.dtype)
            if last > self._count:
                seeds[-1] = check
            parts.append(matrix.times(seeds))
        product = parts[-1][-1]
        if len(self._long):
            parts.append(matrix.rows(self._long))
        flat = torch.cat([part.movedim(0, -2).flatten(-2) for part in parts], -1)
        found = SparseMatrix(self.pattern, flat.index_select(-1, self._source))
        terms = found.values * check.index_select(0, self.pattern.columns)
        gross = found.row_sums(terms.abs()) + product.abs()
        eps = torch.finfo(like.dtype).eps
        gross += gross.nan_to_num(0.0, 0.0).amax(-1, True) * eps**FAINT_POWER
        miss = ((found.row_sums(terms) - product).abs_() / gross).nan_to_num_(0.0, 0.0)
        miss = miss if miss.ndim == 1 else miss.amax(0)
        allowed = eps**MISMATCH_POWER
        return found, miss * (miss > (allowed if self._noise is None else self._noise + allowed))


def compress(matrix: Products, mirrored: bool, limits: Limits) -> Compression | None:
    """Find the pattern and colour it, or return None if that passes the ``limits``."""
    if limits.passes < math.inf == column_entries(matrix):
        return None
    pattern = find_pattern(matrix, limits)
    return pattern and Compression(pattern, mirrored)


class _Missed:
    """What the ``known`` entries miss of some rows of a matrix."""

    def __init__(self, matrix: Products, known: SparseMatrix, kept: Tensor) -> None:
        self.shape, self.like, self.rows = matrix.shape, matrix.like, matrix.rows
        self._matrix, self._known, self._kept = matrix, known, kept

    def times(self, seeds: Tensor) -> Tensor:
        known = torch.stack([self._known.jvp(seed) for seed in seeds])
        return (self._matrix.times(seeds) - known) * self._kept


def _colour(rows: Tensor, columns: Tensor, m: int, n: int) -> Tensor:
    """Give each column in turn the first colour that none of its rows has yet."""
    members = rows[columns.argsort(stable=True)].tolist()
    ends = columns.bincount(minlength=n).cumsum(0).tolist()
    used, colours, start = [0] * m, [], 0  # A row's colours are the bits of an integer.
    for column, end in enumerate(ends):
        if not column % BETWEEN_CHECKS:
            deadline.check()
        own, taken, start = members[start:end], 0, end
        for row in own:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in own:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return rows.new_tensor(colours)
