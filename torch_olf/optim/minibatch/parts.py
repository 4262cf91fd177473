"""The parameters, divided by the constraints that depend on them.

A constraint may drive a few parameters far, as a sparsity budget does its gates. The limit on the
step rises with the distance travelled, and would then wreck the rest of the model. So a part that
some constraint does not depend on also estimates a limit from its own travel, and takes the lower
of that and the whole model's.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.minibatch.direction import Sums
from torch_olf.optim.minibatch.step_size import StepLimit
from torch_olf.optim.reductions import added
from torch_olf.optim.schema import Count, Place, read, shaped


class Need(NamedTuple):
    """What one constraint asks of a step."""

    #: By position in the groups: not zero for a parameter that it depends on.
    response: Sequence[float]
    #: The least step for those parameters, and the share of their usual one that they may take.
    step: float
    share: float
    #: Whether the previous step probed it, so that ``response`` may have changed.
    is_new: bool

    def feels(self, position: int) -> bool:
        return position < len(self.response) and self.response[position] > 0


@dataclass
class Part:
    """Parameters on which the same constraints depend."""

    #: Their positions in the groups.
    positions: list[Count]
    #: Its own limit, and its ``Sums`` of the previous step. None while all constraints feel it.
    limit: StepLimit | None = None
    sums: Annotated[Tensor, shaped(len(Sums._fields))] | None = None

    def step(self, whole: float, decay: float, needs: Sequence[Need]) -> float:
        """Return its step, where that of the whole model is ``whole``."""
        own = whole if self.limit is None else min(whole, self.limit.scale * decay)
        felt = [need for need in needs if need.feels(self.positions[0])]
        own *= min((need.share for need in felt), default=1.0)
        return max([own, *(need.step for need in felt)])

    def begin_step(self, whole: StepLimit) -> None:
        """Forget the previous step's sums. Its long averages forget as those of the whole do."""
        self.sums = None
        if self.limit:
            self.limit.rate = whole.rate

    def add(self, sums: Tensor) -> None:
        """Keep the sums of some of its parameters for the next step."""
        if self.limit:
            self.sums = sums if self.sums is None else added([self.sums, sums])

    def learn(self, sums: Sums, reach: float | None, clock: Clock) -> None:
        """Take in those sums, once they have been read."""
        if self.limit:
            self.limit.learn(sums, reach, clock)


def _read_parts(kind: Any, value: Any, place: Place) -> Any:
    parts = read(kind, value, place)
    positions = sorted(i for part in parts or () for i in part.positions)
    place.require(positions == list(range(len(positions))), value, "a division of the parameters")
    return parts


Parts = Annotated[list[Part] | None, _read_parts]


def by_part(
    moving: list[Tensor], owners: Mapping[Tensor, Part]
) -> Iterable[tuple[Part | None, list[Tensor]]]:
    """Return the parameters of each part, or all of them if they have none."""
    if not owners:
        return [(None, moving)]
    found: dict[int, tuple[Part, list[Tensor]]] = {}
    for p in moving:
        found.setdefault(id(part := owners[p]), (part, []))[1].append(p)
    return found.values()


def divided(
    parts: Sequence[Part], count: int, needs: Sequence[Need], whole: StepLimit
) -> list[Part]:
    """Return parts for ``count`` parameters. A constraint feels all of a part, or none of it."""
    if new := list(range(sum(len(part.positions) for part in parts), count)):
        parts = [*parts, Part(new)]
    elif not any(need.is_new for need in needs):
        return list(parts)
    found = []
    for part in parts:
        alike: dict[tuple[bool, ...], list[int]] = defaultdict(list)
        for position in part.positions:
            alike[tuple(need.feels(position) for need in needs)].append(position)
        for felt, positions in alike.items():
            if len(alike) > 1 or not (part.limit or all(felt)):
                limit = None if all(felt) else dataclasses.replace(part.limit or whole, gain=0.0)
                found.append(Part(positions, limit))
            else:
                found.append(part)
    return found
