"""Input that both optimizers meet: odd dtypes, foreign bounds, and many groups or names."""

import math
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import torch_olf as olf

pytestmark = pytest.mark.parametrize("kind", [olf.optim.OLF, olf.optim.OLFAdam])


def fit(kind, params, observed):
    steps = 10 if kind is olf.optim.OLF else 300
    opt = kind(params, olf.PrescribedTime(steps))
    for _ in range(steps):
        opt.step(lambda: opt.observe(**observed()))
    return opt


def distance(x):
    return (x - 2).square().sum()


def misfit(x):
    return torch.complex(x[0], x[1]) - (1 + 3j)


REFUSED = {
    "Boolean": (lambda x: {"ineq": x <= 1}, "ineq is Boolean.*a - b"),
    "Boolean entries": (
        lambda x: {"eq": {"some": olf.Indexed(x == 1, torch.arange(2), 5)}},
        r'eq\["some"\] is Boolean',
    ),
    "complex": (lambda x: {"eq": misfit(x)}, "eq is complex.*view_as_real"),
    "complex loss": (lambda x: {"loss": misfit(x) ** 2}, "The loss is complex"),
}


@pytest.mark.parametrize(("given", "message"), REFUSED.values(), ids=REFUSED)
def test_a_value_that_is_not_real_is_refused(device, kind, given, message):
    x = torch.zeros(2, device=device, requires_grad=True)
    with pytest.raises(TypeError, match=message):
        fit(kind, [x], lambda: {"loss": distance(x), **given(x)})
    assert not x.any()


def test_both_parts_of_a_complex_constraint_count_once_they_are_real(device, kind):
    x = torch.zeros(2, device=device, requires_grad=True)
    fit(kind, [x], lambda: {"loss": distance(x), "eq": torch.view_as_real(misfit(x))})
    assert x.tolist() == pytest.approx([1, 3], abs=0.02)


UPPER = [1.0, 0.5, math.inf]
BOUNDS = {
    "NumPy": (np.zeros(3), np.array(UPPER)),
    "NumPy, reversed": (np.float32(0), np.array(UPPER[::-1])[::-1]),
    "pandas": (None, pd.Series(UPPER, index=["a", "b", "c"])),
    "lists": ([0, 0, 0], UPPER),
    "SciPy's pairs": [(0, 1), (None, 0.5), (0, None)],
    "SciPy's table": np.array([[0, 1], [0, 0.5], [0, np.inf]]),
    "SciPy's object": scipy.optimize.Bounds(0, UPPER),
}


@pytest.mark.parametrize("bounds", BOUNDS.values(), ids=BOUNDS)
def test_other_libraries_bounds_hold_and_are_saved(device, tmp_path, kind, bounds):
    x = torch.full((3,), 0.25, device=device, requires_grad=True)
    opt = fit(kind, [{"params": [x], "bounds": bounds}], lambda: {"loss": distance(x)})
    assert x.tolist() == pytest.approx([1, 0.5, 2], abs=0.02)
    torch.save(opt.state_dict(), tmp_path / "run.pt")
    opt.load_state_dict(torch.load(tmp_path / "run.pt"))


def test_two_pairs_for_two_entries_are_read_as_a_problem_reads_them(device, kind):
    x = torch.zeros(2, device=device, requires_grad=True)
    fit(kind, [{"params": [x], "bounds": [(-5, 5), (-5, 5)]}], lambda: {"loss": distance(x)})
    assert x.tolist() == pytest.approx([2, 2], abs=0.02)
    with pytest.warns(UserWarning, match="SciPy would read"):
        opt = kind([{"params": [x], "bounds": [(0, 1), (2, 3)]}], olf.Exponential())
    assert [side.tolist() for side in opt.param_groups[0]["bounds"]] == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1)] * 4, "one pair for each of the 3"),
        ((np.zeros(2), None), "broadcast"),
        ((np.zeros(3) * 1j, None), "real"),
        (("low", None), "real number or array"),
    ],
)
def test_bounds_that_do_not_fit_are_refused(kind, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(
            [{"params": [torch.zeros(3, requires_grad=True)], "bounds": bounds}], olf.Exponential()
        )


def test_the_residual_of_the_inequalities_counts_a_multiplier_on_a_slack_one(device, kind):
    x = torch.zeros(1, dtype=torch.float64, device=device, requires_grad=True)
    opt, averaged, gaps, g = kind([x], olf.Exponential(0.02)), kind is olf.optim.OLFAdam, [], 0.0
    for step, cap in enumerate([0] * 100 + [0.5] * 30 if averaged else [9] * 3):
        before = x.item()
        opt.step(lambda cap=cap: opt.observe(distance(x), ineq={"cap": x - cap}))
        # OLFAdam reports on the average of the last 20 values or so, and OLF on the new one.
        g = g + (before - cap - g) / min(step + 1, 20) if averaged else x.item() - cap
        found, multiplier = opt.snapshot.residuals, opt.multipliers.ineq["cap"].item()
        assert found["ineq"] == pytest.approx(abs(min(multiplier, -g)))
        assert found["cap"] == pytest.approx(max(g, 0))
        gaps.append(found["ineq"] - found["cap"])
    assert max(gaps) > 0.01


def calls_in_second_step(kind, count, grow):
    """Count the function calls, of Python and of C, which unlike a time is the same on each run."""
    params = [torch.zeros(1, requires_grad=True) for _ in range(1 if grow == "names" else count)]
    groups = [{"params": [p], "bounds": (-5, 5)} for p in params]
    groups[-1]["maximize"] = grow == "groups of a game"
    opt, calls = kind(groups, olf.Exponential(0.1)), []

    def closure():
        x = torch.cat(params)
        names = range(count if grow == "names" else 1)
        loss = distance(x) - 2 * groups[-1]["maximize"] * distance(x[-1])
        return opt.observe(loss, ineq={str(i): x.mean() - 1 for i in names})

    opt.step(closure)
    previous = sys.getprofile()
    sys.setprofile(lambda *_: calls.append(None))
    try:
        opt.step(closure)
        opt.load_state_dict(opt.state_dict())
    finally:
        sys.setprofile(previous)
    return len(calls)


@pytest.mark.parametrize("grow", ["groups", "groups of a game", "names"])
def test_the_work_of_a_step_is_linear(kind, grow):
    few, many = (calls_in_second_step(kind, count, grow) for count in (120, 960))
    assert many < 10 * few


@pytest.mark.parametrize("bounds", [1.0, (0,), (0, 1, 2), "01"])
def test_bounds_that_are_no_pair_are_a_type_error(kind, bounds):
    group = {"params": [torch.zeros(4, requires_grad=True)], "bounds": bounds}
    with pytest.raises(TypeError, match="needs a pair"):
        kind([group], olf.Exponential())
