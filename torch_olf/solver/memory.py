"""What a solve leaves for the next one that starts warm from its result.

Nothing in it is trusted: the pattern and the linearisation are checked against the callables, and
the scale only steers. It lives as long as the result does, and is not saved with it.
"""

import weakref
from typing import NamedTuple

from torch_olf.linear.kkt.choice import Patterns
from torch_olf.linear.kkt.system import Scale, StoredSystem
from torch_olf.problems.problem import Problem
from torch_olf.results import Result

#: A result holds on to matrices and factors only if each has at most this many entries: 8 MiB.
KEPT_ENTRIES = 2**20


class Memory(NamedTuple):
    """A solve's units, its last linearisation in the user's, and the patterns that it found."""

    scale: Scale
    system: StoredSystem | None
    patterns: Patterns


_MEMORIES: weakref.WeakKeyDictionary[Result, tuple[object, Memory]] = weakref.WeakKeyDictionary()


def remember(result: Result, problem: Problem, choice: str, memory: Memory) -> None:
    """Keep what is small enough of ``memory`` beside ``result``."""
    scale, system, patterns = memory
    if system is not None and system.entries > KEPT_ENTRIES:
        system = None
    patterns = {
        key: known if known is None or system is not None else known.without_factors()
        for key, known in patterns.items()
    }
    _MEMORIES[result] = _likeness(problem, choice), Memory(scale, system, patterns)


def recall(source: object, problem: Problem, choice: str) -> Memory | None:
    """Return the memory of a result, if that came from a problem of the same form."""
    likeness, memory = (
        _MEMORIES.get(source, (None, None)) if isinstance(source, Result) else (0, None)
    )
    return memory if likeness == _likeness(problem, choice) else None


def _likeness(problem: Problem, choice: str) -> object:
    x, sizes = problem.x0, [player.size for player in problem.players]
    if problem.owned or problem.follows is not None:
        return object()  # Whom each constraint binds is part of the linearisation, and may change.
    return type(problem), sizes, x.shape, x.dtype, x.device, problem.constraint_count, choice
