"""What OLF tells its user when a run needs attention."""

from __future__ import annotations

from torch_olf.monitor.snapshot import Snapshot

#: The residuals that a message lists.
LISTED = 4

CONCAVE = (
    "OLF met negative curvature. Without floor it descends ½|gradient|², which is zero at saddles "
    "and maxima too. To train a network, pass floor=0, or another lower bound of the loss."
)


def below_floor(loss: float, floor: float) -> str:
    """Return the warning for a floor that is no lower bound."""
    return (
        f"The loss is {loss:.6g}, which is below floor={floor:g}, so the law has nothing to "
        "govern. Each step now lowers the loss as far as its work allows. Set floor to a lower "
        "bound of the loss."
    )


def missed(snapshot: Snapshot, stalled: bool) -> str:
    """Return the warning for a run that will not arrive."""
    ranked = sorted(snapshot.residuals.items(), key=lambda item: -item[1])
    listed = ", ".join(f"{name} = {value:.3g}" for name, value in ranked[:LISTED])
    cause = "it has stalled: no step lowers it" if stalled else "the deadline has passed"
    return (
        f"V is {snapshot.V:.3g}, the plan is {snapshot.plan:.3g}, and {cause}. The largest "
        f"residuals are {listed}. The law needs a solution, and ∇V ≠ 0 on the way to it: check "
        "that the constraints can be met and the loss is bounded, or start elsewhere."
    )


def other_lyapunov(before: str, now: str) -> str:
    """Return the error for a run whose V has changed its meaning."""
    return (
        f"This run's plan was made for V = {before}, and V is now {now}. Resume with the floor, "
        "feedback and players of the saved run, or start a new optimizer."
    )


def not_finite(what: str, first: bool) -> str:
    """Return the error, at the first step, or else the warning for a NaN or inf."""
    if first:
        return (
            f"The closure's {what} has a NaN or inf at the start. Start from parameters at which "
            'it is defined, or give their group "bounds" that keep them there.'
        )
    return (
        f"The closure's {what} has a NaN or inf, so this step was skipped and nothing has "
        "changed. Check its data."
    )
