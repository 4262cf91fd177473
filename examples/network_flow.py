"""Steer the rates of five flows on a shared network to their fair optimum, by a deadline."""

import torch

import torch_olf as olf

routes = torch.tensor([[1, 1, 0, 0, 1], [1, 0, 1, 0, 0], [0, 0, 1, 1, 1]], dtype=torch.float64)
capacity = routes.new_tensor([1, 2, 1.5])
priority = routes.new_tensor([1, 2, 1, 1.5, 1])

problem = olf.Minimize(
    lambda rates: -priority.dot(rates.log()),
    routes.new_full((5,), 0.3),
    ineq=lambda rates: {"capacity": routes @ rates - capacity},
)
path = olf.integrate(problem, olf.PrescribedTime(T=5.0, mu=8.0), t=torch.arange(7.0))

print("time   V          plan       overload   rates")
rates, overload = problem.unpack(path.z).x, path.residuals["capacity"]
for i, t in enumerate(path.t):
    listed = " ".join(f"{rate:.4f}" for rate in rates[i])
    print(f"{t:4.1f}   {path.V[i]:.2e}   {path.plan[i]:.2e}   {overload[i]:.2e}   {listed}")

prices = path.result.multipliers.ineq["capacity"]
print(path.result.message, "Link prices:", " ".join(f"{price:.4f}" for price in prices))

# V keeps its plan to 1e-6 of its start. At the fair optimum no link is overloaded, and each flow's
# rate is its priority over the price of its route.
assert (path.V - path.plan).abs().max() < 1e-6 * path.V[0]
assert overload[-1] < 1e-5 and torch.allclose(rates[-1], priority / (prices @ routes), rtol=1e-4)
