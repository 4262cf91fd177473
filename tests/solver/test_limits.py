"""Limits of time, memory and precision. The clock here counts backward passes."""

import time

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_olf as olf
from scripts.benchmarks.programs import control
from scripts.benchmarks.solve_problems import quadratic_programs, random_programs
from torch_olf.linear import jacobian
from torch_olf.linear.kkt import derivatives


@pytest.mark.parametrize("solver", ["krylov", "sparse", "dense"])
def test_the_limit_on_time_reaches_into_a_step(solver, monkeypatch):
    problem, passes, grad = control.cartpole(400).problem(), [0], jacobian.grad

    def counted(*arguments):
        passes[0] += 1
        return grad(*arguments)

    monkeypatch.setattr(jacobian, "grad", counted)
    monkeypatch.setattr(time, "monotonic", lambda: passes[0])
    with pytest.warns(olf.ConvergenceWarning, match="max_seconds"):
        olf.solve(problem, linear_solver=solver, max_seconds=25)
    assert passes[0] <= 30


@pytest.mark.parametrize("steps", [1, 2, 4, 8])
def test_a_run_that_is_cut_off_is_no_worse_than_its_start(steps):
    program = control.rocket(100)
    nearly = olf.solve(program.problem()).x.numpy()
    for start in (program.start, nearly):
        program.start = start
        with pytest.warns(olf.ConvergenceWarning, match="max_steps"):
            result = olf.solve(program.problem(), max_steps=steps)
        eq = program.problem().eq.function
        before = eq(torch.tensor(program.start.clip(program.lower, program.upper))).norm()
        assert eq(result.x).norm() <= max(before, 1e-7)
        if before < 1e-7:
            assert result.objective <= program.measure(nearly)[0]


def test_factors_that_would_not_fit_are_refused_or_avoided(monkeypatch):
    monkeypatch.setattr(derivatives, "FACTOR_ENTRIES", 100)
    problem = control.chain(120).problem()
    with pytest.raises(ValueError, match="would not fit in memory"):
        olf.solve(problem, linear_solver="sparse")
    assert olf.solve(problem).success


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory; the fallback is not implemented"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory; is not implemented"),
    ],
)
def test_running_out_of_memory_is_not_taken_for_anything_else(error, batched):
    def fail(_):
        raise error

    def cost(x):
        calls.append(0)
        if len(calls) == failing:
            raise error
        return x.cosh().sum()

    for failing in range(2, 8):  # noqa: B007
        calls = []
        with pytest.raises(type(error)) as raised:
            olf.solve(olf.Minimize(cost, torch.ones(2, 3), batched=batched))
        assert raised.value is error
    x = torch.ones(3, requires_grad=True)
    (y := x * x).register_hook(fail)
    with pytest.raises(type(error)) as raised:
        jacobian.Jacobian(y, x).dense()
    assert raised.value is error


class Watching(TorchDispatchMode):
    """Lists the operations, and with ``tf32`` rounds the inputs of products to 10 bits."""

    def __init__(self, tf32=False):
        super().__init__()
        self.tf32, self.seen = tf32, set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.seen.add(name := op.overloadpacket.__name__)
        if self.tf32 and name in ("mm", "bmm", "addmm", "baddbmm"):
            args = *args[:-2], *map(self.rounded, args[-2:])
        return op(*args, **kwargs or {})

    @staticmethod
    def rounded(t):
        if t.dtype != torch.float32:
            return t
        return ((t.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def test_float32_converges_under_tf32(device):
    data = [tensor.to(device) for tensor in random_programs(8)]

    def solution(Q, p, G, h):
        p = p.clone().requires_grad_()
        x = olf.solve(quadratic_programs(Q, p, G, h), differentiable=True).x
        return x.double(), torch.autograd.grad(x.square().sum(), p)[0].double()

    with Watching(tf32=True):
        x, gradient = solution(*(tensor.float() for tensor in data))
    expected = solution(*data)
    torch.testing.assert_close(x, expected[0], rtol=0, atol=1e-4)
    torch.testing.assert_close(gradient, expected[1], rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("leader", [None, False, True])
def test_a_batch_takes_no_factorisation_that_cuda_runs_one_by_one(leader, device):
    start = torch.randn(4, 3, dtype=torch.float64, device=device)
    if leader is None:
        problem = olf.Minimize(
            lambda x: x.cosh().sum(), start, eq=lambda x: x @ x - 1, batched=True
        )
    else:
        problem = olf.Minimax(
            lambda x, y: x @ (x + y) - y @ y,
            start,
            start,
            ineq=lambda x, y: 1 + y - x,
            leader=leader,
            batched=True,
        )
    with Watching() as watch:
        assert olf.solve(problem).success.all()
    assert "linalg_lu_factor_ex" in watch.seen
    assert not any("ldl" in name for name in watch.seen)
