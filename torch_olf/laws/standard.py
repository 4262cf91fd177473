"""The four laws of the paper, with their plans in closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from torch_olf.laws.arithmetic import Values, broadcast, evaluate, exp, expm1, full_like, log, power
from torch_olf.laws.fixed_time import FixedTimeClock
from torch_olf.laws.law import Law, check_field, constant
from torch_olf.linear.rowwise import maximum, minimum, where


@dataclass(frozen=True)
class Exponential(Law):
    """A law with no deadline: V falls by the same factor in each unit of time, and never reaches 0.

    Its rate is sigma = c·V, so the plan is V0·exp(-c·t).

    Args:
        c: The rate, above 0. V falls by a factor of e in the time 1 / c.

    Raises:
        TypeError: If an argument is not one plain number.
        ValueError: If one is outside its range.

    Example:
        >>> round(olf.Exponential(c=0.1).value(V0=1.0, t=10), 3)
        0.368
    """

    c: float = 1.0

    def __post_init__(self) -> None:
        check_field(self, "c")

    def __call__(self, V: Values, t: Values) -> Values:
        return broadcast(self.c * V, t)

    def _value(self, V0: Values, t: Values) -> Values:
        return V0 * exp(-self.c * t)

    def _time_to(self, V0: Values, V: Values) -> Values:
        return (log(V0) - log(V)) / self.c

    def _settling_time(self, V0: Values) -> Values:
        return full_like(V0, math.inf)


@dataclass(frozen=True)
class FiniteTime(Law):
    """A law under which V reaches 0, at a time that depends on where it starts.

    Its rate is sigma = k·V^gamma, and V is 0 from the time V0^(1-gamma) / (k·(1-gamma)).
    To name that time instead, use ``FiniteTime.within(T)``.

    Args:
        k: The gain, above 0.
        gamma: The power, between 0 and 1. Near 1, more of the fall comes early.

    Raises:
        TypeError: If an argument is not one plain number.
        ValueError: If one is outside its range.

    Example:
        >>> olf.FiniteTime(k=1.0, gamma=0.5).settling_time(V0=4.0)
        4.0
        >>> olf.FiniteTime.within(100).settling_time(V0=4.0)
        100.0
    """

    k: Values = 1.0
    gamma: float = 0.5
    _T: float | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_field(self, "k")
        check_field(self, "gamma", 0, 1)

    @classmethod
    def within(cls, T: float, gamma: float = 0.95) -> FiniteTime:
        """Return the law that arrives at ``T``. Its k is chosen from each run's own V0."""
        law = cls(gamma=gamma)
        vars(law).update(k=None, _T=constant("FiniteTime.within", "T", T))
        return law

    def bind(self, V0: Values) -> FiniteTime:
        """Return the law for a run from ``V0``. A tensor ``V0`` gives each row its own k."""
        if self.k is not None:
            return self
        # A run that starts at the solution stays there under any k.
        k = evaluate(lambda V0: self._gain(where(V0 <= 0, 1.0, V0)), V0)
        law = type(self)(gamma=self.gamma)
        vars(law).update(k=k, _T=self._T)
        return law

    def __call__(self, V: Values, t: Values) -> Values:
        if self.k is None:
            raise ValueError(
                f"{self!r} has no rate yet, because its k depends on where the run starts. "
                "Call law.bind(V0) and use the law that it returns."
            )
        return broadcast(self.k * power(V, self.gamma), t)

    def __repr__(self) -> str:
        if self.k is None:
            return f"FiniteTime.within(T={self._T!r}, gamma={self.gamma!r})"
        return f"{type(self).__name__}(k={self.k!r}, gamma={self.gamma!r})"

    def _gain(self, V0: Values) -> Values:
        """Return the k that arrives from ``V0`` at T."""
        assert self._T is not None
        return V0 ** (1 - self.gamma) / ((1 - self.gamma) * self._T)

    def _value(self, V0: Values, t: Values) -> Values:
        return V0 * power(1 - t / self._settling_time(V0), 1 / (1 - self.gamma))

    def _time_to(self, V0: Values, V: Values) -> Values:
        return self._settling_time(V0) * (0.0 - expm1((1 - self.gamma) * (log(V) - log(V0))))

    def _settling_time(self, V0: Values) -> Values:
        if self._T is None:
            return V0 ** (1 - self.gamma) / ((1 - self.gamma) * self.k)
        gain = self._gain(V0)
        if self.k is None:
            return full_like(V0, self._T)
        if isinstance(gain, Tensor) and isinstance(self.k, Tensor):
            gain = gain.to(self.k.dtype)
        # In this form, the V0 that the law was bound to gives T with no rounding.
        ratio = gain / self.k
        return self._T * (ratio.to(V0.dtype) if isinstance(V0, Tensor) else ratio)

    def _given_deadline(self) -> float | None:
        return self._T


