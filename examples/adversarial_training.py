"""Adversarial training in which each batch's perturbations share one budget.

The attacker is an OLFAdam of its own, with a short deadline. It may spend more on some images than
on others. A separate PGD attack, which gives each image the same radius, judges the result.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import torch_olf as olf

STEPS, ATTACK_STEPS, BATCH, RADIUS = 120, 30, 128, 0.5

images, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(
    torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits), random_state=0
)


def perturb(model, x, y):
    """Return images in [0, 1] of high loss, at a mean squared distance of about RADIUS² from x."""
    delta = torch.zeros_like(x, requires_grad=True)
    group = {"params": [delta], "maximize": True, "bounds": (-x, 1 - x)}
    attacker = olf.optim.OLFAdam([group], olf.PrescribedTime(T=ATTACK_STEPS))
    for _ in range(ATTACK_STEPS):
        budget = delta.square().sum(dim=1).mean() - RADIUS**2
        attacker.zero_grad()
        attacker.observe(F.cross_entropy(model(x + delta), y), ineq={"budget": budget}).backward()
        attacker.step()
    return x + delta.detach()


def pgd(model, x, y, steps=50):
    """Projected gradient ascent, within RADIUS of each image."""
    delta = torch.zeros_like(x)
    for _ in range(steps):
        delta.requires_grad_()
        (slope,) = torch.autograd.grad(F.cross_entropy(model(x + delta), y), delta)
        delta = delta.detach() + 0.2 * RADIUS * F.normalize(slope, eps=1e-30)
        delta = (x + delta.renorm(2, 0, RADIUS)).clamp(0, 1) - x
    return x + delta


def train(adversarial):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    opt = olf.optim.OLFAdam(model.parameters(), olf.PrescribedTime(T=STEPS))
    for _ in range(STEPS):
        rows = torch.randint(len(X), (BATCH,))
        x = perturb(model, X[rows], y[rows]) if adversarial else X[rows]
        opt.zero_grad()
        opt.observe(F.cross_entropy(model(x), y[rows])).backward()
        opt.step()
    return model


for name, adversarial in [("plain", False), ("adversarial", True)]:
    model = train(adversarial)
    clean, attacked = (
        (model(x).argmax(dim=1) == y_test).float().mean()
        for x in (X_test, pgd(model, X_test, y_test))
    )
    print(f"{name:12} held-out accuracy {clean:.1%}   under PGD {attacked:.1%}")
