"""The form in which torch.distributed.checkpoint gets a run.

It keeps only "state" and "param_groups", and loads only the entries, in the shapes, that a fresh
optimizer shows it. So here the form does not depend on the run. Each trained parameter has the same
few tensors, which can be resharded, and are zero until it has moved. All else travels as bytes, in
the groups' entry "set".
"""

import io
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_olf.optim.checkpoint import KEY
from torch_olf.optim.distributed import shards
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.direction import real
from torch_olf.optim.schema import Place
from torch_olf.problems.structure import map_tensors

#: Gives the names of the tensors that every state of a parameter has, in its shape.
Entries = Callable[[Tensor, Group], Sequence[str]]
#: torch needs some tensor for each parameter. This one stands in where there is no other.
_NOTHING = "nothing"


def pack(
    saved: dict[str, Any], groups: Sequence[Group], entries: Entries, partition: shards.Partition
) -> None:
    """Put a ``state_dict`` into that form. Where state is split, every rank must do so."""
    states: dict[int, Any] = {}
    rest = {}
    for i, p, group in _numbered(saved["param_groups"], groups):
        state, names = dict(saved["state"].get(i, {})), entries(p, group) if p.requires_grad else ()
        if not partition.weight(p):
            states[i] = {}
            continue
        present = [name for name in names if name in state]
        if p.requires_grad:
            states[i] = {n: state.pop(n) if n in state else _blank(p, n) for n in names}
            states[i] = states[i] or {_NOTHING: torch.zeros(1, device=p.device)}
        if i in saved["state"]:
            rest[i] = present, map_tensors(state, lambda t: shards.whole(t).cpu())
    if partition.owners:
        everyone: list[Any] = [None] * partition.ranks.size
        dist.all_gather_object(everyone, rest, partition.ranks.group)
        rest = dict(sorted(item for own in everyone for item in own.items()))
    run = {KEY: saved.pop(KEY), "state": rest}
    for group in saved["param_groups"]:
        own = {"set": group["set"], "bounds": group["bounds"], **run}
        torch.save(map_tensors(own, Tensor.cpu), file := io.BytesIO())
        group["set"], group["bounds"], run = zlib.compress(file.getvalue(), 1), None, {}
    saved["state"] = states


def is_packed(saved: Any) -> bool:
    """Return whether a ``state_dict`` has that form."""
    groups = saved.get("param_groups") if isinstance(saved, Mapping) and KEY not in saved else None
    first = groups[0] if isinstance(groups, list | tuple) and groups else None
    return isinstance(first, Mapping) and isinstance(first.get("set"), bytes)


def unpacked(saved: Mapping[str, Any], root: Place) -> dict[str, Any]:
    """Invert ``pack``. Parameters, which torch has named, get their numbers back."""
    root.expect(saved, ["state", "param_groups"])
    groups: list[Group] = []
    names: list[str | int] = []
    for g, group in enumerate(saved["param_groups"]):
        place = root.at("param_groups").at(g)
        place.expect(group, ["params", "set"])
        try:
            own = torch.load(io.BytesIO(zlib.decompress(group["set"])), weights_only=True)
        except (TypeError, zlib.error):
            place.at("set").refuse("is damaged")
        numbers = range(len(names), len(names) + len(group["params"]))
        groups.append({**group, **own, "params": list(numbers)})
        if isinstance(group.get("betas"), list):
            groups[-1]["betas"] = tuple(group["betas"])
        names += group["params"]
    root.at("param_groups").at(0).at("set").expect(groups[0], [KEY, "state"])
    run, states = groups[0].pop(KEY), {}
    for i, (present, rest) in groups[0].pop("state").items():
        tensors = saved["state"].get(names[i], {}) if i < len(names) else {}
        states[i] = rest | {name: tensors[name] for name in present if name in tensors}
    return {"state": states, "param_groups": groups, KEY: run}


def placeholders(groups: Sequence[Group], entries: Entries) -> dict[Tensor, dict[str, None]]:
    """Return the names that torch looks for in the optimizer, to undo its own flattening."""
    trained = ((p, group) for group in groups for p in group["params"] if p.requires_grad)
    return {p: dict.fromkeys(entries(p, group)) for p, group in trained}


def _numbered(saved: Sequence[Group], groups: Sequence[Group]) -> list[tuple[int, Tensor, Group]]:
    pairs = zip(saved, groups, strict=True)
    return [(i, p, g) for own, g in pairs for i, p in zip(own["params"], g["params"], strict=True)]


def _blank(p: Tensor, name: str) -> Tensor:
    x = real(p.detach())
    is_narrow = name in ("start", "residue")
    return torch.zeros_like(
        x, dtype=x.dtype if is_narrow else torch.promote_types(x.dtype, torch.float32)
    )
