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
def test_a_matrix_moves_along_its_polar_factor_with_the_lengths_of_adams_lines(
    device, shape, dtype
):
    def lines(t):
        return (torch.view_as_real(t) if t.is_complex() else t).flatten(1)

    noise = torch.randn(2, *shape, dtype=dtype, device=device).flatten(2)
    U, S, Vh = torch.linalg.svd(noise, full_matrices=False)
    spectra = S[:, :1] * torch.logspace(0, -1.3, S.shape[1], device=device)
    first, second = (U * spectra[:, None] @ Vh).reshape(2, *shape)
    steps = (first_step(kind, [first, 30 * second]) for kind in (OLFMuon, OLFAdam))
    for polar, step, adams in zip(*(map(lines, t) for t in (U @ Vh, *steps)), strict=True):
        exact = polar * adams.norm(dim=0) / polar.norm(dim=0)
        exact *= (adams.norm(dim=1) / exact.norm(dim=1))[:, None]
        # The iteration leaves singular values within 30% of their middle.
        assert (step - exact).norm() < 0.3 * exact.norm() < (adams - exact).norm()
        torch.testing.assert_close(step.norm(dim=1), adams.norm(dim=1))


def test_the_weights_of_a_faint_input_are_learned(device):
    scales, exact = torch.logspace(-2, 1, 8, device=device), torch.randn(4, 8, device=device)
    W = torch.zeros_like(exact, requires_grad=True)
    opt = OLFMuon([W], olf.PrescribedTime(300), lr=0.05)
    for _ in range(300):
        opt.step(lambda: ((W - exact - 0.1 * torch.randn_like(W)) * scales).square().mean())
    assert (W - exact)[:, 0].norm() < 0.1 * exact[:, 0].norm()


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


def test_the_choice_of_a_group_is_saved_and_another_optimizers_state_is_refused(device):
    model = network(device)
    saved = OLFMuon([{"params": model.parameters(), "orthogonalize": False}], olf.PrescribedTime(9))
    opt = OLFMuon(model.parameters(), olf.PrescribedTime(9))
    opt.load_state_dict(saved.state_dict())
    assert opt.param_groups[0]["orthogonalize"] is False
    with pytest.raises(ValueError, match="written by OLFAdam"):
        opt.load_state_dict(OLFAdam(model.parameters(), olf.PrescribedTime(9)).state_dict())


def test_a_zero_gradient_moves_nothing_and_leaves_the_others_of_its_shape_alone(device):
    g = torch.randn(4, 9, device=device)
    still, moved = first_step(OLFMuon, [torch.zeros_like(g), g])
    assert not still.any()
    torch.testing.assert_close(moved, first_step(OLFMuon, [g])[0])


def test_a_kernel_moves_alike_in_any_layout(device):
    g = torch.randn(8, 4, 3, 3, device=device)
    (plain,), (last,) = (
        first_step(OLFMuon, [g.contiguous(memory_format=layout)])
        for layout in (torch.contiguous_format, torch.channels_last)
    )
    assert not last.is_contiguous()
    torch.testing.assert_close(last, plain)


def test_rows_of_a_table_rest_while_they_get_no_gradient(device):
    table = nn.Embedding(20, 8, device=device)
    opt, start = OLFMuon(table.parameters(), olf.PrescribedTime(200), lr=0.01), table.weight.clone()

    def train(rows, steps):
        for _ in range(steps):
            opt.step(lambda: (table(rows) - torch.randn(8, device=device)).square().mean())
        return table.weight.detach().clone()

    train(torch.arange(4, device=device), 10)
    rested, end = (train(torch.arange(2, device=device), 30) for _ in range(2))
    assert torch.equal(end[4:], start[4:])
    # What is left of the momentum after 30 steps is 0.9³⁰, or 4%.
    assert (end - rested)[2:4].norm() < 0.1 * (rested - start)[2:4].norm()


def nearest(target, group=None, constrain=lambda W: {}):
    """Return where noisy steps towards ``target`` end."""
    W = torch.full_like(target, 0.1, requires_grad=True)
    opt = OLFMuon([{"params": [W], **(group or {})}], olf.PrescribedTime(600))
    for _ in range(600):
        opt.zero_grad()
        loss = (W - target - 0.05 * torch.randn_like(W)).square().sum()
        opt.observe(loss, **constrain(W)).backward()
        opt.step()
    return W.detach()


@pytest.mark.parametrize("kind", ["bounds", "set", "ineq", "eq"])
def test_a_restricted_matrix_ends_at_the_projection(device, kind):
    target = torch.randn(5, 7, device=device)
    on_ball = 2 * target / target.norm()
    exact, options = {
        "bounds": (target.clamp(0, 0.5), {"group": {"bounds": (0, 0.5)}}),
        "set": (on_ball, {"group": {"set": olf.Ball(2.0)}}),
        "ineq": (on_ball, {"constrain": lambda W: {"ineq": W.square().sum() - 4}}),
        "eq": (target - target.mean(0), {"constrain": lambda W: {"eq": W.sum(0)}}),
    }[kind]
    assert (nearest(target, **options) - exact).norm() < 0.03 * exact.norm()


def test_a_game_is_played_as_by_olfadam(device):
    def play(kind):
        x, y = (torch.eye(3, device=device).requires_grad_() for _ in range(2))
        opt = kind([{"params": [x]}, {"params": [y], "maximize": True}], olf.PrescribedTime(30))
        for _ in range(30):
            opt.step(lambda: (x * y).sum() + (x - 2).square().sum() - y.square().sum())
        return torch.cat([x, y]).detach()

    ours = play(OLFMuon)
    assert ours[0, 1] > 0 and torch.equal(ours, play(OLFAdam))
