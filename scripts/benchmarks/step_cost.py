"""The time of a step at 10 million parameters, beside that of AdamW or Muon."""

import argparse
import statistics
import time

import torch

import torch_olf as olf
from scripts.benchmarks.muon_peer import Muon
from scripts.benchmarks.timing import table

WARM_UP = 2
SHAPES = {
    "one matrix": [(3163, 3163)],
    "10 wide layers": [(1000, 1000), (1000,)] * 10,
    "a transformer's 6 blocks": [
        *[(384, 384), (384,)] * 4,
        *[(1536, 384), (1536,), (384, 1536), (384,)],
        *[(384,)] * 4,
    ]
    * 6,
    "300 narrow layers": [(182, 182), (182,)] * 300,
}


def step_time(optimizer, parameters):
    """Return the seconds that one step takes, after a backward pass with noisy gradients."""
    optimizer.zero_grad()
    loss = sum((p - torch.rand(())).square().sum() for p in parameters)
    getattr(optimizer, "observe", lambda loss: loss)(loss).backward()
    start = time.process_time()
    optimizer.step()
    return time.process_time() - start


def adamw(parameters):
    return torch.optim.AdamW(parameters, foreach=True)


def muon(parameters):
    """Muon takes only matrices, so the vectors cost it nothing here."""
    return Muon([p for p in parameters if p.ndim == 2])


#: Each optimizer's peer, and the number of steps to time.
PEERS = {"OLFAdam": ("AdamW", adamw, 30), "OLFMuon": ("Muon", muon, 3)}


def compare(name, shapes):
    """Return the median step times of the peer and of our optimizer, which take turns."""
    theirs, ours = ([torch.randn(shape, requires_grad=True) for shape in shapes] for _ in range(2))
    _, make_peer, repeats = PEERS[name]
    peer = make_peer(theirs)
    own = getattr(olf.optim, name)(ours, olf.PrescribedTime(1000), weight_decay=0.01)
    times = [(step_time(peer, theirs), step_time(own, ours)) for _ in range(WARM_UP + repeats)]
    return [statistics.median(column) for column in zip(*times[WARM_UP:], strict=True)]


def rows(name):
    for model, shapes in SHAPES.items():
        peer, ours = compare(name, shapes)
        yield model, len(shapes), f"{peer * 1e3:.1f}", f"{ours * 1e3:.1f}", f"{ours / peer:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(PEERS))
    only = parser.parse_args().only
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for name in [only] if only else PEERS:
        times = f"{PEERS[name][0]}, ms", f"{name}, ms"
        table(["10 million parameters as", "Tensors", *times, "Ratio"], rows(name))


if __name__ == "__main__":
    main()
