"""A run against its plan, in matplotlib."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_olf.monitor.outlook import Outlook, Planned
from torch_olf.monitor.snapshot import Snapshot, outlook_of

#: The axis ends this far below the lowest V. A plan dives towards 0, and would flatten the rest.
DEPTH_BELOW_V = 1e-3
#: The same for a loss. One that has not fallen by this factor, or is negative, gets a linear axis.
DEPTH_BELOW_LOSS = 0.1
#: The height in inches that each constraint adds to a new figure, and the most that get a panel.
PANEL_HEIGHT, MOST_PANELS = 1.8, 6


def plot(path_or_snapshots: Any, *, ax: Any = None) -> Any:
    """Draw a run against its plan, and return the matplotlib axes.

    Training on one loss shows the loss, its plan and the forecast. Any other run shows V and its
    plan. An optimizer's plan is drawn ahead to the deadline.

    Args:
        path_or_snapshots: What ``integrate`` returned, or the snapshots of a run, as collected by
            ``callback=snapshots.append``. A batch gives one line per row.
        ax: The axes to draw on. By default there is a new figure, which also has a panel for each
            of the first six constraints that have a plan.

    Returns:
        The axes of the first chart. Its ``.figure`` can be shown or saved.

    Raises:
        ImportError: Without matplotlib, which is the extra "plot".
        TypeError: If it is given neither a path nor snapshots.

    Example:
        >>> path = olf.integrate(olf.Minimize(lambda x: x**2 / 2, 4.0), olf.FixedTime())
        >>> olf.plot(path).figure.savefig("decay.png")
    """
    source = path_or_snapshots
    if not isinstance(source, Snapshot) and all(hasattr(source, n) for n in ("t", "V", "plan")):
        ax = _new_axes(0)[0] if ax is None else ax
        _scale(ax, *_draw(ax, source.t, source.V, source.t, source.plan, "V"), DEPTH_BELOW_V)
        ax.set_xlabel("step" if source.plan is None else "t")
        return _with_legend(ax)
    snapshots = _snapshots(source)
    last = snapshots[-1]
    outlook = outlook_of(last) or Outlook()
    ahead = outlook.ahead(last.step)
    names = list(outlook.violations())[: MOST_PANELS if ax is None else 0]
    ax, *panels = _new_axes(len(names)) if ax is None else [ax]
    # The law's time starts again with each new plan.
    restarts = bool(outlook_of(last)) and any(b.t <= a.t for a, b in itertools.pairwise(snapshots))
    x = [item.step if restarts else item.t for item in snapshots]
    later = [step if restarts else planned.t for step, planned in ahead.items()]
    _draw_level(ax, snapshots, x, later, list(ahead.values()))
    for panel, name in zip(panels, names, strict=True):
        measured = [(outlook_of(item) or Outlook()).violations().get(name) for item in snapshots]
        plan = [item.plans.get(name) for item in snapshots]
        plan += [planned.violations[name] for planned in ahead.values()]
        _draw(panel, _stack(x), _stack(measured), _stack(x + later), _stack(plan), "violation")
        _with_legend(panel).set_ylabel(name)
    [ax, *panels][-1].set_xlabel("step" if restarts or last.plan is None else "t")
    return _with_legend(ax)


def _draw_level(
    ax: Any, snapshots: list[Snapshot], x: list[Any], later: list[Any], ahead: list[Planned]
) -> None:
    """Draw the loss if V measures one, and otherwise V."""
    plan = [(outlook_of(item) or Outlook()).loss(item.plan) for item in snapshots]
    depth: float | None
    if plan[-1] is None:
        name, depth, measured = "V", DEPTH_BELOW_V, [item.V for item in snapshots]
        plan = [item.plan for item in snapshots] + [planned.V for planned in ahead]
    else:
        name, measured = "loss", [item.objective for item in snapshots]
        known = [loss for loss in measured if not math.isnan(loss)] or [0.0]
        depth = DEPTH_BELOW_LOSS if 0 <= min(known) < DEPTH_BELOW_LOSS * max(known) else None
        plan += [planned.loss for planned in ahead]
    drawn = _draw(ax, _stack(x), _stack(measured), _stack(x + later), _stack(plan), name)
    forecasts = [item.forecast for item in snapshots]
    if name == "loss" and any(forecast is not None for forecast in forecasts):
        (line,) = ax.plot(x, _stack(forecasts), label="forecast")
        if later and forecasts[-1] is not None:
            ax.plot([x[-1], later[-1]], forecasts[-1:] * 2, color=line.get_color(), linestyle=":")
    if depth is not None:
        _scale(ax, *drawn, depth)  # Last, since each new line sets the limits anew.


def _draw(ax: Any, t: Any, V: Any, plan_t: Any, plan: Any, name: str) -> tuple[Tensor, Any]:
    """Draw a quantity and its plan, and return both with a column for each line."""
    V = _columns(V)
    t, rows = _columns(t).expand_as(V), V.shape[1]
    opacity = max(rows**-0.5, 0.1)
    marker = "o" if len(V) == 1 else None
    first, *_ = ax.plot(t[:, 0], V[:, 0], label=name, alpha=opacity, marker=marker)
    if rows > 1:
        ax.plot(t[:, 1:], V[:, 1:], color=first.get_color(), alpha=opacity, marker=marker)
    if plan is not None:
        plan_t, plan = (_columns(values).expand(-1, rows) for values in (plan_t, plan))
        planned = ax.plot(plan_t, plan, color="black", linestyle="--", linewidth=1, alpha=opacity)
        planned[0].set_label("plan")
    ax.set_ylabel(name)
    return V, plan


def _with_legend(ax: Any) -> Any:
    # A V that follows its plan dives at the end, and a loss falls at the start.
    place = "lower left" if ax.get_ylabel() == "V" else "upper right"
    for handle in ax.legend(loc=place).get_lines():
        handle.set_alpha(1.0)
    return ax


def _new_axes(panels: int) -> list[Any]:
    """Return the axes of a new figure, with so many more below the first."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "olf.plot needs matplotlib, which comes with the extra torch-olf[plot]. "
            'Run pip install ".[plot]" in the checkout, or pip install matplotlib.'
        ) from error
    width, height = pyplot.rcParams["figure.figsize"]
    heights = [height, *[PANEL_HEIGHT] * panels]
    figure = pyplot.figure(figsize=(width, sum(heights)), layout="constrained")
    grid = {"height_ratios": heights}
    return list(figure.subplots(len(heights), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0])


