"""The flat state z = (x, λ, μ), and the user's structures that it stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.problems.model import Model
from torch_olf.problems.structure import tensors_in
from torch_olf.results import Multipliers, Result


@dataclass(frozen=True, eq=False)
class Point:
    """A flat state in the user's structures."""

    x: Any
    y: Any
    multipliers: Multipliers


class StateSpace(Model):
    """A model with multipliers.

    The state is x, then λ (``ineq``, lower bounds, upper bounds), then μ (variables whose bounds
    meet, ``eq``). States have shape ``(..., state_size)``, as points do in ``Model``.
    """

    #: Whether the user gives bounds, and gets their multipliers, per player.
    _plural = False

    @property
    def state_size(self) -> int:
        """The length of z."""
        return self.size + self.constraint_count + self.bounds.size

    @property
    def inequality_count(self) -> int:
        """The length of λ."""
        return self.ineq.size + self.bounds.inequalities

    @property
    def z0(self) -> Tensor:
        """The flat state at the start, with λ = 1 and μ = 0."""
        return self._with_fresh_multipliers(self.x0)

    def _with_fresh_multipliers(self, x: Tensor) -> Tensor:
        multipliers = x.new_zeros(*x.shape[:-1], self.state_size - self.size)
        multipliers[..., : self.inequality_count] = 1
        return torch.cat([x, multipliers], -1)

    def separate(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Split entries in the order of (λ, μ) into those of the callables and of the bounds."""
        if not self.bounds.size:
            return entries, self._nothing(entries)
        if not self.constraint_count:
            return self._nothing(entries), entries
        sizes = [self.ineq.size, self.bounds.size, self.eq.size]
        ineq, bounds, eq = entries.split_with_sizes(sizes, -1)
        return chain(ineq, eq), bounds

    @staticmethod
    def _nothing(like: Tensor) -> Tensor:
        return like.new_empty((*like.shape[:-1], 0))

    def interleave(self, general: Tensor, of_bounds: Tensor) -> Tensor:
        """Invert :meth:`separate`."""
        if not (self.eq.size and self.bounds.size):
            return chain(general, of_bounds)
        if not self.ineq.size:
            return chain(of_bounds, general)
        ineq, eq = general.split_with_sizes([self.ineq.size, self.eq.size], -1)
        return chain(ineq, of_bounds, eq)

    def check_state(self, z: Tensor, name: str = "z") -> None:
        """Raise unless ``z`` has the shape of a state."""
        shape = (*self.x0.shape[:-1], self.state_size)
        if not isinstance(z, Tensor) or z.shape[-len(shape) :] != shape:
            got = f"has shape {tuple(z.shape)}" if isinstance(z, Tensor) else "is not a tensor"
            raise ValueError(
                f"{name} {got}. A state of this problem has shape {shape}: the variables, then "
                "the multipliers. Build one with problem.pack(x)."
            )

    def state_of(self, source: object, name: str) -> Tensor:
        """Return a result, or a flat state, as a state of this problem with no graph."""
        if isinstance(source, Result):
            try:
                source = self.pack(source.x, source.y, source.multipliers)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} belongs to another problem: {error}") from error
        if not isinstance(source, Tensor):
            raise TypeError(
                f"{name} is a {type(source).__name__}. It needs a result or a flat state."
            )
        self.check_state(source, name)
        if source.ndim > self.x0.ndim:
            raise ValueError(f"{name} holds {len(source)} states. Pass one, such as the last.")
        return source.detach().to(self.x0).clone()

    def unpack(self, z: Tensor) -> Point:
        """Return the variables and multipliers in ``z``, in the user's structures."""
        self.check_state(z)
        x, entries = z.split_with_sizes([self.size, self.state_size - self.size], -1)
        general, of_bounds = self.separate(entries)
        ineq, eq = general.split([self.ineq.size, self.eq.size], -1)
        lower = upper = None
        if any(pair is not None for pair in self._limits.values()):
            lower, upper = (self._per_player(side) for side in self.bounds.split(of_bounds))
        multipliers = Multipliers(self.ineq.unflatten(ineq), self.eq.unflatten(eq), lower, upper)
        return Point(*self._name(self.layout.unflatten(x)), multipliers)

    def pack(self, x: Any, y: Any = None, multipliers: Multipliers | None = None) -> Tensor:
        """Invert :meth:`unpack`. Multipliers that are left out are as in ``z0``."""
        variables = self._unname(x, y)
        like = self.x0.expand(*self._leading(variables), -1)
        z = self._with_fresh_multipliers(self.layout.flatten(variables, "the variables", like))
        if multipliers is None:
            return z
        given = {
            name: getattr(multipliers, name, None) for name in ("ineq", "eq", "lower", "upper")
        }
        general = torch.cat(
            [
                kind.layout.flatten(given[kind.kind], f"multipliers.{kind.kind}", like, fill)
                for kind, fill in ((self.ineq, 1.0), (self.eq, 0.0))
            ],
            -1,
        )
        lower, upper = (
            self.layout.flatten(self._as_players(given[side]), f"multipliers.{side}", like, 1.0)
            for side in ("lower", "upper")
        )
        entries = self.interleave(general, self.bounds.join(lower, upper))
        return torch.cat([z[..., : self.size], entries], -1)

    def _leading(self, variables: list[Any]) -> torch.Size:
        """Return the leading dimensions of variables that hold many points, as a path's do."""
        first = next(iter(tensors_in(variables)), None)
        if first is None or (extra := first.ndim - len(self.layout.shapes[0])) < self.x0.ndim:
            return self.x0.shape[:-1]
        return first.shape[:extra]

    def _per_player(self, flat: Tensor) -> Any:
        players = self.layout.unflatten(flat, cast=False)
        return tuple(players) if self._plural else players[0]

    def _as_players(self, value: Any) -> Any:
        return value if self._plural else [value]

    def _name(self, variables: list[Any]) -> tuple[Any, Any]:
        """Return the players' variables as a result's ``x`` and ``y``."""
        return (tuple(variables) if self._plural else variables[0]), None

    def _unname(self, x: Any, y: Any) -> list[Any]:
        if y is not None:
            raise ValueError("y is for a Minimax problem. Pass multipliers by keyword.")
        return list(x) if self._plural else [x]


def chain(*pieces: Tensor) -> Tensor:
    """Concatenate on the last dimension, with no graph node for empty pieces."""
    present = [piece for piece in pieces if piece.shape[-1]] or [pieces[0]]
    return present[0] if len(present) == 1 else torch.cat(present, -1)
