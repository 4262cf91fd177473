"""What ``observe`` is given: losses and constraints, checked, and averaged over a step."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

import torch
from torch import Tensor

from torch_olf.optim import reductions
from torch_olf.optim.distributed.shards import is_sharded, whole
from torch_olf.optim.reads import HostReads
from torch_olf.optim.schema import must_be
from torch_olf.problems.structure import map_tensors, tensors_in
from torch_olf.ranks import Ranks

K = TypeVar("K")
T = TypeVar("T")

KINDS = ("ineq", "eq")
Kind = Annotated[str, must_be('"ineq" or "eq"', KINDS.__contains__)]
#: The name of a constraint or a residual, which is None for a bare tensor.
Name = str | int | None
#: A constraint's kind, and its name.
Key = tuple[Kind, Name]


@dataclass(frozen=True, eq=False)
class Indexed:
    """Some entries of a constraint, such as this batch's examples or groups.

    Args:
        values: The entries' values, one per index along the first dimension.
        index: Their positions in the whole constraint. A repeated position gets the mean.
        size: The length of the whole constraint.

    Raises:
        TypeError: If ``values`` is no tensor, or ``index`` does not hold integers.
        ValueError: If their shapes disagree, or a position is outside the constraint.

    Example:
        >>> x = torch.ones(100, requires_grad=True)
        >>> opt = olf.optim.OLFAdam([x], olf.PrescribedTime(T=100))
        >>> rows = torch.tensor([3, 7])
        >>> opt.observe(x @ x, ineq=olf.Indexed(0.5 - x[rows], rows, size=100)).backward()
        >>> opt.step()
        >>> opt.multipliers.ineq.shape
        torch.Size([100])
    """

    values: Tensor
    index: Tensor
    size: int

    def __post_init__(self) -> None:
        if not isinstance(self.values, Tensor):
            raise TypeError(f"Indexed needs a tensor of values, got {type(self.values).__name__}.")
        if isinstance(self.size, bool) or not isinstance(self.size, int) or self.size < 1:
            raise ValueError(f"Indexed needs an integer size of at least 1, got {self.size!r}.")
        index = torch.as_tensor(self.index)
        if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
            raise TypeError(
                f"Indexed needs integer positions, got {index.dtype}. "
                "For a mask, pass mask.nonzero().squeeze(1)."
            )
        if index.ndim != 1 or self.values.shape[:1] != index.shape:
            raise ValueError(
                f"Indexed got values of shape {tuple(self.values.shape)} and an index of shape "
                f"{tuple(index.shape)}. It needs a one-dimensional index, one position per value."
            )
        index, margins = index.long(), None
        if index.numel() and index.is_cpu:
            least, most = index.aminmax()
            self._check([int(least), self.size - 1 - int(most)])
        elif index.numel():  # To ask a GPU now would stall it, so ``check_positions`` does.
            margins = torch.stack([index, self.size - 1 - index]).amin(1)
            index = index.clamp(0, self.size - 1)
        vars(self).update(index=index.to(self.values.device), _margins=margins)

    def _check(self, margins: Sequence[float]) -> None:
        """Raise if the positions' distance from the first or from the last one is negative."""
        if min(margins) < 0:
            least, most = int(margins[0]), self.size - 1 - int(margins[1])
            raise ValueError(
                f"Indexed got positions from {least} to {most}. "
                f"With size={self.size} they must lie in 0..{self.size - 1}."
            )


@dataclass(frozen=True, eq=False)
class Observation:
    """One call of ``observe``. A single loss has the name None.

    ``probes`` holds what extra backward passes found of a constraint: how many, and their sums.
    Where ``residuals`` were observed, the loss is half the sum of their squares.
    """

    losses: dict[str | None, Tensor]
    constraints: dict[Key, Tensor | Indexed] = field(default_factory=dict)
    probes: dict[Key, tuple[int, list[Tensor]]] = field(default_factory=dict)
    residuals: dict[Name, Tensor] = field(default_factory=dict)

    def detach(self) -> Observation:
        """Return a copy without the graph, in at least single precision."""
        losses = {name: _kept(loss) for name, loss in self.losses.items()}
        return Observation(losses, {k: _kept(c) for k, c in self.constraints.items()}, self.probes)


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of a step's observations, over all ranks.

    Constraints have their whole shape. For those that came as ``Indexed``, ``seen`` marks the
    entries that were observed: the others are zero. Until the mean has been ``shared`` it is one
    rank's, and such a constraint holds its entries' sums, and ``seen`` their counts.
    """

    losses: dict[str | None, Tensor]
    constraints: dict[Key, Tensor]
    seen: dict[Key, Tensor]
    probes: dict[Key, list[Tensor]] = field(default_factory=dict)


def describe(key: Key) -> str:
    """Return a constraint as the user wrote it: ``ineq`` or ``ineq["gap"]``."""
    kind, name = key
    return kind if name is None else f'{kind}["{name}"]'


def values_of(constraint: Tensor | Indexed) -> Tensor:
    """Return the values that were observed."""
    return constraint.values if isinstance(constraint, Indexed) else constraint


def whole_shape(constraint: Tensor | Indexed) -> tuple[int, ...]:
    """Return the shape of a constraint's multiplier."""
    if isinstance(constraint, Indexed):
        return (constraint.size, *constraint.values.shape[1:])
    return tuple(constraint.shape)


