"""Work grows linearly in the names and the leaves. Calls are counted, since timings are noisy."""

import cProfile

import pytest
import torch

import torch_olf as olf


def many_names(count):
    """Return a game with one leaf, one pair of bounds and one owned constraint per name."""
    start = {f"n{i}": torch.zeros(1, dtype=torch.float64) for i in range(count)}
    limits = torch.arange(count, dtype=torch.float64) / count

    def flat(leaves):
        return torch.cat(list(leaves.values()))

    return olf.Game(
        [lambda leaves: (flat(leaves) - 2).square().sum()],
        [start],
        ineq=lambda leaves: dict(zip(leaves, flat(leaves) - limits, strict=True)),
        bounds=[(dict.fromkeys(start, -1), None)],
        owners=dict.fromkeys(start, 0),
    )


def test_each_name_keeps_its_own_multiplier():
    result = olf.solve(many_names(70))
    found = [multiplier.item() for multiplier in result.multipliers.ineq.values()]
    assert found == pytest.approx([2 * (2 - i / 70) for i in range(70)])


def test_calls_grow_linearly(tmp_path):
    def run(count):
        problem, board = many_names(count), olf.TensorBoard(tmp_path)
        problem.require_finite(problem.x0, gradients=True)
        options = {"callback": board, "linear_solver": "krylov"}
        result = olf.integrate(problem, olf.Exponential(), t=[0], **options).result
        problem.pack(result.x, multipliers=result.multipliers)

    def calls(count):
        with cProfile.Profile() as profile:
            run(count)
        return sum(entry.callcount for entry in profile.getstats())

    run(2)
    small, medium, large = map(calls, (100, 200, 400))
    assert large - medium < 2.1 * (medium - small)
