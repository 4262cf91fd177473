"""An optimizer's trainable parameters as one flat vector, with their players, bounds and sets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.groups import Group, precision_of
from torch_olf.optim.stepper.sets import Sets, enclosing_box, power_of
from torch_olf.problems.structure import slices


class Role(NamedTuple):
    """What a parameter wants: the name of its loss, and 1 to lower it or -1 to raise it."""

    player: str | None
    sign: float


class Variables:
    """Reads and writes the parameters that require grad, in at least single precision.

    Attributes:
        roles: The positions in ``parameters`` of each role's own.
        box: The flat lower and upper bounds, or None. With a set there is one.
        sets: The sets that are more than bounds, or None.
        follower: The role that follows a leader, or None.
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
        self.sets: Sets | None = None
        self.follower = _follower(list(owners.values()))
        if any(group["bounds"] or group["set"] for group in owners.values()):
            lower, upper = zip(*(_limits(group, p) for p, group in owners.items()), strict=True)
            self.box = self._side(lower, -math.inf), self._side(upper, math.inf)
            regions = [group["set"] for group in owners.values()]
            parts = zip(regions, slices(self.sizes), self.parameters, strict=True)
            if kept := [part for part in parts if part[0] and power_of(part[0]) < math.inf]:
                self.sets = Sets(kept, self.box, self.precision)

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest point within the bounds and the sets."""
        if self.sets is not None:
            return self.sets.project(x)
        return x if self.box is None else x.clamp(*self.box)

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


def _limits(group: Group, p: Tensor) -> tuple[Any, Any]:
    """Return the group's bounds, within those of its set."""
    if group["set"] is None:
        return group["bounds"] or (None, None)
    lower, upper = enclosing_box(group["set"], p.detach())
    low, high = (
        None if side is None else torch.as_tensor(side, dtype=lower.dtype, device=p.device)
        for side in group["bounds"] or (None, None)
    )
    if low is None and high is None:
        return lower, upper
    return lower.clamp(low, high), upper.clamp(low, high)


def _follower(groups: Sequence[Group]) -> Role | None:
    """Return the follower's role, if there is a leader too."""
    if not any(group["follows"] for group in groups):
        return None
    if any(group["player"] is not None or group["maximize"] > group["follows"] for group in groups):
        raise ValueError(
            'A group has "follows", so OLF solves one min-max of one loss. It needs "follows" on '
            'every group that maximises, and no "player". For an equilibrium, remove "follows".'
        )
    return None if all(group["follows"] for group in groups) else Role(None, -1.0)
