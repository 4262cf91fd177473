"""The specialists that the benchmark of sets compares with. Each trains a task at given rates."""

import itertools
import math

import torch

ADAM_RATES = (0.001, 0.003, 0.01, 0.03, 0.1)


def grid(method, *axes):
    """Return every combination of rates, each with its method."""
    return [(method, rates) for rates in itertools.product(*axes)]


def decaying(optimizer, steps):
    """Return a function that takes one step on a loss, under linear decay."""
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)

    def step(loss):
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        decay.step()

    return step


@torch.no_grad()
def project(group):
    for p in group["params"]:
        sides = group.get("bounds") and [torch.as_tensor(side).to(p) for side in group["bounds"]]
        if "set" in group:
            p.copy_(group["set"].project(p, sides))
        elif sides:
            p.clamp_(*sides)


def projected(task, optimizer):
    step = decaying(optimizer, task.steps)
    for _ in range(task.steps):
        step(task.loss())
        for group in task.groups:
            project(group)


def projected_adam(task, rate, adversary_rate=None):
    rates = (adversary_rate if g.get("maximize") and adversary_rate else rate for g in task.groups)
    groups = [group | {"lr": own} for group, own in zip(task.groups, rates, strict=True)]
    projected(task, torch.optim.Adam(groups))


def projected_sgd(task, rate):
    projected(task, torch.optim.SGD([dict(group) for group in task.groups], rate, momentum=0.9))


def adam_on_dual(task, rate):
    """Minimise the task's dual form, which has one threshold in place of the adversary."""
    threshold = torch.zeros((), requires_grad=True)
    step = decaying(torch.optim.Adam([*task.groups[0]["params"], threshold], rate), task.steps)
    for _ in range(task.steps):
        step(task.dual(threshold))


def exponentiated(task, rate, weight_rate):
    """Adam on the model, against exponentiated gradient ascent on the weights."""
    (weights,) = task.groups[1]["params"]
    step = decaying(torch.optim.Adam(task.groups[0]["params"], rate), task.steps)
    logits = weights.detach().log()
    for _ in range(task.steps):
        weights.grad = None
        step(task.loss())
        logits += weight_rate * weights.grad
        weights.data = logits.softmax(-1)


def multiplicative(task, rate, optimism=0.0):
    """Multiplicative weights on every group. Without optimism the rate decays."""
    weights = [group["params"][0] for group in task.groups]
    logits, earlier = [w.detach().log() for w in weights], [0.0] * len(weights)
    for t in range(task.steps):
        size = rate if optimism else rate * (1 - t / task.steps)
        for i, g in enumerate(torch.autograd.grad(task.loss(), weights)):
            sign = 1 if task.groups[i].get("maximize") else -1
            logits[i] += sign * size * (g + optimism * (g - earlier[i]))
            weights[i].data, earlier[i] = logits[i].softmax(-1), g


def optimistic_multiplicative(task, rate):
    multiplicative(task, rate, optimism=1.0)


def pgd(task, rate):
    """Steps of ``rate`` radii in the steepest direction of the ball's norm, or of the box's."""
    (group,) = task.groups
    (delta,), ball = group["params"], group.get("set")
    for _ in range(task.steps):
        (g,) = torch.autograd.grad(task.loss(), delta)
        g = g if group.get("maximize") else -g
        if ball is None:
            move = g.sign() * (group["bounds"][1] - group["bounds"][0]).max() / 2
        elif ball.p == math.inf:
            move = g.sign() * ball.radius
        else:
            move = g * ball.radius / g.norm(dim=-1, keepdim=True).clamp_min(1e-30)
        delta.data += rate * move
        project(group)


def without_sets(task):
    """OLFAdam itself, with the sets and bounds taken away."""
    task.groups = [{k: v for k, v in g.items() if k not in ("set", "bounds")} for g in task.groups]
    task.train()
