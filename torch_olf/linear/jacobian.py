"""The Jacobian of a recorded computation, as products or as a matrix."""

from __future__ import annotations

import contextlib
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_olf.devices import out_of_memory
from torch_olf.linear import deadline
from torch_olf.linear.backward import grad

#: The most entries that a dense matrix, or a batch of them, may have: 1 GiB in float64.
DENSE_ENTRIES = 2**27
#: The entries of the unit vectors sent through one backward pass. Memory grows with it.
CHUNK_ENTRIES = 2**18
#: The fewest and the most unit vectors in one pass.
CHUNK_RANGE = (4, 256)
#: Under a deadline, the vectors in the first pass, and the share of the time left for each other.
FIRST_CHUNK, TIME_SHARE = 32, 0.2
#: Up to this many entries, autograd's own batching has the least overhead. Beyond, ``vmap`` is up
#: to ten times faster, because it turns many matrix-vector products into one matrix product.
FEW_WEIGHTS = 600


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Let autograd record, also under the caller's ``no_grad`` or ``inference_mode``."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.enable_grad():
            yield
    else:
        with torch.enable_grad():
            yield


@contextlib.contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Hide torch's warnings that begin with ``message``, a regular expression."""
    # catch_warnings restores the whole list, and so would undo or revive other threads' filters.
    filters: Any = warnings.filters
    entry = "ignore", re.compile(message), UserWarning, None, 0
    try:
        filters.insert(0, entry)
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def tracked(x: Tensor) -> Tensor:
    """Return the values of ``x`` as a new leaf that requires grad."""
    return (x.clone() if x.is_inference() else x).detach().requires_grad_()


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """Return random signs, the same in each row and each run. The global generator is untouched."""
    generator = torch.Generator(like.device).manual_seed(seed)
    bits = torch.randint(2, like.shape[-1:], generator=generator, device=like.device)
    return (2 * bits - 1).to(like.dtype).expand_as(like)


def generic(like: Tensor, seed: int) -> Tensor:
    """Return reproducible entries of order 1. Signs alone would cancel in x₁ - x₂."""
    generator = torch.Generator(like.device).manual_seed(seed)
    return probe(like, seed + 1) * torch.empty_like(like).uniform_(0.5, 1.5, generator=generator)


def pull_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor], graph: bool
) -> list[Tensor]:
    """Return the gradient of the weighted outputs in each input: zero where there is no path."""
    live = [i for i, output in enumerate(outputs) if output.requires_grad]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    try:
        if live:
            found = grad(
                [outputs[i] for i in live], inputs, [weights[i] for i in live], graph, False
            )
    except RuntimeError as error:
        if out_of_memory(error) or "is not implemented" not in str(error):
            raise
        raise NotImplementedError(
            f"A callable uses an operation with no second derivative in torch: {error} Write it "
            "with elementary operations, or use olf.optim.OLF, which can do without."
        ) from error
    return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=True)]


class LinearMap(Protocol):
    """A matrix J that need not be formed, such as a derivative."""

    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv."""

    def vjp(self, v: Tensor) -> Tensor:
        """Return Jᵀv."""

    def dense(self) -> Tensor:
        """Return J itself."""


class Jacobian:
    """The derivative of ``output`` (..., m) in ``z`` (..., n), whose rows are independent.

    Args:
        output: A vector with its graph, such as S.
        z: The tensor that it was computed from.
        symmetric: Whether the Jacobian is known to equal its transpose, as a Hessian does.
    """

    def __init__(self, output: Tensor, z: Tensor, *, symmetric: bool = False) -> None:
        self.output, self.z, self.symmetric = output, z, symmetric
        self._transposed: Jacobian | None = None

    def vjp(self, v: Tensor, *, create_graph: bool = False) -> Tensor:
        """Return Jᵀv."""
        return pull_back([self.output], [self.z], [v], create_graph)[0]

    def vjps(self, seeds: Tensor) -> Tensor:
        """Return (k, ..., n): Jᵀv for each of the ``seeds`` (k, m)."""
        return pull_back_stack(self.output, [self.z], seeds)[0]

    def jvp(self, v: Tensor, *, create_graph: bool = False) -> Tensor:
        """Return Jv."""
        return self.transposed().vjp(v, create_graph=create_graph)

    def transposed(self) -> Jacobian:
        """Return Jᵀ: the derivative of Jᵀu in u, which needs no second call of the user's code."""
        if self.symmetric:
            return self
        if self._transposed is None:
            with recording():
                u = torch.zeros_like(self.output, requires_grad=True)
                self._transposed = Jacobian(self.vjp(u, create_graph=True), u)
        return self._transposed

    def dense(self, *, create_graph: bool = False) -> Tensor:
        """Return the matrix (..., m, n)."""
        return dense_blocks(self.output, [self.z], create_graph)[0]


