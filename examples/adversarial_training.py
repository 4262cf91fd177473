"""Train a digit classifier that withstands small changes to every pixel, beside an ordinary one.

`olf.worst_case` finds the perturbations, both to train on and to judge the result. Neither it nor
the optimizer has a step size to choose.
"""

import math

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import torch_olf as olf

STEPS, BATCH, RADIUS = 400, 128, 0.15

images, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(
    torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits), random_state=0
)


def attack(model, x, y, steps):
    """Return the images in [0, 1] of highest loss, with no pixel changed by more than RADIUS."""
    return x + olf.worst_case(
        lambda delta: F.cross_entropy(model(x + delta), y, reduction="none"),
        torch.zeros_like(x),
        within=olf.Ball(RADIUS, p=math.inf),
        bounds=(-x, 1 - x),
        steps=steps,
    )


def train(robust):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    opt = olf.optim.OLFAdam(model.parameters(), olf.PrescribedTime(T=STEPS))
    for _ in range(STEPS):
        rows = torch.randint(len(X), (BATCH,))
        x = attack(model, X[rows], y[rows], steps=7) if robust else X[rows]
        opt.zero_grad()
        opt.observe(F.cross_entropy(model(x), y[rows])).backward()
        opt.step()
    return model


print(f"Held-out accuracy, with each pixel changed by up to {RADIUS} under attack:")
attacked = {}
for name in ("ordinary", "robust"):
    model = train(name == "robust")
    clean, attacked[name] = (
        (model(x).argmax(dim=1) == y_test).float().mean()
        for x in (X_test, attack(model, X_test, y_test, steps=100))
    )
    print(f"{name:9} clean {clean:.1%}   under attack {attacked[name]:.1%}")

assert attacked["robust"] > max(0.5, attacked["ordinary"] + 0.25)
