"""OLFAdam in the loops that people write: closures, accumulation, scaling, groups, schedulers."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torch_olf as olf
from tests.optim.adam_runs import Run, batch, loss_on, network, weights

STEPS = 30


@pytest.fixture(scope="module")
def plain():
    return Run().train(STEPS)


def assert_matches(run, plain):
    assert run.opt.snapshot.step == STEPS
    assert run.opt.snapshot.objective == pytest.approx(plain.opt.snapshot.objective, rel=1e-3)
    torch.testing.assert_close(run.weights, plain.weights, rtol=0, atol=3e-4)


def differentiated(run, loss):
    run.opt.zero_grad()
    loss.backward()
    return loss


CLOSURES = {
    "returns the loss": lambda run, k: run.loss(k),
    "observes": lambda run, k: run.opt.observe(run.loss(k)),
    "differentiates": lambda run, k: differentiated(run, run.loss(k)),
    "does both": lambda run, k: differentiated(run, run.opt.observe(run.loss(k))),
    "detaches after backward": lambda run, k: differentiated(run, run.loss(k)).detach(),
    "gives a float after backward": lambda run, k: differentiated(run, run.loss(k)).item(),
    "gives shape (1,)": lambda run, k: run.loss(k)[None],
}


@pytest.mark.parametrize("style", CLOSURES)
def test_closures_match_the_plain_loop(style, plain):
    run = Run()
    for step in range(STEPS):
        with torch.no_grad():
            returned = run.opt.step(lambda k=step: CLOSURES[style](run, k))
    assert torch.as_tensor(returned).item() == run.opt.snapshot.objective
    assert_matches(run, plain)


def test_a_closure_may_hand_over_a_loss_that_was_differentiated_before(plain):
    run = Run()
    for step in range(STEPS):
        loss = differentiated(run, run.loss(step))
        run.opt.step(lambda loss=loss: loss)
    assert_matches(run, plain)


@pytest.mark.parametrize("style", ["observes", "returns the loss"])
def test_a_gradient_that_is_shrunk_before_the_step_gives_the_same_run(style, plain):
    run = Run()

    def closure(step):
        loss = differentiated(run, CLOSURES[style](run, step))
        for p in run.model.parameters():
            p.grad.mul_(1e-3)
        return loss

    for step in range(STEPS):
        run.opt.step(lambda k=step: closure(k))
    assert_matches(run, plain)


@pytest.mark.parametrize("style", ["divide", "divide in place", "sum", "one backward"])
def test_accumulation_matches_the_joined_batch(style, plain):
    run = Run()
    for step in range(STEPS):
        run.model.zero_grad()
        parts = zip(*(column.chunk(4) for column in batch(step)), strict=True)
        losses = (run.opt.observe(loss_on(run.model, *part)) for part in parts)
        if style == "one backward":
            (sum(losses) / 4).backward()
        for loss in losses:
            divided = loss.div_(4) if style == "divide in place" else loss / 4
            (4 * divided if style == "sum" else divided).backward()
        run.opt.step()
    assert_matches(run, plain)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_does_not_count_and_a_step_works_in_its_mode(mode, plain):
    run = Run()
    for step in range(STEPS):
        run.opt.zero_grad()
        run.opt.observe(run.loss(step)).backward()
        with mode():
            run.opt.observe(100 * run.loss(step))
            if step % 2 == 0:
                run.opt.step()
        if step % 2:
            run.opt.step()
    assert_matches(run, plain)


@pytest.mark.parametrize("clear", ["optimizer", "in place", "model", "between the passes"])
def test_a_step_that_grad_scaler_skips_does_not_count(device, clear, plain):
    run = Run(model=network().to(device))
    scaler = torch.amp.GradScaler(device.type)
    for step in (0, None, *range(1, 9), None, None, *range(9, STEPS)):
        if clear in ("optimizer", "in place"):
            run.opt.zero_grad(set_to_none=clear == "optimizer")
        elif clear == "model":
            run.model.zero_grad()
        loss = run.opt.observe(1e37 * run.loss(0) if step is None else run.loss(step))
        if clear == "between the passes":
            run.model.zero_grad()
        scaler.scale(loss).backward()
        scaler.step(run.opt)
        scaler.update()
    assert scaler.get_scale() == 2**13
    run.model.cpu()
    assert_matches(run, plain)


def test_a_compiled_model_and_step_match(plain):
    run = Run()
    model = torch.compile(run.model, backend="aot_eager")

    @torch.compile(backend="aot_eager")
    def forward(X, y):
        return run.opt.observe(nn.functional.cross_entropy(model(X), y))

    step_once = torch.compile(run.opt.step, backend="aot_eager")
    for step in range(STEPS):
        run.opt.zero_grad()
        with warnings.catch_warnings():
            # Dynamo itself reads .grad of the tensors that cross a graph break.
            warnings.filterwarnings("ignore", "The .grad attribute")
            forward(*batch(step)).backward()
        step_once()
    assert_matches(run, plain)


def test_step_hooks_fire_once():
    run, calls = Run(), []
    run.opt.register_step_pre_hook(lambda *_: calls.append("pre"))
    run.opt.register_step_post_hook(lambda *_: calls.append("post"))
    run.train(2)
    assert calls == ["pre", "post"] * 2


def first_moves(groups, **options):
    """Return how far one step far behind the plan moves each of some equal parameters."""
    xs = [torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in groups]
    opt = olf.optim.OLFAdam(
        [{"params": [x], **group} for x, group in zip(xs, groups, strict=True)],
        olf.Exponential(),
        **options,
    )
    opt.step(lambda: sum(x.sum() for x in xs))
    return [1 - x[0].item() for x in xs]


def test_a_groups_lr_is_its_limit_or_its_multiplier():
    assert first_moves([{}, {"lr": 1e-4}, {"lr": 0}], lr=1e-3) == pytest.approx([1e-3, 1e-4, 0])
    full, tenth, none = first_moves([{}, {"lr": 0.1}, {"lr": 0}])
    assert full > 0
    assert (tenth, none) == (pytest.approx(full / 10), 0)


def test_weight_decay_is_decoupled_and_by_group():
    plain, decayed = first_moves([{}, {"weight_decay": 0.5}])
    assert decayed == pytest.approx(1.5 * plain)


def test_a_scheduler_scales_the_limit_even_from_zero():
    run = Run(olf.PrescribedTime(100))
    assert run.opt.param_groups[0]["lr"] == 1
    scheduler = torch.optim.lr_scheduler.LambdaLR(run.opt, lambda k: float(5 <= k < 60))
    moved = []
    for step in range(70):
        before = run.weights
        run.train([step])
        scheduler.step()
        moved.append(not torch.equal(before, run.weights))
    assert moved == [5 <= k < 60 for k in range(70)]
    assert run.held_out() < 0.5


def test_one_cycle_may_drive_the_limit_and_the_momentum():
    run = Run(olf.Exponential(), lr=1.0)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(run.opt, max_lr=0.03, total_steps=100)
    for step in range(100):
        run.train([step])
        scheduler.step()
    assert run.held_out() < 0.3


def test_a_group_added_later_is_trained():
    run = Run()
    run.opt = olf.optim.OLFAdam(run.model[2].parameters(), olf.PrescribedTime(200))
    body = weights(run.model[0])
    run.train(50)
    assert torch.equal(weights(run.model[0]), body)
    run.opt.add_param_group({"params": run.model[0].parameters()})
    run.train(range(50, 200))
    assert not torch.equal(weights(run.model[0]), body)
    assert run.held_out() < 0.2


def test_a_group_that_is_thawed_by_its_lr_is_not_wrecked_by_the_heads_limit():
    run = Run()
    body, head = ({"params": layer.parameters()} for layer in run.model[::2])
    run.opt = olf.optim.OLFAdam([head, {**body, "lr": 0.0}], olf.PrescribedTime(200))
    probed = run.train(50).held_out()
    run.opt.param_groups[1]["lr"] = 1.0
    assert run.train(range(50, 55)).held_out() < 1.1 * probed
    assert run.train(range(55, 200)).held_out() < 0.2


def test_frozen_unused_tied_empty_channels_last_and_mixed_parameters(device):
    conv = nn.Conv2d(2, 3, 2).to(device, memory_format=torch.channels_last)
    tied = nn.Linear(3, 3, device=device, dtype=torch.float64)
    shift = torch.ones((), device=device, dtype=torch.bfloat16, requires_grad=True)
    empty, unused = (torch.ones(n, device=device, requires_grad=True) for n in (0, 2))
    frozen = torch.ones(2, device=device)
    modules = nn.ModuleList([conv, tied, tied])
    opt = olf.optim.OLFAdam(
        [*modules.parameters(), shift, empty, unused, frozen], olf.PrescribedTime(100)
    )
    X = torch.randn(8, 2, 2, 2, device=device)

    def loss():
        return (tied(tied(conv(X).flatten(1).double())) + shift).square().mean() + empty.sum()

    losses = [opt.step(loss).item() for _ in range(100)]
    assert losses[-1] < 0.01 * losses[0]
    assert conv.weight.is_contiguous(memory_format=torch.channels_last)
    assert unused.tolist() == frozen.tolist() == [1, 1]


class HostReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in ("item", "tolist", "__float__", "__bool__", "__int__", "cpu")
        return func(*args, **(kwargs or {}))


def test_a_step_reads_the_device_once_and_keeps_four_tensors():
    run = Run()
    for step in range(3):
        run.opt.zero_grad()
        run.opt.observe(run.loss(step)).backward()
        nn.utils.clip_grad_norm_(run.model.parameters(), 0.1)
        with HostReads() as reads:
            run.opt.step()
        assert reads.count == 1
    for state in run.opt.state.values():
        assert sum(isinstance(value, torch.Tensor) for value in state.values()) == 4


def test_a_gradient_that_grows_by_thirty_decades_does_not_overflow():
    x = torch.ones(2, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.Exponential(), lr=0.01, floor=-1.0)
    for scale in (1e-15, 1e15, 1e15):
        before = x.detach().clone()
        opt.step(lambda scale=scale: scale * x.sum())
        assert 0.001 < (before - x).min() < 0.011
    assert math.isfinite(opt.snapshot.V)
