"""Saved runs resume bit for bit. Run as a script, this file writes the committed checkpoint."""

import copy
import io
import math
import pickle
from pathlib import Path

import pytest
import torch

import torch_olf as olf

COMMITTED = Path(__file__).parent / "data" / "olf_format_1.pt"


def start(size, floor=None, constrained=True, dtype=torch.float64, device=None):
    x = torch.linspace(-1, 3, size, dtype=dtype, device=device).requires_grad_()
    groups = [{"params": [x], "bounds": (None, 4) if constrained else None}]
    return olf.optim.OLF(groups, olf.FiniteTime.within(12), floor=floor)


def advance(optimizer, steps):
    (x,) = optimizer.param_groups[0]["params"]
    weights = torch.linspace(1, 30, len(x)).to(x)
    constrained = optimizer.param_groups[0]["bounds"] is not None

    def closure():
        limits = {"ineq": {"a/b (1)": 1 - x[0]}, "eq": x[-1] - 0.5} if constrained else {}
        return optimizer.observe(weights @ (x.cosh() - 1), **limits)

    for _ in range(steps):
        optimizer.step(closure)
    return x


@pytest.mark.parametrize("size", [3, 130], ids=["dense", "krylov"])
@pytest.mark.parametrize("floor", [None, 0.0])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_that_is_reloaded_at_every_step_is_bit_identical(
    device, size, floor, constrained, dtype
):
    whole, resumed = (start(size, floor, constrained, dtype, device) for _ in range(2))
    for _ in range(10):
        file = io.BytesIO()
        torch.save([advance(resumed, 0), resumed.state_dict()], file)
        x, state = torch.load(io.BytesIO(file.getvalue()))
        resumed = start(size, floor, constrained, dtype, device)
        advance(resumed, 0).detach().copy_(x.detach())
        resumed.load_state_dict(state)
        assert advance(resumed, 1).equal(advance(whole, 1))
        assert resumed.snapshot == whole.snapshot
    if constrained:
        assert resumed.multipliers.eq.equal(whole.multipliers.eq)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_a_copy_goes_on_as_the_original_does(clone):
    original = start(130, constrained=False)
    advance(original, 4)
    twin = clone(original)
    assert advance(twin, 3).equal(advance(original, 3))


def test_a_state_from_elsewhere_is_refused_and_nothing_changes():
    optimizer, twin = start(3), start(3)
    x, _ = advance(optimizer, 2), advance(twin, 2)
    newer = optimizer.state_dict()
    newer["olf"]["format"] += 1
    for state, message in [
        (start(4).state_dict(), "another model"),
        (torch.optim.SGD([x]).state_dict(), "not written by OLF"),
        (olf.optim.OLFAdam([x], olf.Exponential()).state_dict(), "written by OLFAdam"),
        (newer, "Upgrade"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert advance(optimizer, 2).equal(advance(twin, 2))


@pytest.mark.parametrize(("saved", "resumed"), [(None, 0.0), (0.0, None)])
def test_a_state_with_another_lyapunov_function_is_refused(saved, resumed):
    first, second = start(3, saved), start(3, resumed)
    advance(first, 1)
    second.load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="plan was made for"):
        advance(second, 1)


def test_the_committed_checkpoint_still_loads_and_arrives():
    x, state = torch.load(COMMITTED)
    optimizer = start(3)
    advance(optimizer, 0).detach().copy_(x)
    optimizer.load_state_dict(state)
    advance(optimizer, 1)
    assert (optimizer.snapshot.step, optimizer.snapshot.on_schedule) == (4, True)
    assert advance(optimizer, 8).tolist() == pytest.approx([1, 0, 0.5], abs=1e-10)
    assert optimizer.multipliers.ineq["a/b (1)"].item() == pytest.approx(math.sinh(1))


if __name__ == "__main__":
    run = start(3)
    torch.save([advance(run, 3).detach(), run.state_dict()], COMMITTED)