def _scale(ax: Any, V: Tensor, plan: Tensor | None, depth: float) -> None:
    """Make the axis logarithmic, unless there is nothing above 0 to show on it."""
    shown = V[(V > 0) & V.isfinite()]
    if not len(shown):
        return
    ax.set_yscale("log", nonpositive="mask")
    bottom = shown.min().item() * depth
    if plan is not None and ((plan > 0) & (plan < bottom)).any():
        top = max(shown.max().item(), plan.nan_to_num(0.0, 0.0).max().item())
        ax.set_ylim(bottom, 3 * top, auto=None)


def _snapshots(source: Any) -> list[Snapshot]:
    snapshots = list(source) if isinstance(source, Iterable) else [source]
    if not snapshots or not all(isinstance(item, Snapshot) for item in snapshots):
        raise (TypeError if snapshots else ValueError)(
            f"plot got {'a' if snapshots else 'an empty'} {type(source).__name__}. It needs "
            "the path that olf.integrate returns, or the snapshots of a run: collect them "
            "with snapshots = [] and callback=snapshots.append."
        )
    return snapshots


def _stack(values: list[Any]) -> Tensor | None:
    if all(value is None for value in values):
        return None
    rows = (_on_host(torch.nan if value is None else value) for value in values)
    return torch.stack(torch.broadcast_tensors(*rows))


def _columns(values: Any) -> Tensor:
    return _on_host(values).reshape(len(values), -1)


def _on_host(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().double()
    return torch.tensor(value, dtype=torch.float64, device="cpu")
