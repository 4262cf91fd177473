"""Solve -u'' = π² sin(πx), u(0) = u(1) = 0 with a network whose V falls by e at every step."""

import math

import torch
from torch import nn

import torch_olf as olf

STEPS = 25

x = torch.linspace(0, 1, 64, dtype=torch.float64)[:, None].requires_grad_()


def network():
    torch.manual_seed(0)
    layers = nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    return nn.Sequential(*layers).double()


def residual(model):
    u = model(x)
    (du,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (ddu,) = torch.autograd.grad(du.sum(), x, create_graph=True)
    equation = ddu + math.pi**2 * torch.sin(math.pi * x)
    return {"equation": equation / math.sqrt(len(x)), "boundary": u[[0, -1]]}


def loss(model):
    return 0.5 * sum(part.square().sum() for part in residual(model).values())


def report(name, model):
    error = (model(x) - torch.sin(math.pi * x)).abs().max()
    print(f"{name}: loss {loss(model).item():.1e}, largest error {error.item():.1e}")
    return error


model = network()
opt = olf.optim.OLF(model.parameters(), olf.Exponential(c=1.0))
for step in range(1, STEPS + 1):
    opt.step(lambda: opt.observe(residual=residual(model)))
    if step % 5 == 0:
        print(f"step {step:2d}   V {opt.snapshot.V:.3e}   plan {opt.snapshot.plan:.3e}")
    assert abs(opt.snapshot.V / opt.snapshot.plan - 1) < 1e-3
error = report(f"OLF, {STEPS} steps", model)

peer = network()
lbfgs = torch.optim.LBFGS(
    peer.parameters(), max_iter=300, tolerance_change=0, line_search_fn="strong_wolfe"
)


def closure():
    lbfgs.zero_grad()
    value = loss(peer)
    value.backward()
    return value


lbfgs.step(closure)
report("L-BFGS, 300 iterations", peer)

# The network is within 1e-4 of the exact solution, sin(πx).
assert error < 1e-4
