"""The linear complementarity problem on a box, by an interior-point method.

It asks for a d within its bounds at which each entry of H + Md is zero, or presses d against a
bound. The iterations hardly depend on the units, or on how many bounds turn out to be active.
"""

import math

import torch
from torch import Tensor

#: The iterations of one solve. A monotone problem seldom needs half of them.
MOST_ITERATIONS = 80
#: The share of the way to the boundary that an iteration may go.
TO_BOUNDARY = 0.995
#: The iterations end once each gap or its force is below this share of the largest entry of H.
ACCURACY = 1e-14
#: The passes of Ruiz's equilibration. Each halves the logarithm of what is left.
RUIZ_PASSES = 6


def balancing_units(matrix: Tensor) -> Tensor:
    """Return u for which uᵢ·Mᵢⱼ·uⱼ has rows and columns of size 1, whatever the units of M.

    The fit of the logarithms (Curtis and Reid, 1972) removes the units. Ruiz's passes (2001) then
    undo the pull of entries that are only rounding.
    """
    sizes = matrix.abs().maximum(matrix.abs().T)
    present = (sizes > 0).to(sizes)
    normal = present + (present.sum(1) + math.sqrt(torch.finfo(sizes.dtype).eps)).diag()
    units = torch.linalg.solve(normal, -sizes.where(sizes > 0, 1.0).log().sum(1)).exp()
    for _ in range(RUIZ_PASSES):
        largest = (sizes * units).amax(1) * units
        units = units / largest.where(largest > 0, 1.0).sqrt()
    return units


def solve_complementarity(M: Tensor, H: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
    """Return d by Mehrotra's predictor and corrector, or None if they do not converge.

    They do where M + Mᵀ is positive definite. M should be balanced, and lower < upper.
    """
    size = float(H.abs().max())
    if not size:
        return torch.zeros_like(H)
    limits = torch.cat([lower, upper]) / size
    sides = limits.isfinite().nonzero()[:, 0]
    index, signs, limits = sides % len(H), (1 - 2 * (sides >= len(H))).to(H), limits[sides]
    H, d = H / size, torch.zeros_like(H)
    if not len(sides):
        d, failed = torch.linalg.solve_ex(M, -H)
        return None if failed else d * size
    gaps = (-signs * limits).clamp(min=1.0)
    forces, left = 1 / gaps, 1.0
    for _ in range(MOST_ITERATIONS):
        imbalance = (H + M @ d).index_add_(0, index, -signs * forces)
        misfit = signs * (d[index] - limits) - gaps
        stiffness = torch.zeros_like(H).index_add_(0, index, forces / gaps)
        lu, pivots, _ = torch.linalg.lu_factor_ex(M + stiffness.diag())
        products = gaps * forces
        aim = -products
        for predicted in False, True:
            pushes = signs * (aim - forces * misfit) / gaps
            right = (-imbalance).index_add_(0, index, pushes)
            move = torch.linalg.lu_solve(lu, pivots, right[:, None])[:, 0]
            widening = signs * move[index] + misfit
            growth = (aim - forces * widening) / gaps
            fastest = -float(torch.minimum(widening / gaps, growth / forces).min())
            length = TO_BOUNDARY / max(fastest, TO_BOUNDARY)
            if not predicted:
                ahead = ((gaps + length * widening) * (forces + length * growth)).mean()
                aim = ahead**3 / products.mean() ** 2 - products - length * widening * growth
        if not math.isfinite(fastest):
            return None
        d, gaps, forces = d + length * move, gaps + length * widening, forces + length * growth
        left *= 1 - length
        if max(left, float(gaps.minimum(forces).max())) < ACCURACY:
            pressed = forces > gaps
            return d.index_copy_(0, index[pressed], limits[pressed]) * size
    return None
