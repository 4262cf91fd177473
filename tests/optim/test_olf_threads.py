"""A step of OLF calls its closure many times, and other threads must not notice."""

import copy
import itertools
import math
import threading
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_olf as olf
from torch_olf.linear.jacobian import ignoring


def meanwhile(work):
    """Run ``work`` in another thread. Joining only makes the interleaving repeatable."""
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def assert_fell_by_e(optimizer):
    assert optimizer.snapshot.on_schedule
    assert math.log(optimizer.snapshot.V) == pytest.approx(-1, abs=1e-3)


NOISE = {
    "none": lambda x: 1,
    "dropout": lambda x: torch.dropout(torch.ones_like(x), 0.5, True),
    "fused dropout": lambda x: torch.native_dropout(torch.ones_like(x), 0.5, True)[0],
    "rand": lambda x: torch.rand(len(x), device=x.device),
    "randn_like": lambda x: torch.randn_like(x).square(),
    "randperm": lambda x: torch.randperm(len(x)).to(x),
}


@pytest.mark.parametrize("noise", NOISE.values(), ids=NOISE)
@pytest.mark.parametrize("joins", [0, 1, 3], ids="from call {}".format)
def test_another_threads_draws_never_repeat_and_the_closures_do(device, noise, joins):
    x = torch.linspace(1, 3, 40, dtype=torch.float64, device=device).requires_grad_()
    draws, weights = [], []

    def closure():
        weights.append(torch.as_tensor(noise(x)))
        if len(weights) > joins:
            meanwhile(lambda: draws.extend(torch.rand(3, dtype=x.dtype, device=device).tolist()))
        return (weights[-1] * x.pow(6)).sum()

    optimizer = olf.optim.OLF([x], olf.Exponential(1.0), floor=0)
    optimizer.step(closure)
    draws += torch.rand(200, dtype=x.dtype, device=device).tolist()
    assert len(draws) > 200 and len(set(draws)) == len(draws)
    assert all(own.equal(weights[0]) for own in weights)
    assert_fell_by_e(optimizer)


def test_the_closure_gets_new_masks_in_the_next_step_while_a_thread_draws(device):
    x, masks = torch.ones(64, device=device, requires_grad=True), set()

    def closure():
        meanwhile(lambda: torch.rand(1, device=device))
        mask = torch.dropout(torch.ones_like(x), 0.5, True)
        masks.add((optimizer.snapshot and optimizer.snapshot.step, tuple(mask.tolist())))
        return (mask * x.square()).sum()

    optimizer = olf.optim.OLF([x], olf.Exponential(0.1), floor=0)
    for _ in range(3):
        optimizer.step(closure)
    by_step = [{mask for own, mask in masks if own == step} for step in (None, 1, 2)]
    assert all(a.isdisjoint(b) for a, b in itertools.pairwise(by_step))


def test_a_model_that_another_thread_runs_keeps_its_updates(device):
    x, norm = torch.ones(2, device=device, requires_grad=True), nn.BatchNorm1d(2).to(device)
    batch, calls = torch.randn(4, 2, device=device), []

    def closure():
        meanwhile(lambda: calls.append(norm(batch)))
        return x.pow(4).sum()

    olf.optim.OLF([x], olf.PrescribedTime(10)).step(closure)
    assert norm.num_batches_tracked == len(calls) > 1


def test_steps_that_overlap_in_threads_leave_the_process_as_it_was():
    entered, finished = [threading.Event(), threading.Event()], threading.Event()
    filters, stepped = list(warnings.filters), []

    def work(i):
        x = torch.ones(2, requires_grad=True)

        def closure():  # The first to begin is the first to end.
            entered[i].set()
            assert (finished if i else entered[1]).wait(60)
            return x.square().sum()

        stepped.append(olf.optim.OLF([x], olf.PrescribedTime(10)).step(closure))
        finished.set()

    threads = [threading.Thread(target=work, args=(i,)) for i in range(2)]
    for thread, event in zip(threads, entered, strict=True):
        thread.start()
        event.wait(60)
    for thread in threads:
        thread.join()
    assert len(stepped) == 2
    assert torch.backends.cuda.flash_sdp_enabled()
    assert warnings.filters == filters


def test_hiding_a_warning_keeps_the_filter_that_another_thread_adds():
    with ignoring("torch's"):
        warnings.warn("torch's own", stacklevel=1)
        meanwhile(lambda: warnings.filterwarnings("ignore", "the thread's"))
    warnings.warn("the thread's own", stacklevel=1)
    with pytest.raises(UserWarning):
        warnings.warn("torch's own", stacklevel=1)


def seeding(model, X):
    torch.manual_seed(1)
    return model(X)


FORWARD = {
    "checkpoint": lambda model, X: checkpoint(model, X, use_reentrant=False),
    "seeded": seeding,
    "compiled": lambda model, X: torch.compile(model, backend="aot_eager", fullgraph=True)(X),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_is_not_compiled_again_at_each_step():
    graphs, X = [], torch.randn(16, 3, dtype=torch.float64)
    torch.compiler.reset()
    model = torch.compile(nn.Linear(3, 1).double(), backend=lambda g, _: graphs.append(g) or g)
    optimizer, counts = olf.optim.OLF(model.parameters(), olf.Exponential(1.0)), []
    for _ in range(3):
        optimizer.step(lambda: model(X).square().mean())
        counts.append(len(graphs))
    assert 0 < counts[0] == counts[-1]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("forward", FORWARD.values(), ids=FORWARD)
@pytest.mark.parametrize("backward", [False, True])
def test_code_that_handles_the_generator_itself_keeps_its_masks(device, forward, backward):
    model = nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.5), nn.Linear(8, 1)).to(device).double()
    twin, X = copy.deepcopy(model), torch.randn(16, 3, dtype=torch.float64, device=device)

    def closure():
        loss = forward(model, X).square().mean()
        if backward:
            loss.backward()
        return loss

    optimizer = olf.optim.OLF(model.parameters(), olf.Exponential(1.0), floor=0)
    torch.manual_seed(2 if forward is seeding else 1)
    optimizer.step(closure)
    assert_fell_by_e(optimizer)
    first, last = (seeding(own, X).square().mean() for own in (twin, model))
    assert (last / first).item() == pytest.approx(1 / math.e, rel=1e-3)
    expected = torch.autograd.grad(last, list(model.parameters()))
    torch.testing.assert_close([p.grad for p in model.parameters()], list(expected))
