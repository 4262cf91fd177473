"""Awkward problems get their right outcome, and misuse gets an error that changes nothing."""

import math

import pytest
import torch
from torch import nn

import torch_olf as olf


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def run(params, observed, steps=8, **options):
    optimizer = olf.optim.OLF(params, olf.PrescribedTime(steps), **options)
    for _ in range(steps + 1):
        optimizer.step(
            lambda: optimizer.observe(**dict(zip(("loss", "ineq", "eq"), observed(), strict=False)))
        )
    return optimizer


def assert_same_state(a, b):
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), list(b.values())
    if isinstance(a, list | tuple):
        for left, right in zip(a, b, strict=True):
            assert_same_state(left, right)
    else:
        assert a.equal(b) if isinstance(a, torch.Tensor) else a == b


@pytest.mark.parametrize("floor", [None, 0.0])
def test_a_start_at_the_solution_stays(floor):
    x = leaf(0.0, 0.0)
    optimizer = run([x], lambda: [x.norm() ** 2], floor=floor)
    assert x.tolist() == [0, 0]
    assert (optimizer.snapshot.V, optimizer.snapshot.on_schedule) == (0, True)


def test_a_run_towards_a_maximum_warns():
    x = leaf(0.5)
    with pytest.warns(olf.ConvergenceWarning, match="negative curvature"):
        run([x], lambda: [x.cos()])


UNSOLVABLE = {
    "no stationary point": (lambda x: [x**3 / 3 + x], None, "negative curvature|∇V ≠ 0"),
    "linear": (lambda x: [x], None, "∇V ≠ 0"),
    "infeasible": (lambda x: [x * x, {"low": x + 1, "high": 1 - x}], None, "low = .*|high = "),
    "infeasible with a floor": (lambda x: [x * x, {"low": x + 1, "high": 1 - x}], 0, "low = "),
    "unbounded": (lambda x: [-x, -x], None, "bounded"),
}


@pytest.mark.parametrize(("observed", "floor", "message"), UNSOLVABLE.values(), ids=UNSOLVABLE)
def test_an_unsolvable_problem_is_late_and_warns_once_after_bounded_work(observed, floor, message):
    x, calls = leaf(1.0), []
    with pytest.warns(olf.ConvergenceWarning, match=message) as caught:
        optimizer = run([x], lambda: calls.append(None) or observed(x), steps=3, floor=floor)
    assert len(caught) == 1
    assert not optimizer.snapshot.on_schedule
    assert x.isfinite().all()
    assert len(calls) < 2000


def distance(x):
    return (x - 2).square().sum()


SOLVABLE = {
    "linear": (lambda x: [-x[0] - 2 * x[1], torch.stack([x.sum() - 2, x[1] - 1])], None),
    "equality twice": (lambda x: [distance(x), None, (x.sum() - 2).expand(2)], None),
    "never active": (lambda x: [distance(x + 1), x - 50], None),
    "empty constraint": (lambda x: [distance(x + 1), x[:0], {}], None),
    "lower = upper": (lambda x: [distance(x)], (1, 1)),
    "log": (lambda x: [(x - x.log()).sum()], None),
    "sqrt at its bound": (lambda x: [(x - 2 * x.sqrt()).sum()], (0, None)),
    "objective times 1e8": (lambda x: [1e8 * distance(x), x.dot(x) - 2], None),
    "objective times 1e-8": (lambda x: [1e-8 * distance(x), x.dot(x) - 2], None),
    "constraint times 1e6": (lambda x: [distance(x), 1e6 * (x.dot(x) - 2)], None),
    "constraint times 1e-6": (lambda x: [distance(x), 1e-6 * (x.dot(x) - 2)], None),
    "flat, under a slack constraint": (lambda x: [1e-8 * distance(x + 1), x - 5], None),
    "flat, within bounds": (lambda x: [1e-8 * distance(x + 1)], (None, 5)),
    "gradient of 1e20": (lambda x: [1e20 * distance(x + 1)], None),
    "loss of shape (1,)": (lambda x: [distance(x + 1).reshape(1)], None),
}


