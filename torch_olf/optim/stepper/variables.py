"""An optimizer's trainable parameters as one flat vector, with their players and bounds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.groups import Group, precision_of


class Role(NamedTuple):
    """What a parameter wants: the name of its loss, and 1 to lower it or -1 to raise it."""

    player: str | None
    sign: float


class Variables:
    """Reads and writes the parameters that require grad, in at least single precision.

    Attributes:
        roles: The positions in ``parameters`` of each role's own.
        box: The flat lower and upper bounds, or None.
        precision: The rounding unit of the coarsest parameter.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        owners = {
            p: group for group in groups for p in group["params"] if p.requires_grad and p.numel()
        }
        self.parameters: list[Tensor] = list(owners)
        if not owners:
            raise ValueError("No parameter requires grad, so OLF has nothing to move.")
        dtypes = {p.dtype for p in owners}
        if any(dtype.is_complex for dtype in dtypes):
            raise TypeError(
                "A parameter is complex, and OLF needs real ones. Keep it as real pairs, and call "
                "torch.view_as_complex in the closure."
            )
        like = precision_of(groups)
        self.dtype, self.device = like.dtype, like.device
        self.precision = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.sizes = [p.numel() for p in owners]
        self.size = sum(self.sizes)
        self.roles: dict[Role, list[int]] = {}
        for i, group in enumerate(owners.values()):
            role = Role(group["player"], -1.0 if group["maximize"] else 1.0)
            self.roles.setdefault(role, []).append(i)
        self.box: tuple[Tensor, Tensor] | None = None
        if any(group["bounds"] is not None for group in owners.values()):
            pairs = [group["bounds"] or (None, None) for group in owners.values()]
            lower, upper = zip(*pairs, strict=True)
            self.box = self._side(lower, -math.inf), self._side(upper, math.inf)

    def _side(self, limits: Sequence[float | Tensor | None], absent: float) -> Tensor:
        """Return one side of the box, rounded inwards to what each parameter can hold."""
        pieces = []
        for p, limit in zip(self.parameters, limits, strict=True):
            exact = torch.as_tensor(absent if limit is None else limit, dtype=self.dtype)
            held = exact.to(p.dtype)
            outside = held < exact if absent < 0 else held > exact
            inward = held.nextafter(torch.full_like(held, -absent))
            pieces.append(inward.where(outside, held).expand(p.shape))
        return self.flatten(pieces)

    def flatten(self, pieces: Sequence[Tensor | None]) -> Tensor:
        """Return one tensor per parameter as a vector. None stands for zeros."""
        return torch.cat(
            [
                torch.zeros(size, dtype=self.dtype, device=self.device)
                if piece is None
                else (piece.to_dense() if piece.is_sparse else piece)
                .reshape(size)
                .to(self.device, self.dtype)
                for piece, size in zip(pieces, self.sizes, strict=True)
            ]
        )

    def split(self, x: Tensor) -> list[Tensor]:
        """Invert :meth:`flatten`, with views."""
        pieces = x.split(self.sizes)
        return [piece.view(p.shape) for piece, p in zip(pieces, self.parameters, strict=True)]

    def own(self, v: Tensor, role: Role) -> Tensor:
        """Return ``v`` with zeros for the other roles' parameters."""
        mine = set(self.roles[role])
        return self.flatten([p if i in mine else None for i, p in enumerate(v.split(self.sizes))])

    @torch.no_grad()
    def read(self) -> Tensor:
        """Return a copy of the parameters' values."""
        return self.flatten(self.parameters)

    @torch.no_grad()
    def write(self, x: Tensor) -> Tensor:
        """Set the parameters, and return the values that they hold after rounding."""
        torch._foreach_copy_(self.parameters, self.split(x))
        return x if self.precision == torch.finfo(self.dtype).eps else self.read()

    def leave_gradient(self, gradient: Tensor) -> None:
        """Set each ``.grad`` from the roles' gradients, with the sign of a backward pass."""
        pieces = self.split(gradient.detach())
        for role, members in self.roles.items():
            for i in members:
                p = self.parameters[i]
                p.grad = torch.empty_like(p).copy_(pieces[i]).mul_(role.sign)
