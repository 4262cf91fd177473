"""The short way into ``vmap`` agrees with a loop, and gives way if torch has changed."""

import pytest
import torch

from torch_olf.problems import vectorise
from torch_olf.problems.mapping import RowMap


def outputs(x, weight):
    return torch.nn.functional.mse_loss(x.sin(), weight * x), weight.square()


@pytest.mark.parametrize("changed", [False, True])
def test_mapped_values_and_gradients_are_those_of_a_loop(device, monkeypatch, changed):
    if changed:
        monkeypatch.setattr(vectorise, "_direct", lambda *given: given[0].missing)
    monkeypatch.setattr(vectorise, "_chosen", vectorise._chosen.__wrapped__)
    assert vectorise._chosen() is (vectorise._public if changed else vectorise._direct)
    x = torch.rand(4, 3, 2, device=device, requires_grad=True)
    weights, rows = torch.rand(3, device=device), RowMap()
    losses, squares = rows(outputs, [x], [weights])
    expected = (x.sin() - weights[:, None] * x).square().mean(-1)
    assert rows.vectorised
    torch.testing.assert_close((losses, squares), (expected, weights.square().expand(4, 3)))
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (losses, expected)))
