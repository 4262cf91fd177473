"""The plan of a law that defines only its rate: remembered per V0, and applied entry by entry."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.laws.arithmetic import Values
from torch_olf.laws.trajectory import Trajectory

Sigma = Callable[[Values, Values], Values]

#: Plans kept, of about 100 kB each: enough for the rows of a batch.
REMEMBERED = 2048
#: The relative step of a central difference: about the cube root of the plans' own error.
DIFFERENCE = 1e-4

# A plan refers to its law, so the id in its key cannot be reused while it is here.
_plans: OrderedDict[tuple[int, float], Trajectory] = OrderedDict()
_lock = threading.RLock()


class FloatRate:
    """A law as a function of floats, whether it was written for floats or for tensors."""

    def __init__(self, law: Sigma) -> None:
        self.law, self.needs_tensors = law, False

    def __call__(self, V: float, t: float) -> float:
        if not self.needs_tensors:
            try:
                sigma = self.law(V, t)
                if not isinstance(sigma, Tensor):
                    return math.nan if isinstance(sigma, complex) else float(sigma)
            except (ArithmeticError, ValueError):
                pass  # Tensors give inf or NaN where floats raise.
            except (TypeError, AttributeError):
                self.needs_tensors = True
            else:
                # A float times a float32 constant would have lost half of its digits.
                self.needs_tensors = True
        try:
            with torch.no_grad():
                return float(self.law(*torch.tensor([V, t], dtype=torch.float64)))
        except (ArithmeticError, ValueError):
            return math.nan


def value(law: Sigma, V0: Values, t: Values) -> Values:
    """Return V at ``t`` on the plan of ``law`` from ``V0``."""
    rate = FloatRate(law)
    return _apply(law, Trajectory.value, V0, t, lambda t, V: -rate(V, t) if V > 0 else 0.0)


def time_to(law: Sigma, V0: Values, V: Values) -> Values:
    """Return when the plan of ``law`` from ``V0`` reaches ``V``, which may be 0."""
    rate = FloatRate(law)

    def slope(V: float, t: float) -> float:
        sigma = rate(V, t) if V > 0 and t < math.inf else 0.0
        return -1 / sigma if sigma > 0 else 0.0

    return _apply(law, Trajectory.time_to, V0, V, slope)


def _apply(
    law: Sigma,
    query: Callable[[Trajectory, float], float],
    V0: Values,
    x: Values,
    slope_in_x: Callable[[float, float], float],
) -> Values:
    """Answer ``query`` for each entry, with first derivatives where they are asked for."""

    def answer(V0: float, x: float) -> float:
        if not math.isfinite(V0) or math.isnan(x):
            return math.nan
        with _lock:
            return query(_plan(law, V0), x)

    def slope_in_V0(V0: float, x: float) -> float:
        step = V0 * DIFFERENCE
        return (answer(V0 + step, x) - answer(V0 - step, x)) / (2 * step)

    if not isinstance(V0, Tensor):
        return answer(V0, x)
    starts, xs = V0.flatten().tolist(), x.flatten().tolist()
    answers = list(map(answer, starts, xs))
    result = V0.new_tensor(answers).view(V0.shape)
    for argument, slopes in ((V0, map(slope_in_V0, starts, xs)), (x, map(slope_in_x, xs, answers))):
        if argument.requires_grad and torch.is_grad_enabled():
            finite = V0.new_tensor(list(slopes)).view(V0.shape).nan_to_num(0.0, 0.0, 0.0)
            result = result + finite * (argument - argument.detach())
    return result


def _plan(law: Sigma, V0: float) -> Trajectory:
    key = id(law), V0
    plan = _plans.pop(key, None)
    if plan is None or not plan.is_current():
        plan = Trajectory(FloatRate(law), V0, type(law).__name__)
    _plans[key] = plan
    if len(_plans) > REMEMBERED:
        _plans.popitem(last=False)
    return plan
