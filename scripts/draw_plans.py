"""Draw the README's picture: the four laws' plans, and training runs that follow a plan."""

import sys

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_olf as olf

LAWS = {
    "Exponential: never quite": olf.Exponential(c=1.2),
    "FiniteTime: at a time set by the start": olf.FiniteTime(k=1.0),
    "FixedTime: by a time, from any start": olf.FixedTime(a=1.2, b=1.2),
    "PrescribedTime: at T = 3": olf.PrescribedTime(T=3, mu=1.5),
}
DEADLINES = (200, 400, 600)


def draw_laws(ax: plt.Axes) -> None:
    t = torch.linspace(0, 4, 400)
    for name, law in LAWS.items():
        ax.plot(t, law.value(1.0, t), label=name)
    ax.set(title="Four laws, and when each reaches 0", xlabel="time", ylabel="planned V")


def draw_runs(ax: plt.Axes) -> None:
    images, digits = load_digits(return_X_y=True)
    X, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits)
    for T in DEADLINES:
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        law, snapshots = olf.PrescribedTime(T, mu=2), []
        opt = olf.optim.OLFMuon(model.parameters(), law, callback=snapshots.append)
        while not opt.done:
            rows = torch.randint(len(X), (128,))
            opt.zero_grad()
            opt.observe(F.cross_entropy(model(X[rows]), y[rows])).backward()
            opt.step()
        ax.plot([s.V for s in snapshots], label=f"PrescribedTime(T={T}, mu=2)", linewidth=2)
        label = "their plans" if DEADLINES[-1] == T else None
        ax.plot([s.plan for s in snapshots], "k--", linewidth=1, label=label)
    ax.set(title="One digit classifier, three deadlines", xlabel="step", ylabel="measured V")


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.1), layout="constrained")
    for draw, ax in zip((draw_laws, draw_runs), axes, strict=True):
        draw(ax)
        ax.legend(frameon=False)
    figure.savefig(sys.argv[1])
