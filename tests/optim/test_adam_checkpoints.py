"""Saving, resuming and copying OLFAdam."""

import copy
import gc
import io
import pickle
import weakref
from pathlib import Path

import pytest
import torch

import torch_olf as olf
from tests.optim.adam_runs import Run, assert_same, network

#: Ten steps of Run(model=network(4)), and the weights after ten more. Never write it again:
#: it stands for the checkpoints that users have.
FORMAT_1 = Path(__file__).parent / "data" / "olfadam_format_1.pt"


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("pause", [0, 1, 15])
@pytest.mark.parametrize(
    ("dtype", "options"), [(torch.float32, {}), (torch.bfloat16, {}), (torch.float64, {"lr": 0.1})]
)
def test_a_resumed_run_is_bit_identical(device, dtype, options, pause):
    def start():
        return Run(olf.FiniteTime.within(60), network().to(device, dtype), **options)

    first, resumed = start().train(pause), start()
    resumed.model.load_state_dict(reloaded(first.model.state_dict()))
    resumed.opt.load_state_dict(reloaded(first.opt.state_dict()))
    assert resumed.opt.snapshot == first.opt.snapshot
    whole = start().train(30)
    resumed.train(range(pause, 30))
    assert_same(resumed.weights, whole.weights)
    assert_same(resumed.opt.state_dict(), whole.opt.state_dict())
    assert resumed.history == whole.history[pause:]


def test_a_loaded_state_shares_nothing_with_its_source():
    source, other = Run().train(5), Run()
    before = copy.deepcopy(source.opt.state_dict())
    other.opt.load_state_dict(source.opt.state_dict())
    other.train(5)
    assert_same(source.opt.state_dict(), before)


def test_loading_does_not_keep_a_model_alive():
    run = Run()
    run.opt.load_state_dict(Run().train(2).opt.state_dict())
    parameter = weakref.ref(next(run.model.parameters()))
    del run
    gc.collect()
    assert parameter() is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_continues_like_the_original(duplicate):
    run, twin = Run().train(10), Run()
    torch.optim.lr_scheduler.LambdaLR(run.opt, lambda _: 1.0)
    twin.model, twin.opt = duplicate((run.model, run.opt))
    twin.train(range(10, 20))
    assert run.opt.snapshot.step == 10
    assert_same(twin.weights, run.train(range(10, 20)).weights)


def newer():
    state = Run().train(2).opt.state_dict()
    state["olf"]["format"] += 1
    return state


def incomplete():
    state = Run().train(2).opt.state_dict()
    del state["olf"]["memory"]
    return state


@pytest.mark.parametrize(
    ("foreign", "message"),
    [
        (lambda: Run(model=network(8)).train(2).opt.state_dict(), r"shape \(8, 64\) there"),
        (lambda: Run(model=network()[0]).opt.state_dict(), "2 parameters there"),
        (lambda: torch.optim.AdamW(network().parameters()).state_dict(), "not written by OLFAdam"),
        (
            lambda: olf.optim.OLF(network().parameters(), olf.Exponential()).state_dict(),
            "written by OLF,",
        ),
        (lambda: network().state_dict(), "not written by OLFAdam"),
        (newer, "Upgrade"),
        (incomplete, "lacks"),
    ],
)
def test_a_foreign_state_is_refused_and_changes_nothing(foreign, message):
    run = Run().train(5)
    before = copy.deepcopy(run.opt.state_dict())
    with pytest.raises(ValueError, match=message):
        run.opt.load_state_dict(foreign())
    assert_same(run.opt.state_dict(), before)
    assert_same(run.train(range(5, 10)).weights, Run().train(10).weights)


def test_users_hooks_see_the_whole_state():
    run = Run().train(3)
    run.opt.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    fresh, steps = Run().opt, []
    fresh.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    fresh.register_load_state_dict_post_hook(lambda opt: steps.append(opt.snapshot.step))
    fresh.load_state_dict(run.opt.state_dict())
    assert steps == [3]


def test_the_committed_checkpoint_still_resumes():
    saved, run = torch.load(FORMAT_1), Run(model=network(4))
    run.model.load_state_dict(saved["model"])
    run.opt.load_state_dict(saved["optimizer"])
    run.train(range(10, 20))
    assert run.opt.snapshot.step == 20
    torch.testing.assert_close(run.weights, saved["later"], rtol=0, atol=1e-3)
