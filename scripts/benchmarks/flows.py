"""Time ``integrate`` beside BDF, LSODA and dopri5 on the same flows, at the paper's tolerances.

The peers drive the HGD field, written here in plain autograd without the library, under the
exponential law until |S| = 1e-6. All report the same 101 times. BDF is timed with its Jacobian by
differences and by autograd, and the faster counts. Name some problems to run only those.
"""

import sys

import torch
import torchdiffeq
from scipy.integrate import solve_ivp

import torch_olf as olf
from scripts.benchmarks import paper_problems
from scripts.benchmarks.timing import best_cpu_time, geometric_mean

RTOL, ATOL, TOL, EPS = 1e-9, 1e-12, 1e-6, 1e-6
#: LSODA and dopri5 are stopped after this many evaluations, and BDF after the second number.
EVALUATION_LIMIT, BDF_LIMIT = 20_000, 200_000
#: A run is repeated this many times, unless it takes longer than this many seconds.
REPEATS, LONG = 5, 2.0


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
        "portfolio": (paper_problems.portfolio(), portfolio_stationarity()),
        "quadratic": (paper_problems.quadratic(), unconstrained(quadratic)),
    }


class PlainField:
    """dz/dt = -V·∇V / |∇V|². It counts its evaluations."""

    def __init__(self, stationarity, limit=EVALUATION_LIMIT):
        self.stationarity, self.evaluations, self.limit = stationarity, 0, limit

    def _slope(self, z, graph):
        S = self.stationarity(z)
        V = 0.5 * S.dot(S)
        return V, torch.autograd.grad(V, z, create_graph=graph)[0]

    def __call__(self, t, z):
        self.evaluations += 1
        if self.evaluations > self.limit:
            raise TimeoutError
        V, slope = self._slope(torch.as_tensor(z).detach().requires_grad_(), False)
        return -V.detach() / slope.dot(slope) * slope

    def jacobian(self, t, z):
        z = torch.tensor(z, requires_grad=True)
        V, slope = self._slope(z, True)
        units = torch.eye(len(z), dtype=z.dtype)
        field = -V / slope.dot(slope) * slope
        return torch.autograd.grad(field, z, units, is_grads_batched=True)[0].numpy()


def with_scipy(method, field, z0, t, **options):
    found = solve_ivp(
        lambda time, z: field(time, z).numpy(),
        (0, float(t[-1])),
        z0.numpy(),
        method=method,
        t_eval=t.numpy(),
        rtol=RTOL,
        atol=ATOL,
        **options,
    )
    return torch.as_tensor(found.y).T


def timed(functions):
    """Return each one's least time and its value, ``None`` at the limit. They take turns."""

    def once(function):
        def within_the_limit():
            try:
                return function()
            except TimeoutError:
                return None

        return best_cpu_time(within_the_limit, 1)

    runs = [once(function) for function in functions]
    for _ in range(REPEATS - 1):
        for i, (seconds, value) in enumerate(runs):
            if seconds < LONG:
                runs[i] = min(seconds, once(functions[i])[0]), value
    return runs


def compare(name, problem, stationarity):
    """Print one row, and return how many times faster than BDF ``integrate`` is."""
    z0, law = problem.z0, olf.Exponential()
    t = torch.linspace(0, law.time_to(problem.lyapunov(z0).item(), TOL**2 / 2), 101).double()

    def bdf(by_autograd):
        field = PlainField(stationarity, BDF_LIMIT)
        return with_scipy("BDF", field, z0, t, jac=field.jacobian if by_autograd else None)

    peers = [
        lambda: bdf(False),
        lambda: bdf(True),
        lambda: with_scipy("LSODA", PlainField(stationarity), z0, t),
        lambda: torchdiffeq.odeint(PlainField(stationarity), z0, t, rtol=RTOL, atol=ATOL),
    ]
    (ours, path), *runs = timed(
        [lambda: olf.integrate(problem, law, t=t, rtol=RTOL, atol=ATOL), *peers]
    )
    ratios = [f"over {s / ours:.0f}" if zs is None else f"{s / ours:.1f}" for s, zs in runs]
    distance = f"{(path.z - runs[0][1]).abs().max():.0e}"
    print(f"| {' | '.join([name, f'{ours * 1e3:.0f} ms', *ratios, distance])} |", flush=True)
    return min(runs[0][0], runs[1][0]) / ours


def main():
    torch.set_num_threads(1)
    network = paper_problems.network()  # torch loads parts of itself at their first use.
    olf.integrate(network, olf.Exponential())
    PlainField(network_stationarity()).jacobian(0.0, network.z0.numpy())
    print("Each peer's time as a multiple of integrate's. \"over\": stopped unfinished.\n")
    peers = "BDF | BDF with autograd's Jacobian | LSODA | dopri5"
    print(f"| Problem | integrate | {peers} | Largest distance from BDF's path |\n|{'---|' * 7}")
    chosen = cases()
    ratios = [compare(name, *chosen[name]) for name in sys.argv[1:] or chosen]
    print(f"\nGeometric mean against the faster BDF: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
