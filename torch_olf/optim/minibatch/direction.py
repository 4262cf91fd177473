"""Which way a step on one loss moves. How far is decided in ``step_size``, for any direction."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_olf.optim.groups import Group


class AdamDirection:
    """Pm, with m the average of the gradients g and P = 1/√(v + eps²).

    Another direction is a subclass, named in the ``_direction`` of a subclass of ``OLFAdam``. It
    should be about as long as this one, since steps and their limit are in Adam's units.
    """

    #: Whether each entry moves by itself, so that a large parameter may be cut into rows.
    entrywise = True

    def move(
        self,
        x: list[Tensor],
        g: Sequence[Tensor],
        m: list[Tensor],
        P: Sequence[Tensor],
        size: float,
        group: Group,
    ) -> None:
        """Subtract ``size`` times the direction from each tensor of ``x``, in place."""
        torch._foreach_addcmul_(x, list(P), m, -size)
