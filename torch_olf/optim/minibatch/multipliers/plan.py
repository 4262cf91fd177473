"""The law that each constraint follows, and what it allows at each step.

A constraint's V is its squared violation as a share of the first, so its plan is the first
violation times √V. Its time is the run's: a deadline does not move if it appears late, or
if the optimizer is given a new law.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch_olf.laws import Law, check_law
from torch_olf.optim.clock import Clock
from torch_olf.optim.observation import Key, describe

#: The default plan is half a cosine over this share of the run. It is level at first, while the
#: step warms up and the network learns what it can spare.
DEFAULT_TIME = 0.5
#: A plan has ended below this share, by which a late first violation can still be divided.
ENDED = 1e-12
#: Averages and multipliers forget at this rate per step, or faster if the law is over so soon that
#: it would not span ten such memories.
SLOWEST_RATE = 0.05

UNKNOWN = (
    "constraint_laws has a law for {name!r}, but no constraint has that name, and {other} has no "
    "law. Check the spelling. If {name!r} comes only in later steps, pass None as its value until "
    "then, as in ineq={{{name!r}: None}}."
)
NEVER_SEEN = (
    "constraint_laws has a law for {name!r}, but no constraint of that name was observed before "
    "the deadline. Check the spelling, and pass it to observe in ineq or eq."
)


class Tick(NamedTuple):
    """What its law asks of a constraint in one step."""

    #: Steps taken before this one.
    step: int
    #: √V, the share of its first violation that is allowed before this step.
    share: float
    #: Whether the user chose this pace, so that it is followed from below too.
    chosen: bool
    #: Whether the law is the constraint's own.
    own: bool
    #: How much of ``share`` the plan removes in this step.
    fall: float = 0.0


class Plans:
    """The ``constraint_laws`` of an optimizer. Like its law, they are no part of a checkpoint."""

    def __init__(self, laws: Any = None) -> None:
        if not isinstance(laws, Mapping | None):
            raise TypeError(
                f"constraint_laws got {laws!r}. It needs a dict from a constraint's name to its "
                'law, such as {"density": olf.PrescribedTime(600, mu=3)}.'
            )
        self.laws: dict[str, Law] = {}
        for name, law in (laws or {}).items():
            if not isinstance(name, str | int):
                raise TypeError(f"constraint_laws has the key {name!r}. A name is a string.")
            try:
                self.laws[str(name)] = check_law(law).bind(1.0)
            except TypeError as error:
                raise TypeError(f"In constraint_laws[{name!r}], {error}") from None

    def law(self, key: Key) -> Law | None:
        """Return a constraint's own law."""
        return next((self.laws[name] for name in _names(key) if name in self.laws), None)

    def without_absent(self, given: Any) -> tuple[Any, list[str]]:
        """Return ``ineq`` or ``eq`` without the Nones of names that have a law, and those names."""
        if not (self.laws and isinstance(given, Mapping)):
            return given, []
        absent = [name for name, c in given.items() if c is None and str(name) in self.laws]
        return {k: c for k, c in given.items() if k not in absent}, list(map(str, absent))

    def unseen(self, keys: Collection[Key]) -> list[str]:
        """Return the names of the laws that none of these constraints has."""
        known = {name for key in keys for name in _names(key)} if self.laws else ()
        return [name for name in self.laws if name not in known]

    def check(self, keys: Collection[Key], absent: Collection[str]) -> None:
        """Raise if a law lacks a constraint while a constraint lacks a law, as after a slip."""
        for name in self.unseen(keys):
            other = next((key for key in keys if self.law(key) is None), None)
            if other is not None and name not in absent:
                raise ValueError(UNKNOWN.format(name=name, other=describe(other)))

    def overdue(self, keys: Collection[Key], clock: Clock) -> dict[str, str]:
        """Return a warning for each law whose time runs out without a constraint."""
        return {
            f"law for {name}": NEVER_SEEN.format(name=name)
            for name in self.unseen(keys)
            if clock.time(1) >= min(clock.deadline, self.laws[name].deadline(1.0) - clock.began)
        }

    def tick(self, key: Key, clock: Clock) -> Tick:
        """Return what is asked of a constraint now."""
        tick = clock.derived.get(key)
        if tick is None or tick.step != clock.steps:
            tick = clock.derived[key] = self._tick(key, clock)
        return tick

    def _tick(self, key: Key, clock: Clock) -> Tick:
        law, chosen = self.law(key), True
        if law is not None:
            share, later = (math.sqrt(law.value(1.0, clock.age + t)) for t in (0.0, clock.dt))
        else:
            share, chosen = default_share(clock)
            later = default_share(clock, 1)[0]
        fall = max(share - later, 0.0)
        return Tick(clock.steps, share if share > ENDED else 0.0, chosen, law is not None, fall)

    def rate(self, key: Key, clock: Clock) -> float:
        """Return the rate at which a constraint forgets, from its law's time to a hundredth."""
        own = self.law(key)
        law, V0 = (clock.bound, clock.V0 or 1.0) if own is None else (own, 1.0)
        steps = float(law.time_to(V0, 1e-4 * V0)) / clock.dt
        return min(max(10 / max(steps, 1.0), SLOWEST_RATE), 0.5)


def default_share(clock: Clock, ahead: int = 0) -> tuple[float, bool]:
    """Return the share that a constraint with no law may keep, and whether the user chose it.

    It follows the optimizer's law, if that is the slower one halfway through the default plan, or
    if there is no deadline. A new plan goes on from where the last one had come to.
    """
    end, before = DEFAULT_TIME * clock.deadline, clock.origin.violation
    if clock.V0 and 0 < end < math.inf and not _is_slow(clock.bound, clock.V0, end / 2):
        return before * (1 + math.cos(math.pi * min(clock.time(ahead) / end, 1))) / 2, False
    return before * clock.plan_share(ahead), True


def _is_slow(law: Law, V0: float, t: float) -> bool:
    """Return whether the law allows more than half of the first |S| at this time."""
    return float(law.value(V0, t)) > V0 / 4


def _names(key: Key) -> tuple[str, ...]:
    """Return what ``snapshot.residuals`` may call a constraint, the most specific first."""
    kind, name = key
    return (kind,) if name is None else (f"{kind}/{name}", str(name))
