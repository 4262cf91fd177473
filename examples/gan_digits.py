"""Train a Wasserstein GAN on 8×8 digits, with critic steps and a gradient penalty."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_olf as olf

ROUNDS, CRITIC_STEPS, BATCH, LATENT = 600, 3, 64, 16
#: The Fréchet distance to beat. It starts near 12, and copies of the mean digit score 4.7.
BOUND = 1.3

torch.manual_seed(0)
X = torch.tensor(load_digits().data / 16, dtype=torch.float32)


def network(inputs, outputs, activation):
    hidden = [nn.Linear(inputs, 64), activation, nn.Linear(64, 64), activation]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


G = network(LATENT, 64, nn.ReLU()).append(nn.Sigmoid())
D = network(64, 1, nn.LeakyReLU(0.2))


def critic_loss():
    real, fake = X[torch.randint(len(X), (BATCH,))], G(torch.randn(BATCH, LATENT)).detach()
    between = real.lerp(fake, torch.rand(BATCH, 1)).requires_grad_()
    (slope,) = torch.autograd.grad(D(between).sum(), between, create_graph=True)
    return D(fake).mean() - D(real).mean() + 10 * (slope.norm(dim=1) - 1).square().mean()


@torch.no_grad()
def frechet_distance():
    """Compare the means and covariances of the pixels, in made and in real digits."""
    made = G(torch.randn(4000, LATENT))
    A, B = made.double().T.cov(), X.double().T.cov()
    shared = torch.linalg.eigvals(A @ B).abs().sqrt().sum()
    return float(torch.dist(made.mean(0), X.mean(0)) ** 2 + (A + B).trace() - 2 * shared)


groups = [{"params": G.parameters(), "player": "G"}, {"params": D.parameters(), "player": "D"}]
opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(T=ROUNDS * (CRITIC_STEPS + 1)))


def turn(losses):
    """Move the players that have a loss. The other rests."""
    opt.zero_grad()
    opt.observe(losses).backward()
    opt.step()


before = frechet_distance()
for _ in range(ROUNDS):
    for _ in range(CRITIC_STEPS):
        turn({"D": critic_loss()})
    turn({"G": -D(G(torch.randn(BATCH, LATENT))).mean()})

after = frechet_distance()
print(f"Frechet distance from the data: {before:.2f} before training, {after:.2f} after")
assert after < BOUND
