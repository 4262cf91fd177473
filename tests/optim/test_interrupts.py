"""Ctrl-C, or a warning raised as an error, leaves a step whole or undone."""

import copy
import gc
import signal
import sys
import threading
import warnings
from pathlib import Path

import pytest
import torch

import torch_olf as olf
from tests.compatibility.modes import MODES, parameters
from tests.optim.test_saved_state import paused, text

PACKAGE = str(Path(olf.__file__).parent)


def state(opt):
    return text([parameters(opt), opt.state_dict()])


@pytest.fixture(autouse=True)
def default_handler():
    """A test runner may have been started with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def interrupted(work, at):
    """Press Ctrl-C at the package's line number ``at``, in order of execution. Count the lines."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        lines += event == "line"
        if event == "line" and lines == at:
            signal.raise_signal(signal.SIGINT)
        return trace

    previous = sys.gettrace()
    gc.disable()  # Python ignores a Ctrl-C that falls in a finaliser.
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(previous)
        gc.enable()
    return lines


@pytest.mark.parametrize(
    "name", ["adam", "adam-indexed", "adam-constrained-game", "olf-named", "olf-krylov-floor"]
)
def test_ctrl_c_anywhere_in_a_step(device, name):
    mode, start = MODES[name], paused(name, device)
    whole = copy.deepcopy(start)
    lines = interrupted(lambda: mode.step(whole, mode.pause), None)
    before, after, outcomes = state(start), state(whole), set()
    for at in sorted({*range(1, lines, lines // 60), *range(lines - 25, lines + 1)}):
        opt = copy.deepcopy(start)
        with pytest.raises(KeyboardInterrupt):
            interrupted(lambda opt=opt: mode.step(opt, mode.pause), at)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert torch.is_grad_enabled() and torch.backends.cuda.flash_sdp_enabled()
        assert not torch.nn.modules.module._global_forward_pre_hooks
        outcomes.add(undone := state(opt) == before)
        if undone:
            mode.step(opt, mode.pause)
        assert state(opt) == after, at
    assert outcomes == {False, True}


@pytest.mark.parametrize("kind", [olf.optim.OLF, olf.optim.OLFAdam])
def test_ctrl_c_ends_a_closure_at_once_and_a_users_handler_is_kept(kind):
    x, events = torch.ones(2, requires_grad=True), []
    opt = kind([x], olf.Exponential())

    def closure():
        signal.raise_signal(signal.SIGINT)
        events.append("went on")
        return x @ x

    with pytest.raises(KeyboardInterrupt):
        opt.step(closure)
    assert not events and opt.snapshot is None

    def handler(*_):
        events.append("handled")

    signal.signal(signal.SIGINT, handler)
    opt.step(closure)
    assert events[:2] == ["handled", "went on"] and opt.snapshot.step == 1
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("name", ["adam", "olf-dense"])
def test_a_step_works_in_another_thread(name):
    opt = MODES[name].start()
    thread = threading.Thread(target=MODES[name].step, args=(opt, 0))
    thread.start()
    thread.join()
    assert opt.snapshot.step == 1


@pytest.mark.parametrize(
    "name",
    [
        "adam-no-loss",
        "adam-below-floor",
        "adam-past-deadline",
        "adam-game-past-deadline",
        "olf-below-floor",
    ],
)
def test_a_warning_that_is_an_error_comes_after_the_whole_step(device, name):
    mode, raised = MODES[name], 0
    opt, calm = mode.start(device), mode.start(device)
    for step in range(mode.steps):
        mode.advance(calm, [step])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                mode.step(opt, step)
            except olf.ConvergenceWarning:
                raised += 1
        assert state(opt) == state(calm)
    assert raised == 1
