"""Time ``integrate`` beside BDF, LSODA and dopri5 on the same flows, at the paper's tolerances.

The peers drive the HGD field, written here in plain autograd without the library, under the
exponential law until |S| = 1e-6. All report the same 101 times.
"""

import torch
import torchdiffeq
from scipy.integrate import solve_ivp

import torch_olf as olf
from scripts.benchmarks import paper_problems
from scripts.benchmarks.timing import best_time, geometric_mean

RTOL, ATOL, TOL, EPS = 1e-9, 1e-12, 1e-6, 1e-6
#: A peer is stopped after this many evaluations.
EVALUATION_LIMIT = 20_000
REPEATS = 3


def gradient(value, x):
    return torch.autograd.grad(value, x, create_graph=True)[0]


def positive(lam):
    return 0.5 * ((lam * lam + EPS**2).sqrt() + lam)


def fischer_burmeister(lam, g):
    return (lam * lam + g * g + EPS**2).sqrt() - (lam - g)


def network_stationarity():
    routes = torch.tensor([[1, 1, 0, 0, 1], [1, 0, 1, 0, 0], [0, 0, 1, 1, 1]]).double()
    capacity = torch.tensor([1, 2, 1.5]).double()
    weights = torch.tensor([1, 2, 1, 1.5, 1]).double()

    def stationarity(z):
        x, lam = z[:5], z[5:]
        g = routes @ x - capacity
        lagrangian = positive(lam).dot(g) - weights.dot(x.log())
        return torch.cat([gradient(lagrangian, x), fischer_burmeister(lam, g)])

    return stationarity


def cournot_stationarity():
    intercepts, capacity = torch.tensor([[10, 8], [20, 15]]).double()

    def stationarity(z):
        x, lam, mu = z[:8].view(4, 2).unbind(), z[8:18], z[18:]
        supply = torch.stack(x).sum(0)
        g, h = torch.cat([supply - capacity, -torch.cat(x)]), supply[:1] - 12
        shared = positive(lam).dot(g) + mu.dot(h)
        own = [gradient(mine.dot(0.5 * mine + supply - intercepts) + shared, mine) for mine in x]
        return torch.cat([*own, fischer_burmeister(lam, g), h])

    return stationarity


def portfolio_stationarity(size=20, cap=0.2):
    objective = paper_problems.portfolio_objective(size)

    def stationarity(z):
        x, lam, mu = z[:size], z[size:-1], z[-1:]
        g, h = torch.cat([-x, x - cap]), x.sum()[None] - 1
        lagrangian = objective(x) + positive(lam).dot(g) + mu.dot(h)
        return torch.cat([gradient(lagrangian, x), fischer_burmeister(lam, g), h])

    return stationarity


def unconstrained(objective):
    return lambda z: gradient(objective(z), z)


def cases():
    """Return each problem by name, with its S in plain autograd."""
    quadratic = paper_problems.quadratic_objective()
    return {
        "network": (paper_problems.network(), network_stationarity()),
        "Cournot": (paper_problems.cournot(), cournot_stationarity()),
        "log-sum-exp": (
            paper_problems.log_sum_exp(seed=0),
            unconstrained(paper_problems.log_sum_exp_objective),
        ),
        "quadratic": (paper_problems.quadratic(), unconstrained(quadratic)),
    }


class PlainField:
    """dz/dt = -V·∇V / |∇V|². It counts its evaluations."""

    def __init__(self, stationarity):
        self.stationarity, self.evaluations = stationarity, 0

    def __call__(self, t, z):
        self.evaluations += 1
        if self.evaluations > EVALUATION_LIMIT:
            raise TimeoutError
        z = torch.as_tensor(z).detach().requires_grad_()
        S = self.stationarity(z)
        V = 0.5 * S.dot(S)
        (slope,) = torch.autograd.grad(V, z)
        return -V.detach() / slope.dot(slope) * slope


def with_scipy(method, field, z0, t):
    found = solve_ivp(
        lambda time, z: field(time, z).numpy(),
        (0, float(t[-1])),
        z0.numpy(),
        method=method,
        t_eval=t.numpy(),
        rtol=RTOL,
        atol=ATOL,
    )
    return torch.as_tensor(found.y).T


def timed(function, repeats=1):
    """Return the least time of some calls, and the value: ``None`` at the limit."""

    def within_the_limit():
        try:
            return function()
        except TimeoutError:
            return None

    return best_time(within_the_limit, repeats)


def compare(name, problem, stationarity, with_all=True):
    """Print one row, and return how many times faster than BDF ``integrate`` is."""
    z0, law = problem.z0, olf.Exponential()
    t = torch.linspace(0, law.time_to(problem.lyapunov(z0).item(), TOL**2 / 2), 101).double()
    ours, path = timed(lambda: olf.integrate(problem, law, t=t, rtol=RTOL, atol=ATOL), REPEATS)
    peers = {
        "BDF": lambda: with_scipy("BDF", PlainField(stationarity), z0, t),
        "LSODA": lambda: with_scipy("LSODA", PlainField(stationarity), z0, t),
        "dopri5": lambda: torchdiffeq.odeint(PlainField(stationarity), z0, t, rtol=RTOL, atol=ATOL),
    }
    bdf, reference = timed(peers.pop("BDF"), 2)
    cells = [name, f"{ours * 1e3:.0f} ms", f"{bdf / ours:.1f}"]
    for peer in peers.values() if with_all else ():
        seconds, zs = timed(peer)
        cells.append(f"{seconds / ours:.1f}" if zs is not None else f"over {seconds / ours:.0f}")
    cells.append(f"{(path.z - reference).abs().max():.0e}")
    print(f"| {' | '.join(cells)} |", flush=True)
    return bdf / ours


def main():
    torch.set_num_threads(1)
    print("Each peer's time as a multiple of integrate's. \"over\": stopped unfinished.\n")
    print("| Problem | integrate | BDF | LSODA | dopri5 | Largest distance from BDF's path |")
    print("|---|---|---|---|---|---|")
    ratios = [compare(name, *case) for name, case in cases().items()]
    print(f"\nGeometric mean against BDF: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
