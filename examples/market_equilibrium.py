"""Three generators sell power in two zones, under a shared emissions cap and their own capacities.

The cap's multiplier is the carbon price that would lead to the same equilibrium with no cap.
"""

import torch

import torch_olf as olf

NAMES = ("coal", "gas", "wind")
unit_cost = torch.tensor([20.0, 35.0, 5.0], dtype=torch.float64)
capacity = torch.tensor([60.0, 50.0, 25.0], dtype=torch.float64)
emissions = torch.tensor([1.0, 0.4, 0.0], dtype=torch.float64)
highest_price = torch.tensor([100.0, 80.0], dtype=torch.float64)


def prices(*sales):
    return highest_price - sum(sales)


def loss_of(firm):
    return lambda *sales: sales[firm] @ (unit_cost[firm] - prices(*sales))


def market(cap):
    def limits(*sales):
        output = torch.stack(sales).sum(1)
        return {"emissions": emissions @ output - cap} | dict(
            zip(NAMES, output - capacity, strict=True)
        )

    return olf.Game(
        [loss_of(firm) for firm in range(3)],
        [torch.zeros(2, dtype=torch.float64)] * 3,
        ineq=limits,
        bounds=[(0, None)] * 3,
        owners={name: firm for firm, name in enumerate(NAMES)},
    )


result = None
for cap in (60, 40, 20):
    game = market(cap)
    result = olf.solve(game, warm_start=result)
    output = ", ".join(f"{n} {x.sum():.1f}" for n, x in zip(NAMES, result.x, strict=True))
    print(
        f"Cap {cap}: {output}; carbon price {result.multipliers.ineq['emissions']:.2f}; "
        f"{result.steps} steps; no firm gains over {max(olf.best_response_gap(game, result)):.0e}"
    )
