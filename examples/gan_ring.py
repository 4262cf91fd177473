"""Train a GAN with the non-saturating loss on a ring of eight Gaussians, with one optimizer."""

import math

import torch
import torch.nn.functional as F
from torch import nn

import torch_olf as olf

STEPS, BATCH, LATENT, SPREAD = 2500, 128, 8, 0.05

angles = torch.arange(8) * math.pi / 4
modes = 2 * torch.stack([angles.cos(), angles.sin()], dim=1)


def network(inputs, outputs):
    hidden = [nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def losses(G, D):
    real = modes[torch.randint(8, (BATCH,))] + SPREAD * torch.randn(BATCH, 2)
    fake = D(G(torch.randn(BATCH, LATENT)))
    return {"G": F.softplus(-fake).mean(), "D": (F.softplus(fake) + F.softplus(-D(real))).mean()}


def with_olf(G, D):
    groups = [{"params": G.parameters(), "player": "G"}, {"params": D.parameters(), "player": "D"}]
    opt = olf.optim.OLFAdam(groups, olf.PrescribedTime(T=STEPS))
    for _ in range(STEPS):
        opt.zero_grad()
        opt.observe(losses(G, D)).backward()
        opt.step()


def with_adam(G, D):
    opt = torch.optim.Adam([*G.parameters(), *D.parameters()], lr=1e-3, betas=(0.5, 0.999))
    for _ in range(STEPS):
        opt.zero_grad()
        loss = losses(G, D)
        loss["G"].backward(inputs=list(G.parameters()), retain_graph=True)
        loss["D"].backward(inputs=list(D.parameters()))
        opt.step()


for name, train in [("Adam descent-ascent", with_adam), ("OLFAdam", with_olf)]:
    torch.manual_seed(0)
    G, D = network(LATENT, 2), network(2, 1)
    train(G, D)
    with torch.no_grad():
        shares = (torch.cdist(G(torch.randn(4000, LATENT)), modes) < 3 * SPREAD).float().mean(dim=0)
    print(f"{name:20} modes {(shares >= 0.01).sum()} of 8   samples on a mode {shares.sum():.0%}")
