"""The charts of TensorBoard's first tab, each with a measured curve, its plan and any forecast.

TensorBoard colours and names a curve by its run, and gives one chart to a tag. So each kind of
curve is a run of its own, in a subdirectory, and the three use the same tags.
"""

import math
import os

from torch_olf.monitor.events import Directory
from torch_olf.monitor.outlook import Outlook, Planned
from torch_olf.monitor.snapshot import Snapshot

#: TensorBoard sorts the groups of charts by name, and opens only the first two.
GROUP = "against_plan"
LOSS, LEVEL, VIOLATION = f"{GROUP}/loss", f"{GROUP}/log10_V", f"{GROUP}/violation/"
#: A plan is drawn anew once it is off by this share of its height, or its end by this of the run.
TOLERANCE = 0.01
#: The wait between drawings doubles up to this share of the run, since in seconds a plan drifts.
LONGEST_WAIT = 0.05


class Charts:
    """Writes the runs "measured", "plan" and "forecast" below a directory."""

    def __init__(self, path: str, every: int) -> None:
        self._every = every
        self._runs = {
            name: Directory(os.path.join(path, name), layout=False)
            for name in ("measured", "plan", "forecast")
        }
        #: By step, the plan that is drawn and has not been passed; and how far off each may be.
        self._drawn: dict[int, dict[str, float]] = {}
        self._slack: dict[str, float] = {}
        self._end = self._due = self._wait = 0

    def rewind(self, step: int) -> None:
        """Hide all that was written for this step and later ones, by any process."""
        for run in self._runs.values():
            if os.path.isdir(run.path):
                run.rewind(step)
        self._drawn, self._end, self._due, self._wait = {}, 0, 0, 0

    def write(
        self, snapshot: Snapshot, outlook: Outlook, step: int, levels: tuple[float, float]
    ) -> None:
        """Write one step. ``levels`` are the logarithms of V and of its plan."""
        loss = outlook.loss(snapshot.plan)
        measured = {LEVEL: levels[0]} if loss is None else {LOSS: snapshot.objective}
        self._runs["measured"].write(measured | _tagged(outlook.violations()), step)
        if snapshot.forecast is not None:
            self._runs["forecast"].write({LOSS: snapshot.forecast}, step)
        now = ({LEVEL: levels[1]} if loss is None else {LOSS: loss}) | _tagged(snapshot.plans)
        end, drawn = step + outlook.steps_left(), self._drawn.pop(step, None)
        if step >= self._due and self._is_outdated(now, drawn, step, end):
            self._draw(now, outlook.ahead(step, self._every), step)
        elif step > self._end:
            self._runs["plan"].write(now, step)

    def _is_outdated(
        self, now: dict[str, float], drawn: dict[str, float] | None, step: int, end: int
    ) -> bool:
        if step > self._end:
            return end > step
        if abs(end - self._end) > TOLERANCE * end or now.keys() != self._slack.keys():
            return True
        return any(abs(now[tag] - own) > self._slack[tag] for tag, own in (drawn or {}).items())

    def _draw(self, now: dict[str, float], ahead: dict[int, Planned], step: int) -> None:
        """Replace the plan from this step on."""
        points, latest = {step: now}, now
        for later, planned in ahead.items():
            points[later] = latest = _scalars(planned, latest)
        run = self._runs["plan"]
        run.rewind(step)
        run.write_all(points)
        self._drawn, self._end = points, max(points)
        self._slack = {tag: TOLERANCE * abs(now[tag] - latest[tag]) for tag in now}
        self._wait = max(min(2 * self._wait, int(LONGEST_WAIT * self._end)), 1)
        self._due = step + self._wait


def _scalars(planned: Planned, before: dict[str, float]) -> dict[str, float]:
    """Return a point of the plan. A V of 0 goes a decade below the point ``before``."""
    if planned.loss is not None:
        return {LOSS: planned.loss} | _tagged(planned.violations)
    level = math.log10(planned.V) if planned.V > 0 else before[LEVEL] - 1
    return {LEVEL: level} | _tagged(planned.violations)


def _tagged(violations: dict[str, float]) -> dict[str, float]:
    return {f"{VIOLATION}{name}": value for name, value in violations.items()}
