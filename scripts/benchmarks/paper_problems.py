"""The example problems of the paper, a bounded portfolio and an ill-conditioned quadratic.

Mudrik, Kaminer, Kragelund and Clark, "Optimization via a Control-Centric Framework". The paper
gives no data for its network, so that instance is ours. Each function takes ``dtype``, ``device``
and any option of a problem, such as ``kkt``.
"""

import torch

import torch_olf as olf

NETWORK_ANSWER = (0.27331, 0.54661, 0.52797, 0.79195, 0.18008)
COURNOT_ANSWER = (3.0, 4 / 3)


def log_sum_exp(size=50, seed=None, *, dtype=torch.float64, device=None, **options):
    """Minimise log Σ(e^x + e^-x) + ½|x|², from all ones or a seeded start. The answer is 0."""
    x0 = torch.ones(size) if seed is None else _normal(seed, size)
    return olf.Minimize(log_sum_exp_objective, x0.to(dtype=dtype, device=device), **options)


def log_sum_exp_objective(x):
    return torch.cat([x, -x]).logsumexp(0) + 0.5 * x.dot(x)


def network(*, dtype=torch.float64, device=None, **options):
    """Maximise the utility Σ α·log(x) of five flows that share three links: Rx <= c."""
    like = {"dtype": dtype, "device": device}
    routes = torch.tensor([[1, 1, 0, 0, 1], [1, 0, 1, 0, 0], [0, 0, 1, 1, 1]], **like)
    capacity = torch.tensor([1, 2, 1.5], **like)
    weights = torch.tensor([1, 2, 1, 1.5, 1], **like)
    return olf.Minimize(
        lambda x: -weights.dot(x.log()),
        torch.full((5,), 0.3, **like),
        ineq=lambda x: routes @ x - capacity,
        **options,
    )


def cournot(firms=4, *, dtype=torch.float64, device=None, **options):
    """Let firms sell in two markets, at prices (10, 8) - supply and costs ½|x|².

    The first market's supply must be 12, the supplies are at most (20, 15), and x >= 0.
    """
    like = {"dtype": dtype, "device": device}
    intercepts = torch.tensor([10, 8], **like)
    capacity = torch.tensor([20, 15], **like)

    def supply(*x):
        return torch.stack(x).sum(0)

    def cost_of(k):
        return lambda *x: x[k].dot(0.5 * x[k] + supply(*x) - intercepts)

    return olf.Game(
        [cost_of(k) for k in range(firms)],
        [torch.ones(2, **like) for _ in range(firms)],
        ineq=lambda *x: supply(*x) - capacity,
        eq=lambda *x: supply(*x)[0] - 12,
        bounds=[(0, None)] * firms,
        **options,
    )


def portfolio(size=20, cap=0.2, seed=0, *, dtype=torch.float64, device=None, **options):
    """Minimise risk less return, over shares between 0 and ``cap`` that sum to 1."""
    x0 = torch.full((size,), 1 / size, dtype=dtype, device=device)
    objective = portfolio_objective(size, seed, dtype, device)
    return olf.Minimize(objective, x0, eq=lambda x: x.sum() - 1, bounds=(0, cap), **options)


def portfolio_objective(size=20, seed=0, dtype=torch.float64, device=None):
    """The assets share three factors of risk, and each has one of its own."""
    factors = _normal(seed, size, 3)
    risk = 0.1 * factors @ factors.T + torch.diag(0.2 + 0.3 * _normal(seed + 1, size).abs())
    risk, returns = (t.to(device, dtype) for t in (risk, 0.3 * _normal(seed + 2, size) + 0.5))
    return lambda x: 0.5 * x.dot(risk @ x) - returns.dot(x)


def quadratic(size=20, condition=1e3, seed=0, *, dtype=torch.float64, device=None, **options):
    """Minimise ½xᵀAx from all ones. A's eigenvalues run from 1 to ``condition``."""
    x0 = torch.ones(size, dtype=dtype, device=device)
    return olf.Minimize(quadratic_objective(size, condition, seed, dtype, device), x0, **options)


def quadratic_objective(size=20, condition=1e3, seed=0, dtype=torch.float64, device=None):
    basis = torch.linalg.qr(_normal(seed, size, size)).Q
    spectrum = condition ** torch.linspace(0, 1, size, dtype=torch.float64)
    matrix = (basis * spectrum @ basis.T).to(dtype=dtype, device=device)
    return lambda x: 0.5 * x.dot(matrix @ x)


def _normal(seed, *shape):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=torch.float64, generator=generator)
