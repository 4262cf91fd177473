"""The residuals that a closure observes, as one flat vector over all the ranks."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.optim import observation
from torch_olf.optim.observation import Name, Observation
from torch_olf.ranks import Ranks

Shapes = dict[Name, list[int]]


class ResidualLayout:
    """Where one call's residuals lie in the whole vector: by name, and then by rank.

    Observations and ranks are averaged as losses are: the whole vector's ½|r|² is the mean of
    theirs. So ranks may hold different numbers of rows.

    Attributes:
        own: This rank's entries, with their graph.
        shapes: Each residual's shape. One that comes in several parts counts as flat.
        positions: Where ``own`` lies in the whole.
    """

    def __init__(self, observed: Sequence[Observation], like: Tensor, group: Ranks) -> None:
        self._group = group
        if not all(seen.residuals for seen in observed):
            raise ValueError(
                "The closure observed both a loss and a residual, and OLF needs one of them. "
                "Write each term of the loss as a residual: a term c·|w|² is sqrt(2c)·w."
            )
        parts = observation.grouped(seen.residuals for seen in observed)
        flat = [torch.cat([part.flatten().to(like) for part in own]) for own in parts.values()]
        self.own = flat[0] if len(flat) == 1 else torch.cat(flat)
        if len(observed) > 1:
            self.own = self.own / math.sqrt(len(observed))
        ranks, rank = group.size, group.rank
        self.shapes: Shapes = {
            name: list(own[0].shape) if len(own) == 1 else [len(values)]
            for (name, own), values in zip(parts.items(), flat, strict=True)
        }
        self.positions = torch.arange(len(self.own), device=like.device)
        if ranks > 1:
            counts = like.new_zeros(len(flat), ranks)
            counts[:, rank] = like.new_tensor([len(values) for values in flat])
            counts = group.total(counts).round().long()
            mine = torch.arange(counts.numel(), device=like.device) % ranks == rank
            self.positions = mine.repeat_interleave(counts.flatten()).nonzero()[:, 0]
            self.shapes = {name: [n] for name, n in zip(parts, counts.sum(1).tolist(), strict=True)}
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]

    def whole(self) -> Tensor:
        """Return the entries of all ranks."""
        own, ranks = self.own.detach(), self._group.size
        if ranks == 1:
            return own
        spread = own.new_zeros(sum(self._sizes)).index_copy_(0, self.positions, own)
        return self._group.total(spread) / math.sqrt(ranks)

    def named(self, whole: Tensor) -> dict[Name, Tensor]:
        """Return the flat entries of each residual."""
        return dict(zip(self.shapes, whole.split(self._sizes), strict=True))

    def norms(self, whole: Tensor) -> dict[Name, float]:
        """Return the norm of each residual."""
        norms = torch.stack([rw.length(part) for part in self.named(whole).values()])
        return dict(zip(self.shapes, norms.tolist(), strict=True))

    def check(self, known: Mapping[Name, Sequence[int]]) -> None:
        """Raise if a residual's shape is not the one that it has in ``known``."""
        for name, shape in self.shapes.items():
            before = list(known.get(name, shape))
            # A run may resume on another number of ranks, where shapes are flat.
            flat = 1 in (len(before), len(shape)) and math.prod(before) == math.prod(shape)
            if before != shape and not flat:
                raise ValueError(
                    f"{observation.describe(('residual', name))} had shape {tuple(before)} at the "
                    f"start and has shape {tuple(shape)} now. A residual keeps its shape, because "
                    "the plan was made for its ½|residual|². To go on with other rows, call "
                    "opt.replan(law) first. For minibatches, use OLFAdam."
                )
