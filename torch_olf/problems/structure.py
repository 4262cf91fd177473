"""Structured values (tensors in lists, tuples and dicts) to flat vectors, and back."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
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


def tensors_in(tree: Any) -> list[Tensor]:
    """Return the tensors among the leaves, in order."""
    found: list[Tensor] = []
    tree_map(lambda leaf: found.append(leaf) if isinstance(leaf, Tensor) else None, tree)
    return found


def with_tensors(tree: Any, tensors: Sequence[Tensor]) -> Any:
    """Return ``tree`` with its tensors replaced, in order."""
    source = iter(tensors)
    return tree_map(lambda leaf: next(source) if isinstance(leaf, Tensor) else leaf, tree)


def is_array(value: Any) -> bool:
    """Return whether ``value`` is an array of another library, such as NumPy or pandas."""
    return hasattr(value, "__array__") and not isinstance(value, Tensor | numbers.Number)


def from_array(value: Any) -> Any:
    """Return an array's numbers as a new tensor, without its labels, and anything else as it is."""
    if not is_array(value):
        return value
    array = value.__array__()
    try:
        if array.dtype.kind == "O":  # As pandas gives for columns of several dtypes.
            array = array.astype(float)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        return value


def warn(message: str) -> None:
    """Warn about the user's input, at the line that passed it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torch_olf.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_is_numbers(item) for item in value)
    return isinstance(value, numbers.Real)


def as_variable(start: Any, name: str, dtype: torch.dtype, device: torch.device | None) -> Any:
    """Return ``start`` with floating-point tensors as leaves; ``dtype`` is for those with none."""
    if _is_numbers(start):
        return torch.tensor(start, dtype=dtype, device=device)
    if isinstance(start, Mapping | torch.nn.ParameterDict):
        return {key: as_variable(v, f"{name}[{key!r}]", dtype, device) for key, v in start.items()}
    if isinstance(start, list | tuple | Iterator | torch.nn.ParameterList):
        items = [as_variable(v, f"{name}[{i}]", dtype, device) for i, v in enumerate(start)]
        if hasattr(start, "_fields"):
            return type(start)(*items)
        return tuple(items) if isinstance(start, tuple) else items
    if not isinstance(start, Tensor):
        if not isinstance(tensor := from_array(start), Tensor):
            raise TypeError(
                f"{name} is a {type(start).__name__}. A variable is a tensor or an array of "
                "numbers, or a list, tuple or dict of them. For a module, pass "
                "dict(model.named_parameters())."
            )
        start = torch.as_tensor(tensor, device=device)
    if start.is_complex():
        raise TypeError(f"{name} is complex. Pass torch.view_as_real({name}) instead.")
    return start.detach() if start.is_floating_point() else start.to(dtype)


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
