"""``ZeroRedundancyOptimizer``, which gives each rank's optimizer only some of the parameters.

The step is set from the whole model, and the wrapper's checkpoint has no place for the rest of a
run. So the local optimizer takes all the parameters, steps those of its rank, and writes and reads
the wrapper's checkpoint, which is then that of an optimizer with no wrapper.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import callers
from torch_olf.optim.checkpoint import KEY, write_contents
from torch_olf.optim.groups import Group, parameters
from torch_olf.problems.structure import map_tensors, tensors_in, with_tensors


def adopt(wrapper: Any) -> None:
    """Take over from a wrapper that is building its optimizer, before any group is added."""
    if wrapper._overlap_with_ddp:
        raise NotImplementedError(
            "overlap_with_ddp=True steps each bucket during the backward pass, and the step is set "
            "from the whole gradient. Leave that option out."
        )
    # The wrapper takes every argument for an option, and would save the law with the groups.
    arguments = list(wrapper.defaults)
    for options in (*wrapper.param_groups, wrapper.defaults):
        for name in arguments:
            if name not in ("lr", "betas", "weight_decay") or options[name] is None:
                del options[name]
    wrapper.state_dict = functools.partial(_state_dict, wrapper)
    wrapper.load_state_dict = functools.partial(_load_state_dict, wrapper)


def whole_group(wrapper: Any, index: int) -> Group:
    """Return a group with the parameters of all ranks."""
    return {**wrapper.param_groups[index], "params": list(wrapper.param_groups[index]["params"])}


def show_options(wrapper: Any, groups: Sequence[Group]) -> None:
    """Give the wrapper the options as they were checked. It hands them back before each step."""
    wrapper._sync_param_groups(groups, wrapper.param_groups[: len(groups)])


def owners(wrapper: Any) -> dict[Tensor, int]:
    """Return the rank that steps each parameter."""
    return dict(wrapper._param_to_rank)


def _state_dict(wrapper: Any) -> dict[str, Any]:
    optimizer, parts = wrapper.optim, wrapper._all_state_dicts
    if callers.is_checkpointing():  # Each rank then saves its own part.
        wrapper._sync_param_groups(wrapper.param_groups, optimizer.param_groups)
        return optimizer.state_dict()
    if not parts:
        return type(wrapper).state_dict(wrapper)  # Which says to consolidate first.
    saved = map_tensors(parts[0], lambda tensor: tensor)
    ranks = [wrapper._param_to_rank[p] for p in parameters(optimizer.param_groups)]
    saved["state"] = {i: parts[ranks[i]]["state"][i] for i in sorted(parts[0]["state"])}
    sums = [tensors_in(part[KEY]["memory"]["descent"]) for part in parts]
    means = (torch.stack(own).div_(len(own)).sum(0) for own in zip(*sums, strict=True))
    memory = saved[KEY]["memory"]
    memory["descent"] = with_tensors(memory["descent"], means)
    write_contents(saved)
    return saved


def _load_state_dict(wrapper: Any, state_dict: Mapping[str, Any]) -> None:
    wrapper.optim.load_state_dict(state_dict)
    show_options(wrapper, wrapper.optim.param_groups)
