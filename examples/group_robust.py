"""Train for the worst class: an adversary weighs the ten digits' losses, on a simplex."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_olf as olf

STEPS, PER_CLASS = 1000, 12

images, digits = load_digits(return_X_y=True)
X, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits)
members = F.one_hot(y).T.float()  # a row for each class


def class_losses(model, rows):
    losses = F.cross_entropy(model(X[rows]), y[rows], reduction="none")
    return members[:, rows] @ losses / members[:, rows].sum(dim=1)


def train(robust):
    torch.manual_seed(0)
    model = nn.Linear(64, 10)
    weights = torch.full((10,), 0.1, requires_grad=robust)
    groups = [{"params": model.parameters()}]
    if robust:
        groups.append({"params": [weights], "maximize": True, "set": olf.Simplex()})
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(T=STEPS))
    for _ in range(STEPS):
        rows = torch.multinomial(members, PER_CLASS).flatten()
        loss = weights @ class_losses(model, rows) + 0.005 * model.weight.square().sum()
        opt.zero_grad()
        opt.observe(loss).backward()
        opt.step()
    return model, weights


worst = {}
for name, robust in [("mean loss", False), ("group-robust", True)]:
    model, weights = train(robust)
    with torch.no_grad():
        losses = class_losses(model, torch.arange(len(X)))
    worst[name] = losses.max()
    print(f"{name:13} worst class {losses.max():.3f}   mean {losses.mean():.3f}")
print("the adversary's weights:", *(f"{weight:.2f}" for weight in weights.tolist()))

# The worst class's loss is at least a quarter lower than under ordinary training.
assert worst["group-robust"] < 0.75 * worst["mean loss"]
