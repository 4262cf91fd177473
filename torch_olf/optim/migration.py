"""Turns what an earlier format saved into the present one. Each rule translates its own part."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch_olf.optim.groups import Group, is_game
from torch_olf.optim.minibatch.game import format_1 as game
from torch_olf.optim.minibatch.multipliers import format_1 as multipliers
from torch_olf.optim.schema import Place

if TYPE_CHECKING:
    from torch_olf.optim.checkpoint import SavedRun

#: The options that a group of format 1 lacks.
NEW_OPTIONS: Group = {"follows": False, "set": None}
#: What the groups of ``OLF`` lack as well. It has no use for a rate, but loggers read one.
STEPPERS_OPTIONS: Group = {"lr": 1.0}


def from_format_1(
    run: "SavedRun", states: Mapping[Any, Any], groups: Sequence[Group], root: Place
) -> tuple[Any, Mapping[Any, Any]]:
    """Return the run's memory and the parameters' states. What was saved is left as it is."""
    place = root.at("olf").at("memory")
    place.expect(run.memory, ())
    memory = dict(run.memory)
    if run.optimizer == "OLF":
        if "concave" in run.warned:  # Format 1 knew it by the warning alone.
            memory["concave"] = True
        return memory, states
    place.expect(memory, ["constraints", "game"])
    memory["constraints"] = multipliers.upgraded(
        memory["constraints"], run.steps, place.at("constraints")
    )
    memory["game"] = game.upgraded(memory["game"], run.steps, place.at("game"))
    if is_game(groups):
        place = root.at("state")
        states = {
            key: game.upgraded_parameter(state, place.at(key)) if state != {} else state
            for key, state in states.items()
        }
    return memory, states
