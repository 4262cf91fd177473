"""Each spelling of bounds gives the point that SciPy, or a clamp, gives."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from scipy.optimize import Bounds

import torch_olf as olf

TARGET = [4.0, -4.0, 0.5]


def nearest(bounds, size, device, **options):
    """Return the point within the bounds that is nearest to the target."""
    target = torch.tensor(TARGET[:size], dtype=torch.float64, device=device)
    start = torch.zeros_like(target)
    start = start.repeat(2, 1) if options.get("batched") else start
    problem = olf.Minimize(lambda x: (x - target).square().sum(), start, bounds=bounds, **options)
    return olf.solve(problem).x.cpu().numpy()


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("bounds", "size"),
    [
        ([(0, 1), (-2, None), (None, None)], 3),
        (((0, 1), [-2, 3], np.array([1, 2])), 3),
        ([(0, 1)], 1),
        ([(0, 1)], 3),
        ([(-3, 3), (-3, 3)], 2),
        ([(0, None), (0, None)], 2),
        ([(0, 5), (-1, 2)], 2),
        (np.array([[0, 1], [2, 3]]), 2),
        (np.array([[0, 1], [None, 3], [1, None]]), 3),
        (Bounds([0, -2, -np.inf], [1, np.inf, 0]), 3),
        (Bounds([0, 2], [1, 3]), 2),
        (Bounds(0, 1), 3),
        (Bounds(ub=[1, 1, 0]), 3),
    ],
)
def test_scipys_spellings_mean_what_they_do_in_scipy(device, bounds, size, batched):
    expected = scipy.optimize.minimize(
        lambda x: ((x - TARGET[:size]) ** 2).sum(), np.zeros(size), bounds=bounds
    ).x
    assert np.allclose(nearest(bounds, size, device, batched=batched), expected, atol=1e-5)


def test_two_valid_readings_keep_lower_and_upper_and_show_both(device):
    with pytest.warns(UserWarning, match="SciPy") as caught:
        assert nearest([(0, 1), (2, 3)], 2, device).tolist() == [2, 1]
    (warning,) = caught
    assert warning.filename == __file__
    present, scipys = str(warning.message).split("present reading")
    assert "(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 3.0]))" in present
    assert "(torch.tensor([0.0, 2.0]), torch.tensor([1.0, 3.0]))" in scipys


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((torch.tensor([0, 1]), torch.tensor([2, 3])), [2, 1]),
        ((np.array([0, 1]), np.array([2, 3])), [2, 1]),
        ((np.array([1, 2]), np.array([1, 2])), [1, 2]),
        (([0, 0], [1, 1]), [1, 0]),
        (([1, 0], [2, 3]), [2, 0]),
        (np.array([-1, 1]), [1, -1]),
        ((None, pd.Series([0.0, 1.0], index=["a", "b"])), [0, -4]),
        ((pd.Series([0, 1], index=[1, 0], dtype="Int64"), np.array([3.0, 2.0])[::-1]), [2, 1]),
        (pd.DataFrame({"low": [0, 2], "high": [1.0, 3.0]}, index=["a", "b"]), [1, 2]),
    ],
)
def test_one_sensible_reading_passes_in_silence(device, bounds, expected):
    assert nearest(bounds, 2, device) == pytest.approx(expected)


def test_pairs_run_over_the_flat_variable_of_each_player():
    problem = olf.Minimax(
        lambda x, y: (x["w"] - 9).square().sum() + (x["b"] - 9) ** 2 - (y + 9).square().sum(),
        {"w": np.zeros((2, 2)), "b": 0.0},
        np.zeros(2),
        bounds=[[(0, upper) for upper in range(1, 6)], Bounds([-1, -2], 0)],
    )
    result = olf.solve(problem)
    assert result.x["w"].tolist() == [[1, 2], [3, 4]] and result.x["b"] == 5
    assert result.y.tolist() == [-1, -2]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (3, 2), (0, 1)], "lower = 3 and upper = 2"),
        (Bounds([0, 0], [1, 1]), r"\(2,\), which does not fit the shape \(3,\)"),
        ((None, pd.Series(["a", "b", "c"])), "Pass a number"),
        ((None, np.ones(3) * 1j), "complex"),
        (1.0, r"pair \(lower, upper\)"),
    ],
)
def test_refused(device, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nearest(bounds, 3, device)