def dense_blocks(output: Tensor, inputs: Sequence[Tensor], graph: bool = False) -> list[Tensor]:
    """Return the Jacobian of ``output`` in each input, from shared, batched backward passes."""
    size, width = output.shape[-1], sum(x.shape[-1] for x in inputs)
    require_dense(output.numel() * width)
    if not (output.requires_grad and size):
        return [output.new_zeros(*output.shape, x.shape[-1]) for x in inputs]
    units = torch.eye(size, dtype=output.dtype, device=output.device)
    blocks = pull_back_stack(output, inputs, units, graph)
    return blocks if output.ndim == 1 else [block.movedim(0, -2) for block in blocks]


def pull_back_stack(
    output: Tensor, inputs: Sequence[Tensor], seeds: Tensor, graph: bool = False
) -> list[Tensor]:
    """Return ``pull_back`` for each of the ``seeds`` (k, m), which the rows of a batch share."""
    (count, size), width = seeds.shape, sum(x.shape[-1] for x in inputs)
    if not (output.requires_grad and size):
        return [x.new_zeros(count, *x.shape) for x in inputs]
    if output.ndim > 1:
        seeds = seeds.view(count, *[1] * (output.ndim - 1), size).expand(count, *output.shape)
    most = CHUNK_ENTRIES * size // (output.numel() * max(size, width))
    most = min(max(most, CHUNK_RANGE[0]), CHUNK_RANGE[1])
    chunk = most if deadline.remaining() == math.inf else min(most, FIRST_CHUNK)
    parts, done = [], 0
    while done < count:
        deadline.check()
        before = deadline.remaining()
        parts.append(pull_back_many(output, inputs, seeds[done : done + chunk], graph))
        done, left = done + chunk, deadline.remaining()
        if left < math.inf:  # The next passes must take a small share of the time that is left.
            affordable = chunk * TIME_SHARE * left / max(before - left, 1e-9)
            chunk = min(max(int(affordable), CHUNK_RANGE[0]), most)
    return parts[0] if len(parts) == 1 else [torch.cat(part) for part in zip(*parts, strict=True)]


def pull_back_many(
    output: Tensor, inputs: Sequence[Tensor], weights: Tensor, graph: bool
) -> list[Tensor]:
    """Return ``pull_back`` for each entry of ``weights``, stacked, from one batched pass."""

    def one(weight: Tensor) -> list[Tensor]:
        return pull_back([output], inputs, [weight], graph)

    try:
        if weights.numel() > FEW_WEIGHTS:
            with ignoring("There is a performance drop"):
                return torch.vmap(one)(weights)
        found = grad([output], inputs, [weights], graph, True)
    except RuntimeError:
        # Some backward functions cannot be batched, or not in this memory. A real fault recurs.
        return [torch.stack(column) for column in zip(*map(one, weights), strict=True)]
    return [
        x.new_zeros(len(weights), *x.shape) if block is None else block
        for x, block in zip(inputs, found, strict=True)
    ]


def require_dense(entries: int) -> None:
    """Refuse a dense matrix that could exhaust the memory."""
    if entries > DENSE_ENTRIES:
        raise ValueError(
            f"The dense matrices of this problem would have {entries:,} entries, and the limit is "
            f'{DENSE_ENTRIES:,}. Pass linear_solver="krylov" or "auto", or a smaller batch.'
        )


def check_linear_solver(name: object) -> None:
    """Raise unless ``name`` is a valid ``linear_solver``."""
    if name not in ("auto", "dense", "krylov"):
        raise ValueError(f'linear_solver is {name!r}. It must be "auto", "dense" or "krylov".')
