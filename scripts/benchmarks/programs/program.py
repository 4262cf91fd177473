"""A program as formulas over an algebra, which is torch's for ``solve`` and CasADi's for IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import torch_olf as olf

ELEMENTARY = ("sin", "cos", "exp", "sqrt")


class TorchAlgebra:
    """What the formulas need beyond arithmetic and slices of vectors."""

    def __init__(self, device="cpu"):
        self.device = device
        vars(self).update({name: getattr(torch, name) for name in (*ELEMENTARY, "sum")})

    def constant(self, values):
        return torch.tensor(np.asarray(values, float), device=self.device)

    def join(self, *parts):
        return torch.cat([part.flatten() for part in parts])

    def table(self, vector, rows, columns):
        return vector.view(rows, columns)

    def picker(self, index):
        """Return the function that takes the given entries of a vector."""
        index = torch.as_tensor(np.array(index), device=self.device)
        return lambda vector: vector[index]

    def adder(self, index, size):
        """Return the function that adds each entry of a vector to its bin."""
        index = torch.as_tensor(np.array(index), device=self.device)
        return lambda vector: vector.new_zeros(size).index_add(0, index, vector)


class CasadiAlgebra:
    def __init__(self):
        import casadi

        self.casadi = casadi
        vars(self).update({name: getattr(casadi, name) for name in ELEMENTARY})

    def sum(self, values):
        return self.casadi.sum1(self.casadi.vec(values))

    def constant(self, values):
        return self.casadi.DM(np.asarray(values, float))

    def join(self, *parts):
        return self.casadi.vertcat(*(self.casadi.vec(part.T) for part in parts))

    def table(self, vector, rows, columns):
        return self.casadi.reshape(vector, columns, rows).T

    def picker(self, index):
        index = np.asarray(index).tolist()
        return lambda vector: vector[index]

    def adder(self, index, size):
        count = len(index)
        places = self.casadi.Sparsity.triplet(size, count, np.asarray(index).tolist(), range(count))
        return lambda vector: self.casadi.mtimes(self.casadi.DM(places, 1.0), vector)


@dataclass
class Program:
    """``formulas(algebra)`` returns ``objective``, and any ``ineq`` and ``eq``, as functions of x.

    ``published`` is the optimum that the source gives, for a fine discretisation.
    """

    name: str
    formulas: Callable
    start: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    published: float | None = None

    def __post_init__(self):
        self.start = np.ravel(self.start).astype(float)
        self.lower, self.upper = (np.ravel(b) + 0 * self.start for b in (self.lower, self.upper))

    def problem(self, device="cpu"):
        algebra = TorchAlgebra(device)
        bounds = algebra.constant(self.lower), algebra.constant(self.upper)
        return olf.Minimize(
            x0=algebra.constant(self.start), bounds=bounds, **self.formulas(algebra)
        )

    def measure(self, x):
        """Return the objective and the largest violation at x, without the library."""
        formulas, x = self.formulas(TorchAlgebra()), torch.as_tensor(x).cpu()
        broken = [torch.tensor(self.lower) - x, x - torch.tensor(self.upper), x.new_zeros(1)]
        broken += [formulas["ineq"](x)] if "ineq" in formulas else []
        broken += [formulas["eq"](x).abs().flatten()] if "eq" in formulas else []
        return float(formulas["objective"](x)), float(torch.cat(broken).max())

    def ipopt(self, seconds):
        """Build CasADi's derivatives. Return a call that gives IPOPT's point, success and steps."""
        algebra = CasadiAlgebra()
        casadi, formulas = algebra.casadi, self.formulas(algebra)
        x = casadi.MX.sym("x", len(self.start))
        g, h = (formulas[k](x) if k in formulas else casadi.MX(0, 1) for k in ("ineq", "eq"))
        program = {"x": x, "f": formulas["objective"](x), "g": casadi.vertcat(g, h)}
        solver = casadi.nlpsol("ipopt", "ipopt", program, ipopt_options(seconds))
        least = np.r_[np.full(g.numel(), -np.inf), np.zeros(h.numel())]

        def solve():
            found = solver(x0=self.start, lbx=self.lower, ubx=self.upper, lbg=least, ubg=0)
            return (
                found["x"].full().ravel(),
                solver.stats()["success"],
                solver.stats()["iter_count"],
            )

        return solve


def ipopt_options(seconds):
    """Return ``solve``'s tolerance and exact bounds, with CasADi's fastest derivatives."""
    exact = {"tol": 1e-9, "bound_relax_factor": 0, "max_cpu_time": seconds}
    quiet = {"print_time": False, "show_eval_warnings": False}
    return quiet | {"expand": True, "ipopt": exact | {"print_level": 0, "sb": "yes"}}
