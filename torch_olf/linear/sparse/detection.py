"""Finds the pattern of a matrix from its products with a few vectors.

The columns are shuffled into buckets, and numbered within each. A bucket sends a random seed, and
that seed times each digit of the numbers. Where a row has one unknown entry in the bucket, the
ratios of its responses spell that entry's number. Known entries are subtracted, so each round
leaves fewer to collide, as in the peeling of an erasure code.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_olf.linear.sparse.matrix import Pattern

#: The buckets of the first round. They double when under this share of the responses decode.
FIRST_BUCKETS, DECODED_SHARE = 8, 0.25
#: The rounds that a search is expected to take. If they cost a pass per column, that is used.
ROUNDS = 8
#: Powers of the rounding unit: a digit's resolution, the noise of a response beside its row's
#: largest, and the share of that under which an entry is overlooked.
DIGIT_POWER, NOISE_POWER, OVERLOOKED_POWER = 0.25, 0.75, 0.6
#: Multiples of one seed, whose responses differ by rounding alone.
MULTIPLES = (1.0, 0.7, 1.1, 1.3)
#: A ratio further than this from a whole digit is never taken for one.
WIDEST = 0.02
#: A few columns are sampled first. A sparse matrix has at most this share of entries in their
#: median, and at most this many.
SAMPLED, DENSITY, LONGEST_COLUMN = 5, 0.15, 400
#: The most passes of a search that may give up, and the most entries: they take 1 GiB to sort.
MOST_PASSES, MOST_ENTRIES = 1500, 2**24
#: The entries of the responses that are asked for at once.
GROUP_ENTRIES = 2**22


class Products(Protocol):
    """A matrix M of the given shape, or a batch of them, that is known by its products.

    Attributes:
        like: A vector (..., columns) with the dtype, the device and the batch's dimensions.
    """

    shape: tuple[int, int]
    like: Tensor

    def times(self, seeds: Tensor) -> Tensor:
        """Return (k, ..., rows): the product with each of the seeds (k, columns)."""

    def rows(self, index: Tensor) -> Tensor:
        """Return (k, ..., columns): the rows in an ascending ``index``."""


class Limits(NamedTuple):
    """Where a search for a pattern gives up."""

    passes: float
    entries: int

    @classmethod
    def of(cls, matrix: Products, forced: bool) -> Limits:
        """Return those of the memory, and unless ``forced`` those beyond which it does not pay."""
        entries = MOST_ENTRIES // math.prod(matrix.like.shape[:-1])
        if forced:
            return cls(math.inf, entries)
        return cls(MOST_PASSES, min(entries, int(2 * DENSITY * math.prod(matrix.shape))))


def column_entries(matrix: Products) -> float:
    """Return the entries of a typical column, or inf if they are too many to be sparse."""
    (m, n), like = matrix.shape, matrix.like
    index = torch.randperm(n, generator=_generator(like), device=like.device)[:SAMPLED]
    entries = int((_joined(matrix.times(units(index, n, like))) != 0).sum(-1).median())
    return entries if entries <= min(DENSITY * m, LONGEST_COLUMN) else math.inf


def find_pattern(matrix: Products, limits: Limits) -> Pattern | None:
    """Return the entries that are not zero, unless they need more passes or are too many."""
    search, buckets, n = _Search(matrix), FIRST_BUCKETS, matrix.shape[1]
    most_passes, most_entries = limits
    while len(search.live):
        passes = buckets * (1 + search.digits(buckets))
        if n <= min(ROUNDS * passes, len(search.live)):
            buckets = passes = n
        most_passes -= min(passes, len(search.live))
        if most_passes < 0 or search.count > most_entries:
            return None
        if len(search.live) <= passes and buckets < n:
            search.fetch_rows()
        elif buckets == n:
            search.fetch_columns(most_entries)
        elif search.decode(buckets) < DECODED_SHARE:
            buckets = min(2 * buckets, n)
    return search.pattern() if search.count <= most_entries else None


def units(index: Tensor, size: int, like: Tensor) -> Tensor:
    """Return the unit vectors of the given entries."""
    return like.new_zeros(len(index), size).scatter_(1, index.unsqueeze(-1), 1.0)


def random_seed(like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Return one vector with random signs, and magnitudes from 1 to 2."""
    drawn = like.new_empty(like.shape[-1]).uniform_(-1, 1, generator=generator or _generator(like))
    return drawn.add_(torch.where(drawn < 0, -1, 1))


