"""Badly scaled flows give the right answer or say that they did not."""

import pytest
import torch

import torch_olf as olf

LAW = olf.Exponential()
DOUBLE = torch.float64


def projection(dtype, objective=1.0, constraint=1.0, kind="ineq"):
    """Project (2, 2) on x + y <= 2, which gives (1, 1)."""
    return olf.Minimize(
        lambda x: objective * (x - 2).square().sum(),
        torch.tensor([0.0, 0.5], dtype=dtype),
        **{kind: lambda x: constraint * (x.sum() - 2)},
    )


@pytest.mark.parametrize(
    "problem",
    [
        projection(torch.float32, objective=1e-8, kind="eq"),
        projection(torch.float32, constraint=1e6),
        projection(DOUBLE, constraint=1e10),
        olf.Minimize(lambda x: 1e8 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, torch.zeros(2)),
    ],
    ids=["flat objective", "steep constraint", "steep constraint in float64", "steep variable"],
)
def test_a_small_residual_far_from_the_answer_is_no_success(problem):
    with pytest.warns(olf.ConvergenceWarning, match="similar scales"):
        result = olf.integrate(problem, LAW).result
    assert result.status == olf.Status.STALLED
    assert (result.x - 1).abs().max() > 0.1


def test_only_the_badly_scaled_row_of_a_batch_fails():
    problem = olf.Minimize(
        lambda x, steepness: (x - 2).square().sum(),
        torch.zeros(2, 2),
        ineq=lambda x, steepness: steepness * (x.sum() - 2),
        args=(torch.tensor([1.0, 1e6]),),
        batched=True,
    )
    with pytest.warns(olf.ConvergenceWarning, match="1 of 2 rows"):
        result = olf.integrate(problem, LAW).result
    assert result.success.tolist() == [True, False]
    assert result.x[0].tolist() == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("feedback", [olf.HGD(), olf.Newton()], ids=repr)
@pytest.mark.parametrize(("answer", "bounds"), [(1e4, (0, None)), (1.0, (-1e6, 1e6))])
def test_float32_reaches_an_answer_far_from_its_bounds(answer, bounds, feedback):
    start = torch.tensor([0.0, 1.0])
    problem = olf.Minimize(lambda x: (x - answer).square().sum(), start, bounds=bounds)
    result = olf.integrate(problem, LAW, feedback).result
    assert result.success
    assert result.x.tolist() == pytest.approx([answer, answer], rel=1e-4)


def test_newton_follows_a_flat_objective_in_float32():
    result = olf.integrate(projection(torch.float32, objective=1e-4), LAW, olf.Newton()).result
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-4)


def test_bfloat16_ends_within_a_few_rounding_units():
    weights = torch.tensor([1.0, 1.5, 2.0], dtype=torch.bfloat16)
    start = torch.tensor([0.0, 2.0, -1.0], dtype=torch.bfloat16)
    result = olf.integrate(olf.Minimize(lambda x: weights.dot((x - 1) ** 2), start), LAW).result
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 1, 1], abs=0.05)


def test_float32_ends_inside_tol_by_more_than_its_error():
    problem = olf.Minimize(lambda x: x.dot(x), torch.tensor([3.0, 1.0]))
    path = olf.integrate(problem, LAW, olf.Newton(), tol=1e-3)
    assert 0.9e-3 < 2 * path.result.x.norm() < 0.99e-3