def parse(loss: Any, ineq: Any = None, eq: Any = None, residual: Any = None) -> Observation:
    """Check the arguments of ``observe``, and return them with their graphs."""
    if (loss is None) == (residual is None):
        got = "neither a loss nor a residual" if loss is None else "both a loss and a residual"
        raise TypeError(
            f"observe got {got}. It needs one of them: observe(loss), or observe(residual=r) for "
            "the loss ½|r|². A further term c·|w|² is the residual sqrt(2c)·w."
        )
    residuals = {} if residual is None else _residuals(residual)
    if residuals:
        wide = (r.to(torch.promote_types(r.dtype, torch.float32)) for r in residuals.values())
        loss = 0.5 * reductions.added([r.square().sum() for r in wide])
    named = loss if isinstance(loss, Mapping) else {None: loss}
    if not named:
        raise ValueError("observe got an empty dict. It needs a loss, or one loss per player.")
    losses = {name: _scalar(value, name) for name, value in named.items()}
    constraints: dict[Key, Tensor | Indexed] = {}
    for kind, given in zip(KINDS, (ineq, eq), strict=True):
        if given is None:
            continue
        for name, value in (given if isinstance(given, Mapping) else {None: given}).items():
            if not isinstance(value, Tensor | Indexed):
                raise TypeError(
                    f"{describe((kind, name))} is a {type(value).__name__}, so its graph is cut. "
                    "It needs a tensor computed from the parameters, or an olf.Indexed."
                )
            if not isinstance(name, str | int | None):
                raise TypeError(f"{kind} has the key {name!r}. A constraint's name is a string.")
            constraints[kind, name] = whole(value)
    for key, constraint in constraints.items():
        _require_real(values_of(constraint), describe(key))
    return Observation(losses, constraints, residuals=residuals)


def check_shapes(found: Mapping[Key, Tensor | Indexed], known: Mapping[Key, Sequence[int]]) -> None:
    """Raise if a constraint's shape is not the one that it has in ``known``."""
    for key, constraint in found.items():
        shape = whole_shape(constraint)
        if tuple(known.get(key, shape)) != shape:
            raise ValueError(
                f"{describe(key)} had shape {tuple(known[key])} at the start and has shape {shape} "
                "now. A constraint keeps its shape, because each entry owns a multiplier. "
                "Pass olf.Indexed(values, index, size) for per-example constraints."
            )


def check_positions(observations: Iterable[Observation], reads: HostReads) -> None:
    """Have the next read raise if an ``Indexed`` on a device has a position out of range."""
    for seen in observations:
        for own in seen.constraints.values():
            if isinstance(own, Indexed) and (margins := vars(own)["_margins"]) is not None:
                reads.later(margins, own._check)


def grouped(observed: Iterable[Mapping[K, T]]) -> dict[K, list[T]]:
    """Return all the values of each name."""
    found: dict[K, list[T]] = {}
    for named in observed:
        for name, value in named.items():
            found.setdefault(name, []).append(value)
    return found


def mean_losses(observations: Sequence[Observation]) -> dict[str | None, Tensor]:
    """Return each player's mean loss on this rank."""
    return {name: _mean(own) for name, own in grouped(o.losses for o in observations).items()}


