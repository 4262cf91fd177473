"""Bad input is refused with its cause, and the nearest good input passes."""

import pytest
import torch

import torch_olf as olf

X = torch.ones(3)
WEIGHT = torch.ones(3, requires_grad=True)


def square(x, *_):
    return x.square().sum()


def both(x, y):
    return square(x) - square(y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: olf.Minimize(torch.square, X), r"objective returned shape \(3,\).*reduce"),
        (lambda: olf.Minimize(lambda x: square(x.detach()), X), "objective.*graph is cut"),
        (lambda: olf.Minimize(lambda x: x.detach() @ WEIGHT, X), "objective.*graph is cut"),
        (lambda: olf.Minimize(lambda x: square(x).item(), X), "float.*graph is cut"),
        (lambda: olf.Minimize(square, X, eq=lambda x: {"a": x.detach()}), r'eq\["a"\].*cut'),
        (lambda: olf.Minimize(square, X, ineq=lambda x: [x[0], x[1]]), "ineq.*torch.stack"),
        (lambda: olf.Minimize(square, X, ineq=[square]), "ineq is a list"),
        (lambda: olf.Minimize(square(X), X), "objective is a Tensor"),
        (lambda: olf.Minimize(lambda x: (-x).log().sum(), X), "objective has a NaN"),
        (lambda: olf.Minimize(square, X, ineq=lambda x: {"b": x / 0}), r'ineq\["b"\] has a NaN'),
        (lambda: olf.Minimize(square, X * torch.nan), "the start has a NaN"),
        (lambda: olf.Minimize(square, X * torch.inf, bounds=(0, 1)), "the start has a NaN"),
        (lambda: olf.Minimize(square, X[:0]), "no entries"),
        (lambda: olf.Minimize(square, X * 1j), "complex"),
        (lambda: olf.Minimize(square, X.numpy() * 1j), "x0 is complex"),
        (lambda: olf.Minimize(square, [1j, 2]), r"x0\[0\] is a complex"),
        (lambda: olf.Minimize(lambda x: square(x * 1j), X), "objective returned complex"),
        (lambda: olf.Minimize(lambda x: square(x) > 1, X), "objective returned Booleans"),
        (lambda: olf.Minimize(square, X, eq=lambda x: x - 1j), "eq returned complex.*view_as_real"),
        (lambda: olf.Minimize(square, X, ineq=lambda x: {"a": x <= 1}), r'"a"\] returned Booleans'),
        (lambda: olf.VariationalInequality(lambda x: x - 1j, X), "operator returned complex"),
        (lambda: olf.VariationalInequality(lambda x: [x[0] > 0], [X]), "operator returned Bool"),
        (lambda: olf.Minimize(square, torch.nn.Linear(1, 1)), "named_parameters"),
        (lambda: olf.Minimize(square, X, bounds=(2, 1)), "lower = 2 and upper = 1"),
        (lambda: olf.Minimize(square, X, bounds=(torch.nan, 1)), "lower = nan"),
        (lambda: olf.Minimize(square, X, bounds=(torch.zeros(2), 1)), r"bounds\[0\].*\(3,\)"),
        (lambda: olf.Minimize(square, X, bounds=[(0, 1)] * 4), "each of the 3 entries"),
        (lambda: olf.Minimize(square, X, args=X), r"args=\(data,\)"),
        (lambda: olf.Minimize(square, X, args=(X[:2],), batched=True), "same leading batch"),
        (lambda: olf.Minimize(square, X, kkt="smooth"), '"smoothed" or "exact"'),
        (lambda: olf.Minimize(square, X, eps=0), "eps is 0"),
        (lambda: olf.Minimax(both, X, X, bounds=(0, 1)), "one pair per player"),
        (lambda: olf.Minimax(both, X, X, bounds=(0, None)), "one pair per player"),
        (lambda: olf.Game([both, both], [X]), "x0 has 1 entries"),
        (lambda: olf.Game([both, both], [X, X], ineq=both, owners={"a": 0}), "owners names 'a'"),
        (lambda: olf.Game([square], [X], eq=lambda x: {"a": x}, owners={"a": 1}), "from 0 to 0"),
        (lambda: olf.VariationalInequality(square, X), "one value per variable"),
        (lambda: olf.Minimize(square, X).stationarity(X[:2]), r"shape \(2,\).*pack"),
        (lambda: olf.Minimax(both, X, X).pack(X), r"pack\(x, y\)"),
        (lambda: olf.solve(square), "olf.Minimize"),
    ],
)
def test_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_loss_of_shape_one_is_accepted():
    assert olf.Minimize(lambda x: square(x).reshape(1), X).lyapunov(X) == 6


def test_both_parts_of_a_complex_equality_count_as_reals(device):
    problem = olf.Minimize(
        square,
        torch.ones(2, device=device),
        eq=lambda x: torch.view_as_real(torch.complex(x[0], x[1]) - (1 + 2j)),
    )
    for result in olf.solve(problem), olf.integrate(problem, olf.PrescribedTime(1.0)).result:
        assert result.success and result.x.tolist() == pytest.approx([1, 2], abs=1e-4)


def test_a_constraint_that_turns_complex_is_named():
    problem = olf.Minimize(square, X, eq=lambda x: {"a": x if x[0] > 0 else x * 1j})
    with pytest.raises(TypeError, match=r'eq\["a"\] returned complex'):
        problem.stationarity(problem.pack(-X))


@pytest.mark.parametrize("start", [X > 0, (X > 0).numpy(), [True, False, True]])
def test_a_boolean_start_warns(start):
    with pytest.warns(UserWarning, match="x0 is Boolean"):
        problem = olf.Minimize(lambda x: square(x - 0.5), start)
    assert olf.solve(problem).x.tolist() == pytest.approx([0.5] * 3)


@pytest.mark.parametrize("bad", [0, 4, 6])
def test_the_constraint_with_no_gradient_at_the_start_is_named(bad):
    def roots(x):
        return {i: (x[0] - float(i == bad)).sqrt() - 9 for i in range(7)}

    with pytest.raises(ValueError, match=rf'gradient of ineq\["{bad}"\] has a NaN'):
        olf.solve(olf.Minimize(square, X, ineq=roots))


def test_a_constraint_that_changes_shape_is_named():
    problem = olf.Minimize(square, X, ineq=lambda x: {"budget": x[x > 0]})
    with pytest.raises(ValueError, match=r'ineq\["budget"\] had shape \(3,\).*\(2,\) now'):
        problem.stationarity(problem.pack(torch.tensor([1.0, 1, -1])))


def test_a_name_shared_with_a_block_or_the_other_kind_stays_apart():
    problem = olf.Minimize(
        square, X, ineq=lambda x: {"a": x[0] + 1, "eq": x[1]}, eq=lambda x: {"a": x[2] - 1}
    )
    assert set(olf.solve(problem).residuals) == {
        "stationarity",
        "ineq",
        "eq",
        "ineq/a",
        "ineq/eq",
        "eq/a",
    }
