"""The record that every layer hands to its callbacks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from torch_olf.monitor.outlook import Outlook
from torch_olf.monitor.reporting import brief
from torch_olf.ranks import Ranks


class _Carrier:
    """Keeps an outlook and the ranks out of a snapshot's fields, which stay plain values."""

    __slots__ = ("_outlook", "_ranks")


@dataclass(frozen=True)
class Snapshot(_Carrier):
    """How a run stands after one step.

    Numbers are Python floats, or tensors with one entry per row in a batch.

    Attributes:
        step: Steps taken so far.
        t: The law's time. ``solve`` has no clock, and gives the step.
        V: The Lyapunov function, measured.
        plan: The law's V at ``t``; ``None`` for ``solve``.
        on_schedule: Whether V keeps up with the plan; ``None`` for ``solve``.
        residuals: The norm of each block of S, and of each named constraint's violation.
        objective: The objective or loss; one per player in a game.
        multipliers: By constraint, its multiplier, or their norm where it has several.
        plans: By constraint, the violation that its plan allows now. Only ``OLFAdam`` has them.
        lr: The step that was taken, in Adam's units; the largest of the groups'. For ``OLF``, the
            root mean square of the parameters' change. ``None`` for ``solve`` and ``integrate``.
        limited: Whether a limit set that step, and not the law.
        forecast: The loss expected at the deadline; ``None`` until it can be told.

    Example:
        >>> snapshots = []
        >>> problem = olf.Minimize(lambda x: x**2 / 2, 4.0)
        >>> law = olf.PrescribedTime(T=1, mu=2)
        >>> path = olf.integrate(problem, law, t=[0, 0.5, 1], callback=snapshots.append)
        >>> snapshots[1].t, snapshots[1].plan, snapshots[1].on_schedule
        (0.5, 2.0, True)
    """

    step: int
    t: Any
    V: Any
    plan: Any = None
    on_schedule: Any = None
    residuals: dict[str, Any] = field(default_factory=dict)
    objective: Any = None
    multipliers: dict[str, Any] = field(default_factory=dict)
    plans: dict[str, Any] = field(default_factory=dict)
    lr: float | None = None
    limited: bool | None = None
    forecast: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))  # The outlook holds a law, which may not be one that can be saved.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, absent in ("plans", {}), ("lr", None), ("limited", None), ("forecast", None):
            vars(self).setdefault(name, absent)  # Release 0.1.0 had none of these.

    def __repr__(self) -> str:
        texts = {name: brief(value) for name, value in vars(self).items()}
        shown = (f"{name}={text}" for name, text in texts.items() if text not in ("None", "{}"))
        return f"Snapshot({', '.join(shown)})"


def with_outlook(snapshot: Snapshot, outlook: Outlook) -> Snapshot:
    """Return the snapshot, which now carries an outlook."""
    object.__setattr__(snapshot, "_outlook", outlook)
    return snapshot


def outlook_of(snapshot: Snapshot) -> Outlook | None:
    """Return what ``with_outlook`` gave it. A copy has none."""
    return getattr(snapshot, "_outlook", None)


def shared_by(snapshot: Snapshot, ranks: Ranks) -> None:
    """Note which processes have this snapshot."""
    object.__setattr__(snapshot, "_ranks", ranks)


def is_reporter(snapshot: Snapshot | None = None) -> bool:
    """Return whether this process is the first that shares the run: by default, if it is rank 0."""
    return (getattr(snapshot, "_ranks", None) or Ranks()).rank == 0


Callback = Callable[[Snapshot], object]


def as_callbacks(callback: Callback | Iterable[Callback] | None) -> list[Callback]:
    """Return the ``callback=`` argument as a list."""
    if callback is None:
        return []
    found: list[Any] = list(callback) if isinstance(callback, list | tuple) else [callback]
    for item in found:
        if isinstance(item, type) or not callable(item):
            raise TypeError(
                f"callback got {item!r}. It needs a callable of one Snapshot, or a list of them, "
                'such as olf.TensorBoard("runs").'
            )
    return found
