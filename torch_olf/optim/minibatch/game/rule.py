"""OLFAdam's rule for games: whose turn it is, and one step of those players.

With g a player's gradient, Δg its change since the player's last turn, and z̄ an average of
its parameters z, which is called the anchor:

    z ← z − step·d/√v − pull·(z − z̄),    d = g + optimism·Δg

Optimism and the pull damp the rotation that makes descent-ascent cycle: the first where it is fast,
and the second where it is slow. A player that takes several turns in a row also gets momentum,
while its gradients alternate. The law paces all of it: the run waits while V = ½|S|² is ahead of
the plan, and ends at the deadline.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch import projected
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.game import leader, lyapunov, step_size
from torch_olf.optim.minibatch.game.barrier import Barriers
from torch_olf.optim.minibatch.game.direction import GroupDirection
from torch_olf.optim.minibatch.game.lyapunov import Stationarity
from torch_olf.optim.minibatch.game.step_size import Motion, Move, Pace, PlayerState, player
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.reductions import gathered, nan_unless_finite
from torch_olf.optim.schema import OPTIONAL, Positive, Size, shaped

#: A run keeps up while |S| is within this share of its first value of the plan.
TOLERANCE = 0.05

_Alike = Annotated[Tensor, shaped("parameter")]
#: The tensors that the state of one parameter has in any run.
USUAL_ENTRIES = "power", "origin", "gradient", "average", "anchor"
#: What the state of one parameter holds. After a migration, the anchor waits for the next turn.
PARAMETER_STATE = {
    "mass": Size,
    "power": Annotated[Tensor, shaped("parameter", signed=False)],
    **dict.fromkeys(["origin", "gradient", "average"], _Alike),
    **dict.fromkeys(["anchor", "rounding"], Annotated[_Alike, OPTIONAL]),
}


@dataclass
class Play:
    """The rule and its state. ``players`` holds those that have a group with no "set"."""

    estimate: bool
    stationarity: dict[str, Stationarity] = field(default_factory=dict)
    players: dict[str, PlayerState] = field(default_factory=dict)
    ceiling: Positive = step_size.LOW_CEILING
    #: Each named loss, as it was last observed.
    losses: dict[str, float] = field(default_factory=dict)
    #: The average work of a full step in each player's sets, if any player follows.
    work: dict[str, Size] = field(default_factory=dict)
    barriers: Barriers = field(default_factory=Barriers)

    def step(self, batch: Batch, constraints: Controller) -> Advance | None:
        """Move those whose turn it is. If a value or a gradient is not finite, change nothing."""
        clock, names = batch.clock, batch.seen.losses
        if names and None not in names:
            _keep(batch, names)
        directions: dict[str, list[GroupDirection]] = {}
        for group, found in batch.free:
            directions.setdefault(player(group), []).append(
                GroupDirection(group, found, batch.state)
            )
        extents = self._extents(batch, directions)
        distances = projected.distances(batch) if self.estimate else {}
        motions, squares, losses, residual = _measure(batch, directions, constraints)
        if not math.isfinite(sum(map(sum, squares.values())) + residual * residual):
            return None
        if idle := _idle(batch, squares, losses):
            _keep(batch, losses.keys() - idle)
            squares = {player(group): squares[player(group)] for group, _ in batch.moving}
            motions = {name: motions[name] for name in motions if name in squares}
        for name, loss in losses.items():
            if name is not None and not (name in idle and name in self.losses):
                self.losses[name] = loss
        objective = losses.get(None, dict(self.losses)) if losses else math.nan
        if projected.enter(batch):
            clock.start(clock.V0 or 0.0)
            norm = math.sqrt(sum(own[0] for own in squares.values()))
            return Advance(objective, norm, [0.0] * len(batch.groups))
        V = self._learn(squares, residual, clock)
        # While a constraint is behind, the plan does not hold the step back.
        throttle = 1.0 if constraints.behind() else step_size.throttle(V, clock)
        pace = step_size.pace(clock, throttle)
        moves = self._moves(motions, extents, pace)
        shares = self._shares(batch, moves, squares, pace)
        steps = self._move(batch, {name: moves[name] for name in motions}, directions, shares)
        taken = [steps.get(player(group), 0.0) * group["lr"] for group in batch.groups]
        paces = [throttle * pace.landing * shares.get(player(own), 1.0) for own in batch.groups]
        for index, step in projected.move(batch, paces, self.estimate, distances).items():
            taken[index] = step
        moved = {id(group) for group, _ in batch.moving}
        lr = max(step for step, own in zip(taken, batch.groups, strict=True) if id(own) in moved)
        norm = lyapunov.norm(self.stationarity.values())
        return Advance(objective, norm, taken, lr=lr, limited=throttle == 1)

    def judge(self, step: Advance, constraints: Controller, clock: Clock) -> tuple[float, bool]:
        """Return V as it was before the move, and whether that keeps up with the plan."""
        norm = math.hypot(step.stationarity, constraints.residual())
        V = 0.5 * norm * norm
        return V, math.sqrt(V) <= math.sqrt(clock.plan()) + TOLERANCE * math.sqrt(clock.V0 or 0.0)

    def rms(self, state: dict[str, Any], group: Group) -> Tensor:
        """Return √v, by which a step divides the gradient of the parameter with this state."""
        if group["set"] is not None:
            return projected.rms(state)
        return state["power"].sqrt() * self.players[player(group)].unit

    def _extents(
        self, batch: Batch, directions: Mapping[str, Sequence[GroupDirection]]
    ) -> dict[str, list[float]]:
        """Return the extent of each player whose first turn it is, which the next read fills in."""
        found: dict[str, list[float]] = {}
        for name in directions.keys() - self.players.keys():
            extent = step_size.extent([(own.group, own.parameters) for own in directions[name]])
            batch.reads.later(extent, found.setdefault(name, []).extend)
        return found

    def _learn(self, squares: Mapping[str, list[float]], residual: float, clock: Clock) -> float:
        """Return V on the players' latest batches. V₀ counts each player from its first turn."""
        joining = sum(own[0] for name, own in squares.items() if name not in self.stationarity)
        for name, own in squares.items():
            self.stationarity.setdefault(name, Stationarity()).learn(own[0], own[1], clock.steps)
        V = 0.5 * (sum(part.latest for part in self.stationarity.values()) + residual * residual)
        if joining or not clock.V0:
            clock.start(clock.V0 + 0.5 * joining if clock.V0 else V)
        return V

    def _moves(
        self,
        motions: Mapping[str, Motion],
        extents: Mapping[str, Sequence[float]],
        pace: Pace,
    ) -> dict[str, Move]:
        """Take in the motions, and return the move that each player would make by itself."""
        players = self.players
        self.ceiling = step_size.next_ceiling(players.values(), self.ceiling)
        has_rivals = sum(own.width is None for own in players.values()) > 1
        ceiling = self.ceiling if has_rivals else step_size.CEILING
        travel = max((own.distance / own.size for own in players.values()), default=0.0)
        for name, motion in motions.items():
            if name not in players:
                players[name] = PlayerState.new(extents[name], pace.steps)
            players[name].learn(motion, travel, ceiling, pace)
        moves = {}
        for name, own in players.items():
            others = [part.turns for other, part in self.stationarity.items() if other != name]
            moves[name] = own.move(max(others, default=0), pace, self.estimate)
        return moves

    def _shares(
        self, batch: Batch, moves: Mapping[str, Move], sums: Mapping[str, list[float]], pace: Pace
    ) -> dict[str, float]:
        """Return the share of its step that each leader takes, if any player follows."""
        if not any(group["follows"] for group in batch.groups):
            return {}
        for name, (*_, latest) in sums.items():
            before = self.work.get(name) or latest
            new = step_size.AVERAGING  # As for the other groups, it is a root mean square.
            self.work[name] = math.hypot(math.sqrt(1 - new) * before, math.sqrt(new) * latest)
        work = {name: own * pace.throttle * pace.landing for name, own in self.work.items()}
        for name, move in moves.items():
            rate = max((own["lr"] for own in batch.groups if player(own) == name), default=0.0)
            free = move.step * rate * math.sqrt(self.players[name].change)
            work[name] = work.get(name, 0.0) + free
        work = {name: own * self.stationarity[name].turns for name, own in work.items()}
        found = leader.shares(batch.groups, work, self.players, self.stationarity)
        return {name: pace.separation * share for name, share in found.items()}

    def _move(
        self,
        batch: Batch,
        moves: Mapping[str, Move],
        directions: Mapping[str, Sequence[GroupDirection]],
        shares: Mapping[str, float],
    ) -> dict[str, float]:
        """Move the groups with no "set", and return their players' steps."""
        steps = {}
        for name, move in moves.items():
            state, step = self.players[name], move.step * shares.get(name, 1.0)
            if step:
                full = step / move.weight
                state.step = min(full, batch.growth.get(name, math.inf) * (state.step or full))
                step *= state.step / full
            steps[name] = step
            # The pull would hold a follower back.
            taken = move._replace(step=step, pull=0.0 if shares else move.pull)
            for own in directions[name]:
                own.move(taken, self.estimate)
        return steps


