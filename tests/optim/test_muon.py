"""OLFMuon's direction, and that it keeps what OLFAdam offers."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

import torch_olf as olf
from torch_olf.optim import OLFAdam, OLFMuon


def first_step(kind, gradients, **options):
    """Return how far each parameter moves against its gradient, in a step of 0.01."""
    params = [torch.zeros_like(g, requires_grad=True) for g in gradients]
    opt = kind([{"params": params, **options}], olf.PrescribedTime(1000), lr=0.01)
    loss = sum((p * g.conj()).real.sum() for p, g in zip(params, gradients, strict=True))
    opt.observe(loss + 1e9).backward()
    opt.step()
    return [-p.detach() for p in params]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (8, 3, 3, 3), (150, 200)])
def test_a_matrix_moves_along_its_polar_factor_as_far_as_under_adam(device, shape, dtype):
    gradients = [scale * torch.randn(shape, dtype=dtype, device=device) for scale in (1, 30)]
    steps = first_step(OLFMuon, gradients), first_step(OLFAdam, gradients)
    for g, step, adams in zip(gradients, *steps, strict=True):
        U, _, Vh = torch.linalg.svd(g.flatten(1), full_matrices=False)
        along = (U.mH @ step.flatten(1) @ Vh.mH).diagonal().real
        assert along.norm() > 0.99 * step.norm()
        assert 0 < along.max() < 1.9 * along.min()
        assert step.norm().item() == pytest.approx(adams.norm().item(), rel=1e-2)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((), {}),
        ((7,), {}),
        ((1, 7), {}),
        ((7, 1, 1), {}),
        ((5, 7), {"orthogonalize": False}),
        ((5, 7), {"bounds": (-1, 1)}),
        ((5, 7), {"set": olf.Ball(1.0)}),
    ],
)
def test_what_is_no_free_matrix_takes_adams_step(device, shape, options):
    gradients = [torch.randn(shape, device=device)]
    (ours,), (adams,) = (first_step(kind, gradients, **options) for kind in (OLFMuon, OLFAdam))
    assert adams.abs().min() > 0 and torch.equal(ours, adams)


def test_a_choice_that_is_not_boolean_is_refused():
    with pytest.raises(TypeError, match='"orthogonalize" got'):
        first_step(OLFMuon, [torch.ones(2, 2)], orthogonalize="no")


def network(device, dtype=torch.float32):
    return nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 3)).to(device, dtype)


def fit(model, opt, X, steps):
    for _ in range(steps):
        opt.step(lambda: (model(X) - X[:, :3].sin()).float().square().mean())
    return opt.snapshot.objective


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_run_trains_and_resumes_bit_for_bit(device, dtype):
    model, X = network(device, dtype), torch.randn(64, 6).to(device, dtype)
    opt = OLFMuon(model.parameters(), olf.PrescribedTime(150))
    first = fit(model, opt, X, 1)
    fit(model, opt, X, 20)
    file, twin = io.BytesIO(), copy.deepcopy(model)
    torch.save(opt.state_dict(), file)
    resumed = OLFMuon(twin.parameters(), olf.PrescribedTime(150))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    others = [
        (twin, resumed),
        pickle.loads(pickle.dumps((model, opt))),
        copy.deepcopy((model, opt)),
    ]
    assert fit(model, opt, X, 125) < 0.05 * first
    for other, own in others:
        fit(other, own, X, 125)
        assert all(map(torch.equal, model.parameters(), other.parameters()))
