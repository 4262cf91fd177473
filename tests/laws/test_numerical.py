import math

import pytest
import torch

import torch_olf as olf
from torch_olf.laws import trajectory


class Custom(olf.Law):
    def __init__(self, sigma):
        self.sigma = sigma

    def __call__(self, V, t):
        return self.sigma(V, t)


def close(expected, rel=1e-7):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("V0", [1e-12, 3.0, 1e20])
@pytest.mark.parametrize(
    "known",
    [
        olf.Exponential(1e-6),
        olf.Exponential(1e6),
        olf.FiniteTime(2.0, 0.1),
        olf.FiniteTime(2.0, 0.995),
        olf.FixedTime(2.0, 0.3, 0.9, 3.0),
        olf.PrescribedTime(1e-5),
        olf.PrescribedTime(1e6, mu=2.0),
        olf.PrescribedTime(2.0, mu=3.0, eps=0.1),
    ],
    ids=repr,
)
def test_a_rate_alone_gives_the_closed_forms(known, V0):
    law = Custom(known)
    for share in 0.9, 1e-2, 1e-4:
        t = known.time_to(V0, V0 * share)
        assert law.value(V0, t) == close(V0 * share, 1e-6)
        assert law.time_to(V0, V0 * share) == close(t)
    end = known.settling_time(V0)
    assert law.settling_time(V0) == law.deadline(V0) == close(end)
    assert law.value(V0, min(2 * end, 1e20)) == 0


@pytest.mark.parametrize(
    ("sigma", "plan", "settling_time"),
    [
        (lambda V, t: t * V, lambda t: 4 * math.exp(-t * t / 2), math.inf),
        (lambda V, t: V * V, lambda t: 4 / (1 + 4 * t), math.inf),
        (lambda V, t: V / (1 + t) ** 2, lambda t: 4 * math.exp(1 / (1 + t) - 1), math.inf),
        (
            lambda V, t: (2 + torch.cos(t)) * V,
            lambda t: 4 / math.exp(2 * t + math.sin(t)),
            math.inf,
        ),
        (
            lambda V, t: V * math.log(V / 8) ** 2,
            lambda t: 8 / math.exp(1 / (1 / math.log(2) - t)) if t < 1 / math.log(2) else 0,
            None,
        ),
        (lambda V, t: 2 * V.sqrt(), lambda t: max(2 - t, 0) ** 2, 2),
        (lambda V, t: 0.0 if t < 1 else 2 * math.sqrt(V), lambda t: min(max(3 - t, 0), 2) ** 2, 3),
        (lambda V, t: 3 * V / (2 - t), lambda t: 4 * max(1 - t / 2, 0) ** 3, 2),
        (lambda V, t: 2.0, lambda t: max(4 - 2 * t, 0), 2),
    ],
)
def test_laws_written_for_floats_or_tensors(sigma, plan, settling_time):
    law = Custom(sigma)
    times = [0.0, 0.3, 1.2, 1.9, 5.0]
    assert [law.value(4.0, t) for t in times] == close([plan(t) for t in times])
    assert law.time_to(4.0, plan(1.2)) == close(1.2)
    if settling_time is not None:
        assert law.settling_time(4.0) == close(settling_time)


def test_tensors_broadcast_and_have_first_derivatives(device):
    law = Custom(lambda V, t: (1 + t) * V**0.7)
    V0 = torch.tensor([[0.0], [2.0], [9.0]], device=device, requires_grad=True)
    t = torch.tensor([0.5, 1.0, 50.0], device=device, requires_grad=True)
    exact = (V0[1:] ** 0.3 - 0.3 * (t + t**2 / 2)).relu() ** (1 / 0.3)
    V = law.value(V0, t)
    torch.testing.assert_close(V, torch.cat([torch.zeros_like(exact[:1]), exact]))
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), (V0, t)) for x in (V, exact)))
    levels = V0[1:].double(), t[:2].double()
    assert torch.autograd.gradcheck(law.time_to, levels, eps=1e-4)


def test_a_training_loop_integrates_once_and_gets_the_same_plan_after_a_resume():
    calls = []

    def sigma(V, t):
        calls.append(t)
        return 0.01 * V**0.9

    law = Custom(sigma)
    plan = [law.value(1.0, step) for step in range(1000)]
    assert len(calls) < 5 * len(plan)
    assert Custom(sigma).value(1.0, 700) == plan[700]


def test_a_law_that_was_changed_gets_a_new_plan():
    law = Custom(olf.Exponential(1))
    assert law.value(1.0, 1.0) == close(math.exp(-1))
    law.sigma = olf.Exponential(2)
    assert law.value(1.0, 1.0) == close(math.exp(-2))


def test_overriding_the_rate_of_a_standard_law_drops_its_closed_forms():
    class Doubled(olf.Exponential):
        def __call__(self, V, t):
            return 2 * self.c * V

    assert Doubled(1.0).value(1.0, 1.0) == close(math.exp(-2))


@pytest.mark.parametrize(
    "sigma", [lambda V, t: -V, lambda V, t: math.nan, lambda V, t: V * math.cos(t)]
)
def test_a_negative_or_undefined_rate_is_refused(sigma):
    with pytest.raises(ValueError, match=r"Custom gives a negative or undefined rate"):
        Custom(sigma).value(1.0, 3.0)


def test_a_rough_law_meets_the_bound_on_work(monkeypatch):
    monkeypatch.setattr(trajectory, "MAX_STEPS", 200)
    with pytest.raises(RuntimeError, match="Make sigma smoother"):
        Custom(lambda V, t: V * (1 + math.sin(1e4 * t))).value(1.0, 1.0)


def test_a_law_needs_a_rate_and_shows_its_constants():
    class Empty(olf.Law):
        pass

    with pytest.raises(TypeError, match="__call__"):
        Empty()
    law = Custom(olf.Exponential())
    assert repr(law) == "Custom(sigma=Exponential(c=1.0))"
    assert law.bind(1.0) is law
