"""Families of problems that the benchmarks and tests of ``solve`` share."""

import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import softplus

import torch_olf as olf


def robust_regression(rows=None, device="cpu", wrap=lambda w: w):
    """Logistic regression against the worst reweighting, on the breast-cancer table.

    With ``rows``, the table is resampled to that length, with a little noise.
    """
    X, y = (torch.as_tensor(a, dtype=torch.float64) for a in load_breast_cancer(return_X_y=True))
    X, y = (X - X.mean(0)) / X.std(0, correction=0), 2 * y - 1
    if rows is not None:
        generator = torch.Generator().manual_seed(0)
        chosen = torch.randint(len(X), (rows,), generator=generator)
        X, y = X[chosen] + 0.1 * torch.randn(rows, X.shape[1], generator=generator), y[chosen]
    X, y = X.to(device), y.to(device)

    def objective(w, q):
        losses = softplus(-y * (X @ wrap(w)))
        return (q * losses).mean() + 0.005 * w @ w - 0.05 * (q - 1).square().mean()

    return olf.Minimax(
        objective,
        torch.zeros_like(X[0]),
        torch.ones_like(y),
        ineq=lambda w, q: (q - 1).square().mean() - 0.5,
        eq=lambda w, q: q.mean() - 1,
        bounds=[None, (0, None)],
    )


def random_programs(rows, n=10, m=10, seed=0):
    """Return Q, p, G and h of feasible programs: min ½xᵀQx + pᵀx with Gx <= h."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(rows, *shape, generator=generator, dtype=torch.float64)

    root, G = draw(n, n), draw(m, n)
    h = (G @ draw(n, 1))[..., 0] + draw(m).abs()
    return root @ root.mT / n + 0.1 * torch.eye(n), draw(n), G, h


def quadratic(x, Q, p, G, h):
    return x @ (0.5 * (Q @ x) + p)


def halfspaces(x, Q, p, G, h):
    return G @ x - h


def quadratic_programs(Q, p, G, h, objective=quadratic):
    start = torch.zeros_like(p)
    return olf.Minimize(objective, start, ineq=halfspaces, args=(Q, p, G, h), batched=p.ndim > 1)


def cournot_data(players):
    """Return each firm's unit cost, the price at no supply, and the market's capacity."""
    return [1 + 5 * i / players for i in range(players)], 10.0, 4.0


def cournot(players, device="cpu"):
    """Firms that each choose a supply x >= 0 at a cost of cx + ½x², under a shared capacity."""
    units, price, capacity = cournot_data(players)

    def cost(i):
        return lambda *x: x[i] * (units[i] - price + 0.5 * x[i] + torch.stack(x).sum())

    return olf.Game(
        [cost(i) for i in range(players)],
        [torch.zeros((), dtype=torch.float64, device=device)] * players,
        ineq=lambda *x: torch.stack(x).sum() - capacity,
        bounds=[(0, None)] * players,
    )


def cournot_answer(players):
    """Return the equilibrium by bisection on the margin that all firms see: the capacity binds."""
    units, price, capacity = cournot_data(players)
    units, low, high = torch.tensor(units, dtype=torch.float64), 0.0, price
    for _ in range(60):
        margin = (low + high) / 2
        supply = ((margin - units) / 2).relu()
        low, high = (margin, high) if supply.sum() < capacity else (low, margin)
    assert margin < price - capacity
    return supply
