"""Polynomials on [0, 1], given by their values at 0 and at the Radau IIA nodes."""

import functools

import torch
from torch import Tensor

#: Newton steps that invert a polynomial, from a linear guess between two nodes.
INVERSION_STEPS = 3


class Collocation:
    """The tables for polynomials of one degree. Values have the nodes as their first dimension.

    Attributes:
        nodes: 0, then the stages. The last is 1.
        derivative: Maps the values at the nodes to the derivatives there.
        stage_derivative: Its block for the stages: the inverse of the Butcher matrix.
    """

    def __init__(self, stages: int, dtype: torch.dtype, device: torch.device) -> None:
        tables = (table.to(device=device, dtype=dtype) for table in _tables(stages))
        self.stages = stages
        self.nodes, self._to_chebyshev, self.derivative, self._degrees = tables
        self.stage_derivative = self.derivative[1:, 1:].contiguous()

    def tail(self, increments: Tensor) -> Tensor:
        """Return the top Chebyshev coefficient, which estimates the error between the nodes.

        ``increments`` are the values at the stages minus the value at 0.
        """
        return self.apply(self._to_chebyshev[-1:, 1:], increments)[0]

    def tails(self, increments: Tensor) -> Tensor:
        """Return the coefficient below it, and then that one."""
        return self.apply(self._to_chebyshev[-2:, 1:], increments)

    def weights(self, u: Tensor) -> Tensor:
        """Return the weights of the nodes' values in the value at ``u``, on a last dimension."""
        return torch.cos(torch.acos(2 * u - 1).unsqueeze(-1) * self._degrees) @ self._to_chebyshev

    def at(self, u: Tensor, increments: Tensor) -> Tensor:
        """Return the increments at ``u`` (points, rows), from those at the stages."""
        return self.combine(self.weights(u), increments)

    @staticmethod
    def combine(weights: Tensor, increments: Tensor) -> Tensor:
        """Apply weights (points, rows, nodes) to the increments (stages, rows, n)."""
        weights = weights[..., 1:].to(increments.dtype)
        return (weights.transpose(0, 1) @ increments.transpose(0, 1)).transpose(0, 1)

    def thinned(self, count: int) -> tuple[Tensor, Tensor]:
        """Return ``count`` stages, and the matrix that interpolates from them to all stages."""
        chosen = torch.linspace(0, self.stages - 1, count, device=self.nodes.device).round().long()
        basis = torch.cos(torch.acos(2 * self.nodes[1:, None] - 1) * self._degrees[:count])
        return chosen, torch.linalg.solve(basis[chosen], basis, left=False)

    def invert(self, values: Tensor, goals: Tensor) -> Tensor:
        """Return where rising ``values`` (nodes, rows) first reach ``goals`` (points, rows)."""
        reached = values.cummax(0).values
        right = (reached.unsqueeze(1) < goals).sum(0).clamp(1, self.stages)
        low, high = self.nodes[right - 1], self.nodes[right]
        below, above = values.gather(0, right - 1), values.gather(0, right)
        u = torch.lerp(low, high, ((goals - below) / (above - below)).nan_to_num(1.0).clamp(0, 1))
        both = torch.stack([values, self.derivative @ values]).mT.unsqueeze(1)
        for _ in range(INVERSION_STEPS):
            value, slope = (self.weights(u) * both).sum(-1)
            u = (u + ((goals - value) / slope).nan_to_num(0.0)).clamp(low, high)
        return u

    @staticmethod
    def apply(matrix: Tensor, values: Tensor) -> Tensor:
        """Return the product over the first dimension of ``values``, in their dtype."""
        return (matrix.to(values.dtype) @ values.flatten(1)).view(-1, *values.shape[1:])


@functools.cache
def _tables(stages: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    # The inner nodes are the zeros of the Jacobi polynomial P(1, 0), by Golub and Welsch's method.
    k = torch.arange(stages - 1, dtype=torch.float64, device="cpu")
    beside = (k * (k + 1)).sqrt()[1:] / (2 * k[1:] + 1)
    recurrence = torch.diag(-1 / ((2 * k + 1) * (2 * k + 3))) + torch.diag(beside, -1)
    x = torch.cat([-k.new_ones(1), torch.linalg.eigvalsh(recurrence), k.new_ones(1)])
    degrees = torch.arange(stages + 1, dtype=torch.float64, device="cpu")
    to_chebyshev = torch.linalg.inv(torch.cos(x.acos().unsqueeze(-1) * degrees))
    nodes = (x + 1) / 2
    gaps = (nodes.unsqueeze(-1) - nodes).fill_diagonal_(1.0)
    products = gaps.prod(-1)
    derivative = (products.unsqueeze(-1) / products / gaps).fill_diagonal_(0.0)
    return nodes, to_chebyshev, derivative - torch.diag(derivative.sum(-1)), degrees
