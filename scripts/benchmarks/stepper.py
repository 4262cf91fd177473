"""Time optim.OLF beside torch.optim.LBFGS: a large softmax regression, and a small PINN.

Run with ``python -m scripts.benchmarks.stepper``.
"""

import math
import resource
import time

import torch
from torch import nn

import torch_olf as olf

GRADIENT_NORM = 1e-6


def softmax_regression(rows=2000, features=999, classes=100, decay=1e-3, device=None):
    """Return a linear classifier of 100,000 parameters, and its regularised loss.

    The features are correlated, with variances that fall as 1 / rank, like those of images.
    """
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    mixing = torch.linalg.qr(normal(features, features)).Q
    spread = 3 * torch.arange(1, features + 1).rsqrt()
    X = normal(rows, features) * spread @ mixing
    labels = (X @ normal(features, classes) + normal(rows, classes)).argmax(1)
    X, labels = X.to(device), labels.to(device)
    model = nn.Linear(features, classes, dtype=torch.float64, device=device)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)

    def loss():
        penalty = sum(p.square().sum() for p in model.parameters())
        return nn.functional.cross_entropy(model(X), labels) + 0.5 * decay * penalty

    return model, loss


def poisson(seed=0, width=20, device=None):
    """Return a network, and its loss for -u'' = π² sin(πx) with u(0) = u(1) = 0."""
    torch.manual_seed(seed)
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    model = nn.Sequential(*layers).to(device, torch.float64)
    x = torch.linspace(0, 1, 64, dtype=torch.float64, device=device)[:, None].requires_grad_()

    def loss():
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        residual = bend + math.pi**2 * torch.sin(math.pi * x)
        return residual.square().mean() + u[[0, -1]].square().sum()

    return model, loss


class Arrived(Exception):
    """Ends an L-BFGS run at the very evaluation that meets the target."""


def run_lbfgs(model, loss, arrived, history, most=3000):
    """Return the seconds until ``arrived(loss, gradient norm)``, or inf, and the evaluations."""
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        max_iter=most,
        max_eval=most,
        history_size=history,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    calls = 0

    def closure():
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        value = loss()
        value.backward()
        norm = nn.utils.get_total_norm([p.grad for p in model.parameters()])
        if arrived(value.item(), norm.item()):
            raise Arrived
        return value

    start = time.process_time()
    try:
        optimizer.step(closure)
    except Arrived:
        return time.process_time() - start, calls
    return math.inf, calls


def run_olf(model, loss, arrived, law, floor=None, most=200):
    """Return the seconds until ``arrived``, the steps, and the largest miss of the plan."""
    snapshots = []
    optimizer = olf.optim.OLF(model.parameters(), law, floor=floor, callback=snapshots.append)
    start, seconds = time.process_time(), math.inf
    for _ in range(most):
        optimizer.step(loss)
        if arrived(snapshots[-1].objective, snapshots[-1].residuals["stationarity"]):
            seconds = time.process_time() - start
            break
    return seconds, len(snapshots), max(abs(s.V / s.plan - 1) for s in snapshots)


def softmax_table():
    def arrived(_, norm):
        return norm <= GRADIENT_NORM

    model, loss = softmax_regression()
    first = nn.utils.get_total_norm(torch.autograd.grad(loss(), list(model.parameters()))).item()
    decay = 2 * math.log(first / GRADIENT_NORM) + 0.01
    laws = {f"{n} equal levels": olf.Exponential(decay / n) for n in (5, 20)}
    laws["`PrescribedTime(50)`"] = olf.PrescribedTime(50)
    laws["`FixedTime.within(50)`"] = olf.FixedTime.within(50)
    ours = {name: run_olf(*softmax_regression(), arrived, law) for name, law in laws.items()}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    peers = {size: run_lbfgs(*softmax_regression(), arrived, size) for size in (100, 10)}
    print("| Optimizer | Steps | Largest miss of the plan | Seconds | ÷ LBFGS | ÷ history 10 |")
    print("|---|---|---|---|---|---|")
    for size, (seconds, calls) in peers.items():
        print(f"| `LBFGS`, history {size} | {calls} evaluations | | {seconds:.1f} | | |")
    for name, (seconds, steps, miss) in ours.items():
        ratios = " | ".join(f"{seconds / peer:.2f}" for peer, _ in peers.values())
        print(f"| `OLF`, {name} | {steps} | {miss:.0e} | {seconds:.1f} | {ratios} |")
    print(f"\nPeak memory of the process before LBFGS ran: {peak:.0f} MiB\n")


def poisson_table(seeds=3):
    print("| Loss reached | Seed | `OLF` steps | Largest miss | `OLF` seconds | `LBFGS` seconds |")
    print("|---|---|---|---|---|---|")
    for target in (1e-5, 1e-7):

        def arrived(value, _, target=target):
            return value <= target

        for seed in range(seeds):
            law = olf.PrescribedTime(30)
            seconds, steps, miss = run_olf(*poisson(seed), arrived, law, floor=0, most=29)
            peer, calls = run_lbfgs(*poisson(seed), arrived, 100)
            theirs = f"{peer:.1f}" if peer < math.inf else f"not in {calls} evaluations"
            print(f"| {target:.0e} | {seed} | {steps} | {miss:.0e} | {seconds:.1f} | {theirs} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    softmax_table()
    poisson_table()
