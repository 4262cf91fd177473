"""Writes a run into a ``state_dict``, and reads one back if all of it is sound.

The format is ``SavedRun``, with the annotations of the state that it holds. A field that is renamed
keeps its key through ``Saved``, and a new one is optional. Any other change needs a ``migration``.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim import migration, schema
from torch_olf.optim.clock import Clock, Origin, Stopwatch
from torch_olf.optim.distributed import shards
from torch_olf.optim.groups import DEFAULTS, Group, check_group, is_game, precision_of
from torch_olf.optim.minibatch import descent, projected
from torch_olf.optim.minibatch.direction import real
from torch_olf.optim.minibatch.game import rule
from torch_olf.optim.saved_law import SavedLaw
from torch_olf.optim.schema import OPTIONAL, Count, Place, Size, must_be, record
from torch_olf.optim.stepper.state import StepperState
from torch_olf.problems import sets
from torch_olf.problems.structure import map_tensors, tensors_in, with_tensors
from torch_olf.ranks import Ranks

#: Whatever an earlier release would misread needs a new format.
FORMAT = 2
#: The ``state_dict``'s entry for everything that does not belong to one parameter.
KEY = "olf"

_NEWER = (
    "This {what} has format {version}, and this version of torch-olf reads "
    f"formats up to {FORMAT}. Upgrade torch-olf."
)

_Scalar = Annotated[Tensor, schema.shaped()]
_Beta = Annotated[float, must_be("in [0, 1)", lambda beta: 0 <= beta < 1)]
# V and the objective are NaN after a step that observed no loss.
_Shown = Annotated[float, must_be("a finite number", lambda x: not math.isinf(x))]
_read_snapshot = record(
    step=Count,
    t=Size,
    V=_Shown,
    plan=Size,
    on_schedule=bool,
    residuals=dict[str, float],
    objective=_Shown | dict[str, float],
    multipliers=dict[str, float],
    plans=Annotated[dict[str, float], OPTIONAL],
    lr=Annotated[Size | None, OPTIONAL],
    limited=Annotated[bool | None, OPTIONAL],
    forecast=Annotated[float | None, OPTIONAL],
)


@dataclass
class SavedRun:
    """All of a run that does not belong to one parameter, and what identifies its writer."""

    optimizer: str
    shapes: list[list[list[Count]]]
    steps: Count
    V0: Size | None
    warned: list[str]
    snapshot: Annotated[Snapshot, _read_snapshot] | None
    memory: Any
    format: Annotated[int, must_be("at least 1", lambda n: n >= 1)] = FORMAT
    #: All else that was saved, so that an entry is missed even where a run may not have it.
    contents: Annotated[list[str] | None, OPTIONAL] = None
    #: The law that ``replan`` was last given, and where the run stood then.
    replanned: Annotated[tuple[SavedLaw, Origin] | None, OPTIONAL] = None
    stopwatch: Annotated[Stopwatch | None, OPTIONAL] = None

    def note(self, clock: Clock) -> None:
        """Take in what a clock knows beyond its steps and V₀."""
        self.stopwatch = clock.stopwatch
        if clock.first_law is not None:
            self.replanned = SavedLaw.of(clock.law), clock.origin

    def resume(self, clock: Clock) -> Clock:
        """Return the saved run's clock, given that of the optimizer which loads it."""
        if (self.stopwatch is None) != (clock.stopwatch is None):
            needed = 'dt="seconds"' if self.stopwatch else "its number for dt"
            raise ValueError(
                "Of this state_dict and this optimizer, one counts steps and the other seconds. "
                f"Nothing was loaded. Build the optimizer as the saved run's was, with {needed}."
            )
        law, origin = None, Origin()
        if self.replanned is not None:
            saved, origin = self.replanned
            law = saved.restored([clock.law, clock.first_law or clock.law])
        return clock.resumed(self.steps, self.V0, origin, self.stopwatch, law)


def shapes(groups: Sequence[Group]) -> list[list[list[int]]]:
    """Return the parameters' shapes, by which a checkpoint knows its model."""
    return [[list(p.shape) for p in group["params"]] for group in groups]


def write(state_dict: dict[str, Any], run: SavedRun) -> None:
    """Add ``run`` to what torch has saved."""
    state_dict[KEY] = schema.plain(run)
    for group in state_dict["param_groups"]:
        group["set"] = group["set"] and schema.plain(group["set"].saved())
    write_contents(state_dict)


