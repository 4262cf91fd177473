"""One rank of runs with sets under torchrun. It saves their weights as rank<N>.pt."""

import torch
import torch.distributed as dist
from torch import nn

import torch_olf as olf
from tests.optim.adam_runs import batch, loss_on, network, weights

STEPS = 10


class Perturbed(nn.Module):
    """A network whose input is shifted by a parameter, which starts at zero."""

    def __init__(self):
        super().__init__()
        self.network, self.shift = network(8), nn.Parameter(torch.zeros(64))

    def forward(self, X):
        return self.network(X + self.shift)


def train(maximize, wrap=lambda model: model, part=lambda column: column):
    model = Perturbed().double()
    groups = [
        {"params": model.network.parameters(), "set": olf.Ball(0.4, dim=-1)},
        {"params": [model.shift], "set": olf.Ball(0.5, p=1), "maximize": maximize},
    ]
    opt, wrapped = olf.optim.OLFAdam(groups, olf.PrescribedTime(STEPS)), wrap(model)
    for step in range(STEPS):
        opt.zero_grad()
        opt.observe(loss_on(wrapped, *map(part, batch(step)))).backward()
        opt.step()
    return weights(model)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank, wrap = dist.get_rank(), nn.parallel.DistributedDataParallel
    found = [train(game, wrap, lambda column: column.chunk(2)[rank]) for game in (False, True)]
    torch.save(torch.stack(found), f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
