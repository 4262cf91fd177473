"""What the constraints add to a snapshot, and the warning for one that cannot be met."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim.constraints.standing import Standing
from torch_olf.optim.observation import Key, describe
from torch_olf.results import labels


def extended(snapshot: Snapshot, standings: Mapping[Key, Standing]) -> Snapshot:
    """Return the snapshot with the violations by block and by name, and the multipliers."""
    if not standings:
        return snapshot
    residuals, multipliers = dict(snapshot.residuals), {}
    named = [(kind, str(name)) for kind, name in standings if name is not None]
    label = labels(*([name for own, name in named if own == kind] for kind in ("ineq", "eq")))
    for (kind, name), own in standings.items():
        residuals[kind] = math.hypot(residuals.get(kind, 0.0), own.violation)
        multipliers[kind if name is None else label[kind, str(name)]] = own.multiplier
        if name is not None:
            residuals[label[kind, str(name)]] = own.violation
    return dataclasses.replace(snapshot, residuals=residuals, multipliers=multipliers)


def unmet(key: Key, own: Standing) -> str:
    """Return the warning for a constraint that looks impossible to meet."""
    return (
        f"{describe(key)} is not being met: its violation has stayed near {own.violation:.3g} "
        f"while its multiplier grew to {own.multiplier:.3g}. It may be infeasible, or conflict "
        "with another constraint or with the bounds. Loosen it, or give the law more time."
    )
