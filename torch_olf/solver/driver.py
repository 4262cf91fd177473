"""The loop that takes each row of a solve through its stages."""

from __future__ import annotations

import functools
from collections.abc import Callable

from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.solver.approach import approach
from torch_olf.solver.best_point import fall_back
from torch_olf.solver.certificate import certify
from torch_olf.solver.context import Context
from torch_olf.solver.polish import polish
from torch_olf.solver.restoration import restore
from torch_olf.solver.start import initial_state, start
from torch_olf.solver.state import Stage, State


def run(context: Context, x: Tensor, warm: Tensor | None = None, steps: rw.Number = 0) -> State:
    """Take each row through its stages. Each pass uses up a step or a start, or ends a row."""
    state = initial_state(context.problem, x)
    state.steps = state.steps + steps
    while (stage := int(state.stage.min()) if x.ndim > 1 else state.stage) != Stage.DONE:
        waiting = state.stage == stage
        rows = None if rw.every(waiting) else waiting[:, 0].nonzero()[:, 0]
        view, part = (context, state) if rows is None else (context.select(rows), state.take(rows))
        if stage == Stage.START and warm is not None and rw.every(part.starts == 0):
            start(view, part, warm if rows is None else warm[rows])
        else:
            _STAGES[Stage(stage)](view, part)
        if rows is not None:
            state.put(rows, part)
    fall_back(context, state)
    return state


_STAGES: dict[Stage, Callable[[Context, State], None]] = {
    Stage.START: start,
    Stage.APPROACH: approach,
    Stage.POLISH: polish,
    Stage.RESTORE: functools.partial(restore, run=run),
    Stage.CERTIFY: certify,
}
