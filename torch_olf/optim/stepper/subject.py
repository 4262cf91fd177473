"""A closure before the judge."""

import functools

import torch
from torch import Tensor

from torch_olf.checks.subject import Sample, Subject
from torch_olf.linear.kkt.choice import Backend
from torch_olf.linear.kkt.system import KKTSystem, Players
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.jacobian import linearise
from torch_olf.optim.stepper.merit import ComposedMap, joined


class ClosureSubject(Subject):
    """Each role is a player."""

    replayed = True

    def __init__(self, closure: Closure, start: Tensor, inequalities: int) -> None:
        self._closure, variables = closure, closure.variables
        self.roles, self.box = list(variables.roles), variables.box
        self.precision, self.inequalities = closure.precision, inequalities
        self.start, count, of = self.clip(start), len(self.roles), None
        if count > 1:
            own = [variables.own(torch.ones_like(start), role) for role in self.roles]
            of = torch.stack(own).argmax(0)
        self.players = Players(count, of, count == 1, False)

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
        whole, n = linearise(self._closure, self._closure.evaluate(x, y)), len(x)
        matrix, no_x, no_y = functools.cache(whole.dense), 0 * x, 0 * y
        backend = Backend("auto", x, len(y), len(self.roles))

        def forces(u: Tensor) -> Tensor:
            return whole.vjp(joined(no_x, u))[:n]

        def rows() -> Tensor:
            if backend.dense:
                return matrix()[n:, :n]
            return torch.stack([no_x, *map(forces, (no_y + 1).diag())])[1:]

        H = ComposedMap(
            lambda v: whole.jvp(joined(v, no_y))[:n],
            lambda v: whole.vjp(joined(v, no_y))[:n],
            lambda: matrix()[:n, :n],
        )
        J = ComposedMap(lambda v: whole.jvp(joined(v, no_y))[n:], forces, rows)
        return backend.of_maps(H, J, x, len(y), self.players)