@pytest.mark.parametrize(("observed", "bounds"), SOLVABLE.values(), ids=SOLVABLE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_awkward_problem_is_solved_on_schedule(observed, bounds, dtype):
    x, seen = leaf(4.0, 0.25, dtype=dtype), []
    run([{"params": [x], "bounds": bounds}], lambda: observed(x), callback=seen.append)
    assert x.tolist() == pytest.approx([1, 1], abs=100 * torch.finfo(dtype).eps)
    assert all(snapshot.on_schedule for snapshot in seen)


@pytest.mark.parametrize(("factor", "share"), [(1, 0.5), (10, 1 / 11)])
@pytest.mark.parametrize("scale", [1, 1e8])
def test_one_players_scale_moves_a_shared_equilibrium_and_a_common_one_not(factor, share, scale):
    x, y = leaf(0.0), leaf(0.0)
    groups = [{"params": [x], "player": "x"}, {"params": [y], "player": "y"}]
    run(groups, lambda: [{"x": scale * factor * x * x, "y": scale * y * y}, 1 - x - y])
    assert [x.item(), y.item()] == pytest.approx([share, 1 - share])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("floor", [None, 0.0])
def test_half_precision_parameters_converge_and_keep_their_bounds(dtype, floor):
    x = leaf(4.0, -3.0, dtype=dtype)
    run([{"params": [x], "bounds": (-5, 1.999)}], lambda: [distance(x)], floor=floor)
    assert x.dtype == dtype
    assert all(1.95 < value <= 1.999 for value in x.tolist())


def test_frozen_unused_tied_empty_mixed_and_late_parameters():
    conv = nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last)
    conv.bias.requires_grad_(False)
    unused, empty, double, late = leaf(5.0), leaf(), leaf(3.0), leaf(7.0)
    bias = conv.bias.clone()
    optimizer = olf.optim.OLF([*conv.parameters(), unused, empty, double], olf.PrescribedTime(6))

    def loss():
        tied = (conv.weight - 1).square().sum() + (conv.weight - 3).square().sum()
        return tied + conv.bias.sum() + empty.sum() + distance(double) + distance(late)

    for step in range(6):
        if step == 3:
            optimizer.add_param_group({"params": [late]})
        optimizer.step(loss)
        assert optimizer.snapshot.on_schedule
    found = [*conv.weight.flatten().tolist(), double.item(), late.item()]
    assert found == pytest.approx([2] * 18)
    assert conv.weight.is_contiguous(memory_format=torch.channels_last)
    assert conv.bias.equal(bias)
    assert unused.item() == pytest.approx(5, abs=1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_step_works_with_gradients_off(mode):
    x = leaf(4.0)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(2))
    for _ in range(2):
        with mode():
            optimizer.step(lambda: optimizer.observe(distance(x), ineq=x - 1))
    assert x.item() == pytest.approx(1)


class Run:
    """A large constrained run with a buffer, two steps in, whose closure can be made to fail."""

    def __init__(self):
        self.x, self.norm = leaf(*torch.linspace(0, 3, 120).tolist()), nn.BatchNorm1d(1).double()
        self.optimizer = olf.optim.OLF([self.x], olf.Exponential(1.0))
        self.step(), self.step()

    def step(self, fault=lambda x: 0):
        def closure():
            self.norm(self.x[:, None])
            return self.optimizer.observe(
                self.x.cosh().sum() + fault(self.x), ineq=self.x.mean() - 9
            )

        self.optimizer.step(closure)

    def state(self):
        return [self.x, self.x.grad, self.norm.state_dict(), self.optimizer.state_dict()]


