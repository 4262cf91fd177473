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


def loss_of(firm, tax):
    return lambda *sales: sales[firm] @ (unit_cost[firm] + tax * emissions[firm] - prices(*sales))


def market(cap, tax=0.0):
    def limits(*sales):
        output = torch.stack(sales).sum(1)
        return {"emissions": emissions @ output - cap} | dict(
            zip(NAMES, output - capacity, strict=True)
        )

    return olf.Game(
        [loss_of(firm, tax) for firm in range(3)],
        [torch.zeros(2, dtype=torch.float64)] * 3,
        ineq=limits,
        bounds=[(0, None)] * 3,
        owners={name: firm for firm, name in enumerate(NAMES)},
    )


result = None
for cap in (60, 40, 20):
    game = market(cap)
    result = olf.solve(game, warm_start=result)
    carbon_price, gain = (
        result.multipliers.ineq["emissions"],
        max(olf.best_response_gap(game, result)),
    )
    output = ", ".join(f"{n} {x.sum():.1f}" for n, x in zip(NAMES, result.x, strict=True))
    print(f"Cap {cap}: {output}; carbon price {carbon_price:.2f}; no firm gains over {gain:.0e}")

    # Charge that price in place of the cap, and the firms sell the same to within 1e-6.
    taxed = olf.solve(market(cap=1e3, tax=carbon_price))
    assert gain < 1e-6 and torch.dist(torch.stack(taxed.x), torch.stack(result.x)) < 1e-6
