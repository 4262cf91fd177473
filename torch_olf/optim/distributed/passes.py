"""Extra backward passes through a model that DDP or FSDP2 has wrapped, which neither may notice."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.linear.taps import graph_nodes
from torch_olf.optim.distributed import shards
from torch_olf.ranks import is_distributed


def static_graph_starts(outputs: Sequence[Tensor]) -> list[Any]:
    """Return the nodes at which DDP waits for the first backward pass of a static graph.

    When that pass ends, DDP averages whatever is in ``.grad``, and counts the graph's uses.
    """
    if not is_distributed():
        return []
    sinks = [node for node in graph_nodes(outputs) if hasattr(node, "ddp_weakref")]
    waiting = ((node, node.ddp_weakref()) for node in sinks)
    return [
        node
        for node, model in waiting
        if model.static_graph and not model._static_graph_delay_allreduce_enqueued
    ]


@contextlib.contextmanager
def unnoticed(outputs: Sequence[Tensor]) -> Iterator[None]:
    """Keep DDP from taking a pass from these outputs for the user's."""
    models = [node.ddp_weakref() for node in static_graph_starts(outputs)]
    try:
        for model in models:
            model._static_graph_delay_allreduce_enqueued = True
        yield
    finally:
        for model in models:
            model._static_graph_delay_allreduce_enqueued = False


def announce(outputs: Sequence[Tensor]) -> None:
    """Tell DDP that the running pass is the user's, although it does not visit these outputs."""
    for node in static_graph_starts(outputs):
        node.apply()


def gradients(
    output: Tensor, parameters: Sequence[Tensor], seed: Tensor | None, *, keep_graph: bool
) -> Sequence[Tensor | None]:
    """Return this rank's gradients. A sharded parameter's is already averaged, and sharded."""
    with unnoticed([output]):
        if not shards.any_sharded(parameters):
            return torch.autograd.grad(output, parameters, seed, keep_graph, allow_unused=True)
        leaves, found = _unsharded(parameters), {}

        def keep_shard(p: Tensor, gradient: Tensor) -> Tensor:
            found[p] = _averaged(gradient, p)
            # Or the pass would hold the whole model's gradient.
            return (
                gradient if shards.is_sharded(gradient) else gradient.new_zeros(()).expand(p.shape)
            )

        with contextlib.ExitStack() as hooks:
            for p, leaf in leaves.items():
                hooks.callback(leaf.register_hook(lambda g, p=p: keep_shard(p, g)).remove)
            inputs = [*parameters, *leaves.values()]
            direct = torch.autograd.grad(output, inputs, seed, keep_graph, allow_unused=True)
    return [_sum(p, g, found.get(p)) for p, g in zip(parameters, direct, strict=False)]


def recorded_gradients(
    output: Tensor, parameters: Sequence[Tensor], seed: Tensor
) -> tuple[list[Tensor | None], dict[Tensor, Tensor]]:
    """Return the same, and for each parameter all of this rank's gradient, with its graph."""
    leaves = _unsharded(parameters) if shards.any_sharded(parameters) else {}
    with contextlib.ExitStack() as stack:
        stack.enter_context(unnoticed([output]))
        if shards.any_sharded(parameters):
            # FSDP frees the weights after this pass, and the next one needs them.
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_copied, lambda t: t))
        inputs = [*parameters, *leaves.values()]
        found = torch.autograd.grad(output, inputs, seed, create_graph=True, allow_unused=True)
    through = dict(zip(leaves, found[len(parameters) :], strict=True))
    values, live = [], {}
    for p, direct in zip(parameters, found, strict=False):
        other = through.get(p)
        with torch.no_grad():
            values.append(_sum(p, direct, None if other is None else _averaged(other, p)))
        if parts := [shards.whole(g) for g in (direct, other) if g is not None]:
            live[p] = sum(parts[1:], parts[0])
    return values, live


def _copied(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _sum(p: Any, direct: Any, through_fsdp: Tensor | None) -> Tensor | None:
    """Add the gradient that reached a parameter itself to that of its unsharded form."""
    if direct is None:
        return through_fsdp
    direct = direct.detach()
    if shards.is_sharded(p):
        direct = direct.redistribute(p.device_mesh, p.placements)
    return direct if through_fsdp is None else direct + through_fsdp


def _averaged(gradient: Any, p: Any) -> Tensor:
    """Return the shard of the mean of the ranks' gradients, as FSDP would leave it in ``.grad``."""
    from torch.distributed.tensor import DTensor, Partial, Shard

    mesh, own = p.device_mesh, shards.local(gradient.detach())
    if shards.is_sharded(gradient):  # The last dimensions of the mesh are tensor parallelism's.
        mesh = mesh[mesh.mesh_dim_names[: mesh.ndim - gradient.device_mesh.ndim]]
    own = own.to(torch.promote_types(p.dtype, torch.float32)) / mesh.size()
    cuts = [cut if cut.is_replicate() else Shard(cut.dim) for cut in p.placements[: mesh.ndim]]
    partial = DTensor.from_local(own, mesh, [Partial()] * mesh.ndim)
    return shards.assembled(shards.local(partial.redistribute(mesh, cuts)), p)


def _unsharded(parameters: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """Return the leaf that stands for each of FSDP2's parameters in the forward pass."""
    states = sys.modules.get("torch.distributed._composable_state")
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if states is None or fsdp is None:
        return {}
    wanted, found = set(parameters), {}
    for module in list(states._module_state_mapping):
        if not isinstance(module, fsdp.FSDPModule):
            continue
        state = module._get_fsdp_state()
        groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
        for own in (own for group in groups if group for own in group.fsdp_params):
            leaf = getattr(own, "_unsharded_param", None)
            if own.sharded_param in wanted and leaf is not None and leaf.requires_grad:
                found[own.sharded_param] = leaf
    return {p: found[p] for p in parameters if p in found}
