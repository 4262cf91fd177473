"""Attention and autocast in the callables, and what other threads are left with."""

import threading

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention

import torch_olf as olf

RUNS = {
    "solve": lambda problem: olf.solve(problem),
    "integrate": lambda problem: olf.integrate(problem, olf.PrescribedTime(1.0)).result,
}


def flags():
    cuda = torch.backends.cuda
    return cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled(), cuda.math_sdp_enabled()


def attention_problem(device):
    keys = torch.linspace(-1, 1, 12, dtype=torch.float64, device=device).view(1, 1, 3, 4)
    answer = keys.flip(-1) / 2

    def residual(q):
        return q - 0.1 * scaled_dot_product_attention(q, keys, keys)

    target = residual(answer)
    return olf.Minimize(lambda q: (residual(q) - target).square().sum(), 0 * keys), answer


@pytest.mark.parametrize("run", RUNS)
def test_attention_is_differentiated_twice(device, run):
    problem, answer = attention_problem(device)
    result = RUNS[run](problem)
    assert result.success and all(flags())
    torch.testing.assert_close(result.x, answer)


def test_the_field_and_V_have_gradients_through_attention(device):
    problem, _ = attention_problem(device)
    z = problem.z0.requires_grad_()
    assert torch.autograd.gradcheck(problem.lyapunov, z)
    (slope,) = torch.autograd.grad(problem.lyapunov(z), z)
    u = olf.VectorField(problem, olf.Exponential(1.0))(0.0, z)
    torch.testing.assert_close(slope @ u, -problem.lyapunov(z))


def test_the_callers_kernel_is_back_after_an_exception():
    problem = olf.Minimize(lambda x: x @ x, torch.ones(2))
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        with pytest.raises(ZeroDivisionError):
            olf.solve(problem, callback=lambda _: 1 / 0)
        assert flags() == (True, False, False)


def test_runs_that_overlap_keep_the_kernel_and_then_restore_it():
    problem = olf.Minimize(lambda x: x @ x, torch.ones(2))
    first_in, second_in, seen = threading.Event(), threading.Event(), []

    def hold(_):
        first_in.set()
        second_in.wait(60)

    def outlast(_):
        second_in.set()
        first.join(60)
        seen.append(flags())

    first = threading.Thread(target=lambda: olf.solve(problem, callback=hold))
    first.start()
    first_in.wait(60)
    olf.solve(problem, callback=outlast)
    assert set(seen) == {(False, False, True)} and all(flags())


def regression(A, b):
    return olf.Minimize(
        lambda x: (A @ x - b).square().sum(),
        A.new_zeros(3),
        ineq=lambda x: x.sum() - 9,
        bounds=(-9, None),
    )


@pytest.mark.parametrize("run", RUNS)
def test_autocast_changes_no_result(device, run):
    A, b = torch.eye(3, device=device) + 0.1, torch.tensor([0.3, -0.7, 0.1], device=device)
    with torch.autocast(device.type):
        result = RUNS[run](regression(A, b))
        assert torch.is_autocast_enabled(device.type)
    assert result.success and result.z.equal(RUNS[run](regression(A, b)).z)
    torch.testing.assert_close(result.x, torch.linalg.solve(A, b), rtol=0, atol=1e-4)


@pytest.mark.parametrize("narrow_start", [False, True])
def test_what_autocast_has_narrowed_is_widened_and_gets_its_gradient(device, narrow_start):
    A = 2 * torch.eye(2, device=device)
    weight = torch.tensor([[1.0, 3.0]], device=device, requires_grad=True)
    with torch.autocast(device.type):
        b = A.new_ones(1) @ weight
        assert b.element_size() == 2
        start = torch.zeros_like(b) if narrow_start else A.new_zeros(2)
        problem = olf.Minimize(lambda x, b: (A @ x) @ x / 2 - b @ x, start, args=(b,))
        x = olf.solve(problem, differentiable=True).x
        x.sum().backward()
    torch.testing.assert_close(x, weight[0] / 2)
    torch.testing.assert_close(weight.grad, torch.full_like(weight, 0.5))


def test_narrowed_tensors_that_are_closed_over_get_a_remedy(device):
    with torch.autocast(device.type), pytest.raises(RuntimeError, match="pass those in args"):
        A = torch.eye(2, device=device) @ torch.eye(2, device=device)
        olf.Minimize(lambda x: (A @ x).sum(), torch.zeros(2, device=device))


def test_autocast_changes_neither_S_nor_the_field(device):
    def measure():
        problem = regression(torch.eye(3, device=device) + 0.1, torch.ones(3, device=device) / 3)
        field = olf.VectorField(problem, olf.Exponential(), olf.Newton())
        return problem.stationarity(problem.z0 + 0.1), field(0.0, problem.z0 + 0.1)

    with torch.autocast(device.type):
        found = measure()
    torch.testing.assert_close(found, measure(), rtol=0, atol=0)
