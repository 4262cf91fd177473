"""Warnings for set-ups under which a run would hardly train, and no step would show an error."""

from collections.abc import Mapping, Sequence

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group

#: An estimated limit grows with the distance travelled. So where every group's multiplier is under
#: this, it stays low: on the digits of the tests, 0.3 trains as well as 1, and 0.1 hardly at all.
LEAST_LARGEST = 0.2
#: Beside a group that trains, a multiplier under this is taken for one of Adam's rates.
LEAST_MULTIPLIER = 0.01
#: Rates that a loop writes by hand are judged from this share of the run, or this many steps, to
#: twice that. A linear warm-up is then beyond ``LEAST_MULTIPLIER``, however long it is.
WARMED, WARMING_STEPS = 0.02, 10
#: A scheduler's warm-up may bend, and its restarts touch zero. So its rates are judged only once,
#: at this share of the run, which is no round fraction.
SCHEDULED = 0.23
#: A plan hardly moves the weights if it keeps this share of V through the steps that one would
#: watch, or through an hour. That is no slip in a run of under LONG steps: its law is a slow one.
STILL, WATCHED_STEPS, WATCHED_SECONDS, LONG = 0.97, 100, 3600.0, 1e5

SMALL_RATE = (
    "Parameter group {index} has {key}={rate:g}{source}. With lr=None the step is estimated and a "
    'group\'s "lr" multiplies it, so this group will hardly move. {remedy} To give rates in '
    "Adam's units, pass lr= to the optimizer as well."
)
FAR_DEADLINE = (
    "The law asks V to fall by only {fall:.2g}% in {span}, so the weights will hardly move at "
    "first. Unless the run is meant to be that slow, set the law's T to its real length{unit}. For "
    "a run of unknown length, use olf.Exponential(c) with c near 20/(a likely length), and end it "
    "with opt.replan."
)
NO_RATE = (
    'Parameter group {index} has an "lr", which OLF does not use: the law sets every step. '
    "Remove it, and any scheduler. To go more slowly, give the law more time."
)

#: Where a scheduler keeps the rate that it leads to, and which of torch's write that key.
_SCHEDULED = {"max_lr": "OneCycleLR", "swa_lr": "SWALR", "initial_lr": None}


def small_rates(groups: Sequence[Group], given: Sequence[float], clock: Clock) -> dict[str, str]:
    """Warn of multipliers that look like Adam's rates. The groups were ``given`` these at first."""
    # A loop that sets the rates itself may be warming up, and leaves no sign of where to.
    due = max(WARMED * clock.horizon(1), WARMING_STEPS)
    is_warm = due <= clock.steps < min(2 * due, clock.length / 2)
    found = [_aim(*own) for own in zip(groups, given, strict=False)]
    aims = [(rate, index, key) for index, (rate, key) in enumerate(found) if rate > 0]
    if aims and (min(aims)[0] < LEAST_MULTIPLIER or max(aims)[0] < LEAST_LARGEST):
        return _small_rate(*min(aims))
    if any("initial_lr" in group for group in groups):
        is_warm = clock.steps == max(round(SCHEDULED * clock.horizon(1)), WARMING_STEPS)
    if is_warm:
        rate, index = max((float(group["lr"]), index) for index, group in enumerate(groups))
        if 0 < rate < LEAST_MULTIPLIER:
            return _small_rate(rate, index, "lr", "initial_lr" in groups[index])
    return {}


def unused_rates(groups: Sequence[Group], defaults: Mapping[str, object]) -> dict[str, str]:
    """Warn of an "lr" in an optimizer that has none."""
    index = next((i for i, group in enumerate(groups) if group.get("lr") != defaults.get("lr")), -1)
    return {} if index < 0 else {"rate": NO_RATE.format(index=index)}


def far_deadline(clock: Clock) -> dict[str, str]:
    """After the first step of a plan, warn if it is so slow that nothing will seem to happen."""
    if clock.plan_steps != 1 or not clock.V0 or not (clock.stopwatch or clock.length >= LONG):
        return {}
    time, span, unit = WATCHED_STEPS * clock.dt, f"{WATCHED_STEPS} steps", ": the steps times dt"
    if clock.stopwatch:
        time, span, unit = WATCHED_SECONDS, "an hour", ", in seconds"
    kept = float(clock.bound.value(clock.V0, time)) / clock.V0
    if kept < STILL:
        return {}
    return {"slow plan": FAR_DEADLINE.format(fall=100 * (1 - kept), span=span, unit=unit)}


def _aim(group: Group, given: float) -> tuple[float, str]:
    """Return the multiplier that a group is meant to train with, and the key that holds it."""
    key = next((key for key in _SCHEDULED if key in group), None)
    return (max(given, float(group["lr"])), "lr") if key is None else (float(group[key]), key)


def _small_rate(rate: float, index: int, key: str, is_scheduled: bool = False) -> dict[str, str]:
    source, remedy = "", 'Leave "lr" out, or keep the largest at 1 and the others as shares of it.'
    if scheduler := "the scheduler" if is_scheduled else _SCHEDULED.get(key):
        source, remedy = f", from {scheduler}", f"Remove {scheduler}: the law is the schedule."
    text = SMALL_RATE.format(index=index, key=key, rate=rate, source=source, remedy=remedy)
    return {"rate": text}
