"""A vocabulary in which to describe saved data, so that it can be checked as it is read.

A ``Kind`` takes a saved value, and returns what the optimizer keeps for it or refuses it by name.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torch_olf.monitor.reporting import brief


class Place(NamedTuple):
    """Where a value was found, and what its tensors must be like.

    Attributes:
        like: Gives floating-point tensors their dtype, and all tensors their device.
        shapes: The shapes that have a name. The first value to use a name defines it.
    """

    path: str
    like: Tensor
    shapes: dict[str, tuple[int, ...]]

    def at(self, key: object) -> Place:
        """Return the place of an entry."""
        return self._replace(path=f"{self.path}[{key!r}]")

    def refuse(self, problem: str) -> NoReturn:
        """Raise the error for this place."""
        raise ValueError(
            f"{self.path} {problem}. Nothing was loaded. Pass all that state_dict() returned, "
            "unchanged; if the file is damaged, use an earlier one, or load only the model."
        )

    def require(self, holds: bool, value: Any, needed: str) -> None:
        """Refuse ``value`` unless it is what is ``needed``."""
        if not holds:
            got = f"a {value.dtype} tensor" if isinstance(value, Tensor) else brief(value)[:80]
            self.refuse(f"is {got}, and must be {needed}")

    def expect(
        self, value: Any, needed: Iterable[str], known: Collection[str] | None = None
    ) -> None:
        """Refuse all but a dict with the ``needed`` keys and, if any are ``known``, no others."""
        self.require(isinstance(value, Mapping), value, "a dict")
        problems = {
            "lacks": [key for key in needed if key not in value],
            "has the unknown entries": [
                key for key in value if key not in (value if known is None else known)
            ],
        }
        if any(problems.values()):
            self.refuse(" and ".join(f"{text} {keys}" for text, keys in problems.items() if keys))

    def fit(self, shape: tuple[int, ...], names: Collection[str]) -> None:
        """Refuse a shape that is not the named ones in a row. A new name takes one dimension."""
        expected: tuple[int, ...] = ()
        for name in names:
            expected += self.shapes.setdefault(name, shape[len(expected) :][:1] or (1,))
        if shape != expected:
            self.refuse(f"has shape {shape}, and must have shape {expected}")


Kind = Callable[[Any, Place], Any]
#: The record of each class that has one.
_RECORDS: dict[type, Record] = {}


def instance(types: Any, needed: str, test: Callable[[Any], bool] = lambda _: True) -> Kind:
    """Return the kind of a plain value that passes a test."""

    def read(value: Any, place: Place) -> Any:
        place.require(isinstance(value, types) and test(value), value, needed)
        return value

    return read


FLAG = instance(bool, "True or False")
TEXT = instance(str, "a string")
COUNT = instance(int, "an integer >= 0", lambda n: n >= 0)
NUMBER = instance(Real, "a finite number", math.isfinite)
SIZE = instance(Real, "a finite number >= 0", lambda x: 0 <= x < math.inf)
POSITIVE = instance(Real, "a finite number > 0", lambda x: 0 < x < math.inf)
UNBOUNDED = instance(Real, "a number >= 0, or inf", lambda x: x >= 0)


def maybe(kind: Kind) -> Kind:
    """Return ``kind``, or None."""
    return lambda value, place: None if value is None else kind(value, place)


def tensor(
    *shape: str, dtype: torch.dtype | None = None, signed: bool = True, finite: bool = True
) -> Kind:
    """Return the kind of a tensor of the named shapes. Without ``dtype`` it is floating-point."""

    def read(value: Any, place: Place) -> Tensor:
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

    return read


def row(*kinds: Kind, build: Callable[..., Any] = lambda *items: items) -> Kind:
    """Return the kind of a sequence with one item of each kind."""

    def read(value: Any, place: Place) -> Any:
        fits = isinstance(value, list | tuple) and len(value) == len(kinds)
        place.require(fits, value, f"a sequence of {len(kinds)}")
        return build(*(kind(value[i], place.at(i)) for i, kind in enumerate(kinds)))

    return read


def several(kind: Kind, length: str | None = None) -> Kind:
    """Return the kind of a list, whose length may have a name."""

    def read(value: Any, place: Place) -> list[Any]:
        place.require(isinstance(value, list | tuple), value, "a list")
        if length:
            place.fit((len(value),), [length])
        return [kind(item, place.at(i)) for i, item in enumerate(value)]

    return read


def table(key: Kind, kind: Kind) -> Kind:
    """Return the kind of a dict whose keys are data. Each entry has shapes of its own."""

    def read(value: Any, place: Place) -> dict[Any, Any]:
        place.expect(value, ())
        places = ((k, place.at(k)._replace(shapes={})) for k in value)
        return {key(k, own): kind(value[k], own) for k, own in places}

    return read


class Record:
    """The kind of a dict with fixed keys, which stands for an object.

    Args:
        build: The object's class.
        entries: The kind of each key, which is also the attribute's name unless it is ``renamed``.
        optional: The keys that are left out while their value is None or False.
        parts: Attributes whose own entries lie in the same dict, unless the attribute is None.
        renamed: By attribute, the key under which it is saved.
    """

    def __init__(
        self,
        build: type,
        entries: Mapping[str, Kind],
        *,
        optional: Collection[str] = (),
        parts: Mapping[str, Record] = {},
        renamed: Mapping[str, str] = {},
    ) -> None:
        self._build, self._entries, self._optional, self._parts = build, entries, optional, parts
        self._names = {key: key for key in entries} | {key: name for name, key in renamed.items()}
        if build is not dict:
            _RECORDS[build] = self

    def __call__(self, value: Any, place: Place) -> Any:
        known = self._entries.keys() | {k for part in self._parts.values() for k in part._entries}
        place.expect(value, (key for key in self._entries if key not in self._optional), known)
        found = {
            self._names[key]: kind(value[key], place.at(key))
            for key, kind in self._entries.items()
            if key in value
        }
        for name, part in self._parts.items():
            if own := {key: value[key] for key in part._entries if key in value}:
                found[name] = part(own, place)
        return self._build(**found)

    def write(self, value: Any) -> dict[str, Any]:
        """Return the dict for an object."""
        saved = {key: plain(getattr(value, name)) for key, name in self._names.items()}
        for key in self._optional:
            if saved[key] is None or saved[key] is False:
                del saved[key]
        for name in self._parts:
            saved |= plain(getattr(value, name)) or {}
        return saved


def plain(value: Any) -> Any:
    """Invert the kinds: return a copy of ``value`` that ``torch.load`` accepts by default."""
    if record := _RECORDS.get(type(value)):
        return record.write(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    return value.detach().clone() if isinstance(value, Tensor) else value
