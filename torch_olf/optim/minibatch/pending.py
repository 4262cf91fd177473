"""The observations that belong to the gradient which the next step will use."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_olf.optim.distributed.shards import any_sharded
from torch_olf.optim.groups import Group, check_players, is_game, parameters
from torch_olf.optim.observation import Observation, parse, pooled_probes
from torch_olf.optim.reductions import total_norm

CUT_GRAPH = (
    "The loss does not require grad, so its graph is cut. Pass the tensor that the model computed, "
    "without .detach() or .item(). To evaluate only, use torch.no_grad()."
)


class Scaling(NamedTuple):
    """What tells the gradient of the mean loss from ``.grad``: it is raw/(norm·weight) times that.

    This undoes clipping, and any factor between the observed losses and their backward passes.
    """

    #: The gradient's norm now, and as the last backward pass left it.
    norm: Tensor
    raw: Tensor
    #: The sum of the factors that the backward passes gave the losses.
    weight: Tensor


@dataclass(eq=False)
class _Entry:
    observation: Observation
    #: What the backward pass multiplied the loss by; None until it has run.
    weight: Tensor | None = None
    hooks: list[RemovableHandle] = field(default_factory=list)


class PendingObservations:
    """Keeps an observation for as long as its gradient is kept.

    ``GradScaler`` skips a step without telling the optimizer. What shows it is that gradients
    were cleared with no step in between. Observations that still await their backward pass
    outlive the clearing, because Lightning clears between the two passes.
    """

    def __init__(self) -> None:
        #: The gradient's norm as the last backward pass left it, before any clipping.
        self._raw_norm: Tensor | None = None
        self._entries: dict[_Entry, None] = {}  # A set that keeps its order.
        self._pass: int | None = None
        self._passes_ended = 0
        self._any_differentiated = False
        #: Warnings by topic, for the next step to give.
        self.notes: dict[str, str] = {}

    def __iter__(self) -> Iterator[Observation]:
        return (entry.observation for entry in self._entries)

    def add(self, observation: Observation, groups: Sequence[Group]) -> None:
        """Record an observation, and watch for its backward pass."""
        entry = _Entry(observation.detach())
        follows_a_pass = self._any_differentiated
        if follows_a_pass and self._raw_norm is None and any_sharded(parameters(groups)):
            follows_a_pass = False  # Until FSDP reduces a gradient, it keeps it out of ``.grad``.

        def on_backward(weight: Tensor | None) -> None:
            if weight is None:
                return
            is_first = self._notice_pass(groups)
            if is_first and follows_a_pass and not _has_gradient(groups):
                self.drop_differentiated()
            entry.weight, self._any_differentiated = weight.detach(), True
            self._entries[entry] = None

        for loss in observation.losses.values():
            if loss.requires_grad:
                entry.hooks.append(loss.register_hook(on_backward))
        self._entries[entry] = None

    def awaits_backward(self) -> bool:
        """Return whether the latest observation has yet to be differentiated."""
        return bool(self._entries) and next(reversed(self._entries)).weight is None

    def pool_probes(self) -> None:
        """Add up the probes so far. All but the latest observation's are already one sum."""
        latest = itertools.islice(reversed(self._entries), 2)
        pooled_probes([entry.observation for entry in latest][::-1])

    def run(self, closure: Callable[[], Any], groups: Sequence[Group]) -> Any:
        """Call a closure, and observe and differentiate its loss if it has not done so."""
        accumulating, earlier = bool(self._entries), self._passes_ended
        with torch.inference_mode(False), torch.enable_grad(), contextlib.ExitStack() as hooks:

            def notice(_: Tensor) -> None:  # A pass may start from a loss that was not observed.
                self._notice_pass(groups)

            for p in parameters(groups):
                if p.requires_grad and p.is_leaf:
                    hooks.enter_context(p.register_post_accumulate_grad_hook(notice))
            returned = closure()
            if returned is None:
                return None
            if isinstance(returned, Mapping):
                raise TypeError("The closure returned a dict. Return opt.observe(losses) instead.")
            differentiated = self._passes_ended > earlier and _has_gradient(groups)
            due = not differentiated and isinstance(returned, Tensor) and returned.requires_grad
            is_number = isinstance(returned, Real)
            if not (differentiated or due) and (is_number or not _has_gradient(groups)):
                raise ValueError(CUT_GRAPH)
            if not self._entries:
                device = next(parameters(groups)).device
                loss = torch.tensor(float(returned), device=device) if is_number else returned
                seen = parse(loss)
                check_players(groups, list(seen.losses), may_rest=True)
                self.add(seen, groups)
            if due:
                _differentiate(returned, groups, accumulating)
        return returned

    def scaling(self, groups: Sequence[Group]) -> Scaling | None:
        """Return what has scaled the gradient, if a backward pass was seen."""
        if self._raw_norm is None or (norm := _gradient_norm(groups)) is None:
            return None
        weights = [entry.weight for entry in self._entries if entry.weight is not None]
        if len(weights) > 1:
            weights = [torch.stack(weights).sum(dtype=norm.dtype)]
        return Scaling(norm, self._raw_norm, weights[0] if weights else torch.ones_like(norm))

    def drop_differentiated(self) -> None:
        """Forget the observations whose gradients have been cleared."""
        self._entries = {entry: None for entry in self._entries if entry.weight is None}
        self._raw_norm, self._any_differentiated = None, False

    def take(self) -> list[Observation]:
        """Return the observations, detached, and start afresh."""
        entries, self._entries = self._entries, {}
        self._raw_norm, self._any_differentiated = None, False
        for entry in entries:
            for hook in entry.hooks:
                hook.remove()
        return [entry.observation for entry in entries]

    def _notice_pass(self, groups: Sequence[Group]) -> bool:
        """From a hook, have the gradient measured when this pass ends. True once per pass."""
        current = torch._C._current_graph_task_id()
        if current == self._pass:
            return False
        self._pass = current

        def measure() -> None:
            self._passes_ended += 1
            # A game's step does not depend on the slope of a loss.
            self._raw_norm = None if is_game(groups) else _gradient_norm(groups)

        # Queued twice over, to come after DistributedDataParallel's averaging.
        queue = torch.autograd.Variable._execution_engine.queue_callback
        queue(lambda: queue(measure))
        return True


def _differentiate(loss: Tensor, groups: Sequence[Group], accumulating: bool) -> None:
    """Leave the loss's gradient in ``.grad``, in place of the last step's."""
    earlier = [(p, p.grad) for p in parameters(groups)]
    if not accumulating:
        for p, _ in earlier:
            p.grad = None
    try:
        loss.backward()
    except RuntimeError as error:
        for p, grad in earlier:
            p.grad = grad
        # In loss.backward(); step(lambda: loss) the gradient is already there.
        if "a second time" not in str(error) or not _has_gradient(groups):
            raise


def _has_gradient(groups: Sequence[Group]) -> bool:
    return any(p.grad is not None for p in parameters(groups))


def _gradient_norm(groups: Sequence[Group]) -> Tensor | None:
    found = [p.grad for group in groups for p in group["params"]]
    grads = [g.detach() if g.requires_grad else g for g in found if not (g is None or g.is_sparse)]
    return total_norm(grads) if grads else None
