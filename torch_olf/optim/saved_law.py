"""The law that ``replan`` was given, as plain data for a checkpoint.

Nothing is imported or run on a checkpoint's word. A law is rebuilt from a class that the program
has already defined, and is accepted only if it asks for the rates that were saved.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from torch_olf.laws import Law
from torch_olf.laws.numerical import FloatRate

#: The levels and times at which two laws must agree, and how closely: as in single precision.
_PROBES = ((1.0, 0.0), (0.3, 0.7), (0.01, 13.0), (1e-4, 450.0))
_TOLERANCE = 1e-5

UNKNOWN = (
    "This state_dict is of a run that replan() gave a law of the class {name}, which cannot be "
    "rebuilt: {cause}. Nothing was loaded. Build the optimizer with that law, and load again."
)


@dataclass
class SavedLaw:
    """A law's class, its attributes unless some are not plain, and what it asks for."""

    name: str
    attributes: dict[str, Any] | None
    rates: list[Any]

    @classmethod
    def of(cls, law: Law) -> "SavedLaw":
        """Describe a law."""
        kind = type(law)
        own = {
            name: value
            for name, value in vars(law).items()
            if not isinstance(getattr(kind, name, None), functools.cached_property)
        }
        return cls(kind.__qualname__, own if _is_plain(own) else None, _rates(law))

    def restored(self, at_hand: Iterable[Law]) -> Law:
        """Return the law: rebuilt, or else the one of those ``at_hand`` that matches."""
        for law in (*self._rebuilt(), *at_hand):
            # A class that has changed since may fail in any way on the saved attributes.
            with contextlib.suppress(Exception):
                if type(law).__qualname__ == self.name and self._matches(law):
                    return law
        cause = "it holds more than numbers and tensors"
        if self.attributes is not None:
            cause = "the class is not defined, or gives other rates than it did"
        raise ValueError(UNKNOWN.format(name=self.name, cause=cause))

    def _rebuilt(self) -> Iterator[Law]:
        for kind in _subclasses(Law):
            if self.attributes is not None and kind.__qualname__ == self.name:
                law = object.__new__(kind)
                vars(law).update(self.attributes)
                yield law

    def _matches(self, law: Law) -> bool:
        pairs = zip(_rates(law), self.rates, strict=True)
        return all(a == b or math.isclose(a, b, rel_tol=_TOLERANCE) for a, b in pairs)


def _rates(law: Law) -> list[float]:
    """Return the deadline and a few rates, with -1 for one that is not finite."""
    sigma = FloatRate(law.bind(1.0))
    found = [float(law.deadline(1.0)), *(sigma(V, t) for V, t in _PROBES)]
    return [rate if isinstance(rate, Real) and math.isfinite(rate) else -1.0 for rate in found]


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str, Tensor)


def _subclasses(kind: type[Any]) -> Iterator[type[Law]]:
    for subclass in reversed(kind.__subclasses__()):
        yield subclass
        yield from _subclasses(subclass)
