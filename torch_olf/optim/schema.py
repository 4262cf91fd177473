"""Turns typed state into plain data and back. Its annotations say what the data must be.

A dataclass is saved as a dict under the names of its fields, which so belong to the format. A
``float`` must be finite. ``Annotated`` says more: by a ``Reader``, or by ``Saved``.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, NoReturn, Union, get_args, get_origin, get_type_hints

import torch
from torch import Tensor

from torch_olf.monitor.reporting import brief

_NEEDED = {bool: "True or False", int: "an integer", str: "a string", NoneType: "None"}
_fields: Any = functools.cache(functools.partial(get_type_hints, include_extras=True))


class Place(NamedTuple):
    """Where a value was found, and what its tensors must be like."""

    path: str
    #: Gives floating-point tensors their dtype, and all tensors their device.
    like: Tensor
    #: The shapes that have a name. The first value to use a name defines it.
    shapes: dict[Any, Any]

    def at(self, key: object) -> "Place":
        return self._replace(path=f"{self.path}[{key!r}]")

    def refuse(self, problem: str) -> NoReturn:
        raise ValueError(
            f"{self.path} {problem}. Nothing was loaded. Pass all that state_dict() returned, "
            "unchanged; if the file is damaged, use an earlier one, or load only the model."
        )

    def require(self, holds: bool, value: Any, needed: str) -> None:
        """Refuse ``value`` unless it is what is ``needed``."""
        if not holds:
            got = f"a {value.dtype} tensor" if isinstance(value, Tensor) else brief(value)[:80]
            self.refuse(f"is {got}, and must be {needed}")

    def expect(self, value: Any, needed: Iterable[str], known: list[str] | None = None) -> None:
        """Refuse all but a dict with the ``needed`` keys and, if any are ``known``, no others."""
        self.require(isinstance(value, Mapping), value, "a dict")
        missing = [key for key in needed if key not in value]
        unknown = [] if known is None else [key for key in value if key not in known]
        if missing or unknown:
            problems = {"lacks": missing, "has the unknown entries": unknown}
            self.refuse(" and ".join(f"{text} {keys}" for text, keys in problems.items() if keys))

    def fit(self, shape: tuple[int, ...], names: Sequence[str | int]) -> None:
        """Refuse a shape that is not the named ones in a row. A number stands for itself."""
        expected: tuple[int, ...] = ()
        for name in names:
            new = shape if len(names) == 1 else shape[:1]
            expected += (name,) if isinstance(name, int) else self.shapes.setdefault(name, new)
        if shape != expected:
            self.refuse(f"has shape {shape}, and must have shape {expected}")


class Saved(NamedTuple):
    """How a field is saved, if not simply under its name."""

    key: str = ""
    #: Whether it is left out while it is None or False, as any entry that is new must be.
    optional: bool = False
    #: Whether its own entries lie in its owner's dict.
    inline: bool = False


OPTIONAL, INLINE = Saved(optional=True), Saved(optional=True, inline=True)
#: Takes the annotated type and a saved value. Returns what is kept for it, or refuses it by name.
Reader = Callable[[Any, Any, Place], Any]


def must_be(needed: str, test: Callable[[Any], bool] = lambda _: True) -> Reader:
    """Read a plain value that passes a test."""

    def reader(kind: Any, value: Any, place: Place) -> Any:
        fits = isinstance(value, Real if kind is float else kind) and test(value)
        place.require(fits, value, needed)
        return value

    return reader


Count = Annotated[int, must_be("an integer >= 0", lambda n: n >= 0)]
StepIndex = Annotated[int, must_be("a step, or -1 for none", lambda n: n >= -1)]
Size = Annotated[float, must_be("a finite number >= 0", lambda x: 0 <= x < math.inf)]
Positive = Annotated[float, must_be("a finite number > 0", lambda x: 0 < x < math.inf)]
Unbounded = Annotated[float, must_be("a number >= 0, or inf", lambda x: x >= 0)]


def shaped(
    *shape: str | int, dtype: torch.dtype | None = None, signed: bool = True, finite: bool = True
) -> Reader:
    """Read a tensor of the named shapes. Without ``dtype`` it is floating-point."""

    def reader(_: Any, value: Any, place: Place) -> Tensor:
        fits = torch.is_tensor(value) and value.layout == torch.strided
        fits = fits and (value.dtype == dtype if dtype else value.is_floating_point())
        place.require(fits, value, f"a {dtype or 'floating-point'} tensor")
        place.fit(tuple(value.shape), shape)
        own = value.detach().to(place.like.device, dtype or place.like.dtype, copy=True)
        if not (own.isfinite() if finite else ~own.isnan()).all():
            place.refuse(f"has entries that are not finite in {own.dtype}")
        if not signed and (own < 0).any():
            place.refuse("has negative entries")
        return own

    return reader


def sized(name: str | int, size: Callable[[Any], int] = len) -> Reader:
    """Read a value whose size is the length of the vectors with that name."""

    def reader(kind: Any, value: Any, place: Place) -> Any:
        found = read(kind, value, place)
        place.require(size(found) >= 0, value, ">= 0")
        place.fit((size(found),), [name])
        return found

    return reader


def record(**fields: Any) -> Reader:
    """Read a dict with fixed keys, as if the annotated type were a dataclass with these fields."""

    def reader(kind: Any, value: Any, place: Place) -> Any:
        layout = {name: _saved(name, own) for name, own in fields.items()}
        needed = [saved.key for saved in layout.values() if not saved.optional]
        place.expect(value, needed, [key for name in fields for key in _keys(name, fields[name])])
        found = {}
        for name, saved in layout.items():
            own = {key: value[key] for key in _keys(name, fields[name]) if key in value}
            if own and saved.inline:
                found[name] = read(fields[name], own, place)
            elif own:
                found[name] = read(fields[name], own[saved.key], place.at(saved.key))
        return kind(**found)

    return reader


def read(kind: Any, value: Any, place: Place) -> Any:
    """Return ``value`` as the annotation ``kind`` describes it, or refuse it."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        reader = parts[1] if callable(parts[1]) else read
        return reader(parts[0], value, place)
    if origin in (Union, UnionType):
        fitting = (part for part in parts if isinstance(value, _class(part)))
        return read(next(fitting, parts[0]), value, place)
    if origin is dict:  # Its keys are data, and each has shapes of its own.
        place.expect(value, ())
        places = {k: place.at(k)._replace(shapes=place.shapes.setdefault(k, {})) for k in value}
        return {read(parts[0], k, at): read(parts[1], value[k], at) for k, at in places.items()}
    if origin is list:
        place.require(isinstance(value, list | tuple), value, "a list")
        return [read(parts[0], item, place.at(i)) for i, item in enumerate(value)]
    if origin is tuple:
        fits = isinstance(value, list | tuple) and len(value) == len(parts)
        place.require(fits, value, f"a sequence of {len(parts)}")
        return tuple(read(part, value[i], place.at(i)) for i, part in enumerate(parts))
    if kind is float:
        return must_be("a finite number", math.isfinite)(kind, value, place)
    if kind in _NEEDED:
        return must_be(_NEEDED[kind])(kind, value, place)
    if hasattr(kind, "_fields"):  # A NamedTuple is saved as a tuple.
        return kind(*read(tuple[tuple(_fields(kind).values())], value, place))  # type: ignore[misc]
    return value if kind is Any else record(**_fields(kind))(kind, value, place)


def plain(value: Any) -> Any:
    """Invert ``read``: return a copy of ``value`` that ``torch.load`` accepts by default."""
    if dataclasses.is_dataclass(value):
        found: dict[Any, Any] = {}
        for name, kind in _fields(type(value)).items():
            saved, item = _saved(name, kind), plain(getattr(value, name))
            if not (saved.optional and (item is None or item is False)):
                found |= item if saved.inline else {saved.key: item}
        return found
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    return value.detach().clone() if isinstance(value, Tensor) else value


def _saved(name: str, kind: Any) -> Saved:
    saved = next((note for note in get_args(kind) if isinstance(note, Saved)), Saved())
    return saved._replace(key=saved.key or name)


def _keys(name: str, kind: Any) -> list[str]:
    saved = _saved(name, kind)
    return list(_fields(_class(kind))) if saved.inline else [saved.key]


def _class(kind: Any) -> Any:
    """Return the class that an annotation names first."""
    origin = get_origin(kind)
    return _class(get_args(kind)[0]) if origin in (Annotated, Union, UnionType) else origin or kind