@dataclass(frozen=True)
class FixedTime(Law):
    """A law under which V reaches 0 by a fixed time, however far away it starts.

    Its rate is sigma = a·V^gamma + b·V^delta, and that time is 1/(a·(1-gamma)) + 1/(b·(delta-1)).
    To name it instead, use ``FixedTime.within(T)``.

    Args:
        a: The gain that matters near the goal, above 0.
        b: The gain that matters far from it, above 0.
        gamma: The power that goes with ``a``, between 0 and 1.
        delta: The power that goes with ``b``, above 1.

    Raises:
        TypeError: If an argument is not one plain number.
        ValueError: If one is outside its range.

    Example:
        >>> law = olf.FixedTime.within(100)
        >>> all(law.settling_time(V0) < 100 for V0 in (1.0, 1e6, 1e100))
        True
    """

    a: float = 1.0
    b: float = 1.0
    gamma: float = 0.5
    delta: float = 1.5
    _T: float | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_field(self, "a")
        check_field(self, "b")
        check_field(self, "gamma", 0, 1)
        check_field(self, "delta", 1)

    @classmethod
    def within(cls, T: float, gamma: float = 0.95, delta: float = 1.05) -> FixedTime:
        """Return the law that arrives by ``T`` from anywhere: each term of the bound is T / 2."""
        T = constant("FixedTime.within", "T", T)
        gamma = constant("FixedTime.within", "gamma", gamma, 0, 1)
        delta = constant("FixedTime.within", "delta", delta, 1)
        law = cls(2 / (T * (1 - gamma)), 2 / (T * (delta - 1)), gamma, delta)
        vars(law).update(_T=T)
        return law

    def __call__(self, V: Values, t: Values) -> Values:
        return broadcast(self.a * power(V, self.gamma) + self.b * power(V, self.delta), t)

    def __repr__(self) -> str:
        powers = f"gamma={self.gamma!r}, delta={self.delta!r}"
        if self._T is not None:
            return f"FixedTime.within(T={self._T!r}, {powers})"
        return f"{type(self).__name__}(a={self.a!r}, b={self.b!r}, {powers})"

    @cached_property
    def _clock(self) -> FixedTimeClock:
        return FixedTimeClock(self.a, self.b, self.gamma, self.delta)

    def _value(self, V0: Values, t: Values) -> Values:
        return self._clock.value(V0, t)

    def _time_to(self, V0: Values, V: Values) -> Values:
        return self._clock.between(V0, V)

    def _settling_time(self, V0: Values) -> Values:
        return self._clock.read(V0)[1]

    def _given_deadline(self) -> float | None:
        return self._T


@dataclass(frozen=True)
class PrescribedTime(Law):
    """A law under which V reaches 0 exactly at a deadline. It is the usual choice for training.

    Its rate is sigma = mu·V / (T - t + eps), so the plan is V0·(1 - t / (T + eps))^mu until ``T``.

    Args:
        T: The deadline, above 0. In an optimizer it counts steps, unless you set ``dt``.
        mu: How much of the fall comes early, above 0. Halfway, the plan is at V0 / 2^mu. The
            default asks a network to learn as fast as it can. 2 or 3 gives a plan that it can keep.
        eps: With 0, V is 0 at ``T``, and sigma is 0 from then on. With more, a residual is left at
            ``T``, and the gain stays at its bound, mu / eps.

    Raises:
        TypeError: If an argument is not one plain number.
        ValueError: If one is outside its range.

    Example:
        >>> law = olf.PrescribedTime(T=100, mu=2)
        >>> [law.value(V0=1.0, t=t) for t in (0, 50, 100)]
        [1.0, 0.25, 0.0]
    """

    T: float
    mu: float = 20.0
    eps: float = 0.0

    def __post_init__(self) -> None:
        check_field(self, "T")
        check_field(self, "mu")
        check_field(self, "eps", closed=True)

    def __call__(self, V: Values, t: Values) -> Values:
        left = self.T - t
        if self.eps:
            return V * (self.mu / (maximum(left, 0.0) + self.eps))
        return V * (self.mu / where(left <= 0, math.inf, left))

    def _value(self, V0: Values, t: Values) -> Values:
        left = maximum(self.T - t, 0.0) + self.eps
        V = V0 * power(left / (self.T + self.eps), self.mu)
        if not self.eps:
            return V
        return V * exp(self.mu / self.eps * where(t > self.T, self.T - t, 0.0))

    def _time_to(self, V0: Values, V: Values) -> Values:
        return self.time_of_decay(log(V0) - log(V))

    def time_of_decay(self, e_folds: Values) -> Values:
        """Return the time at which log(V0 / plan) is ``e_folds``, which no underflow hides."""
        decay = e_folds / self.mu
        if not self.eps:
            return -self.T * expm1(-decay)
        until_T = minimum(decay, math.log1p(self.T / self.eps))
        return self.eps * (decay - until_T) - (self.T + self.eps) * expm1(-until_T)

    def _settling_time(self, V0: Values) -> Values:
        return full_like(V0, math.inf if self.eps else self.T)

    def _given_deadline(self) -> float | None:
        return self.T
