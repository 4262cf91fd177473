import copy
import dataclasses
import math
import pickle

import numpy
import pytest
import torch
from scipy.integrate import quad, solve_ivp

import torch_olf as olf
from torch_olf.laws import check_law

LAWS = [
    olf.Exponential(1.5),
    olf.FiniteTime(2.0, 0.3),
    olf.FiniteTime.within(2.0).bind(5.0),
    olf.FixedTime(),
    olf.FixedTime(2.0, 0.3, 0.9, 3.0),
    olf.FixedTime(0.2, 5.0, 0.1, 1.02),
    olf.FixedTime.within(2.0),
    olf.PrescribedTime(2.0),
    olf.PrescribedTime(2.0, mu=0.5),
    olf.PrescribedTime(2.0, mu=3.0, eps=0.5),
]
each_law = pytest.mark.parametrize("law", LAWS, ids=repr)


def close(expected, rel=1e-12):
    return pytest.approx(expected, rel=rel, abs=0)


def test_rates_are_the_papers():
    assert olf.Exponential(3)(4, 0) == 12
    assert olf.FiniteTime(3, 0.5)(4, 0) == 6
    assert olf.FixedTime(3, 5, 0.5, 1.5)(4, 0) == 46
    assert olf.PrescribedTime(5, mu=3)(4, 1) == 3
    assert olf.PrescribedTime(5, mu=3, eps=2)(4, 1) == 2


@each_law
@pytest.mark.parametrize("V0", [1e-3, 5.0, 1e4])
def test_the_plan_solves_the_differential_equation(law, V0):
    times = numpy.linspace(0, min(0.95 * law.settling_time(V0), 3.0), 7)
    solution = solve_ivp(
        lambda t, V: [-law(V[0], t)], (0, times[-1]), [V0], "DOP853", times, rtol=1e-11, atol=0
    )
    assert [law.value(V0, t) for t in times] == close(solution.y[0], 1e-7)
    assert law.value(V0, torch.tensor(times)).tolist() == close(solution.y[0], 1e-7)
    assert law.time_to(V0, torch.tensor(solution.y[0])).tolist() == close(times, 1e-7)


@pytest.mark.parametrize("law", LAWS[1:7], ids=repr)
@pytest.mark.parametrize("V0", [1e-30, 1e-3, 1.0, 1e4, 1e30])
def test_the_settling_time_is_the_integral_of_one_over_sigma(law, V0):
    exact, _ = quad(
        lambda s: math.exp(s) / law(math.exp(s), 0.0), -700, math.log(V0), epsabs=0, epsrel=1e-12
    )
    assert law.settling_time(V0) == close(exact, 1e-10)


def test_fixed_time_matches_its_elementary_case():
    law = olf.FixedTime()
    assert law.value(9.0, 1.0) == close(math.tan(math.atan(3) - 0.5) ** 2)
    assert law.value(1e200, 1e-50) == close(4e100)
    assert law.settling_time(math.inf) == close(math.pi)


def test_settling_times_and_deadlines():
    never = [olf.Exponential(), olf.PrescribedTime(3, eps=0.1)]
    assert [law.settling_time(4.0) for law in never] == [math.inf] * 2
    assert [law.time_to(4.0, 0.0) for law in never] == [math.inf] * 2
    assert [law.deadline(4.0) for law in never] == [math.inf, 3]
    assert olf.FiniteTime().deadline(4.0) == 4
    for law in olf.PrescribedTime(3), olf.FiniteTime.within(3), olf.FixedTime.within(3):
        assert law.deadline(4.0) == law.bind(4.0).deadline(4.0) == 3
        assert law.deadline(torch.tensor([0.0, 1.0])).tolist() == [3, 3]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_finite_time_within_binds_each_row(dtype, device):
    unbound = olf.FiniteTime.within(3.0)
    V0 = torch.tensor([1e-20, 0.7, 1e20, 0.0], dtype=dtype, device=device)
    law = unbound.bind(V0)
    assert law.bind(2 * V0) is law
    assert law(V0, 0.0).tolist() == close((V0 * 20 / 3).tolist(), 1e-5)
    for each in unbound, law:
        assert each.settling_time(V0).tolist() == [3, 3, 3, 0]
        assert each.value(V0, 3.0).tolist() == [0, 0, 0, 0]
        assert each.value(V0, 1.5).tolist() == close((V0 * 0.5**20).tolist(), 1e-5)
    with pytest.raises(ValueError, match=r"bind\(V0\)"):
        unbound(1.0, 0.0)


def test_prescribed_time_past_its_deadline():
    assert [olf.PrescribedTime(2)(1.0, t) for t in (2.0, 3.0)] == [0, 0]
    assert [olf.PrescribedTime(2, 3, 0.5)(1.0, t) for t in (2.0, 2.5, 9.0)] == [6, 6, 6]


@each_law
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_tensors_broadcast_and_keep_their_dtype_and_device(law, dtype, device):
    V = torch.tensor([[0.0], [0.5], [4.0]], dtype=dtype, device=device)
    x = torch.tensor([0.0, 0.25, 1.0, 8.0], dtype=dtype, device=device)
    for method in law, law.value, law.time_to:
        floats = [[method(a, b) for b in x.tolist()] for a in V.flatten().tolist()]
        assert {type(entry) for row in floats for entry in row} == {float}
        expected = torch.tensor(floats, dtype=dtype, device=device)
        torch.testing.assert_close(method(V, x), expected)
        torch.testing.assert_close(method(4.0, x), expected[2])
        torch.testing.assert_close(method(V, 0.25), expected[:, 1:2])