def pool_sums(state_dict: dict[str, Any], ranks: Ranks) -> None:
    """Replace this rank's part of the sums that the next step would have pooled by their mean."""
    memory = state_dict[KEY]["memory"]
    means = ranks.average(tensors_in(memory["descent"]))
    memory["descent"] = with_tensors(memory["descent"], means)


def write_contents(state_dict: dict[str, Any]) -> None:
    """List what has been saved."""
    state_dict[KEY]["contents"] = sorted(_contents(state_dict))


def read(
    state_dict: Mapping[str, Any],
    optimizer: str,
    memory: type,
    groups: Sequence[Group],
    partition: shards.Partition,
) -> tuple[SavedRun, list[Group], dict[Tensor, Any]]:
    """Return the run, the groups and the parameters' states, if they fit this optimizer."""
    saved, root = state_dict.get(KEY), root_of(groups)
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format"), int):
        raise ValueError(
            f"This state_dict was not written by {optimizer}: it has no {KEY!r} entry with a "
            "format version. Load the model's weights alone, and start the optimizer afresh."
        )
    if saved["format"] > FORMAT:
        raise ValueError(_NEWER.format(what="state_dict", version=saved["format"]))
    root.expect(state_dict, ["state", "param_groups"])
    run: SavedRun = schema.read(SavedRun, saved, root.at(KEY))
    if run.optimizer != optimizer:
        raise ValueError(
            f"This state_dict was written by {run.optimizer}, and cannot resume {optimizer}. "
            "Load the model's weights alone, and start the optimizer afresh."
        )
    if difference := _difference(run.shapes, shapes(groups)):
        raise ValueError(
            f"This state_dict is for another model: {difference}. "
            "Build the optimizer with the parameters and groups of the saved run."
        )
    root.at(KEY).at("V0").require(run.V0 is not None or not run.steps, None, "a number")
    if run.replanned and (began := run.replanned[1].steps) > run.steps:
        root.at(KEY).at("replanned").refuse(f"begins at step {began}, of {run.steps}")
    options = _read_groups(state_dict["param_groups"], root.at("param_groups"), run, groups)
    owners = {
        i: (p, group)
        for group, ours in zip(options, groups, strict=True)
        for i, p in zip(group["params"], ours["params"], strict=True)
    }
    states, place, game = state_dict["state"], root.at("state"), is_game(options)
    place.expect(states, ())
    for i in states:
        place.at(i).require(i in owners, i, "the index of a parameter")
    if run.format == 1:
        run.memory, states = migration.from_format_1(run, states, options, root)
    run.memory, found = read_memory(run.memory, memory, groups), {}
    for i, state in states.items():
        if state != {}:
            p, group = owners[i]
            fields = _parameter_fields(run.memory, group, game)
            if partition.weight(p):
                found[p] = _read_parameter(state, place.at(i), p, fields, game)
            else:  # Another rank keeps the rest.
                place.at(i).expect(state, ["moved"])
                found[p] = {"moved": schema.read(bool, state["moved"], place.at(i).at("moved"))}
    present = set(_contents(state_dict))
    others = tuple(f"['state'][{i!r}]" for i, (p, _) in owners.items() if not partition.weight(p))
    needed = (path for path in run.contents or () if not path.startswith(others))
    if missing := [path for path in needed if path not in present]:
        root.refuse(f"lacks {missing[0]}")
    return run, options, found


def unpickle(state: Mapping[str, Any], optimizer: str, memory: type) -> tuple[Any, Any]:
    """Return the memory and the parameters' states of an optimizer that was pickled whole."""
    saved, states, groups = state["_memory"], state["state"], state["param_groups"]
    version, clock = state.get("_format", 1), state["_clock"]
    if version > FORMAT:
        raise ValueError(_NEWER.format(what="optimizer", version=version))
    if version == 1:
        run = SavedRun(optimizer, [], clock.steps, clock.V0, state["_warned"], None, saved)
        saved, states = migration.from_format_1(run, states, groups, root_of(groups))
    return read_memory(saved, memory, groups), states


def read_memory(saved: Any, kind: type, groups: Sequence[Group]) -> Any:
    """Return the typed state of an optimizer."""
    return schema.read(kind, saved, root_of(groups).at(KEY).at("memory"))


def root_of(groups: Sequence[Group]) -> Place:
    return Place("state_dict", precision_of(groups), {})


