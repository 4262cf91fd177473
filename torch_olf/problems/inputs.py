"""The starts and ``args`` as the user gave them, and the forms in which they are tried."""

import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.problems.context import autocast_dtype
from torch_olf.problems.structure import from_array, is_array, leaves_of, tensors_in, tree_map
from torch_olf.warn import warn


def adopt(
    read: Callable[[list[Any], tuple[Any, ...]], dict[str, Tensor]],
    starts: dict[str, Any],
    args: Sequence[Any],
    batched: bool,
) -> dict[str, Tensor]:
    """Return ``read(variables, args)`` for the first form of the input that the callables accept.

    Only they can tell what they were written for. Arrays in ``args`` come as they are, and then as
    tensors. A start without a dtype gets that of the data; without any, float64 and then the
    default, of which the callables may close over data. What autocast has narrowed is widened last.
    """
    if not isinstance(args, list | tuple):
        raise TypeError(f"args is a {type(args).__name__}. It needs a tuple: args=(data,).")
    starts = tree_map(lambda leaf: list(leaf) if isinstance(leaf, Iterator) else leaf, starts)
    given = tensors_in(starts)
    typed = [t for t in given + tensors_in(args) if t.is_floating_point()]
    device = next((t.device for t in given + typed), None)

    def variables_in(dtype: torch.dtype) -> list[Any]:
        return [as_variable(start, name, dtype, device) for name, start in starts.items()]

    dtypes = [typed[0].dtype] if typed else [torch.float64, torch.get_default_dtype()]
    first = variables_in(dtypes[0])
    like = _first_leaf(first)
    narrow = autocast_dtype(like.device)
    arrays = [leaf for leaf in leaves_of(args) if is_array(leaf)]
    per_row = [a for a in arrays if batched and a.__array__().shape[:1] == like.shape[:1]]
    choices = [per_row] + [arrays] * (len(arrays) > len(per_row)) + [[]] * bool(per_row)
    errors: list[Exception] = []
    for chosen, dtype, widened in itertools.product(choices, dtypes, dict.fromkeys([None, narrow])):
        variables = _widen(first if dtype == dtypes[0] else variables_in(dtype), widened)
        unsplit = per_row and not chosen
        try:
            data = _as_data(args, chosen, tensors_in(variables)[0])
            found = read(variables, _widen(data, widened))
        except Exception as error:
            errors += [] if unsplit else [error]
            continue
        if unsplit:
            warn(
                "The callables do not accept the rows of the arrays in args as tensors, so every "
                f"row of the batch gets the whole arrays. The error was: {errors[-1]} Write the "
                "callables for tensors, or close over the arrays that the rows share."
            )
        return found
    if narrow and isinstance(errors[-1], RuntimeError):
        raise RuntimeError(
            f"{errors[-1]} Autocast is off inside a problem's callables. If they close over "
            f"tensors in {narrow}, pass those in args, or cast them with .float()."
        ) from errors[-1]
    if len(arrays) > len(per_row):  # The first error is the one to read if arrays were meant.
        raise errors[-1] from errors[0]
    raise errors[-1]


def _first_leaf(variables: list[Any]) -> Tensor:
    leaves = tensors_in(variables)
    if not any(leaf.numel() for leaf in leaves):
        raise ValueError("The start has no entries. It needs at least one variable and one row.")
    devices = {str(leaf.device) for leaf in leaves}
    if len(devices) > 1:
        raise ValueError(f"The start is on the devices {sorted(devices)}. Move it to one.")
    return leaves[0]


def _as_data(args: Sequence[Any], arrays: list[Any], like: Tensor) -> tuple[Any, ...]:
    """Return ``args`` with the given arrays as tensors that fit the variables."""
    chosen = set(map(id, arrays))

    def convert(leaf: Any) -> Any:
        if id(leaf) in chosen and isinstance(tensor := from_array(leaf), Tensor):
            return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)
        # Autograd cannot save a tensor that was made under inference_mode.
        return leaf.clone() if isinstance(leaf, Tensor) and leaf.is_inference() else leaf

    return tree_map(convert, tuple(args)) if chosen or tensors_in(args) else tuple(args)


def _widen(tree: Any, dtype: torch.dtype | None) -> Any:
    if dtype is None:
        return tree
    return tree_map(lambda t: t.float() if isinstance(t, Tensor) and t.dtype == dtype else t, tree)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_is_numbers(item) for item in value)
    return isinstance(value, numbers.Real)


def as_variable(start: Any, name: str, dtype: torch.dtype, device: torch.device | None) -> Any:
    """Return ``start`` with floating-point tensors as leaves; ``dtype`` is for those with none."""
    if _is_numbers(start):
        flags = all(isinstance(leaf, bool) for leaf in leaves_of(start))
        start = torch.tensor(start, dtype=torch.bool if flags else dtype, device=device)
    if isinstance(start, Mapping | torch.nn.ParameterDict):
        return {key: as_variable(v, f"{name}[{key!r}]", dtype, device) for key, v in start.items()}
    if isinstance(start, list | tuple | torch.nn.ParameterList):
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
    if start.dtype == torch.bool:
        warn(
            f"{name} is Boolean, and is read as 0 and 1. Variables are real numbers, and the "
            f"answer will be too. To say that you mean this, pass {name} as floats."
        )
    return start.detach() if start.is_floating_point() else start.to(dtype)
