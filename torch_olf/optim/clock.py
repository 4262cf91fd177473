"""A law's time and plan, one tick per step."""

import functools
import math
from numbers import Real
from typing import Any

from torch_olf.laws import Law, check_law


class Clock:
    """Counts steps, and reads the plan from the law once ``start`` has bound it."""

    #: The latest values of the plan, with their times. A step asks for the same two many times.
    _known: tuple[tuple[float, float], ...] = ()

    def __init__(self, law: Law, dt: float) -> None:
        if not (isinstance(dt, float | Real) and 0 < float(dt) < math.inf):
            raise ValueError(f"dt got {dt!r}. It needs a finite number above 0.")
        self.law: Law = check_law(law)
        self.dt: float = float(dt)
        self.restore(0, None)

    def restore(self, steps: int, V0: float | None) -> None:
        """Go to a point of a run. ``V0`` is None until the run has measured it."""
        self.steps = steps
        self.V0: float | None = None
        self.bound = self.law
        self.deadline = math.inf
        self.derived = {}
        if V0 is not None:
            self.start(V0)

    def start(self, V0: float) -> None:
        """Bind the law to the run's first V."""
        self.bound, self.deadline = self.law.bind(V0), float(self.law.deadline(V0))
        self.V0, self._known, self.derived = V0, (), {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_known", "derived")}

    @functools.cached_property
    def derived(self) -> dict[Any, Any]:
        """What others have worked out from the plan, and keep here until that changes."""
        return {}

    @property
    def t(self) -> float:
        """The law's time."""
        return self.steps * self.dt

    def plan(self, ahead: int = 0) -> float:
        """Return the law's V, ``ahead`` steps from now."""
        if self.V0 is None:
            raise RuntimeError("The clock has no plan before start(V0).")
        t = (self.steps + ahead) * self.dt
        for time, plan in self._known:
            if time == t:
                return plan
        plan = float(self.bound.value(self.V0, t))
        self._known = (t, plan), *self._known[:1]
        return plan
