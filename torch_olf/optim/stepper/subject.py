"""A closure before the judge."""

import functools

import torch
from torch import Tensor

from torch_olf.checks.subject import Sample, Subject
from torch_olf.linear.jacobian import LinearMap
from torch_olf.linear.kkt.choice import Backend
from torch_olf.linear.kkt.system import Follower, KKTSystem, Players
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.jacobian import linearise
from torch_olf.optim.stepper.merit import ComposedMap, joined
from torch_olf.optim.stepper.sets import Sets


class ClosureSubject(Subject):
    """Each role is a player."""

    replayed = True

    def __init__(self, closure: Closure, start: Tensor, inequalities: int) -> None:
        self._closure, variables = closure, closure.variables
        self.roles = sorted(variables.roles, key=lambda role: role == variables.follower)
        self.box = variables.box
        self.precision, self.inequalities = closure.precision, inequalities
        self.start, count, of = self.clip(start), len(self.roles), None
        if count > 1:
            own = [variables.own(torch.ones_like(start), role) for role in self.roles]
            of = torch.stack(own).argmax(0)
        follower = None
        if of is not None and variables.follower is not None:
            follower = Follower(
                of == 1, closure.seen if closure.follows is None else closure.follows
            )
        self.players = Players(count, of, count == 1, False, follower)

    def known(self, call: Call) -> Sample:
        """Return a call that has been differentiated as a sample."""
        return Sample(self._costs(call), call.constraints, call.gradient, call.gradient)

    def _costs(self, call: Call) -> Tensor:
        return call.x.new_tensor([role.sign * call.losses[role.player] for role in self.roles])

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        call = self._closure.run(x)
        return self._costs(call), call.constraints

    def sample(self, x: Tensor, y: Tensor) -> Sample:
        found = self.known(self._closure.evaluate(x, y))
        return found._replace(F=self._closure.evaluate(x, 0 * y).gradient) if len(y) else found

    def linearise(self, x: Tensor, y: Tensor) -> KKTSystem:
        backend = Backend("auto", x, len(y), len(self.roles))
        return backend.of_maps(*self.blocks(x, y, backend.dense), x, len(y), self.players)

    def blocks(self, x: Tensor, y: Tensor, dense: bool) -> tuple[LinearMap, LinearMap]:
        """Return H and J. If they will be ``dense``, one matrix serves both."""
        whole, n = linearise(self._closure, self._closure.evaluate(x, y)), len(x)
        matrix, no_x, no_y = functools.cache(whole.dense), 0 * x, 0 * y

        def forces(u: Tensor) -> Tensor:
            return whole.vjp(joined(no_x, u))[:n]

        def rows() -> Tensor:
            if dense:
                return matrix()[n:, :n]
            return torch.stack([no_x, *map(forces, (no_y + 1).diag())])[1:]

        H = ComposedMap(
            lambda v: whole.jvp(joined(v, no_y))[:n],
            lambda v: whole.vjp(joined(v, no_y))[:n],
            lambda: matrix()[:n, :n],
        )
        return H, ComposedMap(lambda v: whole.jvp(joined(v, no_y))[n:], forces, rows)


class SetSubject(Subject):
    """A closure whose sets are constraints: its balls, its own constraints, and its simplices.

    An L1 ball has no gradient where an entry is 0. So it is judged on the side of 0 that each entry
    of ``call`` is on, or is pushed to, and there it is linear.
    """

    replayed = True

    def __init__(self, inner: ClosureSubject, sets: Sets, call: Call, gap: float) -> None:
        self._inner, self._sets, self._count = inner, sets, len(call.constraints)
        self._signs = sets.signs(call.x, call.gradient, gap)
        near = sets.values(call.x) >= -gap * sets.total(sets.member.to(call.x.dtype))
        self.box = sets.orthant(self._signs, sets.spread(near))
        # The start tells the judge each entry's size. A projection rounds them all alike.
        self.start = inner.start.where(~sets.member, inner.start.abs().maximum(sets.norms(call.x)))
        self.precision, self.inequalities = inner.precision, sets.balls + inner.inequalities
        self.players = inner.players
        if (follower := inner.players.follower) is not None:
            binds = self.join(follower.constraints, sets.total(follower.variables) > 0)
            self.players = inner.players._replace(follower=follower._replace(constraints=binds))

    def join(self, own: Tensor, of_sets: Tensor) -> Tensor:
        """Return the closure's entries, or rows, with those of the sets' slices around them."""
        return torch.cat([of_sets[: self._sets.balls], own, of_sets[self._sets.balls :]])

    def _split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        first, last = self._sets.balls, self._sets.balls + self._count
        return y[first:last], torch.cat([y[:first], y[last:]])

    def _constraints(self, x: Tensor, c: Tensor) -> Tensor:
        return self.join(c, self._sets.values(x, self._sets.normals(x, self._signs)))

    def completed(self, found: Sample, x: Tensor, theta: Tensor) -> Sample:
        """Return a sample of the closure with the sets' terms."""
        forces = self._sets.spread(theta) * self._sets.normals(x, self._signs)
        return found._replace(c=self._constraints(x, found.c), gradient=found.gradient + forces)

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        costs, c = self._inner.values(x)
        return costs, self._constraints(x, c)

    def sample(self, x: Tensor, y: Tensor) -> Sample:
        own, theta = self._split(y)
        return self.completed(self._inner.sample(x, own), x, theta)

    def linearise(self, x: Tensor, y: Tensor) -> KKTSystem:
        sets, (own, theta) = self._sets, self._split(y)
        backend = Backend("auto", x, len(y), self.players.number)
        H, J = self._inner.blocks(x, own, backend.dense)
        normals, bends = sets.normals(x, self._signs), sets.spread(theta) * sets.bends

        def forces(u: Tensor) -> Tensor:
            own, of_sets = self._split(u)
            return J.vjp(own) + normals * sets.spread(of_sets)

        curved = ComposedMap(
            lambda v: H.jvp(v) + bends * v,
            lambda v: H.vjp(v) + bends * v,
            lambda: H.dense() + bends.diag(),
        )
        rows = ComposedMap(
            lambda v: self.join(J.jvp(v), sets.total(normals * v)),
            forces,
            lambda: self.join(J.dense(), sets.rows(normals)),
        )
        return backend.of_maps(curved, rows, x, len(y), self.players)
