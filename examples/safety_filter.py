"""A batched, differentiable safety filter in a network that learns to steer round an obstacle.

The filter returns the velocity nearest to the network's that keeps a control barrier function
positive. The gradient passes through it, so the policy learns what the filter will let it do.
"""

import torch
from torch import nn

import torch_olf as olf

torch.manual_seed(0)
GOAL, RADIUS, DT, HORIZON = torch.tensor([2.0, 0.0]), 1.0, 0.5, 8


def clearance(position):
    return position.square().sum(-1) - RADIUS**2


def safe(wish, position):
    problem = olf.Minimize(
        lambda u, wish, position: (u - wish).square().sum(),
        torch.zeros_like(wish),
        ineq=lambda u, wish, position: -2 * position @ u - clearance(position),
        bounds=(-1.5, 1.5),
        args=(wish, position),
        batched=True,
    )
    return olf.solve(problem, differentiable=True).x


def drive(position, guard=safe):
    """Return the mean distance from the goal at the end, and the least clearance on the way."""
    least = clearance(position).min()
    for _ in range(HORIZON):
        position = position + DT * guard(GOAL - position + policy(position), position)
        least = least.minimum(clearance(position).min())
    return (position - GOAL).norm(dim=-1).mean(), least


def starts(count):
    return torch.tensor([-2.5, 0.0]) + 0.3 * torch.randn(count, 2)


def report(name, guard=safe):
    with torch.no_grad():
        distance, least = drive(held_out, guard)
    print(f"{name}: ends {distance:.2f} from the goal; least clearance {least:+.2f}")
    return distance, least


policy = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))
held_out = starts(256)
_, unguarded = report("No filter", lambda wish, position: wish.clamp(-1.5, 1.5))
before, _ = report("Filter, untrained")
optimizer = torch.optim.Adam(policy.parameters(), lr=0.03)
for _ in range(15):
    optimizer.zero_grad()
    drive(starts(64))[0].backward()
    optimizer.step()
after, least = report("Filter, trained through it")

# Only with the filter is the obstacle never touched, and training at least halves the distance.
assert unguarded < 0 and least > -1e-4 and after < before / 2
