"""The peers of ``solve``, fed as a careful user would feed them."""

import numpy as np
import scipy.optimize
import torch


def with_derivative(function):
    """Return NumPy callables for a torch function and its Jacobian, which share a forward pass."""
    last = {}

    def forward(point):
        if last.get("key") != point.tobytes():
            x = torch.tensor(point, requires_grad=True)
            last.update(key=point.tobytes(), x=x, value=function(x))
        return last["x"], last["value"]

    def value(point):
        return forward(point)[1].detach().numpy()

    def derivative(point):
        x, output = forward(point)
        if output.numel() == 1:
            (rows,) = torch.autograd.grad(output.sum(), x, retain_graph=True)
            return rows.reshape(*output.shape, -1).numpy()
        units = torch.eye(len(output), dtype=output.dtype)
        (rows,) = torch.autograd.grad(output, x, units, retain_graph=True, is_grads_batched=True)
        return np.ascontiguousarray(rows.numpy())

    return value, derivative


def slsqp(objective, x0, ineq=None, eq=None, bounds=None):
    """Minimise with derivatives from autograd, and return the end point."""
    constraints = []
    for kind, function in (("ineq", ineq and (lambda x: -ineq(x))), ("eq", eq)):
        if function:
            value, derivative = with_derivative(function)
            constraints.append({"type": kind, "fun": value, "jac": derivative})
    value, derivative = with_derivative(objective)
    found = scipy.optimize.minimize(
        value,
        x0.numpy(),
        jac=derivative,
        method="SLSQP",
        bounds=bounds and scipy.optimize.Bounds(*(side.numpy() for side in bounds)),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return torch.from_numpy(found.x)


def ipopt(case):
    """Return a function from a start to IPOPT's end point, with CasADi's exact derivatives."""
    import casadi

    record, x = case.record, casadi.SX.sym("x", len(case.x0))
    formulas = [record["objective"], *record["inequalities"], *record["equalities"]]
    objective, *rows = case.formulas(formulas, casadi)(casadi.vertsplit(x))
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-9}
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": quiet}
    solver = casadi.nlpsol(
        "ipopt", "ipopt", {"x": x, "f": objective, "g": casadi.vertcat(*rows)}, options
    )
    lower = [-np.inf] * len(record["inequalities"]) + [0] * len(record["equalities"])

    def solve(x0):
        found = solver(
            x0=x0.numpy(), lbx=case.lower.numpy(), ubx=case.upper.numpy(), lbg=lower, ubg=0
        )
        return torch.from_numpy(found["x"].full().ravel())

    return solve


def nashopt_cournot(units, price, capacity):
    """Return the supplies at the Cournot game's equilibrium."""
    import jax.numpy as jnp
    from nashopt import GNEP

    def cost(i):
        return lambda x: x[i] * (units[i] - price + 0.5 * x[i] + x.sum())

    game = GNEP(
        [1] * len(units),
        [cost(i) for i in range(len(units))],
        g=lambda x: jnp.array([x.sum() - capacity]),
        ng=1,
        lb=np.zeros(len(units)),
        variational=True,
    )
    return torch.tensor(np.asarray(game.solve(np.zeros(len(units)), verbose=0).x))


def least_squares(residual, x0, bounds=None, tol=1e-8):
    """Return the fit of SciPy's ``least_squares``, at its default tolerance unless one is given.

    The Jacobian comes from one batched pass over its columns, the fastest way in autograd.
    """
    units = torch.eye(len(x0), dtype=x0.dtype)

    def jacobian(x):
        x = torch.tensor(x, requires_grad=True)
        r = residual(x)
        weights = torch.zeros_like(r, requires_grad=True)
        (pulled,) = torch.autograd.grad(r, x, weights, create_graph=True)
        return torch.autograd.grad(pulled, weights, units, is_grads_batched=True)[0].T.numpy()

    found = scipy.optimize.least_squares(
        lambda x: residual(torch.from_numpy(x)).numpy(),
        x0.numpy(),
        jacobian,
        (-torch.inf, torch.inf) if bounds is None else [side.numpy() for side in bounds],
        ftol=tol,
        xtol=tol,
        gtol=tol,
        max_nfev=5000,
    )
    return torch.from_numpy(found.x)
