"""Classify digits from 30% of their pixels, with the density on a straight line until step 600.

Run `tensorboard --logdir runs`: the first tab shows the violation on its plan.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_olf as olf

STEPS, DEADLINE, DENSITY = 900, 600, 0.3

torch.manual_seed(0)
pixels, labels = load_digits(return_X_y=True)
X, y = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(labels)
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
odds = nn.Parameter(torch.ones(64))  # each pixel's log-odds of being kept

snapshots = []
opt = olf.optim.OLFAdam(
    [*model.parameters(), odds],
    olf.PrescribedTime(T=STEPS),
    constraint_laws={"density": olf.PrescribedTime(T=DEADLINE, mu=2)},
    callback=[olf.TensorBoard("runs/sparsity", every=10), snapshots.append],
)
for _ in range(STEPS):
    rows = torch.randint(len(X), (64,))
    gates = torch.sigmoid(3 * (odds + torch.rand(64, 64).logit(1e-6)))  # nearly 0 or 1
    loss = F.cross_entropy(model(X[rows] * gates), y[rows])
    opt.zero_grad()
    opt.observe(loss, ineq={"density": odds.sigmoid().mean() - DENSITY}).backward()
    opt.step()

first = snapshots[0].residuals["density"]
distance = max(abs(s.residuals["density"] - s.plans["density"]) for s in snapshots) / first
density, accuracy = odds.sigmoid().mean(), (model(X * (odds > 0)).argmax(1) == y).float().mean()
print(f"density {density:.3f}   training accuracy {accuracy:.1%}   off the plan by {distance:.1%}")
assert density < DENSITY + 0.005 and accuracy > 0.9 and distance < 0.1
