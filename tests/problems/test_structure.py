"""Structured variables and multipliers round-trip through the flat state."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_olf as olf
from torch_olf.problems.structure import tensors_in, tree_map

shapes = st.lists(st.integers(1, 3), max_size=3).map(torch.ones)
trees = st.recursive(
    shapes,
    lambda parts: st.one_of(
        st.lists(parts, min_size=1, max_size=3),
        st.lists(parts, min_size=1, max_size=3).map(tuple),
        st.dictionaries(st.text(max_size=3), parts, min_size=1, max_size=3),
    ),
    max_leaves=6,
)


def total(tree):
    return sum(leaf.square().sum() for leaf in tensors_in(tree))


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(trees, trees)
def test_round_trip(x0, y0):
    x0, y0 = tree_map(torch.randn_like, (x0, y0))
    problem = olf.Minimax(
        lambda x, y: total(x) - total(y),
        x0,
        y0,
        ineq=lambda x, y: {"first": tensors_in(x)[0], "sum": total(y)},
        eq=lambda x, y: tensors_in(y)[-1],
        bounds=[(-9, None), (tree_map(lambda leaf: leaf - 1, y0), 9)],
    )
    start = problem.unpack(problem.z0)
    torch.testing.assert_close((start.x, start.y), (x0, y0), rtol=0, atol=0)
    assert tree_map(lambda _: 0, start.x) == tree_map(lambda _: 0, x0)
    assert start.multipliers.ineq["first"].shape == tensors_in(x0)[0].shape
    assert torch.equal(problem.pack(x0, y0), problem.z0)
    for z in (torch.randn_like(problem.z0), torch.randn(4, len(problem.z0))):
        point = problem.unpack(z)
        assert torch.equal(problem.pack(point.x, point.y, point.multipliers), z)


@pytest.mark.parametrize(
    ("start", "dtype"),
    [
        (torch.tensor([1, 2]), torch.float64),
        (3, torch.float64),
        ([1, 2.5], torch.float64),
        ([[1, 2], [3, 4]], torch.float64),
        (np.array([1, 2])[::-1], torch.float64),
        (np.float32([1, 2]), torch.float32),
    ],
)
def test_starts_are_converted(start, dtype):
    x = olf.solve(olf.Minimize(lambda x: (x - 0.5).square().sum(), start)).x
    torch.testing.assert_close(x, torch.full(np.shape(start), 0.5, dtype=dtype))


def test_a_start_without_a_dtype_follows_the_data():
    A = torch.eye(2)
    assert olf.Minimize(lambda x: (A @ x).sum(), [1, 2]).z0.dtype == torch.float32
    assert olf.Minimize(lambda x, A: (A * x).sum(), [1, 2], args=(A,)).z0.dtype == torch.float32


def test_mixed_dtypes_and_empty_tensors(device):
    start = [
        torch.ones(2, device=device),
        torch.ones(0, 3, device=device),
        torch.ones(1, device=device).double(),
    ]
    result = olf.solve(olf.Minimize(lambda x: total(x) + x[0].sum(), start))
    torch.testing.assert_close(result.x, [-start[0] / 2, start[1], 0 * start[2]])


def test_reprs():
    problem = olf.Game(
        [lambda a, b: (a - 1) ** 2, lambda a, b: b**2], [0.0, 1.0], ineq=lambda a, b: {"cap": a + b}
    )
    assert repr(problem) == "Game(players=2, variables=2, ineq={'cap': 1}, torch.float64, cpu)"
    text = repr(olf.solve(problem))
    assert "CONVERGED" in text and "0.5" in text and len(text.splitlines()) < 10
