"""A search along one accepted step for the point at which V meets its level."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.optim.stepper.closure import Call
from torch_olf.optim.stepper.merit import Merit, MeritPoint

#: The calls that one search may make. Interpolation needs one or two; the rest is for kinks.
MOST_CALLS = 30
#: A step that fell short is extended by at most this share. Beyond it, a new model does better.
EXTENSION = 0.5
#: The halvings that find the root of an interpolant.
BISECTIONS = 40


def find_level(
    merit: Merit, start: MeritPoint, end: MeritPoint, level: float, tolerance: float
) -> MeritPoint:
    """Return a point near the line through two others at which V is on the level.

    V at ``start`` is above the level, which is above 0.
    If the search fails, this returns the lowest point met.
    """
    above, below = (start, end) if level > end.V else (end, None)
    pair = start, end
    for calls in range(MOST_CALLS):
        near, far = sorted(pair, key=lambda point: abs(point.V - level))
        part = _crossing(merit, near, far, level)
        if below is None:
            if calls > 1 or not -EXTENSION < part < 0:
                return above
        elif not 0 < part < 1 or calls % 3 == 2:
            part = 0.5
        z = near.z.lerp(far.z, part)
        if z.equal(near.z) or z.equal(far.z):
            break
        trial = merit.evaluate(z)
        if abs(trial.V - level) <= tolerance * level:
            return trial
        if level > trial.V:
            below = trial
        elif below is None and trial.V >= above.V:
            return above
        elif below is None:
            pair, above = (above, trial), trial
        else:
            above = trial
        if below is not None:
            pair = above, below
    return above if below is None else below


def find_residual_level(
    run: Callable[[Tensor], Call], above: Call, below: Call, level: float, tolerance: float
) -> Call:
    """Return a call between two others whose ½|residual|² is within ``tolerance`` of the level.

    The residual is taken as a polynomial through the latest three calls, which needs no gradient.
    If the search fails, this returns a call below the level.
    """
    start, end, low, high = above.x, below.x, 0.0, 1.0
    nodes = [(low, above), (high, below)]
    for calls in range(MOST_CALLS):
        if level - below.losses[None] <= tolerance:
            break
        part = (low + high) / 2 if calls % 4 == 3 else _interpolated(nodes[-3:], low, high, level)
        if not low < part < high:
            break
        trial = run(start.lerp(end, part))
        if trial.losses[None] <= level + tolerance:
            high, below = part, trial
        else:
            low = part
        if math.isfinite(trial.losses[None]):
            nodes.append((part, trial))
    return below


def _interpolated(nodes: list[tuple[float, Call]], low: float, high: float, level: float) -> float:
    """Return where the polynomial through the calls' residuals meets the level, by bisection."""
    rows = torch.stack([call.residual for _, call in nodes if call.residual is not None])
    gram, parts, bounds = (rows @ rows.T).tolist(), [part for part, _ in nodes], (low, high)
    for _ in range(BISECTIONS):
        t = (low + high) / 2
        w = [math.prod((t - b) / (a - b) for b in parts if b != a) for a in parts]
        squares = sum(w[i] * w[j] * g for i, row in enumerate(gram) for j, g in enumerate(row))
        low, high = (t, high) if squares > 2 * level else (low, t)
    return sum(bounds) / 2 if low in bounds or high in bounds else t


def find_floor(
    merit: Merit, above: MeritPoint, below: MeritPoint, noise_at: Callable[[MeritPoint], float]
) -> MeritPoint:
    """Return a point at which V is 0, and the merit as little below 0 as rounding allows."""
    for calls in range(MOST_CALLS):
        noise = noise_at(below)
        if below.merit >= -noise or above.merit <= 0:
            break
        part = (-0.5 * noise - below.merit) / (above.merit - below.merit)
        trial = merit.evaluate(below.z.lerp(above.z, 0.5 if calls % 3 == 2 else part))
        above, below = (trial, below) if trial.V > 0 else (above, trial)
    return below


def _crossing(merit: Merit, near: MeritPoint, far: MeritPoint, level: float) -> float:
    """Return where a parabola along the line meets the level, as a share of the way to ``far``."""
    if merit.squares:  # S is taken as linear. Units of |S| keep single precision in range.
        size = math.sqrt(2 * max(near.V, level))
        slope = size * size * rw.dot(near.vector / size, (far.vector - near.vector) / size)
    else:
        slope = rw.dot(near.vector, far.z - near.z)
    gap, bend = near.V - level, far.V - near.V - slope
    discriminant = slope * slope - 4 * bend * gap
    if not 0 < discriminant < math.inf:
        return math.nan
    half = -0.5 * (slope + math.copysign(math.sqrt(discriminant), slope))
    roots = [gap / half, half / bend] if bend else [gap / half]
    between = (near.V - level) * (far.V - level) < 0
    return next((root for root in roots if 0 < root < 1), math.nan) if between else roots[0]
