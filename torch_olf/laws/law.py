"""What every law offers, and the conventions that they share."""

from __future__ import annotations

import abc
import math
from typing import Any

from torch_olf.laws import numerical
from torch_olf.laws.arithmetic import Values, evaluate, full_like
from torch_olf.linear.rowwise import maximum, where


class Law(abc.ABC):
    """How fast V must fall: dV/dt = -sigma(V, t). The curve that V then follows is the plan.

    V measures how far a run is from its goal, and is 0 there. For a law of your own, subclass this
    and define ``__call__``. The rest is then computed numerically. Do not change a law once it is
    in use. Every method takes floats or tensors, and broadcasts. Floats give floats.

    Raises:
        ValueError: From a method, if your sigma is negative or NaN before the plan has arrived.

    Example:
        >>> class Steady(olf.Law):
        ...     def __call__(self, V, t):
        ...         return 0.25 + 0 * V  # V falls by 0.25 in each unit of time.
        >>> round(Steady().value(V0=1.0, t=2.0), 6)
        0.5
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__call__" in vars(cls):
            # A parent's closed forms do not hold for another sigma.
            for name in ("_value", "_time_to", "_settling_time"):
                if name not in vars(cls):
                    setattr(cls, name, getattr(Law, name))

    @abc.abstractmethod
    def __call__(self, V: Values, t: Values) -> Values:
        """Return sigma >= 0, the rate of decay asked for at level ``V`` and time ``t``."""

    def value(self, V0: Values, t: Values) -> Values:
        """Return the plan: V at time ``t``, from ``V0`` at time 0."""

        def formula(V0: Values, t: Values) -> Values:
            solved = V0 <= 0
            return where(solved, 0.0, self._value(where(solved, 1.0, V0), maximum(t, 0.0)))

        return evaluate(formula, V0, t)

    def time_to(self, V0: Values, V: Values) -> Values:
        """Return the first time at which the plan from ``V0`` is at or below ``V``."""

        def formula(V0: Values, V: Values) -> Values:
            already, settled = (V0 <= 0) | (V0 < V), V <= 0
            start = where(already, 1.0, V0)
            time = self._time_to(start, where(already | settled, start, V))
            if settled is not False:
                time = where(settled, self._settling_time(start), time)
            return where(already, 0.0, time)

        return evaluate(formula, V0, V)

    def settling_time(self, V0: Values) -> Values:
        """Return the time at which the plan from ``V0`` reaches 0, or inf if it never does."""

        def formula(V0: Values) -> Values:
            solved = V0 <= 0
            return where(solved, 0.0, self._settling_time(where(solved, 1.0, V0)))

        return evaluate(formula, V0)

    def deadline(self, V0: Values) -> Values:
        """Return the ``T`` that the law was given, or else its settling time, which may be inf."""
        T = self._given_deadline()
        if T is None:
            return self.settling_time(V0)
        return evaluate(lambda V0: full_like(V0, T), V0)

    def bind(self, V0: Values) -> Law:
        """Return the law for a run that starts at ``V0``: for most laws, the law itself."""
        return self

    def __repr__(self) -> str:
        constants = getattr(self, "__dict__", {}).items()
        listed = ", ".join(f"{name}={value!r}" for name, value in constants if name[0] != "_")
        return f"{type(self).__name__}({listed})"

    # These receive floats, or tensors of one shape, with 0 < V <= V0 and t >= 0.

    def _value(self, V0: Values, t: Values) -> Values:
        return numerical.value(self, V0, t)

    def _time_to(self, V0: Values, V: Values) -> Values:
        return numerical.time_to(self, V0, V)

    def _settling_time(self, V0: Values) -> Values:
        return numerical.time_to(self, V0, full_like(V0, 0.0))

    def _given_deadline(self) -> float | None:
        return None


def check_law(law: object) -> Law:
    """Return ``law``, or raise a ``TypeError`` that says what a law is."""
    needs = (
        "an olf.Law, such as olf.PrescribedTime(T=100) or olf.Exponential(c=1.0). For a law of "
        "your own, subclass olf.Law and define __call__(self, V, t)"
    )
    return check_instance("law", law, Law, needs)


def check_instance(name: str, given: object, kind: type, needs: str) -> Any:
    """Return the argument ``name`` if it is a ``kind``, and otherwise say what it ``needs``."""
    if isinstance(given, kind):
        return given
    if isinstance(given, type) and issubclass(given, kind):
        required = [key for key in getattr(given, "__match_args__", ()) if not hasattr(given, key)]
        arguments = ", ".join(f"{key}={'100' if key == 'T' else '1.0'}" for key in required)
        raise TypeError(
            f"{name} got the class {given.__name__}. It needs an instance: "
            f"write {given.__name__}({arguments}), with the parentheses."
        )
    raise TypeError(f"{name} got {given!r}. It needs {needs}.")


def check_field(
    owner: object, name: str, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> None:
    """Replace a field of a frozen dataclass that is being built by its :func:`constant`."""
    given = getattr(owner, name)
    vars(owner)[name] = constant(type(owner).__name__, name, given, low, high, closed=closed)


def constant(
    owner: str,
    name: str,
    value: Any,
    low: float = 0.0,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> float:
    """Return a law's constant as a float between ``low`` (allowed if ``closed``) and ``high``."""
    valid = f"{low:g} {'<=' if closed else '<'} {name} < {high:g}"
    try:
        if isinstance(value, str | bytes | bool) or getattr(value, "requires_grad", False):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{owner} got {name}={value!r}. It needs one plain number with {valid}."
        ) from None
    if not (low < number < high or (closed and number == low)):
        raise ValueError(f"{owner} got {name}={value!r}. It needs {valid}.")
    return number
