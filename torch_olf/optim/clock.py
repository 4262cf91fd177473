"""A law's time and plan, counted in steps or measured in seconds.

A run may have several plans, one after another. ``t``, ``deadline`` and ``plan`` belong to the
present one. ``steps``, ``age``, ``length`` and ``progress`` belong to the whole run, so that a
rule which reads them takes the steps of a run that had this deadline from the start.
"""

import copy
import functools
import math
import time
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from torch_olf.laws import Law, check_law
from torch_olf.optim.schema import Count, Positive, Size

#: The steps that a run is taken to have while nothing tells their number.
USUAL_STEPS = 500.0
#: A product of steps and dt may miss the deadline by this share, through rounding alone.
_ROUNDING = 1e-12
#: No step is shorter, in seconds. A coarse timer can show none at all.
_SHORTEST_LAP = 1e-6

TimeStep = float | Literal["seconds"]


@dataclass(frozen=True)
class Origin:
    """Where the run stood when its present plan began."""

    steps: Count = 0
    #: The seconds that it had taken, if it measures them.
    seconds: Size = 0.0
    #: The share of the first |S| that the earlier plans had come down to.
    share: Size = 1.0
    #: The same for the violation of a constraint that has no law of its own.
    violation: Size = 1.0


@dataclass(frozen=True)
class Stopwatch:
    """The seconds of the present plan, and the mean of a step's once one has been timed."""

    t: Size = 0.0
    lap: Positive | None = None


