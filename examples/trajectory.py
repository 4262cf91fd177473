"""The fastest way for a car round three obstacles, as one program of 3,001 variables.

Each state and control is a vector over time, and the dynamics are equalities between neighbouring
entries. `solve` finds that sparsity by itself. It needs the extras `sparse` and `plot`.
"""

import math

import matplotlib.pyplot as plt
import torch

import torch_olf as olf

torch.set_default_dtype(torch.float64)
NODES, WHEELBASE = 500, 2.5
START, GOAL = torch.tensor([0.0, 0, 0, 0]), torch.tensor([40.0, 0, 0, 0])  # x, y, heading, speed
CENTRES, RADII = torch.tensor([[10.0, -1], [20, 2], [30, -1.5]]), torch.tensor([3.0, 3.5, 3])


def rates(state, control):
    (_, _, heading, speed), (throttle, steering) = state, control
    turn = speed * steering.tan() / WHEELBASE
    return torch.stack([speed * heading.cos(), speed * heading.sin(), turn, throttle])


def cost(plan):
    return plan["time"] + 10 * plan["control"].diff().square().sum()


def dynamics(plan):
    """The trapezoid rule."""
    slopes, step = rates(plan["state"], plan["control"]), plan["time"] / (NODES - 1)
    return plan["state"].diff() - step * (slopes[:, 1:] + slopes[:, :-1]) / 2


def limits(plan):
    distances = (plan["state"][:2] - CENTRES[..., None]).square().sum(1)
    sideways = plan["state"][3] * rates(plan["state"], plan["control"])[2]
    return {"obstacles": RADII[:, None] ** 2 - distances, "grip": sideways.square() - 5**2}


# The guess is a straight line, through the obstacles. Equal bounds hold the two ends.
guess = START[:, None].lerp(GOAL[:, None], torch.linspace(0, 1, NODES))
guess[3, 1:-1] = 4
lower, upper = torch.full_like(guess, -math.inf), torch.full_like(guess, math.inf)
lower[:, [0, -1]] = upper[:, [0, -1]] = guess[:, [0, -1]]
most = torch.tensor([[3.0], [0.5]]).expand(2, NODES)
problem = olf.Minimize(
    cost,
    {"state": guess, "control": torch.zeros(2, NODES), "time": 10.0},
    eq=dynamics,
    ineq=limits,
    bounds=(
        {"state": lower, "control": -most, "time": 1},
        {"state": upper, "control": most, "time": None},
    ),
)
result = olf.solve(problem)
plan = result.x
print(f"{problem.size} variables. {result.message} The drive takes {plan['time']:.2f} s.")

# Drive the controls by the midpoint rule, which the plan knows nothing of.
state, step = START, plan["time"] / (NODES - 1)
for control in ((plan["control"][:, 1:] + plan["control"][:, :-1]) / 2).T:
    state = state + step * rates(state + step / 2 * rates(state, control), control)
miss = (state - GOAL)[:2].norm()
print(f"A simulated car ends {100 * miss:.1f} cm from the goal.")

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
for centre, radius in zip(CENTRES.tolist(), RADII.tolist(), strict=True):
    axes.add_patch(plt.Circle(centre, radius, color="lightgrey"))
x, y, _, speed = plan["state"].tolist()
figure.colorbar(axes.scatter(x, y, c=speed, s=6), label="speed, m/s")
axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")
figure.savefig("trajectory.png")
print("The plot is in trajectory.png.")

assert result.success and miss < 0.05