def _keep(batch: Batch, names: Collection[str | None]) -> None:
    """Let all but the named players rest, whatever is left in their ``.grad``."""
    for found in (batch.moving, batch.free, batch.on_sets):
        found[:] = [own for own in found if own[0]["player"] in names]


def _idle(
    batch: Batch, squares: Mapping[str, list[float]], losses: Mapping[str | None, float]
) -> set[str | None]:
    """Return the players that rest by a loss of zero with no gradient, while another plays."""
    playing = {group["player"] for group, _ in batch.moving if squares[player(group)][0]}
    idle = {name for name, loss in losses.items() if not loss and name not in playing}
    return idle if playing else set()


def _measure(
    batch: Batch, directions: Mapping[str, Sequence[GroupDirection]], constraints: Controller
) -> tuple[dict[str, Motion], dict[str, list[float]], dict[str | None, float], float]:
    """Return by player its motion and its sums, then the losses and the constraints' residual.

    The sums are |g|², |Δg|², and the work of a full step in its sets.

    It takes one transfer to the host. The residual is NaN unless all that was observed is finite.
    """
    seen, on_sets = batch.seen, defaultdict(list)
    for group, parameters in batch.on_sets:
        on_sets[player(group)].append((group, parameters))
    found = [norm for owned in directions.values() for own in owned for norm in own.norms()]
    found += [
        square for part in on_sets.values() for square in projected.measure(part, batch.state)
    ]
    found += seen.losses.values()
    residual = 0.0
    if seen.losses:
        residual, violations = constraints.coming_residual(seen)
        values = [*seen.losses.values(), *seen.constraints.values()]
        found += [nan_unless_finite(values), *violations]
    numbers = iter(batch.reads.now(gathered(found)))
    motions = {
        name: Motion._make(map(sum, zip(*(own.motion(numbers) for own in owned), strict=True)))
        for name, owned in directions.items()
    }
    squares = {name: [motion.gradient, motion.change, 0.0] for name, motion in motions.items()}
    for name in on_sets:
        squares[name] = [free + next(numbers) for free in squares.get(name, [0.0, 0.0, 0.0])]
    losses = {name: next(numbers) for name in seen.losses}
    return motions, squares, losses, math.hypot(residual, *numbers)
