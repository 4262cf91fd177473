"""The places where an autograd graph applies a parameter to each row of a batch."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

#: For each kind of node, what its inputs are: added to the result, or a factor of a product.
_SLOTS = {
    "AddmmBackward0": ("added", "first", "second"),
    "MmBackward0": ("first", "second"),
    "AddBackward0": ("added", "added"),
}
#: The nodes that only pass a parameter on, and whether they transpose it.
_PASSED = {"TBackward0": True, "AliasBackward0": False, "CloneBackward0": False}


class Tap(NamedTuple):
    """A node whose result is, row by row, a parameter times that row's input, or plus a parameter.

    The parameter's gradient is then the sum over the rows of input ⊗ the result's gradient.

    Attributes:
        inputs: One row for each of the result's. For a parameter that is added, a column of ones.
        across: Whether the batch runs along the result's columns.
        inputs_first: Whether the parameter's first dimension is that of the inputs.
    """

    node: Any
    inputs: Tensor
    across: bool
    inputs_first: bool


def graph_nodes(outputs: Iterable[Tensor]) -> Iterator[Any]:
    """Yield each node of the outputs' autograd graph once."""
    pending, met = [output.grad_fn for output in outputs], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in met:
            met.add(node)
            yield node
            pending.extend(child for child, _ in node.next_functions)


def find_taps(output: Tensor, parameters: Sequence[Tensor]) -> dict[int, list[Tap]]:
    """Return the taps of each parameter that is used at taps alone, by its position."""
    positions = {id(p): i for i, p in enumerate(parameters)}
    uses: dict[int, list[Any]] = {}
    for node in graph_nodes([output]):
        if node.name() in _PASSED:
            continue
        for slot, (source, _) in enumerate(node.next_functions):
            transposed = False
            while source is not None and source.name() in _PASSED:
                transposed ^= _PASSED[source.name()]
                source = source.next_functions[0][0]
            if (i := positions.get(id(getattr(source, "variable", None)))) is not None:
                uses.setdefault(i, []).append(_tap(node, slot, parameters[i], transposed))
    return {i: uses[i] for i in sorted(uses) if all(uses[i])}


def tap_gradients(output: Tensor, taps: Sequence[Tap], seed: Tensor) -> list[Tensor | None]:
    """Return the gradient of seed·output in each tap's result, row by row, from one pass."""
    edges: Any = [GradientEdge(tap.node, 0) for tap in taps]
    found = torch.autograd.grad(output, edges, seed, retain_graph=True, allow_unused=True)
    return [
        g if g is None else g.T if tap.across else g.reshape(-1, g.shape[-1])
        for g, tap in zip(found, taps, strict=True)
    ]


def _tap(node: Any, slot: int, parameter: Tensor, transposed: bool) -> Tap | None:
    if node.name() not in _SLOTS or {getattr(node, f"_saved_{k}", 1) for k in ("alpha", "beta")} - {
        1
    }:
        return None
    role = _SLOTS[node.name()][slot]
    if role == "first":
        return Tap(node, node._saved_mat2.detach().T, True, transposed)
    if role == "second":
        inputs = node._saved_self if slot == 1 else node._saved_mat1
        return Tap(node, inputs.detach(), False, not transposed)
    shape = torch.Size(node._input_metadata[0].shape)
    if (
        transposed
        or len(shape) < 2
        or not parameter.shape[-1:] == shape[-1:] == (parameter.numel(),)
    ):
        return None
    return Tap(node, parameter.new_ones(shape[:-1].numel(), 1), False, True)
