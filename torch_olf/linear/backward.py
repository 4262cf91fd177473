"""``torch.autograd.grad`` without its Python checks, which cost a small problem 3% of its time.

The short way uses two private functions of torch. It is tried once on a known gradient, and the
public function serves if a release of torch has changed them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Tensors = Sequence[Tensor]
Found = Sequence[Tensor | None]


def grad(outputs: Tensors, inputs: Tensors, weights: Tensors, graph: bool, batched: bool) -> Found:
    """Return the weighted outputs' gradients, ``None`` where there is no path, and keep the graph.

    With ``batched``, each weight has one more leading dimension, and so has each gradient.
    """
    return _chosen()(outputs, inputs, weights, graph, batched)


def _public(
    outputs: Tensors, inputs: Tensors, weights: Tensors, graph: bool, batched: bool
) -> Found:
    return torch.autograd.grad(
        outputs,
        inputs,
        weights,
        retain_graph=True,
        create_graph=graph,
        allow_unused=True,
        is_grads_batched=batched,
    )


def _direct(
    outputs: Tensors, inputs: Tensors, weights: Tensors, graph: bool, batched: bool
) -> Found:
    def run(*weights: Tensor) -> Any:
        return torch.autograd.graph._engine_run_backward(
            tuple(outputs), weights, True, graph, tuple(inputs), True, accumulate_grad=False
        )

    if batched:
        return torch._vmap_internals._vmap(run, 0, 0, allow_none_pass_through=True)(*weights)
    return run(*weights)


@functools.cache
def _chosen() -> Callable[..., Found]:
    try:
        with torch.inference_mode(False), torch.enable_grad():
            x, unused = (torch.tensor([3.0], device="cpu", requires_grad=True) for _ in range(2))
            slope, none = _direct([x * x], [x, unused], [torch.ones_like(x)], True, False)
            assert slope is not None
            (bend,) = _direct([slope], [x], [x.new_ones(2, 1)], False, True)
        if none is None and x.grad is None and bend is not None and bend.tolist() == [[2], [2]]:
            return _direct
    except (AssertionError, AttributeError, RuntimeError, TypeError, ValueError):
        pass
    return _public