def test_integers_and_numpy_arrays_are_converted():
    law = olf.PrescribedTime(numpy.int64(2), mu=torch.tensor(1))
    assert law.value(4, 1) == 2
    assert law.value(4, torch.arange(3)).tolist() == [4, 2, 0]
    assert law.value(numpy.float32(4), numpy.arange(3.0)).tolist() == [4, 2, 0]


@each_law
def test_gradients_match_finite_differences(law):
    V0 = torch.tensor([[0.6], [30.0]], dtype=torch.float64, requires_grad=True)
    x = torch.tensor([0.01, 0.2], dtype=torch.float64, requires_grad=True)
    for method in law, law.value, law.time_to:
        assert torch.autograd.gradcheck(method, (V0, x))


@each_law
@pytest.mark.parametrize("V0", [1.0, 4.0])
def test_the_plan_starts_at_V0_with_slope_minus_sigma(law, V0):
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    V = law.value(V0, t)
    assert V.item() == law.value(V0, 0.0) == V0
    assert torch.autograd.grad(V, t)[0].item() == close(-law(V0, 0.0), 1e-9)


@each_law
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_zero_and_the_deadline_are_finite_in_values_and_gradients(law, dtype):
    V = torch.tensor([[0.0], [1.0], [5.0]], dtype=dtype, requires_grad=True)
    x = torch.tensor([0.0, 1.0, 2.0, 2.5, 1e9], dtype=dtype, requires_grad=True)
    for result in law(V, x), law.value(V, x), law.time_to(V, x):
        assert result[0].tolist() == [0] * 5
        assert not result.isnan().any()
        gradients = torch.autograd.grad(result.sum(), (V, x), materialize_grads=True)
        assert all(gradient.isfinite().all() for gradient in gradients)
    assert law(V, x).isfinite().all()


@each_law
def test_sigma_has_a_finite_second_derivative_at_zero(law):
    hessian = torch.autograd.functional.hessian(lambda V: law(V, 0.0) ** 2, torch.zeros(()))
    assert hessian.isfinite()


@each_law
def test_a_nan_row_stays_nan_and_alone(law):
    V = torch.tensor([math.nan, 1.0], dtype=torch.float64)
    for method in law, law.value:
        assert method(V, 0.1).tolist() == pytest.approx([math.nan, method(1.0, 0.1)], nan_ok=True)
        assert math.isnan(method(math.nan, 0.1))


@pytest.mark.parametrize("law", [*LAWS, olf.FiniteTime.within(2.0)], ids=repr)
def test_laws_are_immutable_values(law):
    for clone in pickle.loads(pickle.dumps(law)), copy.deepcopy(law):
        assert (clone, hash(clone)) == (law, hash(law))
        assert (clone.value(2.0, 0.1), clone.deadline(2.0)) == (law.value(2, 0.1), law.deadline(2))
    with pytest.raises(AttributeError):
        setattr(law, dataclasses.fields(law)[0].name, 1.0)


@pytest.mark.parametrize(
    "text",
    [
        "Exponential(c=2.0)",
        "FiniteTime(k=2.0, gamma=0.5)",
        "FiniteTime.within(T=2.0, gamma=0.95)",
        "FixedTime(a=1.0, b=2.0, gamma=0.5, delta=3.0)",
        "FixedTime.within(T=2.0, gamma=0.95, delta=1.05)",
        "PrescribedTime(T=2.0, mu=20.0, eps=0.0)",
    ],
)
def test_repr_is_the_call_that_made_the_law(text):
    assert repr(eval(f"olf.{text}")) == text


@pytest.mark.parametrize(
    ("call", "error", "valid"),
    [
        ("Exponential(0)", ValueError, "0 < c"),
        ("Exponential(math.nan)", ValueError, "0 < c"),
        ("Exponential('1')", TypeError, "0 < c"),
        ("Exponential(torch.ones(2))", TypeError, "one plain number"),
        ("Exponential(torch.ones((), requires_grad=True))", TypeError, "one plain number"),
        ("FiniteTime(gamma=1)", ValueError, "0 < gamma < 1"),
        ("FiniteTime(k=None)", TypeError, "0 < k"),
        ("FiniteTime.within(0)", ValueError, "0 < T"),
        ("FixedTime(delta=1)", ValueError, "1 < delta"),
        ("FixedTime(b=-1)", ValueError, "0 < b"),
        ("FixedTime.within(1, gamma=1)", ValueError, "0 < gamma < 1"),
        ("PrescribedTime(math.inf)", ValueError, "0 < T < inf"),
        ("PrescribedTime(1, mu=0)", ValueError, "0 < mu"),
        ("PrescribedTime(1, eps=-1)", ValueError, "0 <= eps"),
    ],
)
def test_bad_constants_get_their_valid_range(call, error, valid):
    with pytest.raises(error, match=valid):
        eval(f"olf.{call}")


def test_check_law():
    assert check_law(LAWS[0]) is LAWS[0]
    with pytest.raises(TypeError, match=r"class Exponential.*Exponential\(\)"):
        check_law(olf.Exponential)
    for other in 1e-3, None, lambda V, t: V:
        with pytest.raises(TypeError, match=r"subclass olf\.Law"):
            check_law(other)