class _Search:
    """The entries found so far, and the ``live`` rows, whose product they do not yet explain."""

    def __init__(self, matrix: Products) -> None:
        self.matrix, self.n, like = matrix, matrix.shape[1], matrix.like
        self.eps, self.generator = torch.finfo(like.dtype).eps, _generator(like)
        self.base = round(self.eps**-DIGIT_POWER)
        self.check = random_seed(like, self.generator)
        factors = self.check.new_tensor(MULTIPLES).unsqueeze(-1)
        repeats = _joined(matrix.times(factors * self.check)) / factors
        self.unexplained, noise = repeats[0], repeats.amax(0) - repeats.amin(0)
        #: The size of each row's terms. Where they cancel, only their rounding shows it.
        self.sizes = self.unexplained.abs().maximum(noise * self.eps**-NOISE_POWER)
        self.live = self._open.nonzero()[:, 0]
        self.rows, self.columns, self.values = self.live[:0], self.live[:0], self.check[:0]
        self.exact: list[Tensor] = []
        self.count = 0

    def digits(self, buckets: int) -> int:
        """Return the digits that number the columns in a bucket."""
        return max(math.ceil(math.log(math.ceil(self.n / buckets), self.base)), 1)

    def decode(self, buckets: int) -> float:
        """Take one round, and return the share of the responses that gave an entry."""
        order = torch.randperm(self.n, generator=self.generator, device=self.live.device)
        places = torch.empty_like(order).scatter_(0, order, torch.arange(self.n).to(order))
        bucket, number, count = places % buckets, places // buckets, self.digits(buckets)
        base = math.ceil(math.ceil(self.n / buckets) ** (1 / count))
        powers = base ** torch.arange(count).to(order).unsqueeze(-1)
        seed = random_seed(self.check, self.generator)
        seeds = torch.cat([seed[None], seed * (1 + (number // powers % base).to(seed) / base)])
        responses, sizes = self._responses(seeds, bucket, buckets), self.sizes[self.live]
        where, row = (responses[0].abs() > self.eps**OVERLOOKED_POWER * sizes).nonzero().unbind(-1)
        found = responses[:, where, row]
        spelled = (found[1:] / found[0] - 1) * base
        whole = spelled.round()
        allowed = base * self.eps**NOISE_POWER * sizes[row] / found[0].abs()
        clear = ((spelled - whole).abs() <= allowed.clamp(max=WIDEST)) & (whole >= 0)
        place = (whole.clamp(0, base).long() * powers).sum(0) * buckets + where
        kept = ((clear & (whole < base)).all(0) & (place < self.n)).nonzero()[:, 0]
        columns = order[place[kept]]
        self._add(self.live[row[kept]], columns, found[0, kept] / seed[columns])
        return len(kept) / max(len(row), 1)

    def _responses(self, seeds: Tensor, bucket: Tensor, buckets: int) -> Tensor:
        """Return (seed, bucket, live row): each response, less that of the known entries."""
        live, each, parts = self.live, len(seeds), []
        at_once = max(GROUP_ENTRIES // (each * self._footprint), 1)
        for group in torch.arange(buckets, device=live.device).split(at_once):
            masked = seeds.unsqueeze(1) * (bucket == group.unsqueeze(-1))
            found = _joined(self.matrix.times(masked.flatten(0, 1)))
            parts.append(found.index_select(-1, live).unflatten(0, (each, -1)))
        responses = torch.cat(parts, 1)
        self.sizes[live] = self.sizes[live].maximum(responses[0].abs().amax(0))
        position = torch.full_like(self.sizes, -1, dtype=torch.long)
        position[live] = torch.arange(len(live), device=live.device)
        known = (position[self.rows] >= 0).nonzero()[:, 0]
        columns = self.columns[known]
        index = bucket[columns] * len(live) + position[self.rows[known]]
        terms = seeds.index_select(1, columns) * -self.values[known]
        responses.flatten(1).scatter_add_(1, index.expand_as(terms), terms)
        return responses

    @property
    def _footprint(self) -> int:
        return max(self.matrix.shape) * self.matrix.like[..., 0].numel()

    def _add(self, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        self.rows, self.columns = torch.cat([self.rows, rows]), torch.cat([self.columns, columns])
        self.values, self.count = torch.cat([self.values, values]), self.count + len(rows)
        self.unexplained.index_add_(0, rows, values * self.check[columns], alpha=-1)
        self.live = self.live[self._open[self.live]]

    @property
    def _open(self) -> Tensor:
        return self.unexplained.abs() > 2 * self.eps**OVERLOOKED_POWER * self.sizes

    def fetch_rows(self) -> None:
        """Take the live rows by one pass each."""
        for group in self.live.split(max(GROUP_ENTRIES // self._footprint, 1)):
            row, column = _joined(self.matrix.rows(group)).nonzero().unbind(-1)
            self._add_exact(group[row], column)
        self._retire()

    def fetch_columns(self, most_entries: int) -> None:
        """Take them by one pass for each column."""
        every = torch.arange(self.n, device=self.live.device)
        for group in every.split(max(GROUP_ENTRIES // self._footprint, 1)):
            found = _joined(self.matrix.times(units(group, self.n, self.check)))
            column, row = found.index_select(-1, self.live).nonzero().unbind(-1)
            self._add_exact(self.live[row], group[column])
            if self.count > most_entries:
                break
        self._retire()

    def _add_exact(self, rows: Tensor, columns: Tensor) -> None:
        self.exact.append(rows * self.n + columns)
        self.count += len(rows)

    def _retire(self) -> None:
        self.values = self.values.masked_fill(torch.isin(self.rows, self.live), 0)
        self.live = self.live[:0]

    def pattern(self) -> Pattern:
        """Return what was found. A false entry is found again with the other sign, and cancels."""
        places, inverse = (self.rows * self.n + self.columns).unique(return_inverse=True)
        net, gross = (
            self.values.new_zeros(len(places)).index_add_(0, inverse, values)
            for values in (self.values, self.values.abs())
        )
        places = torch.cat([places[net.abs() > WIDEST * gross], *self.exact]).sort().values
        return Pattern(places // self.n, places % self.n, self.matrix.shape)


def _generator(like: Tensor) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(0)


def _joined(found: Tensor) -> Tensor:
    """Return (k, entries) for one matrix that has the entries of all in the batch."""
    found = found.nan_to_num(0.0, 0.0, 0.0)
    if found.ndim == 2:
        return found
    return (found * random_seed(found[0, :, 0]).unsqueeze(-1)).sum(1)
