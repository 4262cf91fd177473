"""AC optimal power flow on the grids of pypower, in polar coordinates and from a flat start."""

import importlib

import numpy as np

from scripts.benchmarks.programs.program import Program

#: From this rating on, in MVA, a line has no limit.
UNLIMITED = 9900
#: The columns of MATPOWER's tables.
BUS = {"kind": 1, "pd": 2, "qd": 3, "gs": 4, "bs": 5, "vmax": 11, "vmin": 12}
GENERATOR = {"qmax": 3, "qmin": 4, "pmax": 8, "pmin": 9}
LINE = {"r": 2, "x": 3, "b": 4, "rating": 5, "ratio": 8, "shift": 9}
REFERENCE_BUS = 3


def _tables(name, copies):
    """Return the tables of some copies of a grid, with three lines from each to the next."""
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    bus, gen, line = (np.array(case[key], float) for key in ("bus", "gen", "branch"))
    count, place = len(bus), np.vectorize({label: i for i, label in enumerate(bus[:, 0])}.get)
    ends = np.vstack([place(line[:, :2]) + i * count for i in range(copies)])
    sites = np.concatenate([place(gen[:, 0]) + i * count for i in range(copies)])
    ties = np.add.outer(count * np.arange(copies - 1), place(gen[:3, 0])).ravel()
    tie = np.zeros((len(ties), line.shape[1]))
    tie[:, LINE["r"]], tie[:, LINE["x"]] = 0.01, 0.1
    bus, gen, cost = (np.tile(table, (copies, 1)) for table in (bus, gen, case["gencost"]))
    bus[count:, BUS["kind"]] = 0
    bus[:, BUS["pd"]] *= np.linspace(1, 0.9, copies).repeat(count)
    ends, line = np.vstack([ends, np.c_[ties, ties + count]]), np.vstack([*[line] * copies, tie])
    tables = ((bus, BUS), (gen, GENERATOR), (line, LINE))
    named = ({key: table[:, i] for key, i in columns.items()} for table, columns in tables)
    return float(case["baseMVA"]), *named, ends, sites, cost[:, 4:7]


def power_flow(name, copies=1):
    """Return the cheapest dispatch. The variables are angles, voltages, and the generated power."""
    base, bus, gen, line, ends, sites, cost = _tables(name, copies)
    n, g = len(bus["kind"]), len(sites)
    series = 1 / (line["r"] + 1j * line["x"])
    tap = np.where(line["ratio"], line["ratio"], 1) * np.exp(1j * np.radians(line["shift"]))
    # A line is taken twice, once from each end: S = |V|² conj(own) + V conj(W) conj(across).
    own = np.outer([1, 1], series + 0.5j * line["b"]) / [abs(tap) ** 2, np.ones(len(tap))]
    across = -series / np.array([tap.conj(), tap])
    near, far, rating = ends.T.ravel(), ends.T[::-1].ravel(), np.tile(line["rating"], 2)
    rated = np.flatnonzero((rating > 0) & (rating < UNLIMITED))

    def formulas(a):
        here, there, limited = a.picker(near), a.picker(far), a.picker(rated)
        leaving, made = a.adder(near, n), a.adder(sites, n)
        G, B, Gx, Bx = (a.constant(f(y).ravel()) for y in (own, across) for f in (np.real, np.imag))
        pd, qd, gs, bs = (a.constant(bus[key] / base) for key in ("pd", "qd", "gs", "bs"))
        prices, most = [a.constant(c) for c in cost.T], a.constant((rating[rated] / base) ** 2)

        def flows(x):
            angle, v, w = here(x[:n]) - there(x[:n]), here(x[n : 2 * n]), there(x[n : 2 * n])
            sin, cos = w * a.sin(angle), w * a.cos(angle)
            return v * (G * v + Gx * cos + Bx * sin), v * (Gx * sin - Bx * cos - B * v)

        def balance(x):
            (p, q), squared = flows(x), x[n : 2 * n] ** 2
            real = leaving(p) + pd + gs * squared - made(x[2 * n : 2 * n + g])
            return a.join(real, leaving(q) + qd - bs * squared - made(x[2 * n + g :]))

        def bill(x):
            megawatts = base * x[2 * n : 2 * n + g]
            return a.sum((prices[0] * megawatts + prices[1]) * megawatts + prices[2])

        overload = {"ineq": lambda x: sum(limited(flow) ** 2 for flow in flows(x)) - most}
        return {"objective": bill, "eq": balance} | (overload if len(rated) else {})

    angle = np.where(bus["kind"] == REFERENCE_BUS, 0, np.inf)
    lower = np.r_[-angle, bus["vmin"], gen["pmin"] / base, gen["qmin"] / base]
    upper = np.r_[angle, bus["vmax"], gen["pmax"] / base, gen["qmax"] / base]
    start = np.r_[np.zeros(n), np.ones(n), (lower[2 * n :] + upper[2 * n :]) / 2]
    return Program(name if copies == 1 else f"{name} × {copies}", formulas, start, lower, upper)
