import dataclasses

import pytest
import torch

import torch_olf as olf
from torch_olf.feedback import Feedback


@pytest.mark.parametrize(
    ("build", "error", "text"),
    [
        (lambda: olf.HGD(-1.0), ValueError, "0 <= eta"),
        (lambda: olf.HGD(float("nan")), ValueError, "0 <= eta"),
        (lambda: olf.HGD(lyapunov=1.0), TypeError, "callable"),
        (lambda: olf.Gradient(0), ValueError, "0 < m"),
        (lambda: olf.Gradient("1"), TypeError, "0 < m"),
    ],
)
def test_bad_constants_are_refused_with_their_range(build, error, text):
    with pytest.raises(error, match=text):
        build()


def test_feedbacks_are_immutable_values():
    assert olf.Gradient(2) == olf.Gradient(m=2.0)
    assert repr(olf.HGD(1)) == "HGD(eta=1.0, lyapunov=None)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        olf.HGD().eta = 1.0


@pytest.mark.parametrize("layer", [olf.VectorField, olf.integrate])
@pytest.mark.parametrize(
    ("feedback", "options", "error", "text"),
    [
        (olf.Gradient(1), {"bounds": (0, None)}, ValueError, "without constraints"),
        (olf.Gradient(1), {"eq": torch.sum}, ValueError, "without constraints"),
        (olf.Newton(), {"bounds": (0, None), "kkt": "exact"}, ValueError, "non-square"),
        (olf.Newton, {}, TypeError, r"Newton\(\)"),
        ("HGD", {}, TypeError, r"olf.HGD\(\)"),
    ],
)
def test_a_feedback_that_does_not_fit_is_refused(layer, feedback, options, error, text):
    problem = olf.Minimize(lambda x: x.dot(x), torch.ones(2), **options)
    with pytest.raises(error, match=text):
        layer(problem, olf.Exponential(), feedback)


@dataclasses.dataclass(frozen=True)
class Preconditioned(Feedback):
    """u = -sigma·P∇V / (∇V·P∇V), with P = diag(1, 4)."""

    def drift(self, at):
        return at.scaled_gradient() * at.S.new_tensor([1.0, 4.0])


@pytest.mark.parametrize("method", ["implicit", "dopri5"])
def test_a_new_feedback_needs_only_its_drift(method, device):
    x0 = torch.ones(2, dtype=torch.float64, device=device)
    problem, law = olf.Minimize(lambda x: x.dot(x) / 2, x0), olf.Exponential(1.0)
    u = olf.VectorField(problem, law, Preconditioned())(0.0, x0)
    torch.testing.assert_close(u, x0.new_tensor([-0.2, -0.8]))
    path = olf.integrate(problem, law, Preconditioned(), t=[0.0, 1.0, 2.0], method=method)
    torch.testing.assert_close(path.V, torch.exp(-path.t), rtol=1e-5, atol=0)
    torch.testing.assert_close(path.z[:, 1], path.z[:, 0] ** 4, rtol=1e-4, atol=0)
