"""Which way a step on one loss moves. How far is decided in ``step_size``, for any direction."""

import torch
from torch import Tensor

from torch_olf.optim.groups import Group

Tensors = list[Tensor] | tuple[Tensor, ...]


class AdamDirection:
    """Pm, with m the average of the gradients g and P = 1/√(v + eps²).

    Another direction is a subclass, named in the ``_direction`` of a subclass of ``OLFAdam``. It
    should be about as long as this one, since steps and their limit are in Adam's units.
    """

    #: Whether each entry moves by itself, so that a large parameter may be cut into rows.
    entrywise = True

    def move(
        self, x: Tensors, g: Tensors, m: Tensors, P: Tensors, size: float, group: Group
    ) -> None:
        """Subtract ``size`` times the direction from each tensor of ``x``, in place."""
        torch._foreach_addcmul_(x, P, m, -size)
