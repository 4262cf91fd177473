"""The damped Gauss-Newton step of a dense Jacobian, or of a batch of them.

For a residual r with Jacobian J, the step d minimises |r + Jd|² + damping·|d|². It is the
Levenberg-Marquardt step, and the implicit Euler step of length 1 / damping along -∇(½|r|²).
"""

import torch
from torch import Tensor

#: Up to this many rows or columns J itself is decomposed, which does not square its condition.
DIRECT_SIZE = 64
#: Newton's iteration for the damping of a given length converges from below, and fast (Moré, 1978).
LENGTH_ITERATIONS = 10


class GaussNewton:
    """One decomposition of J (..., m, n), which serves every damping and every residual.

    A number per problem is a float, or a column (..., 1). Directions whose curvature is lost in
    rounding take no part, so a damping of 0 gives the shortest least-squares step.

    Attributes:
        curvatures: The squared singular values (..., k), with k = min(m, n). Lost ones are 0.
        axes: The right singular vectors, as rows (..., k, n).
    """

    def __init__(self, jacobian: Tensor) -> None:
        (m, n), eps = jacobian.shape[-2:], torch.finfo(jacobian.dtype).eps
        if min(m, n) <= DIRECT_SIZE:
            left, singular, axes = torch.linalg.svd(jacobian, full_matrices=False)
            curvatures, pull = singular.square(), singular[..., None] * left.mT
            kept = singular > 2 * eps * singular[..., :1]
        else:
            gram = jacobian.mT @ jacobian if n <= m else jacobian @ jacobian.mT
            curvatures, vectors = torch.linalg.eigh(gram)
            kept = curvatures > 2 * eps * curvatures[..., -1:]
            if n <= m:
                axes, pull = vectors.mT, (jacobian @ vectors).mT
            else:
                singular = curvatures.where(kept, 1.0).sqrt()[..., None]
                axes, pull = vectors.mT @ jacobian / singular, singular * vectors.mT
        self.curvatures, self.axes = curvatures * kept, axes
        self._pull = pull * kept[..., None]

    def step(self, residual: Tensor, damping: float | Tensor) -> Tensor:
        """Return d (..., n) for a residual (..., m)."""
        coordinates = self._divided(self._slopes(residual), damping)
        return -(coordinates[..., None, :] @ self.axes)[..., 0, :]

    def drop(self, residual: Tensor, damping: float | Tensor) -> Tensor:
        """Return ½|r|² - ½|r + Jd|² (..., 1), free of cancellation."""
        coordinates = self._divided(self._slopes(residual), damping)
        return (coordinates.square() * (0.5 * self.curvatures + damping)).sum(-1, keepdim=True)

    def damping_within(self, residual: Tensor, radius: float | Tensor) -> Tensor:
        """Return the least damping (..., 1) whose step is no longer than ``radius``."""
        slopes = self._slopes(residual)
        damping = slopes.new_zeros(*slopes.shape[:-1], 1)
        for _ in range(LENGTH_ITERATIONS):
            coordinates = self._divided(slopes, damping)
            length = coordinates.norm(dim=-1, keepdim=True)
            rate = self._divided((coordinates / length).square(), damping).sum(-1, keepdim=True)
            damping = damping + ((length / radius - 1) / rate).where(length > radius, 0.0)
        return damping

    def _slopes(self, residual: Tensor) -> Tensor:
        """Return Jᵀr on the axes."""
        return (self._pull @ residual[..., None])[..., 0]

    def _divided(self, values: Tensor, damping: float | Tensor) -> Tensor:
        return values / (self.curvatures + damping).where(self.curvatures > 0, 1.0)