def _read_groups(saved: Any, place: Place, run: SavedRun, groups: Sequence[Group]) -> list[Group]:
    """Return the options that torch will copy. Schedulers add others, which are theirs."""
    fits = isinstance(saved, list | tuple) and len(saved) == len(groups)
    place.require(fits, saved, f"a list of {len(groups)} groups")
    found = []
    for i, (theirs, ours) in enumerate(zip(saved, groups, strict=True)):
        place.at(i).expect(theirs, ())
        theirs = {**(migration.NEW_OPTIONS if run.format == 1 else {}), **theirs}
        indices = Annotated[list[int | str], schema.sized(len(ours["params"]))]
        kinds: dict[str, Any] = {"params": indices, "lr": float | _Scalar}
        if run.optimizer == "OLF":
            theirs = (migration.STEPPERS_OPTIONS if run.format == 1 else {}) | theirs
        else:
            kinds |= {"weight_decay": float, "betas": tuple[_Beta, _Beta]}
        place.at(i).expect(theirs, [*kinds, *DEFAULTS])
        for name, kind in kinds.items():
            schema.read(kind, theirs[name], place.at(i).at(name))
        try:
            theirs["set"] = None if theirs["set"] is None else sets.restored(theirs["set"])
            check_group({**theirs, "params": ours["params"]})
        except (TypeError, ValueError) as error:
            place.at(i).refuse(f"is not valid: {str(error).rstrip('.')}")
        found.append(theirs)
    return found


def _parameter_fields(memory: Any, group: Group, game: bool) -> dict[str, Any]:
    """Return what the state of one parameter holds."""
    if isinstance(memory, StepperState):
        return {}
    if game:
        return rule.PARAMETER_STATE if group["set"] is None else projected.PARAMETER_STATE
    return descent.parameter_state(memory.descent.limit.estimate)


def _read_parameter(saved: Any, place: Place, p: Tensor, fields: dict[str, Any], game: bool) -> Any:
    """Return the state in the dtypes that a run with this parameter would have given it."""
    x = shards.local(p.detach()) if game else real(shards.local(p.detach()))
    if shards.is_sharded(p) or shards.any_sharded(tensors_in(saved)):
        saved = map_tensors(saved, lambda tensor: _own_part(tensor, p, place))
    wide = x.new_empty(0, dtype=torch.promote_types(x.dtype, torch.float32))
    place = Place(place.path, wide, {"parameter": tuple(x.shape)})
    state = record(**fields)(dict, saved, place)
    # Only half precision carries along what rounding would lose.
    carried = {name: state.pop(name) for name in ("residue", "rounding") if name in state}
    if x.dtype != wide.dtype:
        state |= carried if game else {"residue": carried.get("residue", torch.zeros_like(x)).to(x)}
    if "start" in state:
        state["start"] = state["start"].to(x)
    return shards.assembled_state(state, p)


def _own_part(tensor: Tensor, p: Tensor, place: Place) -> Tensor:
    """Return what this rank keeps of a tensor that was saved whole, or in any shards."""
    if tensor.ndim and tensor.shape != p.shape:
        place.refuse(f"holds the shape {tuple(tensor.shape)}, and must hold {tuple(p.shape)}")
    return shards.part(tensor, p) if tensor.ndim else tensor


def _contents(state_dict: Mapping[str, Any]) -> Iterator[str]:
    """Yield the path of each entry of the parameters' states, the memory and the clock."""

    def walk(value: Any, path: str) -> Iterator[str]:
        for key, item in value.items() if isinstance(value, Mapping) else ():
            yield (own := f"{path}[{key!r}]")
            yield from walk(item, own)

    own = {k: v for k, v in state_dict[KEY].items() if k in ("memory", "replanned", "stopwatch")}
    return walk({"state": state_dict["state"], KEY: own}, "")


def _difference(saved: list[list[list[int]]], own: list[list[list[int]]]) -> str | None:
    if len(saved) != len(own):
        return f"it has {len(saved)} parameter groups, and this optimizer has {len(own)}"
    for g, (theirs, ours) in enumerate(zip(saved, own, strict=True)):
        if len(theirs) != len(ours):
            return f"group {g} has {len(theirs)} parameters there, and {len(ours)} here"
        for i, (there, here) in enumerate(zip(theirs, ours, strict=True)):
            if there != here:
                return (
                    f"parameter {i} of group {g} has shape {tuple(there)} there, "
                    f"and {tuple(here)} here"
                )
    return None
