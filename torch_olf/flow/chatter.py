"""Bringing the field to rest, once the solver that calls it can get no closer to the solution."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.flow.dynamics import norm, wide

#: A state is near the solution when its step is below this share of the state's size, plus a floor.
NEAR, NEAR_FLOOR = 1e-2, 1e-6
#: Chatter: the field turned around this often, and the law asked for this many e-folds of decay,
#: while V did not even halve.
REVERSALS, ASKED = 24, 5.0
#: A solver cannot tell times apart that differ by fewer units in the last place.
TIME_ULPS = 16


class ChatterWatch:
    """Watches the calls of a field for chatter.

    A finite-time field keeps its speed up to the solution, so a solver overshoots, turns around,
    and shrinks its steps for ever. How close it gets depends on tolerances that the field is not
    told, so no fixed dead zone fits. An earlier time or a distant state starts the watch afresh.
    """

    def __init__(self, start_size: Tensor) -> None:
        self._start_size = start_size
        self._previous: Tensor | None = None

    @torch.no_grad()
    def update(self, t: Tensor, z: Tensor, V: Tensor, gain: Tensor, step: Tensor) -> Tensor:
        """Note a call, and return, per state, whether the field u = -gain·step is at rest."""
        size = norm(z) + self._start_size
        near = norm(step) <= NEAR * size + NEAR_FLOOR
        if not near.any():
            self._previous = None
            return near
        tick, t = TIME_ULPS * torch.finfo(z.dtype).eps * wide(t).abs(), wide(t)
        if self._previous is None or self._previous.shape != step.shape:
            self._previous = step
            self._level, self._since = torch.full_like(V, math.inf), torch.zeros_like(V)
            self._reversals, self._resting = torch.zeros_like(V), torch.zeros_like(near)
        over = (t < self._since) | ~near
        afresh = over | ((self._level > 2 * V) & ~self._resting)
        turned = (step * self._previous).sum(-1) < 0
        self._previous = step.detach()
        self._level = torch.where(afresh, V, self._level)
        self._since = torch.where(afresh, t, self._since)
        self._reversals = (self._reversals + turned).masked_fill(afresh, 0)
        chatters = (self._reversals >= REVERSALS) & ((t - self._since + tick) * gain >= ASKED)
        self._resting = (self._resting | chatters) & ~over
        return near & (self._resting | (tick * gain >= 1))
