"""A game's step in the groups that have a "set": optimistic, projected, and damped by an anchor.

    x ← project(x − pace·w·(g + Δg) − pull·(x − x̄))

``adagrad`` gives w, and the projection is in its metric. Δg damps fast rotation, and the pull
towards the running average x̄ damps slow rotation. A lone player has none, and takes neither.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch import adagrad
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.game.step_size import FORGETTING, STEADY
from torch_olf.optim.minibatch.slices import Slices, largest
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import OPTIONAL, shaped

#: The anchor averages over the last 1/ANCHOR of the run so far, and over at least ten steps.
ANCHOR, FASTEST_FOLLOW = 4.0, 0.1

#: The tensors that the state of one parameter has in any run.
USUAL_ENTRIES = "origin", "reach", "gradient", "variation"
#: What the state of one parameter holds.
PARAMETER_STATE = {
    **adagrad.STATE,
    "work": Annotated[Tensor, shaped(signed=False), OPTIONAL],
    **dict.fromkeys(["anchor", "rounding"], Annotated[Tensor, shaped("parameter"), OPTIONAL]),
}


class _Role(NamedTuple):
    """How one group plays."""

    #: Its share of a full step, before its "lr".
    pace: float
    #: Whether another player moves its gradient.
    rotates: bool
    #: Whether it is pulled to its anchor.
    anchored: bool
    #: Whether any group follows.
    has_follower: bool


def measure(owned: Sequence[tuple[Group, list[Tensor]]], state: Mapping[Tensor, Any]) -> Tensor:
    """Return these groups' parts of |S|² and of |ΔS|², and their last step's work.

    The work is a full step times the 1-norm of Δg, if any group follows. Nothing changes.
    """
    found = [_squares(group, p, state.get(p)) for group, own in owned for p in own]
    return gathered(found).sum(0)


def distances(batch: Batch) -> dict[Tensor, list[float]]:
    """Return each parameter's mean D in the coming step, which the next read fills in.

    Only constraints need it. Nothing changes.
    """
    found: dict[Tensor, list[float]] = {}
    for group, parameters in batch.on_sets if batch.seen.constraints else ():
        for p in parameters:
            if state := batch.state.get(p):
                own, trial = Slices(group, p), state | {"reach": state["reach"].clone()}
                D = adagrad.distance(own, trial, _point(own, group, p, state)[0])
                batch.reads.later(D.mean(), found.setdefault(p, []).extend)
    return found


def move(
    batch: Batch, paces: Sequence[float], estimate: bool, known: Mapping[Tensor, list[float]]
) -> dict[int, float]:
    """Take each group's share of a full step, with the ``distances`` that are ``known``.

    If there are constraints, return the steps in Adam's units, by group index.
    """
    if not batch.on_sets:
        return {}
    groups, lengths = batch.groups, {}
    pace = dict(zip(map(id, groups), paces, strict=True))
    rotates = len({(group["player"], group["maximize"]) for group in groups}) > 1
    led = rotates and any(group["follows"] for group in groups)
    # The pull slows a player. One anchor damps a cycle, and a group with no set has its own.
    all_in_sets = all(group["set"] is not None for group in groups)
    for group, parameters in batch.on_sets:
        role = _Role(pace[id(group)], rotates, rotates and all_in_sets and not led, led)
        _start(batch, group, parameters)
        found = [_move(batch, group, p, role, estimate) for p in parameters]
        if not batch.seen.constraints:
            continue
        rate = role.pace * group["lr"]
        if not estimate:
            lengths[id(group)] = rate
        elif all(p in known for p in parameters):
            each = (known[p][0] / math.sqrt(batch.state[p]["steps"]) for p in parameters)
            lengths[id(group)] = rate * sum(each) / len(parameters)
        else:  # It is a first turn.
            lengths[id(group)] = float(gathered(found).mean())
    return {i: lengths[id(group)] for i, group in enumerate(groups) if id(group) in lengths}


def enter(batch: Batch) -> bool:
    """If a parameter starts far outside its set, only project the new ones, and return True.

    Every player's gradient there says nothing of the game, and would stay in V₀ and in its steps.
    """
    owned = [(group, p) for group, parameters in batch.on_sets for p in parameters]
    new = [(Slices(group, p), p) for group, p in owned if not batch.state.get(p)]
    if not (new and gathered([own.is_far(own.wide(p)).any() for own, p in new]).any()):
        return False
    for own, p in new:
        p.copy_(own.project(own.wide(p)))
    return True


def rms(state: dict[str, Any]) -> Tensor:
    """Return what a step divides the gradient of the parameter with this state by."""
    squares = torch.addcmul(state["variation"], state["gradient"], state["gradient"])
    return squares.div_(state["steps"]).sqrt_().mul_(state["peak"])


def _point(own: Slices, group: Group, p: Tensor, state: Any) -> tuple[Tensor, Tensor]:
    """Return the parameter with what rounding took from it, and the gradient to descend."""
    assert p.grad is not None
    x, g = own.wide(p), own.wide(p.grad)
    x = x + state["rounding"] if state and "rounding" in state else x
    return x, own.felt(x, -g if group["maximize"] else g)


def _squares(group: Group, p: Tensor, state: Any) -> Tensor:
    own = Slices(group, p)
    x, g = _point(own, group, p, state)
    unit = largest(g)
    g = g / unit
    S, change = own.residual(x, g), torch.zeros_like(own.size)
    if state:
        # ΔS is Δg along the face that x is on: in the entries that move, and not along the normal.
        moves = torch.ne(S, 0, out=torch.empty_like(S))
        along = torch.addcmul(g, state["gradient"], state["peak"] / unit, value=-1)
        along, normal = along.nan_to_num_(0.0, 0.0, 0.0).mul_(moves), g.sub_(S).mul_(moves)
        across = (own.dot(along, normal).square() / own.dot(normal, normal)).nan_to_num_(0.0, 0.0)
        change = (own.dot(along, along) - across).nan_to_num_(0.0, 0.0).clamp_min_(0)
    # A gradient that is not finite makes the unit so, whatever the projection made of it.
    squares = wide(torch.stack([own.dot(S, S).sum(), change.sum()])) * wide(unit).square()
    if not state or "work" not in state:
        return torch.nn.functional.pad(squares, (0, 1))
    return torch.cat([squares, (wide(state["work"]) * state["peak"])[None]])


def _start(batch: Batch, group: Group, parameters: list[Tensor]) -> None:
    """Give a state to the parameters that have none."""
    if not (new := [p for p in parameters if not batch.state.get(p)]):
        return
    size = adagrad.total(parameters) / sum(p.numel() for p in parameters)
    slope = adagrad.total([p.grad for p in parameters if p.grad is not None])
    loss = float(batch.seen.losses.get(group["player"], 0.0))
    first = adagrad.first_distance(size, slope, loss, batch.clock)
    for p in new:
        own = Slices(group, p)
        x, g = _point(own, group, p, None)
        origin = own.project(x)
        batch.state[p] = adagrad.start(own, origin, own.felt(origin, g), first, batch.clock)


def _move(batch: Batch, group: Group, p: Tensor, role: _Role, estimate: bool) -> Tensor:
    """Step one parameter, and return the length of the step in Adam's units."""
    own, state = Slices(group, p), batch.state[p]
    if state["steps"]:
        x, g = _point(own, group, p, state)
    else:
        x, g = state["origin"], state["gradient"] * state["peak"]
    g, before = adagrad.learn(state, g)
    steps, rate = state["steps"], role.pace * group["lr"]
    if estimate:
        if role.has_follower and role.pace and not (group["follows"] or own.is_simplex):
            # The follower's first approach would stay in a leader's sum, and keep its steps short.
            state["variation"].mul_(1 - FORGETTING)
        D = adagrad.distance(own, state, x)
        w = adagrad.preconditioner(own, state, before, batch.clock, rotates=role.rotates).mul_(D)
        length = D.mean() * (rate / math.sqrt(steps))
    else:
        # The group's "lr" is in Adam's units, so this is the gradient's own root mean square.
        w = adagrad.inverse_root(own, state["variation"].addcmul_(g, g) / steps)
        length = x.new_full((), rate)
    if role.has_follower:
        # The step in Adam's units is w·√v, with v as in the groups that have no set.
        v = (state["variation"] * (max(1 / steps, FORGETTING) / 2)).addcmul_(g, g, value=STEADY)
        state["work"] = own.dot(w * v.sqrt_(), (g - before).abs_()).sum() * group["lr"]
    y = torch.addcmul(x, w, before.lerp_(g, 2.0) if role.rotates else g, value=-rate)
    if group["weight_decay"]:
        y.addcmul_(x, length, value=-group["weight_decay"])
    if role.anchored:
        if "anchor" not in state:
            state["anchor"] = x.clone()
        follow = role.pace * min(ANCHOR / steps, FASTEST_FOLLOW)
        y.sub_(x - state["anchor"].lerp_(x, follow), alpha=follow if rate else 0.0)
    y = own.project_in(w, y)
    p.copy_(y)
    if p.dtype != y.dtype:
        state["rounding"] = y.sub_(p)
    return length
