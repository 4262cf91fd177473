"""Structured values (tensors in lists, tuples and dicts) to flat vectors, and back."""

import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor


def tree_map(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply ``function`` to each leaf, and keep the containers."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: tree_map(function, value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        items = [tree_map(function, value) for value in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return function(tree)


def map_tensors(tree: Any, change: Callable[[Tensor], Any]) -> Any:
    """Return a copy of ``tree`` with ``change`` applied to each tensor."""
    return tree_map(lambda leaf: change(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def leaves_of(tree: Any) -> list[Any]:
    """Return the leaves, in order."""
    found: list[Any] = []
    tree_map(found.append, tree)
    return found


def tensors_in(tree: Any) -> list[Tensor]:
    """Return the tensors among the leaves, in order."""
    return [leaf for leaf in leaves_of(tree) if isinstance(leaf, Tensor)]


def with_tensors(tree: Any, tensors: Iterable[Tensor]) -> Any:
    """Return ``tree`` with its tensors replaced, in order."""
    source = iter(tensors)
    return map_tensors(tree, lambda _: next(source))


def is_array(value: Any) -> bool:
    """Return whether ``value`` is an array of another library, such as NumPy or pandas."""
    return hasattr(value, "__array__") and not isinstance(value, Tensor | numbers.Number | type)


def from_array(value: Any) -> Any:
    """Return an array's numbers as a tensor, without its labels, and anything else as it is."""
    if not is_array(value):
        return value
    array = value.__array__()
    try:
        if array.dtype.kind == "O":  # As pandas gives for columns of several dtypes.
            array = array.astype(float)
        # torch shares the memory of an array that is writable, and stored forwards.
        shared = min(array.strides, default=1) > 0 and array.flags.writeable
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), "K", copy=not shared))
    except (TypeError, ValueError):
        return value


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return where pieces of the given sizes lie when they are concatenated."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


class Layout:
    """Where each tensor of a structure lies in a flat vector.

    Args:
        template: The structure, with tensors as leaves.
        batch_dims: How many leading dimensions of each tensor are not part of its shape.
    """

    def __init__(self, template: Any, batch_dims: int = 0) -> None:
        leaves = tensors_in(template)
        self.template = tree_map(lambda _: torch.empty(0), template)
        self._plain = type(template) is list and all(isinstance(t, Tensor) for t in template)
        self.shapes = [leaf.shape[batch_dims:] for leaf in leaves]
        self.dtypes = [leaf.dtype for leaf in leaves]
        self.sizes = [shape.numel() for shape in self.shapes]
        self.size = sum(self.sizes)

    def unflatten(self, flat: Tensor, *, cast: bool = True) -> Any:
        """Return the structure held in the last dimension of ``flat``.

        With ``cast``, each tensor gets back the dtype that it had in the template.
        """
        lead = flat.shape[:-1]
        pieces = flat.split_with_sizes(self.sizes, -1) if len(self.sizes) != 1 else (flat,)
        leaves = []
        for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True):
            leaf = piece if len(shape) == 1 else piece.reshape(lead + shape)
            leaves.append(leaf.to(dtype) if cast and dtype != leaf.dtype else leaf)
        return leaves if self._plain else with_tensors(self.template, leaves)

    def flatten(self, value: Any, name: str, like: Tensor, fill: float | None = None) -> Tensor:
        """Return ``value`` flat, with the dtype, device and leading dimensions of ``like``.

        A number or a tensor broadcasts over the part of the structure in whose place it stands.
        ``None`` stands for ``fill``.
        """
        lead, pieces = like.shape[:-1], []
        matched = _match(self.template, value, name)
        for (label, leaf), shape in zip(matched, self.shapes, strict=True):
            if leaf is None and fill is None:
                raise ValueError(f"{label} is None. It needs a tensor of shape {tuple(shape)}.")
            given = fill if leaf is None else from_array(leaf)
            if isinstance(given, Tensor) and given.is_complex():
                raise TypeError(f"{label} is complex. It needs real numbers.")
            try:
                tensor = torch.as_tensor(given, dtype=like.dtype, device=like.device)
                pieces.append(tensor.expand(lead + shape).reshape(*lead, shape.numel()))
            except (RuntimeError, TypeError, ValueError) as error:
                got = tuple(leaf.shape) if hasattr(leaf, "shape") else leaf
                raise ValueError(
                    f"{label} is {got!r}, which does not fit the shape {tuple(lead + shape)}. "
                    "Pass a number, or a tensor of that shape."
                ) from error
        return torch.cat(pieces, -1) if pieces else like[..., :0]


def _match(template: Any, value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the label and the part of ``value`` that belongs to each leaf of ``template``."""
    if isinstance(template, Tensor):
        yield name, value
        return
    keys = list(template) if isinstance(template, Mapping) else list(range(len(template)))
    nested = isinstance(value, Mapping | list | tuple)
    if nested:
        given = list(value) if isinstance(value, Mapping) else list(range(len(value)))
        if set(given) != set(keys):
            raise ValueError(
                f"{name} has the entries {given}, and needs {keys}. Give it the same structure."
            )
    for key in keys:
        yield from _match(template[key], value[key] if nested else value, f"{name}[{key!r}]")
