"""Reads the game of a checkpoint in format 1.

That format's rule took steps of 0.8·radius/√n after n steps. A run goes on from a step no longer
than that, which grows only with the radius, as it did.
"""

import sys
from typing import Annotated, Any

from torch import Tensor

from torch_olf.optim import schema
from torch_olf.optim.minibatch.game.lyapunov import AVERAGING, Stationarity
from torch_olf.optim.minibatch.game.rule import Play
from torch_olf.optim.minibatch.game.step_size import SAFE_GAIN, PlayerState
from torch_olf.optim.schema import Place, Positive, Size, record, shaped

_AVERAGES = dict.fromkeys(["unit", "gradient", "change", "offset", "circling"], Size)
_Player = Annotated[dict, record(radius=Positive, **_AVERAGES)]
_read = record(estimate=bool, signal=float, noise=Size, played=Size, players=dict[str, _Player])


def upgraded(saved: Any, steps: int, place: Place) -> Any:
    """Return the plain data of a ``Play``, after a run of so many steps."""
    old = _read(dict, saved, place)
    play = Play(old["estimate"])
    for name, own in old["players"].items():
        # V's averages were kept for all the players together.
        signal, noise = (old[key] / len(old["players"]) for key in ("signal", "noise"))
        latest, step = max(signal + noise, 0.0), max(steps - 1, 0)
        play.stationarity[name] = Stationarity(steps, latest, signal, noise, step, AVERAGING)
        square, radius = own["gradient"], own["radius"]
        correlation = max(1 - own["change"] / (2 * square), -1.0) if square else 0.0
        play.players[name] = PlayerState(
            size=sys.float_info.min,  # With no size, the gain stays at SAFE_GAIN or below.
            width=None,
            gain=SAFE_GAIN,
            radius=radius,
            joined=0,
            turns=steps,
            distance=radius,
            unit=own["unit"],
            gradient=square,
            correlation=correlation,
        )
    return schema.plain(play)


def upgraded_parameter(saved: Any, place: Place) -> Any:
    """Return the state of one parameter. Its anchor had a longer memory, and starts anew."""
    place.expect(saved, ["gradient", "anchor", "drift"])
    alike = place._replace(shapes={})
    for name in ("gradient", "anchor", "drift"):
        shaped("parameter")(Tensor, saved[name], alike.at(name))
    kept = {name: value for name, value in saved.items() if name not in ("anchor", "drift")}
    return {**kept, "average": schema.plain(saved["gradient"])}
