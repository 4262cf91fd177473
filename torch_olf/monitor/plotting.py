"""V against the plan, in matplotlib."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_olf.monitor.snapshot import Snapshot

#: The axis ends this far below the lowest V. A plan dives towards 0, and would flatten the rest.
DEPTH_BELOW_V = 1e-3


def plot(path_or_snapshots: Any, *, ax: Any = None) -> Any:
    """Draw V against the plan on a logarithmic axis, and return the matplotlib axes.

    Args:
        path_or_snapshots: What ``integrate`` returned, or the snapshots of a run, as collected by
            ``callback=snapshots.append``. A batch gives one line per row.
        ax: The axes to draw on; by default those of a new figure.
    """
    t, V, plan = _series(path_or_snapshots)
    if ax is None:
        ax = _new_axes()
    rows = V.shape[1]
    opacity = max(rows**-0.5, 0.1)
    marker = "o" if len(V) == 1 else None
    first, *_ = ax.plot(t[:, 0], V[:, 0], label="V", alpha=opacity, marker=marker)
    if rows > 1:
        ax.plot(t[:, 1:], V[:, 1:], color=first.get_color(), alpha=opacity, marker=marker)
    if plan is not None:
        planned = ax.plot(t, plan, color="black", linestyle="--", linewidth=1, alpha=opacity)
        planned[0].set_label("plan")
    _scale(ax, V, plan)
    ax.set_xlabel("step" if plan is None else "t")
    ax.set_ylabel("V")
    for handle in ax.legend(loc="lower left").get_lines():
        handle.set_alpha(1.0)
    return ax


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "olf.plot needs matplotlib, which comes with the extra torch-olf[plot]. "
            'Run pip install ".[plot]" in the checkout, or pip install matplotlib.'
        ) from error
    return pyplot.subplots()[1]


def _scale(ax: Any, V: Tensor, plan: Tensor | None) -> None:
    """Make the axis logarithmic, unless there is nothing above 0 to show on it."""
    shown = V[(V > 0) & V.isfinite()]
    if not len(shown):
        return
    ax.set_yscale("log", nonpositive="mask")
    bottom = shown.min().item() * DEPTH_BELOW_V
    if plan is not None and ((plan > 0) & (plan < bottom)).any():
        top = max(shown.max().item(), plan.nan_to_num(0.0, 0.0).max().item())
        ax.set_ylim(bottom, 3 * top, auto=None)


def _series(source: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return t, V and the plan on the host, each of shape (times, rows)."""
    if isinstance(source, Snapshot):
        source = [source]
    if all(hasattr(source, name) for name in ("t", "V", "plan")):
        t, V, plan = source.t, source.V, source.plan
    else:
        snapshots = list(source) if isinstance(source, Iterable) else [source]
        if not snapshots or not all(isinstance(item, Snapshot) for item in snapshots):
            raise (TypeError if snapshots else ValueError)(
                f"plot got {'a' if snapshots else 'an empty'} {type(source).__name__}. It needs "
                "the path that olf.integrate returns, or the snapshots of a run: collect them "
                "with snapshots = [] and callback=snapshots.append."
            )
        t, V, plan = (
            _stack([getattr(item, name) for item in snapshots]) for name in ("t", "V", "plan")
        )
    V = _columns(V)
    return _columns(t).expand_as(V), V, None if plan is None else _columns(plan).expand_as(V)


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
