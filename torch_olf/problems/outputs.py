"""Checking what the user's callables return, and laying it flat."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_olf.problems.structure import Layout, slices

#: The most pieces in one concatenation, whose second derivative fills the whole for each piece.
JOIN_WIDTH = 64


def as_tensor(value: Any, name: str) -> Tensor:
    """Return ``value``, which must be a real tensor: a cast would lose a part or a gradient."""
    if isinstance(value, Tensor):
        if value.dtype.is_complex:
            raise TypeError(
                f"{name} returned complex numbers. It needs real ones: for both parts, return "
                "torch.view_as_real(value), and otherwise value.real or value.abs()."
            )
        if value.dtype == torch.bool:
            raise TypeError(
                f"{name} returned Booleans, which have no gradient. It needs real numbers: for "
                "the constraint x <= 1 or x == 1, return x - 1."
            )
        return value
    if isinstance(value, list | tuple):
        raise TypeError(
            f"{name} returned a {type(value).__name__}. It needs a tensor: use torch.stack or "
            "torch.cat, or name the parts in a dict."
        )
    raise TypeError(
        f"{name} returned a {type(value).__name__}, so the autograd graph is cut. It needs a "
        "tensor computed from the variables: remove any .item(), float() or NumPy call."
    )


def as_cost(value: Any, name: str) -> Tensor:
    """Return a one-element tensor with shape (1,)."""
    cost = as_tensor(value, name)
    if cost.numel() != 1:
        raise ValueError(
            f"{name} returned shape {tuple(cost.shape)}. It needs one number: reduce it with "
            ".sum() or .mean()."
        )
    return cost.reshape(1)


def _consumers(values: Iterable[Tensor]) -> dict[Any, list[Any]]:
    """Return each node of the graph behind ``values``, with the nodes that use it."""
    pending = [get_gradient_edge(value).node for value in values if value.requires_grad]
    consumers: dict[Any, list[Any]] = {node: [] for node in pending}
    while pending:
        node = pending.pop()
        for source, _ in node.next_functions:
            if source is not None:
                pending += [] if source in consumers else [source]
                consumers.setdefault(source, []).append(node)
    return consumers


def graph_leaves(value: Tensor) -> list[Tensor]:
    """Return the leaves that require grad and that ``value`` was computed from."""
    return [node.variable for node in _consumers([value]) if hasattr(node, "variable")]


def require_graph(value: Tensor, x: Tensor, name: str) -> None:
    """Raise unless autograd leads from ``value`` back to the leaf ``x``."""
    require_graphs({name: value}, x)


def require_graphs(values: Mapping[str, Tensor], x: Tensor) -> None:
    """Do so for each named value. Thousands may share a graph, which is walked once."""
    unreached, pending = _consumers(values.values()), [get_gradient_edge(x).node]
    while pending:
        pending += unreached.pop(pending.pop(), [])
    for name, value in values.items():
        if value.numel() and (
            not value.requires_grad or get_gradient_edge(value).node in unreached
        ):
            raise ValueError(
                f"{name} does not depend on the variables: the autograd graph is cut. Remove any "
                ".detach(), .item(), torch.tensor(...), no_grad or NumPy call on the way. For a "
                "constant, add 0 * x.sum()."
            )


class ConstraintFunction:
    """The ``ineq`` or the ``eq`` callable, with the names and shapes of its first output."""

    #: What to do about names, and about a shape, that have changed.
    same_names = "Return the same constraints from every call: each owns its multipliers."
    same_shape = (
        "A constraint keeps its shape, because each entry owns a multiplier. Return every entry, "
        "whether it is active or not."
    )

    def __init__(self, kind: str, function: Callable[..., Any] | None) -> None:
        if function is not None and not callable(function):
            raise TypeError(
                f"{kind} is a {type(function).__name__}. It needs one callable, which returns a "
                f'tensor or a dict of tensors: {kind}=lambda x: {{"name": ...}}.'
            )
        self.kind, self.function = kind, function
        self.layout, self.size = Layout([]), 0
        self.names: list[Any] | None = None

    def label(self, name: Any) -> str:
        """Return how messages refer to a named constraint, or for ``None`` to the callable."""
        return self.kind if name is None else f'{self.kind}["{name}"]'

    def spans(self) -> dict[Any, slice]:
        """Return the entries of each name; an unnamed output has the name ``None``."""
        return dict(zip(self.names or [None], slices(self.layout.sizes), strict=False))

    def learn(self, output: Any) -> dict[str, Tensor]:
        """Record the names and shapes of ``output``, and return its tensors by label."""
        self.names = list(output) if isinstance(output, Mapping) else None
        items = output.items() if isinstance(output, Mapping) else [(None, output)]
        found = {self.label(name): as_tensor(value, self.label(name)) for name, value in items}
        self.layout = Layout(output)
        self.size = self.layout.size
        return found

    def __call__(self, *arguments: Any) -> list[Tensor]:
        """Return the output's tensors as vectors, in the order of the first output."""
        if self.function is None:
            return []
        output = self.function(*arguments)
        names = list(output) if isinstance(output, Mapping) else None
        if names != self.names and set(names or ()) != set(self.names or ()):
            raise ValueError(
                f"{self.kind} had the names {self.names} at the start and has {names} now. "
                f"{self.same_names}"
            )
        pieces = []
        for name, shape in zip(self.names or [None], self.layout.shapes, strict=False):
            value = output if name is None else output[name]
            if not (isinstance(value, Tensor) and value.dtype.is_floating_point):
                as_tensor(value, self.label(name))
            if (now := value.shape) != shape:
                raise ValueError(
                    f"{self.label(name)} had shape {tuple(shape)} at the start and has shape "
                    f"{tuple(now)} now. {self.same_shape}"
                )
            pieces.append(value if len(shape) == 1 else value.reshape(shape.numel()))
        return pieces

    def unflatten(self, flat: Tensor) -> Any:
        """Return one value per entry in the output's structure, or ``None`` with no callable."""
        return None if self.function is None else self.layout.unflatten(flat, cast=False)


class ResidualFunction(ConstraintFunction):
    """The ``residual`` callable of a least-squares problem."""

    same_names = "Return the same residuals from every call."
    same_shape = (
        "A residual keeps its shape, because a step compares it entry by entry. To leave an entry "
        "out, multiply it by 0."
    )


def join(pieces: list[Tensor], like: Tensor) -> Tensor:
    """Return the vectors as one, in the dtype of ``like``."""
    if not pieces:
        return like.new_zeros(0)
    while len(pieces) > JOIN_WIDTH:
        pieces = [torch.cat(pieces[i : i + JOIN_WIDTH]) for i in range(0, len(pieces), JOIN_WIDTH)]
    whole = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    return whole if whole.dtype == like.dtype else whole.to(like.dtype)
