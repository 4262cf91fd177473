"""Train a digit classifier by naming a deadline, with no learning rate and no scheduler."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import torch_olf as olf

STEPS, BATCH = 500, 64

images, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(
    torch.tensor(images / 16, dtype=torch.float32), torch.tensor(digits), random_state=0
)

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Dropout(0.2), nn.Linear(256, 10))
criterion = nn.CrossEntropyLoss()
opt = olf.optim.OLFMuon(
    model.parameters(), olf.PrescribedTime(T=STEPS), callback=olf.TensorBoard("runs/digits")
)

for step in range(1, STEPS + 1):
    batch = torch.randint(len(X), (BATCH,))
    opt.zero_grad()
    opt.observe(criterion(model(X[batch]), y[batch])).backward()
    opt.step()
    if step in (25, 50, 100, 200, STEPS):
        print(f"step {step:4d}   V {opt.snapshot.V:.2e}   plan {opt.snapshot.plan:.2e}")

model.eval()
with torch.no_grad():
    accuracy = (model(X_test).argmax(dim=1) == y_test).float().mean()
print(f"held-out accuracy: {accuracy:.1%}")
assert accuracy > 0.97
