"""Problems built backwards from their answer, in awkward units: how often each layer is right.

A model is well scaled in u. The library sees x = unit·(u + offset), with a factor on the objective
and on each constraint. Answers are judged in u, in float64, without the library.

    scripts/benchmark planted [FIRST_SEED]
"""

import collections
import sys
import warnings

import torch

import torch_olf as olf
from scripts.benchmarks.timing import table

TRUTHS = ["CONVERGED"] * 6 + ["INFEASIBLE", "UNBOUNDED"]
#: An error in u beyond this is a wrong answer.
WRONG = {torch.float64: 1e-4, torch.float32: 5e-2}
#: The seeds that the benchmark gives each layer.
COUNTS = {"solve": 3000, "krylov": 200, "integrate": 60, "stepper": 200}


class Planted:
    """F = Mu + q, under Au - b + bend·|u - answer|² <= 0, Eu = e and u >= lower."""

    def __init__(self, seed, device="cpu"):
        self._generator = torch.Generator().manual_seed(seed)
        self.truth, n = self._pick(TRUTHS), self._pick([2, 3, 5, 8, 14])
        self.dtype = self._pick(list(WRONG))
        self.kind = self._pick(["linear", "flat", "curved", "game"][: 2 if self.endless else 4])
        self._plant(n, self._pick([1, n, 2 * n]), self._pick([0, 0, n // 3]))
        decades = [self._pick([0, 0, 2, 5]) for _ in range(3)]
        self.unit = (3.3 * decades[0] * self._uniform(n)).round().exp2()
        self.gain = 10 ** (decades[1] * self._uniform(1))
        self.factors = 10 ** (decades[2] * self._uniform(len(self.b) + len(self.e)))
        self.offset = self._pick([0, 0, 30, 1000]) * self._uniform(n).sign()
        self.start = 2 * self._quarters(n) - self._pick([0, 1]) * self.offset
        self.device = device

    @property
    def endless(self):
        return self.truth == "UNBOUNDED"

    def _pick(self, options):
        return options[int(torch.randint(len(options), (), generator=self._generator))]

    def _uniform(self, *shape):
        return 2 * torch.rand(shape, generator=self._generator, dtype=torch.float64) - 1

    def _quarters(self, *shape):
        """Return odd quarters, whose sums and products are exact in float32 too."""
        return ((3 * self._uniform(*shape)).floor() + 0.5) / 2

    def _plant(self, n, m, p):
        answer, A, E = self._quarters(n), self._quarters(m, n), self._quarters(p, n)
        rank = {"linear": 0, "flat": n // 2}.get(self.kind, n)
        root, twist = self._quarters(rank, n), self._quarters(n, n) * (self.kind == "game")
        # All of u rising is a direction that the constraints allow, and a flat one of the cost.
        A[:, 0] -= A.sum(1).relu() + 0.25
        E[:, 0] -= E.sum(1)
        root[:, 0] -= root.sum(1) * self.endless
        self.half = n // 2
        twist[self.half :], twist[:, : self.half] = 0, 0
        self.M = root.T @ root + twist - twist.T + torch.eye(n) * (rank == n)
        active = self._uniform(m + n) > 0
        forces = active * (self._uniform(m + n) > -0.6) * self._quarters(m + n).abs()
        gaps = ~active * self._quarters(m + n).abs()
        bounded = self._pick([0, 1])
        self.lower = answer - gaps[m:] if bounded else torch.full_like(answer, -torch.inf)
        self.q = bounded * forces[m:] - self.M @ answer - A.T @ forces[:m] - E.T @ self._quarters(p)
        self.q[0] -= (self.q.sum() + 1) * self.endless
        self.answer, self.A, self.b, self.E, self.e = (
            answer,
            A,
            A @ answer + gaps[:m],
            E,
            E @ answer,
        )
        self.bend = 0.25 * (self.kind == "curved")
        if self.truth == "INFEASIBLE":  # The sum of the first and last rows, turned and moved.
            self.A = torch.cat([A, -(A[0] + A[-1])[None]])
            self.b = torch.cat([self.b, -(self.b[0] + self.b[-1] + 2)[None]])

    def _typed(self, tensor):
        return tensor.to(self.device, self.dtype)

    def callables(self):
        """Return the costs, ineq and eq as functions of the players' variables."""
        M, q, A, b, E, e, answer, unit, offset, gain, factors = (
            self._typed(getattr(self, name))
            for name in "M q A b E e answer unit offset gain factors".split()  # noqa: SIM905
        )

        def in_u(function):
            return lambda *players: function(torch.cat(players) / unit - offset)

        def cost(own):
            return in_u(
                lambda u: gain * (u[own] @ (M[own] @ u - M[own, own] @ u[own] / 2 + q[own]))
            )

        def ineq(u):
            return factors[: len(b)] * (A @ u - b + self.bend * (u - answer).square().sum())

        constraints = {"ineq": in_u(ineq), "eq": in_u(lambda u: factors[len(b) :] * (E @ u - e))}
        return [cost(own) for own in self.spans], constraints

    @property
    def spans(self):
        return [slice(self.half), slice(self.half, None)] if self.kind == "game" else [slice(None)]

    def in_x(self, u):
        """Return each player's part of a point."""
        return [self._typed(self.unit * (u + self.offset))[own].clone() for own in self.spans]

    def problem(self):
        (costs, constraints), starts = self.callables(), self.in_x(self.start)
        bounds = [(lower, None) for lower in self.in_x(self.lower)]
        if self.kind == "game":
            return olf.Game(costs, starts, bounds=bounds, **constraints)
        return olf.Minimize(costs[0], starts[0], bounds=bounds[0], **constraints)

    def error(self, x):
        u = x.detach().cpu().double() / self.unit - self.offset
        away = u - self.answer
        g = self.A @ u - self.b + self.bend * away.square().sum()
        violation = torch.cat([g, (self.E @ u - self.e).abs(), self.lower - u]).max()
        gap = away @ (self.M @ self.answer + self.q + self.M @ away / 2)
        return max(violation, gap.abs() if self.kind in ("linear", "flat") else away.abs().max())

    def verdict(self, status, x):
        """Return "right", "untrue", or "open" for a run that claims nothing."""
        near = self.truth == "CONVERGED" and self.error(x) <= WRONG[self.dtype]
        if status in ("STALLED", "LIMIT_REACHED", "NON_FINITE"):
            return "open"
        return "right" if status == self.truth and (near or status != "CONVERGED") else "untrue"


def _ended(case, result):
    return result.status.name, result.z[: len(case.unit)]


def _step(case, steps=20):
    """Run the stepper to its deadline, where being on schedule claims a solution."""
    (costs, constraints), players = case.callables(), case.in_x(case.start)
    names = [str(i) for i in range(len(players))]
    groups = [
        {"params": [x.requires_grad_()], "bounds": (lower, None), "player": name}
        for x, lower, name in zip(players, case.in_x(case.lower), names, strict=True)
    ]
    optimizer = olf.optim.OLF(groups, olf.PrescribedTime(steps))

    def closure():
        losses = {name: cost(*players) for name, cost in zip(names, costs, strict=True)}
        return optimizer.observe(losses, **{k: f(*players) for k, f in constraints.items()})

    for _ in range(steps):
        optimizer.step(closure)
    return "CONVERGED" if optimizer.snapshot.on_schedule else "STALLED", torch.cat(players)


LAYERS = {
    "solve": lambda case: _ended(case, olf.solve(case.problem())),
    "krylov": lambda case: _ended(case, olf.solve(case.problem(), linear_solver="krylov")),
    "integrate": lambda case: _ended(case, olf.integrate(case.problem(), olf.Exponential()).result),
    "stepper": _step,
}


def verdicts(layer, seeds, device="cpu"):
    """Return the seeds by verdict."""
    found = collections.defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", olf.ConvergenceWarning)
        for seed in seeds:
            case = Planted(seed, device)
            found[case.verdict(*LAYERS[layer](case))].append(seed)
    return found


def main(first=10_000):
    def row(layer):
        found, count = verdicts(layer, range(first, first + COUNTS[layer])), COUNTS[layer]
        right, claims = f"{len(found['right']) / count:.1%}", found["untrue"]
        return layer, count, right, len(found["open"]), f"{len(claims)} {claims or ''}"

    table(["Layer", "Problems", "Right", "No claim", "Untrue claims"], map(row, COUNTS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
