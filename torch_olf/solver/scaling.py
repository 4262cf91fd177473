"""The factors of the costs and of each constraint, from their slopes at the start."""

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import KKTSystem, Scale
from torch_olf.solver.iterate import CONSTRAINT_SLOPE, COST_SLOPE, Iterate

#: Curvature counts for this share of a slope. It sets the scale at a start that is stationary.
CURVATURE_SHARE = 1e-2
#: A constraint's value under this is taken for rounding error, which says nothing of its scale.
NOISE_LEVEL = 1e-12
#: A constraint's slope is taken to change by this many times what a near point has shown.
FURTHER = 10.0


def measure_scale(bare: Iterate, system: KKTSystem, bends: Tensor) -> Scale:
    """Return the scale that gives standard slopes, from a point in the user's units with w = 0.

    ``bends`` is the change of each constraint's slope nearby, or NaN.
    """
    info = torch.finfo(bare.x.dtype)
    slope = rw.maximum(rw.largest(bare.R), CURVATURE_SHARE * system.size)
    usable = (slope > info.tiny**0.5) & rw.finite(slope)
    costs = COST_SLOPE / rw.where(usable, slope, COST_SLOPE)
    if not bare.problem.constraint_count:
        return Scale(costs, bare.scale.constraints)
    # A constraint that bends may be flat here by chance, as x² - 1 is at 0.
    values = bare.constraints.abs()
    values = values * ((values > NOISE_LEVEL) & (bends != 0))
    slopes = system.row_sizes.maximum(values * (0.1 / rw.maximum(rw.largest(bare.x), 1.0)))
    slopes = slopes.fmax((FURTHER * bends).clamp_(max=CONSTRAINT_SLOPE))
    usable = (slopes > info.tiny**0.5) & slopes.isfinite()
    return Scale(costs, torch.where(usable, CONSTRAINT_SLOPE / slopes, 1.0))