def tally(parts: Sequence[Tensor | Indexed], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum of each entry's observations, with its graph, and their number."""
    totals, counts = [], []
    for part in parts:
        total = values_of(part).to(like)
        count = torch.ones_like(total)
        if isinstance(part, Indexed):
            zeros, index = like.new_zeros(whole_shape(part)), part.index.to(like.device)
            total, count = zeros.index_add(0, index, total), zeros.index_add(0, index, count)
        totals.append(total)
        counts.append(count)
    return sum(totals[1:], totals[0]), sum(counts[1:], counts[0])


def mean(observations: Sequence[Observation]) -> Mean:
    """Average this rank's detached observations. ``shared`` completes the result."""
    losses, constraints, counts = mean_losses(observations), {}, {}
    observed = grouped(o.constraints for o in observations)
    for key in sorted(observed, key=describe):
        full = [part for part in observed[key] if isinstance(part, Tensor)]
        if len(full) == len(observed[key]):
            constraints[key] = _mean(full)
        else:
            constraints[key], counts[key] = tally(observed[key], values_of(observed[key][0]))
    pooled = pooled_probes(observations).items()
    probes = {target: [total / count for total in totals] for target, (count, totals) in pooled}
    return Mean(losses, constraints, counts, probes)


def shared(own: Mean, ranks: Ranks, extra: Sequence[Tensor]) -> tuple[Mean, list[Tensor]]:
    """Average over the ranks, with some ``extra`` tensors, in one all-reduce.

    Every rank must have observed the same names.
    """
    parts: Any = [own.losses, own.constraints, own.seen, own.probes, list(extra)]
    if (size := ranks.size) > 1:
        # A sharded gradient has been averaged as it was cut.
        means = iter(ranks.average([t for t in tensors_in(parts) if not is_sharded(t)]))
        parts = map_tensors(parts, lambda t: t if is_sharded(t) else next(means))
    losses, constraints, counts, probes, means = parts
    seen = {key: count > 0 for key, count in counts.items()}
    for key, count in counts.items():
        # Counts are averaged over the ranks, so the least that is not zero is 1/ranks.
        constraints[key] = constraints[key] / count.clamp(min=0.5 / size)
    return Mean(losses, constraints, seen, probes), list(means)


def pooled_probes(observations: Sequence[Observation]) -> dict[Key, tuple[int, list[Tensor]]]:
    """Move all the observations' probes into the last one, and return them.

    Accumulation over many batches then keeps one sum, and not a gradient per batch.
    """
    pool = observations[-1].probes if observations else {}
    for earlier in observations[:-1]:
        while earlier.probes:
            target, (count, totals) = earlier.probes.popitem()
            if target in pool:
                count += pool[target][0]
                totals = [a + b for a, b in zip(totals, pool[target][1], strict=True)]
            pool[target] = count, totals
    return pool


def _mean(values: Sequence[Tensor]) -> Tensor:
    return values[0] if len(values) == 1 else torch.stack(list(values)).mean(0)


def _residuals(given: Any) -> dict[Name, Tensor]:
    named = dict(given) if isinstance(given, Mapping) else {None: given}
    for name, value in named.items():
        what = describe(("residual", name))
        if not isinstance(value, Tensor):
            raise TypeError(
                f"{what} is a {type(value).__name__}. It needs a tensor computed from the "
                "parameters. Pass several as a dict, each under its name."
            )
        if not isinstance(name, Name):
            raise TypeError(f"residual has the key {name!r}. A residual's name is a string.")
        if value.is_complex() or value.dtype == torch.bool:
            raise TypeError(
                f"{what} is {value.dtype}, and must be real. Pass the difference a - b for "
                "a == b, and torch.view_as_real(value) for both parts of a complex one."
            )
    if not any(value.numel() for value in named.values()):
        raise ValueError("observe got an empty residual. It needs a tensor with some entries.")
    return named


def _scalar(loss: Any, player: str | None) -> Tensor:
    what = "The loss" if player is None else f'The loss of "{player}"'
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"{what} is a {type(loss).__name__}, so its graph is cut. "
            "Pass the tensor itself, without .item() or float()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"{what} has shape {tuple(loss.shape)}. It must be one number: "
            "reduce it, with .mean() or .sum()."
        )
    _require_real(loss := whole(loss), what)
    return loss if loss.ndim == 0 else loss.reshape(())


def _require_real(value: Tensor, what: str) -> None:
    if value.is_complex():
        raise TypeError(
            f"{what} is complex, and must be real. For both parts of a constraint, pass "
            "torch.view_as_real(value); for a loss, its .real or .abs()."
        )
    if value.dtype == torch.bool:
        raise TypeError(
            f"{what} is Boolean, which has no gradient. Pass the difference that is compared: "
            "ineq=a - b for a <= b, and eq=a - b for a == b."
        )


def _kept(value: Any) -> Any:
    if isinstance(value, Indexed):
        kept = copy.copy(value)  # Its positions need no second check.
        vars(kept).update(values=_kept(value.values), index=value.index.clone())
        return kept
    # A copy, because loops divide the loss in place for accumulation.
    value = value.detach()
    return value.clone() if value.dtype in (torch.float32, torch.float64) else value.float()
