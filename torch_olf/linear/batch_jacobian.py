"""The Jacobian of a vector in a model's parameters, from few backward passes.

An entry of a residual seldom depends on more than a few rows of the batch. A single pass then
holds every entry's gradient in the linear layers, before autograd sums them over the rows.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_olf.devices import if_supported
from torch_olf.linear import rowwise as rw
from torch_olf.linear.colouring import find_owners
from torch_olf.linear.factored import Block, FactoredJacobian
from torch_olf.linear.jacobian import generic, pull_back, pull_back_many
from torch_olf.linear.taps import Tap, find_taps, tap_gradients

#: The most entries that the factors may have (256 MiB in float64).
MOST_ENTRIES = 2**25
#: The unit vectors sent through one backward pass. The activations' memory grows with it.
CHUNK = 16
#: An entry that reaches over this many times the mean number of rows is cut into pieces.
PADDING = 3


class GraphJacobian:
    """The derivative of ``output`` in the flattened parameters, as products through its graph."""

    def __init__(self, output: Tensor, parameters: Sequence[Tensor]) -> None:
        self.output, self.parameters = output, parameters

    def vjp(self, v: Tensor, record: bool = False) -> Tensor:
        found = pull_back([self.output], self.parameters, [v], record)
        return torch.cat([part.to_dense().flatten().to(v) for part in found])

    def jvp(self, v: Tensor) -> Tensor:
        u, pulled = self._transposed
        return pull_back([pulled], [u], [v], False)[0]

    def dense(self, by_columns: bool = False) -> Tensor:
        """Return the matrix, from a pass for each row or for each column."""
        output, inputs = self.output, self.parameters
        if by_columns:
            u, output = self._transposed
            inputs = [u]
        size, width = len(output), sum(x.numel() for x in inputs)
        found = output.new_zeros(size, width)
        index = torch.arange(size, device=output.device)
        for part, rows in zip(index.split(CHUNK), found.split(CHUNK), strict=True):
            blocks = pull_back_many(output, inputs, (part[:, None] == index).to(output), False)
            rows.copy_(torch.cat([b.to_dense().reshape(len(part), -1).to(rows) for b in blocks], 1))
        return found.T if by_columns else found

    @functools.cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        """Return u and Jᵀu, whose derivative in u is the transpose."""
        with torch.enable_grad():
            u = torch.zeros_like(self.output, requires_grad=True)
            return u, self.vjp(u, record=True)


class JacobianBuilder:
    """Forms the Jacobians of one function at many points. Each is checked by a random product.

    Args:
        owners: What an earlier builder found.
        precision: The rounding unit of the function's arithmetic.

    Attributes:
        owners: For each colour and each row of the taps, the entry that reaches it, or -1. It has
            no colour where entries cannot share passes, and is None before that is known.
    """

    def __init__(self, owners: Tensor | None, precision: float) -> None:
        self.owners, self._tolerance = owners, math.sqrt(precision)
        self._tables: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def build(self, graph: GraphJacobian) -> FactoredJacobian | None:
        """Return the Jacobian, or None if it would not fit into memory."""
        output, u = graph.output, generic(graph.output, 0)
        expected = graph.vjp(u)

        def right(found: FactoredJacobian | None) -> bool:
            error = 0 * expected if found is None else found.vjp(u) - expected
            return bool(rw.length(error) <= self._tolerance * rw.length(expected))

        taps = find_taps(output, graph.parameters) if len(output) > CHUNK else {}
        if taps:
            rows = sum(len(tap.inputs) for own in taps.values() for tap in own)
            known = self.owners
            if known is not None and known.shape[1] == rows and (known < len(output)).all():
                if not len(known):
                    taps = {}
                elif right(found := self._assemble(graph, taps, True)):
                    return found
        if taps:
            self._search(output, [tap for own in taps.values() for tap in own], rows)
            assert self.owners is not None
            if len(self.owners) and right(found := self._assemble(graph, taps, True)):
                return found
            self.owners = self.owners[:0]
        # Columns need a double backward, which may be missing or silently wrong.
        found = self._assemble(graph, {}, True)
        return found if right(found) else self._assemble(graph, {}, False)

    def _search(self, output: Tensor, taps: list[Tap], rows: int) -> None:
        def reach(seed: Tensor) -> Tensor:
            found = zip(tap_gradients(output, taps, seed), taps, strict=True)
            sizes = [t.inputs[:, 0] * 0 if g is None else g.abs().sum(1) for g, t in found]
            return torch.cat([size.to(seed) for size in sizes])

        found = find_owners(reach, generic(output, 1))
        none = output.new_zeros(0, rows, dtype=torch.long)
        self.owners, self._tables = none if found is None else found, {}

    def _assemble(
        self, graph: GraphJacobian, taps: dict[int, list[Tap]], by_columns: bool
    ) -> FactoredJacobian | None:
        output, parameters = graph.output, graph.parameters
        others = [i for i in range(len(parameters)) if i not in taps]
        sizes = [parameters[i].numel() for i in others]
        entries = len(output) * sum(sizes)
        for i, own in taps.items():
            assert self.owners is not None
            rows = len(self.owners) * sum(len(tap.inputs) for tap in own)
            entries += rows * sum(parameters[i].shape)
        if entries > MOST_ENTRIES:
            return None
        blocks = self._tapped(graph, taps) if taps else {}
        if others:
            rest, matrix = GraphJacobian(output, [parameters[i] for i in others]), None
            if by_columns and sum(sizes) < len(output):
                with if_supported():
                    matrix = rest.dense(by_columns=True)
            matrix = rest.dense() if matrix is None else matrix
            index = torch.arange(len(output), device=output.device)
            for i, part in zip(
                others, matrix.nan_to_num(0.0, 0.0, 0.0).split(sizes, 1), strict=True
            ):
                blocks[i] = Block.plain(index, part)
        return FactoredJacobian([blocks[i] for i in range(len(parameters))], len(output))

    def _tapped(self, graph: GraphJacobian, taps: dict[int, list[Tap]]) -> dict[int, Block]:
        """Return the blocks of the parameters that have taps, from one pass per colour."""
        assert self.owners is not None
        output, everyone = graph.output, [tap for own in taps.values() for tap in own]
        passes = []
        for owners in self.owners:
            seed = output.new_zeros(len(output) + 1).index_fill_(0, owners + 1, 1.0)[1:]
            passes.append(iter(tap_gradients(output, everyone, seed)))
        blocks, first = {}, 0
        for i, own in taps.items():
            size, lefts, rights = graph.parameters[i].numel(), [], []
            for gradients in passes:
                for tap in own:
                    inputs, g = tap.inputs.to(output), next(gradients)
                    g = inputs.new_zeros(len(inputs), size // inputs.shape[1]) if g is None else g
                    lefts.append(inputs if tap.inputs_first else g.to(output))
                    rights.append(g.to(output) if tap.inputs_first else inputs)
            last = first + sum(len(tap.inputs) for tap in own)
            if (first, last) not in self._tables:
                self._tables[first, last] = _table(self.owners[:, first:last].flatten())
            (owners, table), first = self._tables[first, last], last
            # The table's gaps point at a last row of zeros.
            padded = (torch.cat([*f, f[0].new_zeros(1, f[0].shape[1])]) for f in (lefts, rights))
            shape = table.shape
            factors = (f.index_select(0, table.flatten()).view(*shape, f.shape[1]) for f in padded)
            block = Block(owners, *factors)
            small = block.width <= shape[1] * sum(block.shape)
            blocks[i] = Block.plain(owners, block.pieces()) if small else block
        return blocks


def _table(owners: Tensor) -> tuple[Tensor, Tensor]:
    """Sort rows into pieces of one length, each of one owner. Return the owners and the rows."""
    rows = (owners >= 0).nonzero()[:, 0]
    if not len(rows):
        return rows, rows[:, None]
    ordered, order = owners[rows].sort(stable=True)
    counts = ordered.unique_consecutive(return_counts=True)[1]
    length = min(int(counts.max()), PADDING * len(rows) // len(counts))
    starts = (counts.cumsum(0) - counts).repeat_interleave(counts)
    slots = (torch.arange(len(rows), device=rows.device) - starts) % length
    table = rows.new_full((int((slots == 0).sum()), length), len(owners))
    table[(slots == 0).cumsum(0) - 1, slots] = rows[order]
    return ordered[slots == 0], table