class Clock:
    """Counts steps, and reads the plan from the law once ``start`` has bound it."""

    # The class's own values also serve a clock that release 0.1.0 pickled.
    origin = Origin()
    stopwatch: Stopwatch | None = None
    #: The law that the optimizer was built with, once ``replanned`` has replaced it.
    first_law: Law | None = None
    #: When the time was last read in this process, and the seconds that the running step adds.
    _mark: float | None = None
    _lap: float | None = None
    #: The latest values of the plan, with their times. A step asks for the same two many times.
    _known: tuple[tuple[float, float], ...] = ()

    def __init__(self, law: Law, dt: TimeStep) -> None:
        if isinstance(dt, str) and dt == "seconds":
            self.stopwatch, dt = Stopwatch(), 1.0
        if not (isinstance(dt, float | Real) and 0 < float(dt) < math.inf):
            raise ValueError(f'dt got {dt!r}. It needs a finite number above 0, or "seconds".')
        self.law: Law = check_law(law)
        #: The law's time per step. In seconds, it is the mean so far.
        self.dt: float = float(dt)
        self._restore(0, None)

    def resumed(
        self, steps: int, V0: float | None, origin: Origin, watch: Stopwatch | None, law: Law | None
    ) -> "Clock":
        """Return the clock at a point of a run, which has replanned if it names a ``law``."""
        clock, first = copy.copy(self), self.first_law or self.law
        clock.law, clock.first_law = (first, None) if law is None else (law, first)
        clock.origin, clock.stopwatch, clock._mark = origin, watch, None
        clock._restore(steps, V0)
        return clock

    def replanned(self, law: Law, V: float | None, violation: float) -> "Clock":
        """Return the clock of a new plan that starts now, from ``V``."""
        origin = Origin(self.steps, self.age if self.stopwatch else 0.0, self.share, violation)
        watch = self.stopwatch and replace(self.stopwatch, t=0.0)
        clock = self.resumed(self.steps, V, origin, watch, check_law(law))
        # A user's law that fails must do so here, and not in the middle of a step.
        law.value(1.0 if V is None else V, clock.dt)
        return clock

    def _restore(self, steps: int, V0: float | None) -> None:
        self.steps = steps
        self.V0: float | None = None
        self.bound = self.law
        self.deadline = math.inf
        self.derived = {}
        if V0 is not None:
            self.start(V0)

    def start(self, V0: float) -> None:
        """Bind the law to the plan's first V."""
        self.bound, self.deadline = self.law.bind(V0), float(self.law.deadline(V0))
        self.V0, self._known, self.derived = V0, (), {}
        if self.stopwatch:
            usual = self.deadline / USUAL_STEPS if 0 < self.deadline < math.inf else _SHORTEST_LAP
            self.dt = self.stopwatch.lap or usual

    def __copy__(self) -> "Clock":
        twin = object.__new__(Clock)
        vars(twin).update(vars(self), derived={})
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Without the mark, the time until a pickle is resumed does not count.
        return {k: v for k, v in vars(self).items() if k not in ("_known", "derived", "_mark")}

    @functools.cached_property
    def derived(self) -> dict[Any, Any]:
        """What others have worked out from the plan, and keep here until that changes."""
        return {}

    def read(self) -> float | None:
        """Return the seconds since the last step, if this clock measures them.

        The first step of a run, of a plan or after a checkpoint counts as a usual one.
        """
        if self.stopwatch is None:
            return None
        if self._mark is None:
            return self.stopwatch.lap or 0.0
        return max(time.perf_counter() - self._mark, _SHORTEST_LAP)

    def begin_step(self, read: float | None, agreed: float | None) -> None:
        """Begin a step, for which this rank has ``read`` some seconds and all have ``agreed``."""
        if self.stopwatch is None or read is None:
            return
        if agreed:
            mean = self.stopwatch.lap or agreed
            self.dt = mean + (agreed - mean) / max(self.steps, 1)
            self._mark = time.perf_counter() if self._mark is None else self._mark + read
        self._lap = agreed

    def end_step(self, *, taken: bool = True) -> None:
        """Count a step. Seconds pass even in one that was skipped."""
        self.steps += taken
        if self.stopwatch and self._lap:
            self.stopwatch, self.derived = Stopwatch(self.stopwatch.t + self._lap, self.dt), {}
        elif self.stopwatch and taken:
            # The first step compiles and allocates, and would tell nothing of the others.
            self._mark = time.perf_counter()
        self._lap = None

    @property
    def is_timed(self) -> bool:
        """Whether ``dt`` is known. In seconds, it is a guess during the run's first step."""
        return self.stopwatch is None or bool(self.stopwatch.lap or self._lap)

    @property
    def plan_steps(self) -> int:
        """The steps since the present plan began."""
        return self.steps - self.origin.steps

    @property
    def t(self) -> float:
        """The law's time."""
        return self.time(0)

    def time(self, ahead: int) -> float:
        """Return the law's time, ``ahead`` steps from now."""
        if self.stopwatch is None:
            return (self.plan_steps + ahead) * self.dt
        if ahead and self._lap is not None:
            return self.stopwatch.t + self._lap + (ahead - 1) * self.dt
        return self.stopwatch.t + ahead * self.dt

    @property
    def began(self) -> float:
        """The run's time when the present plan began."""
        return self.origin.seconds if self.stopwatch else self.origin.steps * self.dt

    @property
    def age(self) -> float:
        """The run's time, over all its plans."""
        return self.began + self.t

    @property
    def progress(self) -> float:
        """The share of the run that has passed; 0 without a deadline."""
        end = self.began + self.deadline
        return self.age / end if end else 1.0

    @property
    def length(self) -> float:
        """The steps that the whole run is expected to have; inf without a deadline."""
        if self.stopwatch is None:
            return self.origin.steps + self.deadline / self.dt
        now, then = self.t, self.time(1)
        if now < self.deadline <= then:
            return self.steps + 1.0
        if self.deadline <= now:
            return max(self.steps + (self.deadline - now) / self.dt, 0.0)
        return self.steps + 1 + (self.deadline - then) / self.dt

    def horizon(self, fewest: float, otherwise: float = USUAL_STEPS) -> float:
        """Return the steps to plan for: at least ``fewest``, and ``otherwise`` with no deadline."""
        return max(self.length, fewest) if self.deadline < math.inf else otherwise

    @property
    def done(self) -> bool:
        """Whether the deadline has been reached."""
        # A game that starts outside its sets has no V₀, and so no settling time, in its first step.
        is_known = bool(self.deadline) or self.plan_steps > 1
        return is_known and self.t >= self.deadline * (1 - _ROUNDING)

    def plan_share(self, ahead: int = 0) -> float:
        """Return the share of its first |S| that the present plan allows, ``ahead`` steps on."""
        return math.sqrt(self.plan(ahead) / self.V0) if self.V0 else float(not self.steps)

    @property
    def share(self) -> float:
        """The share of the run's first |S| that its plans allow now."""
        return self.origin.share * self.plan_share()

    def plan(self, ahead: int = 0) -> float:
        """Return the law's V, ``ahead`` steps from now."""
        if self.V0 is None:
            raise RuntimeError("The clock has no plan before start(V0).")
        t = self.time(ahead)
        for known, plan in self._known:
            if known == t:
                return plan
        plan = float(self.bound.value(self.V0, t))
        self._known = (t, plan), *self._known[:1]
        return plan
