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
    """sigma = c·V, so that V = V0·exp(-c·t). It never reaches 0."""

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
    """sigma = k·V^gamma, with 0 < gamma < 1. V is 0 from the time V0^(1-gamma) / (k(1-gamma))."""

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
    """sigma = a·V^gamma + b·V^delta, with 0 < gamma < 1 < delta.

    From any V0, V is 0 by the time 1 / (a(1-gamma)) + 1 / (b(delta-1)).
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
    """sigma = mu·V / (T - t + eps), so that V = V0·(1 - t / (T + eps))^mu until ``T``.

    With ``eps = 0``, V is 0 at ``T``, and sigma is 0 from then on. With ``eps > 0`` a residual is
    left at ``T``, and the gain stays at its bound, mu / eps.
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
