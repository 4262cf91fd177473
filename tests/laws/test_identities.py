import math

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import beta, betainc

import torch_olf as olf


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


gains, levels = decades(-3, 3), decades(-12, 12)
gammas, deltas = st.floats(0.01, 0.99), st.floats(1.01, 6)
fixed_time = st.builds(olf.FixedTime, gains, gains, gammas, deltas)
autonomous = (
    st.builds(olf.Exponential, gains) | st.builds(olf.FiniteTime, gains, gammas) | fixed_time
)
laws = autonomous | st.builds(olf.PrescribedTime, gains, st.floats(1, 50), st.just(0) | gains)
shares = decades(-6, -1e-3)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@seeded
@given(laws, levels, shares)
def test_time_to_inverts_value(law, V0, share):
    t = law.time_to(V0, V0 * share)
    assert 0 < t <= law.settling_time(V0)
    assert law.value(V0, t) == pytest.approx(V0 * share, rel=1e-7, abs=0)


@seeded
@given(autonomous, levels, shares, shares)
def test_times_add_along_an_autonomous_plan(law, V0, first, second):
    V1, V2 = V0 * first, V0 * first * second
    total = law.time_to(V0, V1) + law.time_to(V1, V2)
    assert total == pytest.approx(law.time_to(V0, V2), rel=1e-8, abs=0)


@seeded
@given(laws, levels, shares)
def test_the_plan_falls_at_the_rate_sigma(law, V0, share):
    t = torch.tensor(law.time_to(V0, V0 * share), dtype=torch.float64, requires_grad=True)
    V = law.value(V0, t)
    (slope,) = torch.autograd.grad(V, t)
    assert slope.item() == pytest.approx(-law(V.item(), t.item()), rel=1e-7, abs=0)


@seeded
@given(laws, levels)
def test_the_plan_ends_at_the_settling_time(law, V0):
    end = law.settling_time(V0)
    assume(end < math.inf)
    assert law.time_to(V0, 0.0) == end
    assert law.value(V0, end) == 0 < law.value(V0, end / 2) < V0


@seeded
@given(fixed_time, levels)
def test_fixed_time_settles_at_an_incomplete_beta_function(law, V0):
    spread = law.delta - law.gamma
    p, w = (1 - law.gamma) / spread, law.b / law.a * V0**spread
    share = betainc(p, 1 - p, w / (1 + w)) if w < 1 else 1 - betainc(1 - p, p, 1 / (1 + w))
    exact = (law.a / law.b) ** p / (law.a * spread) * beta(p, 1 - p) * share
    assert law.settling_time(V0) == pytest.approx(exact, rel=1e-10, abs=0)


@seeded
@given(gains, gammas, deltas, decades(-300, 300))
def test_within_keeps_its_deadline_from_anywhere(T, gamma, delta, V0):
    assert olf.FixedTime.within(T, gamma, delta).settling_time(V0) <= T
    k = olf.FiniteTime.within(T, gamma).bind(V0).k
    assert olf.FiniteTime(k, gamma).settling_time(V0) == pytest.approx(T, rel=1e-12)
