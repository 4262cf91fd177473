"""Units in which a leader and its follower weigh alike.

The leader's curvature is a sum of terms from both players, and rounding hides whatever is small
beside the largest. A change of units leaves the signs of the curvatures as they are.
"""

import torch
from torch import Tensor

from torch_olf.checks.judge import Judge
from torch_olf.checks.subject import Sample, Subject
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import KKTSystem

#: The players' units differ by at most this factor: a curvature may be tiny only by chance.
MOST = 4096.0


class _InUnits(Subject):
    """A subject in the variables x / units."""

    def __init__(self, subject: Subject, units: Tensor) -> None:
        self._subject, self._units = subject, units
        self.start, self.players, box = subject.start / units, subject.players, subject.box
        self.box = None if box is None else (box[0] / units, box[1] / units)
        self.precision, self.inequalities = subject.precision, subject.inequalities
        self.together, self.replayed = subject.together, subject.replayed

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._subject.values(x * self._units)

    def sample(self, x: Tensor, y: Tensor) -> Sample:
        costs, c, gradient, F = self._subject.sample(x * self._units, y)
        return Sample(costs, c, gradient * self._units, F * self._units)

    def linearise(self, x: Tensor, y: Tensor) -> KKTSystem:
        return self._subject.linearise(x * self._units, y).in_units(self._units)


def balanced(judge: Judge) -> tuple[Judge, Tensor]:
    """Return the judge of the same point in x / units, and those units: powers of two, from 1."""
    around, follower = judge.around, judge.subject.players.follower
    assert follower is not None
    sides, tiny = (~follower.variables, follower.variables), torch.finfo(around.x.dtype).tiny
    changes = (around.near[1].gradient - around.here.gradient).nan_to_num(0.0, 0.0, 0.0)
    own, across = [], []
    for side, change, move in zip(sides, changes, around.moves, strict=True):
        length = (move * side).abs().amax(-1, True).clamp(min=tiny)
        force = (around.slope.F * side).amax(-1, True) / rw.maximum(
            rw.largest(around.span * side), 1.0
        )
        own.append(((change * side).abs().amax(-1, True) / length).maximum(force))
        across.append((change * ~side).abs().amax(-1, True) / length)
    # The ratio nearest to 1 under which both players' rows of H are of one size (Ruiz, 2001).
    coupling, even = torch.maximum(*across), (own[0] / own[1]).sqrt()
    low, high = torch.fmin(own[0] / coupling, even), torch.fmax(coupling / own[1], even)
    ratio = torch.ones_like(even).clamp(low, high).nan_to_num(1.0, 1.0)
    ratio = ratio.masked_fill(ratio == 0, 1.0).clamp(1 / MOST, MOST).log2().round().exp2()
    units = torch.where(follower.variables, ratio, 1 / ratio).clamp(min=1)
    if (units == 1).all():
        return judge, units
    return Judge(_InUnits(judge.subject, units), around.x / units, around.y, judge.tol), units
