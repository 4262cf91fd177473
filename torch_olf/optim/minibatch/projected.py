"""The step of a group that has a "set": projected gradient, with one AdaGrad step per slice."""

from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import shaped


def parameter_state(group: Group) -> dict[str, Any]:
    """Return what the state of one parameter holds."""
    return {"squares": Annotated[Tensor, shaped("parameter", signed=False)]}


def measure(batch: Batch) -> Tensor:
    """Return the sets' parts of |S|² and of |ΔS|² since the last step. Nothing changes."""
    found = [
        p.grad.double().square().sum()
        for _, own in batch.on_sets
        for p in own
        if p.grad is not None
    ]
    total = gathered(found).sum()
    return torch.stack([total, torch.zeros_like(total)])


def move(batch: Batch, pace: float, estimate: bool) -> dict[int, float]:
    """Take the share ``pace`` of a full step. Return the steps in Adam's units, by group index."""
    for group, parameters in batch.on_sets:
        region, sign = group["set"], 1 if group["maximize"] else -1
        for p in parameters:
            g, state = region.rows(p.grad), batch.state[p]
            squares = region.rows(state["squares"]) if state else torch.zeros_like(g)
            squares = squares + g.square().sum(1, keepdim=True)
            state["squares"] = region.shaped(squares, p)
            step = (region.sizes(p) * g * squares.rsqrt()).nan_to_num_(0.0)
            p.add_(region.shaped(step, p), alpha=sign * pace * group["lr"])
    return {}


def rms(state: dict[str, Any], group: Group) -> Tensor:
    """Return what a step divides the gradient of the parameter with this state by."""
    return state["squares"].sqrt()
