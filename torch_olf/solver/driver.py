"""The loop that takes each row of a solve through its stages."""

import functools
from collections.abc import Callable

from torch import Tensor

from torch_olf.linear import deadline
from torch_olf.linear import rowwise as rw
from torch_olf.problems.classes import LeastSquares
from torch_olf.results import Status
from torch_olf.solver.active_set import active_set_phase
from torch_olf.solver.best_point import fall_back
from torch_olf.solver.context import Context
from torch_olf.solver.interior_point import interior_point_phase
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.levenberg_marquardt import levenberg_marquardt_phase
from torch_olf.solver.nested import nested_phase
from torch_olf.solver.predictor_corrector import predictor_corrector_phase
from torch_olf.solver.rescaling import rescale
from torch_olf.solver.restoration import restore
from torch_olf.solver.start import resume, start
from torch_olf.solver.state import Stage, State, initial_state
from torch_olf.solver.termination import terminate


def run(
    context: Context, x: Tensor, warm: Tensor | None = None, steps: rw.Number = 0
) -> tuple[State, Iterate | None]:
    """Take each row through its stages. Each pass uses up a step or a start, or ends a row.

    A stage hands on the last point that it evaluated, which is returned with the state.
    """
    state, known = initial_state(context.problem, x, steps), None
    origin = context.problem.bounds.clip(x), state.w if warm is None else warm
    if fitted := isinstance(context.problem, LeastSquares):
        state.stage = state.stage * 0 + Stage.LEVENBERG_MARQUARDT
    elif warm is not None and context.memory is not None:
        resume(context, state, warm, context.memory)
        warm = None
    while (stage := int(state.stage.min()) if x.ndim > 1 else state.stage) != Stage.DONE:
        waiting = state.stage == stage
        rows = None if rw.every(waiting) else waiting[:, 0].nonzero()[:, 0]
        view, part = (context, state) if rows is None else (context.select(rows), state.take(rows))
        try:
            with deadline.until(context.deadline):
                if stage != Stage.START:
                    known = _STAGES[Stage(stage)](view, part, known)
                elif (given := state.w if fitted else warm) is None or rw.some(part.starts > 0):
                    known = start(view, part, None)
                else:  # The fit's phase ends near a solution too.
                    known = start(view, part, given if rows is None else given[rows], fitted)
        except deadline.OutOfTime:
            part.x, known = view.problem.bounds.clip(part.x), None
            part.update(part.stage != Stage.DONE, stage=Stage.DONE, status=Status.LIMIT_REACHED)
        if rows is not None:
            state.put(rows, part)
    fall_back(context, state, origin)
    return state, known


_STAGES: dict[Stage, Callable[[Context, State, Iterate | None], Iterate | None]] = {
    Stage.LEVENBERG_MARQUARDT: levenberg_marquardt_phase,
    Stage.INTERIOR_POINT: interior_point_phase,
    Stage.PREDICTOR_CORRECTOR: predictor_corrector_phase,
    Stage.NESTED: functools.partial(nested_phase, run=run),
    Stage.ACTIVE_SET: active_set_phase,
    Stage.TERMINATION: terminate,
    Stage.RESTORATION: functools.partial(restore, run=run),
    Stage.RESCALING: functools.partial(rescale, run=run),
}
