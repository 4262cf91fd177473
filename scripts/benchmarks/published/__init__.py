"""Published test problems with known answers. Each record in the JSON files cites its source."""

import functools
import json
import math
from pathlib import Path

import torch

import torch_olf as olf

SETS = ("hock_schittkowski", "unconstrained", "games")
FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "erf", "atan", "asin")


def either(name, module):
    """Return an elementary function that takes plain numbers as well as ``module``'s values."""

    def function(value):
        return getattr(math if isinstance(value, int | float) else module, name)(value)

    return function


class Case:
    """One record: a program with an objective, or a game with one cost per player."""

    def __init__(self, record):
        self.record, self.name = record, record["name"]
        self.x0 = self.vector(record["x0"])
        self.lower = self.vector([-math.inf if v is None else v for v in record["lower"]])
        self.upper = self.vector([math.inf if v is None else v for v in record["upper"]])
        self.players = record.get("players", [])

    @staticmethod
    def vector(values):
        return torch.tensor(values, dtype=torch.float64)

    def formulas(self, texts, module=torch):
        """Return a function from the variables, one by one, to the list of the formulas' values."""
        lines, needed = [], set(compile(f"[{', '.join(texts)}]", self.name, "eval").co_names)
        for name, text in reversed(self.record.get("let", [])):
            if name in needed:
                lines.insert(0, f"    {name} = {text}")
                needed |= set(compile(text, self.name, "eval").co_names)
        source = "\n".join(["def values(x):", *lines, f"    return [{', '.join(texts)}]"])
        scope = {"pi": math.pi} | {name: either(name, module) for name in FUNCTIONS}
        exec(source, scope)
        return scope["values"]

    def scalar(self, text):
        values = self.formulas([text])
        return lambda x: values(x.unbind())[0]

    def stacked(self, key):
        values = self.formulas(self.record[key])
        return (lambda x: torch.stack(values(x.unbind()))) if self.record[key] else None

    @functools.cached_property
    def objective(self):
        return self.scalar(self.record["objective"])

    @functools.cached_property
    def ineq(self):
        return self.stacked("inequalities")

    @functools.cached_property
    def eq(self):
        return self.stacked("equalities")

    @functools.cached_property
    def bounded(self):
        return bool(self.lower.isfinite().any() or self.upper.isfinite().any())

    def problem(self, x0=None):
        x0 = self.x0 if x0 is None else x0
        if not self.players:
            bounds = (self.lower, self.upper) if self.bounded else None
            return olf.Minimize(self.objective, x0, ineq=self.ineq, eq=self.eq, bounds=bounds)

        def joined(function):
            return function and (lambda *parts: function(torch.cat(parts)))

        own = [player["indices"] for player in self.players]
        return olf.Game(
            [joined(self.scalar(player["cost"])) for player in self.players],
            [x0[indices] for indices in own],
            ineq=joined(self.ineq),
            eq=joined(self.eq),
            bounds=[(self.lower[indices], self.upper[indices]) for indices in own],
        )

    def violation(self, x):
        parts = [self.lower - x, x - self.upper]
        parts += [self.ineq(x)] if self.ineq else []
        parts += [self.eq(x).abs()] if self.eq else []
        return float(torch.cat(parts).max())

    def solved(self, x):
        """Return whether ``x`` is feasible to 1e-6, and is the published answer.

        For a program, that is its objective to 1e-6; another local minimum does not count. For a
        game, it is the equilibrium to 1e-5, or what all its equilibria have in common.
        """
        x, record = torch.cat(x) if isinstance(x, tuple) else torch.as_tensor(x), self.record
        if not self.violation(x) < 1e-6:
            return False
        if not self.players:
            best = record["f_star"]
            return float(self.objective(x)) <= best + 1e-6 * max(1, abs(best))
        if record["x_star_unique"]:
            pairs = [(x, self.vector(record["x_star"]))]
        else:
            facts = [(item["expression"], item["value"]) for item in record["invariants"]]
            facts += [(self.players[0]["cost"], record["value"])] if record["zero_sum"] else []
            pairs = [(self.scalar(text)(x), self.vector(value)) for text, value in facts]
        return all((a - b).abs().max() <= 1e-5 * max(1, b.abs().max()) for a, b in pairs)


def load(name):
    """Return the cases of one of ``SETS``."""
    text = Path(__file__).with_name(f"{name}.json").read_text(encoding="utf-8")
    return [Case(record) for record in json.loads(text)]
