"""Numbers on their way from a device to the host.

The host must wait for a GPU whenever it reads from it. So the parts of a step say what they will
need, and it all comes over together: once before the parameters move, and at most once after.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
#: Takes a tensor's entries, as a flat list.
Receiver = Callable[[list[float]], object]


class WrongGuess(Exception):
    """A read has refuted what was assumed. The work that was built on it must be done again."""


class HostReads:
    """The tensors that have been asked for, each with who gets its numbers."""

    def __init__(self) -> None:
        self._asked: list[tuple[Tensor, Receiver]] = []
        self._guesses = True

    def later(self, tensor: Tensor, receiver: Receiver) -> None:
        """Have the next read hand over the entries. Receivers are called in their order."""
        self._asked.append((tensor if tensor.ndim == 1 else tensor.reshape(-1), receiver))

    def now(self, tensor: Tensor) -> list[float]:
        """Return the entries, and deliver all that was asked for."""
        found: list[float] = []
        self.later(tensor, found.extend)
        self.deliver()
        return found

    def decide(self, tensor: Tensor, judge: Callable[[list[float]], T], guess: T | None) -> T:
        """Return what ``judge`` makes of the entries. A ``guess`` spares a read of their own.

        The next read checks it, and may raise ``WrongGuess``. No guess is used after that.
        """
        if guess is None or tensor.is_cpu or not self._guesses:
            return judge(self.now(tensor))

        def check(numbers: list[float]) -> None:
            if judge(numbers) != guess:
                self._guesses = False
                raise WrongGuess

        self.later(tensor, check)
        return guess

    def deliver(self) -> None:
        """Read each device once, if anything was asked for."""
        asked, self._asked = self._asked, []
        elsewhere: dict[torch.device, list[Tensor]] = {}
        for tensor, _ in asked:
            if not tensor.is_cpu:
                elsewhere.setdefault(tensor.device, []).append(tensor)
        numbers: dict[torch.device, Iterator[float]] = {
            device: iter(torch.cat(own).tolist()) for device, own in elsewhere.items()
        }
        for tensor, receiver in asked:
            if tensor.is_cpu:
                receiver(tensor.tolist())
            else:
                receiver(list(itertools.islice(numbers[tensor.device], len(tensor))))
