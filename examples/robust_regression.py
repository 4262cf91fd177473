"""A constrained minimax, matrix-free: logistic regression against the worst reweighting of rows."""

import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import softplus

import torch_olf as olf

X, y = (torch.tensor(a, dtype=torch.float64) for a in load_breast_cancer(return_X_y=True))
X, y = (X - X.mean(0)) / X.std(0, correction=0), 2 * y - 1


def objective(w, q):
    losses = softplus(-y * (X @ w))
    return (q * losses).mean() + 0.005 * w @ w - 0.05 * (q - 1).square().mean()


problem = olf.Minimax(
    objective,
    x0=torch.zeros_like(X[0]),  # the classifier's weights
    y0=torch.ones_like(y),  # the adversary's weight on each row
    ineq=lambda w, q: {"spread": (q - 1).square().mean() - 0.5},
    eq=lambda w, q: {"mass": q.mean() - 1},
    bounds=[None, (0, None)],
)
result = olf.solve(problem, linear_solver="krylov", callback=olf.TensorBoard("runs/minimax"))

accuracy = ((X @ result.x).sign() == y).double().mean()
print(result.message)
print(f"Minimax value: {result.objective:.6f}")
print(f"Accuracy: {accuracy:.1%}")
print(f"The hardest row counts {result.y.max():.1f} times.")

# Neither side can gain 1e-6 by moving alone, and the classifier is still over 97% accurate.
assert result.success and max(olf.best_response_gap(problem, result)) < 1e-6
assert accuracy > 0.97
