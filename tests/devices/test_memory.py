"""Running out of memory reaches the user as it is. Only a missing derivative has a fallback."""

import pytest
import torch

import torch_olf as olf

OLF, OLFAdam = olf.optim.OLF, olf.optim.OLFAdam


def on_a_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory.")


def on_the_cpu():
    torch.empty(2**62, dtype=torch.uint8)


def missing():
    raise RuntimeError("the derivative for this operation is not implemented")


class Failing(torch.autograd.Function):
    """The identity, whose derivative of some order calls ``fail``."""

    @staticmethod
    def forward(ctx, x, order, fail):
        ctx.order, ctx.fail = order, fail
        return x.clone()

    @staticmethod
    def backward(ctx, seed):
        if ctx.order == 1:
            ctx.fail()
        return Failing.apply(seed, ctx.order - 1, ctx.fail), None, None


def train(kind, x, order, fail):
    opt = kind([x], olf.PrescribedTime(100))
    for _ in range(3):
        opt.step(lambda: opt.observe(x @ x, ineq=4 - Failing.apply(x * x, order, fail)))
    return opt


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", [OLF, OLFAdam])
@pytest.mark.parametrize("fail", [on_a_gpu, on_the_cpu])
def test_a_failed_allocation_is_raised_unchanged(kind, order, fail):
    with pytest.raises(RuntimeError) as expected:
        fail()
    with pytest.raises(expected.type) as raised:
        train(kind, torch.ones(3, requires_grad=True), order, fail)
    assert str(raised.value) == str(expected.value)


@pytest.mark.parametrize("kind", [OLF, OLFAdam])
def test_a_missing_second_derivative_is_worked_around(kind):
    assert train(kind, torch.ones(3, requires_grad=True), 2, missing).snapshot.step == 3
