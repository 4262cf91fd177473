"""Train a classifier whose rate of positive predictions is the same for two age groups.

A rate counts predictions, so it has no gradient. The constraint takes its value from the count,
which the multiplier then holds to the limit, and its gradient from the smooth probabilities.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_diabetes
from torch import nn

import torch_olf as olf

STEPS, BATCH, ALLOWED_GAP = 1000, 256, 0.02
#: Two patients of the smaller group.
TOLERANCE = 0.01

features, progression = (
    torch.tensor(a, dtype=torch.float32) for a in load_diabetes(return_X_y=True)
)
X = features / features.std(dim=0)
y = (progression > progression.median()).float()  # whether the disease advances fast
older = X[:, 0] > 0


def loss_and_gap(model, rows):
    logit, group = model(X[rows]).squeeze(1), older[rows]
    probability = logit.sigmoid()
    positive = (logit > 0) + (probability - probability.detach())
    gap = positive[group].mean() - positive[~group].mean()
    return F.binary_cross_entropy_with_logits(logit, y[rows]), gap


def train(fair):
    torch.manual_seed(0)
    model = nn.Linear(10, 1)
    opt = olf.optim.OLFAdam(model.parameters(), olf.PrescribedTime(T=STEPS))
    for _ in range(STEPS):
        loss, gap = loss_and_gap(model, torch.randperm(len(X))[:BATCH])
        # Two sides rather than abs(gap), whose mean over batches is above the true gap.
        limits = {"gap": torch.stack([gap, -gap]) - ALLOWED_GAP} if fair else None
        opt.zero_grad()
        opt.observe(loss, ineq=limits).backward()
        opt.step()
    return model


for name, fair in [("plain", False), (f"gap <= {ALLOWED_GAP}", True)]:
    model = train(fair)
    with torch.no_grad():
        loss, gap = loss_and_gap(model, torch.arange(len(X)))
        accuracy = ((model(X).squeeze(1) > 0) == y).float().mean()
    print(f"{name:12} loss {loss:.3f}   accuracy {accuracy:.1%}   gap in rates {gap:.3f}")
    assert (abs(gap) <= ALLOWED_GAP + TOLERANCE) == fair and accuracy > 0.7
