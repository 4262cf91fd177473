"""The paper's smooth forms of complementarity."""

import torch
from torch import Tensor


def positive_part(a: Tensor, eps: Tensor) -> Tensor:
    """Return ½(sqrt(a² + eps²) + a), a smooth max(a, 0)."""
    return 0.5 * (torch.hypot(a, eps) + a)


def fischer_burmeister(a: Tensor, b: Tensor, eps: Tensor) -> Tensor:
    """Return sqrt(a² + b² + eps²) - (a + b), which is zero where a, b > 0 and 2ab = eps²."""
    total = a + b
    # Neither form overflows, and their shared term is at least eps.
    apart = torch.hypot(torch.hypot(a, eps), b) + torch.where(total > 0, total, -total)
    # The direct form cancels when a >> b.
    return torch.where(total > 0, torch.addcmul(eps * eps / apart, a, b / apart, value=-2), apart)
