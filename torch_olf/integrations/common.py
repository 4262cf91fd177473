"""What the integrations share: their arguments, the deadline, and what is logged."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from torch_olf.laws import Law, PrescribedTime, check_law
from torch_olf.monitor.snapshot import Snapshot, outlook_of
from torch_olf.monitor.tensorboard import tagged
from torch_olf.optim import OLFAdam

#: A law, or what makes one from the length of the run. None is ``PrescribedTime``.
LawOrMaker = Law | Callable[[float], Law] | None


def check_arguments(kind: Any, law: Any, options: Mapping[str, Any]) -> None:
    """Raise now for what would otherwise fail only when training begins."""
    if not (isinstance(kind, type) and issubclass(kind, OLFAdam)):
        raise TypeError(
            f"optimizer got {kind!r}. It needs the class olf.optim.OLFAdam or olf.optim.OLFMuon, "
            "which is then built for you with any further arguments."
        )
    if not (law is None or callable(law)):
        raise TypeError(
            f"law got {law!r}. It needs a law, or a function from the number of steps to one, such "
            "as lambda T: olf.PrescribedTime(T, mu=3)."
        )
    if options.get("dt") == "seconds" and not isinstance(law, Law):
        raise ValueError(
            'With dt="seconds" the trainer\'s number of steps is no deadline. Give the law itself, '
            "as in law=olf.PrescribedTime(T=1800)."
        )
    inspect.signature(kind).bind(None, None, **options)


def law_for(law: LawOrMaker, steps: float, options: Mapping[str, Any]) -> Law:
    """Return the law of a run that has this many steps."""
    if isinstance(law, Law):
        return law
    if not 0 < steps < math.inf:
        raise ValueError(
            f"The trainer expects {steps} steps, which is no deadline. Give it max_steps, or give "
            "a law that needs none, as in law=olf.Exponential(0.01)."
        )
    return check_law((law or PrescribedTime)(steps * options.get("dt", 1)))


def is_out_of_time(optimizer: OLFAdam) -> bool:
    """Return whether a deadline in seconds has come, of which the trainer knows nothing."""
    return optimizer._clock.stopwatch is not None and optimizer.done


def metrics(snapshot: Snapshot | None) -> dict[str, float]:
    """Return what a trainer's logger gets."""
    if snapshot is None:
        return {}
    names = "lr", "limited", "V", "plan", "on_schedule", "forecast"
    found = {name: getattr(snapshot, name) for name in names}
    if (outlook := outlook_of(snapshot)) is not None:
        found |= {"planned_loss": outlook.loss(snapshot.plan), "violation": outlook.violations()}
    found |= {"allowed": snapshot.plans, "multiplier": snapshot.multipliers}
    return {tag: float(x) for tag, x in tagged("olf", found).items() if math.isfinite(x)}