@pytest.mark.parametrize("fault", [lambda x: math.nan, lambda x: (0 * x).sqrt().sum()])
def test_a_nan_in_one_step_changes_nothing_and_the_next_step_works(fault):
    faulty, sound = Run(), Run()
    with pytest.warns(olf.ConvergenceWarning, match="NaN"):
        faulty.step(fault)
    assert_same_state(faulty.state(), sound.state())
    faulty.step(), sound.step()
    assert_same_state(faulty.state(), sound.state())


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("after", [0, 1])
def test_an_exception_in_any_call_changes_nothing(error, after):
    faulty, sound, calls = Run(), Run(), []

    def fault(_):
        calls.append(None)
        if len(calls) > after:
            raise error
        return 0

    with pytest.raises(error):
        faulty.step(fault)
    assert_same_state(faulty.state(), sound.state())
    faulty.step(), sound.step()
    assert_same_state(faulty.state(), sound.state())


def own_backward(optimizer, x):
    loss = distance(x)
    optimizer.observe(loss, ineq=x)
    loss.backward()


MISUSE = {
    "NaN loss": (lambda o, x: (-x).log().sum(), "closure's loss has a NaN"),
    "NaN constraint": (lambda o, x: o.observe(x[0], ineq={"a": x, "b": x / 0}), r'ineq\["b"\] has'),
    "not reduced": (lambda o, x: x * x, "reduce"),
    "detached": (lambda o, x: distance(x).detach(), "graph is cut"),
    "another model": (lambda o, x: distance(leaf(1.0)), "graph is cut"),
    "float": (lambda o, x: distance(x).item(), "graph is cut"),
    "None": (lambda o, x: None, "must return its loss"),
    "unknown player": (lambda o, x: o.observe({"G": distance(x)}), "players"),
    "term after observe": (lambda o, x: o.observe(distance(x)) + x[0], "Add it to the loss"),
    "term in backward": (lambda o, x: (o.observe(distance(x)) + x[0]).backward(), "Add it to"),
    "own backward": (own_backward, "what that returns"),
    "shape": (lambda o, x: o.observe(distance(x), ineq=x[x > 3.9]), "Indexed"),
    "names": (lambda o, x: o.observe(distance(x), ineq={str(x[0].item()): x}), "same constraints"),
}


@pytest.mark.parametrize(("closure", "message"), MISUSE.values(), ids=MISUSE)
def test_a_misused_closure_raises_and_changes_nothing(closure, message):
    x = leaf(4.0, 1.0)
    optimizer = olf.optim.OLF([x], olf.Exponential(3.0))
    before = optimizer.state_dict()
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.step(lambda: closure(optimizer, x))
    assert x.tolist() == [4, 1]
    assert_same_state(optimizer.state_dict(), before)


def test_a_constraint_keeps_its_shape_between_steps():
    x = leaf(4.0, 1.0)
    optimizer = run([x], lambda: [distance(x), {"cap": x - 1}], steps=1)
    with pytest.raises(ValueError, match=r'ineq\["cap"\] had shape \(2,\).*Indexed'):
        optimizer.step(lambda: optimizer.observe(distance(x), ineq={"cap": x[:1]}))


def test_misuse_outside_the_closure():
    x, law = leaf(4.0), olf.Exponential()
    for arguments, options, message in [
        (([x], olf.Exponential), {}, "instance"),
        (([x], law, olf.Newton), {}, "instance"),
        (([x], law), {"dt": 0}, "above 0"),
        (([x], law), {"floor": math.nan}, "finite"),
        (([x], law, olf.HGD(lyapunov=torch.sum)), {"floor": 0}, "only one"),
        (([{"params": x, "bounds": (1, 0)}], law), {}, "lower <= upper"),
        (([{"params": x, "bounds": (0, 1)}], law, olf.Gradient(1)), {}, "without constraints"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            olf.optim.OLF(*arguments, **options)
    optimizer = olf.optim.OLF([x], law, olf.Gradient(1))
    with pytest.raises(TypeError, match="no closure"):
        optimizer.step()
    with pytest.raises(ValueError, match="without constraints"):
        optimizer.step(lambda: optimizer.observe(x * x, ineq=x))
    with pytest.raises(TypeError, match="complex"):
        olf.optim.OLF([leaf(1j, dtype=torch.complex64)], law).step(lambda: x)
    with pytest.raises(ValueError, match="requires grad"):
        olf.optim.OLF([x.detach()], law).step(lambda: x)
