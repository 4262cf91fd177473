"""Runs, checkpoints and pickles of release 0.1.0 still mean what they did."""

import functools
import io
import pickle

import pytest
import torch

import torch_olf as olf
from tests.compatibility.comparison import TOLERANCE, assert_close, assert_same_steps
from tests.compatibility.modes import LAWS, MODES, bowl, fit, free, readings, view
from tests.compatibility.record import recorded as load
from tests.compatibility.record import resumed
from tests.monitor.event_files import read

recording = functools.partial(load, "0.1.0")

#: OLFAdam's rules for constraints and games are not those of the release.
#: Such a run must open whole and go on from where it was; the rules' own tests hold how well.
REWORKED = {
    name
    for name, mode in MODES.items()
    if mode.kind == "OLFAdam" and (mode.limits is not free or mode.loss is not fit)
}
#: A new run that estimates its limit trains faster; test_adam_limit.py holds how fast. One that the
#: release began still goes on as recorded.
FASTER = {
    name for name, mode in MODES.items() if mode.kind == "OLFAdam" and "lr" not in mode.options
}


def assert_opened_whole(name, opt):
    mode, recorded = MODES[name], recording()["runs"][name]["steps"]
    if mode.pause:
        own, saved = view(opt), recorded[mode.pause - 1]
        for new in "plans", "lr", "limited", "forecast":
            assert not own["snapshot"].pop(new)
        for part in ("parameters", "multipliers", "snapshot"):
            assert_close(own[part], saved[part], 0)
    steps = mode.advance(opt, range(mode.pause, mode.steps))
    for own, later in zip(steps, recorded[mode.pause :], strict=True):
        for field in ("step", "t", "plan"):
            assert_close(own["snapshot"][field], later["snapshot"][field], TOLERANCE[mode.dtype])
        assert all(p.isfinite().all() for p in own["parameters"])


def assert_continues(name, opt, first):
    mode = MODES[name]
    if name in REWORKED:
        assert_opened_whole(name, opt)
        return
    assert_same_steps(mode, opt, first, recording()["runs"][name]["steps"])


@pytest.mark.parametrize("name", [name for name in MODES if name not in REWORKED | FASTER])
def test_a_fresh_run_takes_the_recorded_steps(device, name):
    assert_continues(name, MODES[name].start(device), 0)


@pytest.mark.parametrize("name", MODES)
def test_a_checkpoint_continues_as_recorded(device, name):
    opt = resumed(MODES[name], recording()["runs"][name]["checkpoint"], device)
    assert_continues(name, opt, MODES[name].pause)


@pytest.mark.parametrize("name", MODES)
@pytest.mark.parametrize("writer", ["pickle", "torch.save"])
def test_a_pickled_optimizer_continues_as_recorded(name, writer):
    data = recording()["runs"][name][writer]
    pickled = writer == "pickle"
    opt = pickle.loads(data) if pickled else torch.load(io.BytesIO(data), weights_only=False)
    assert_continues(name, opt, MODES[name].pause)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("form", ["fresh", "used", "bound"])
def test_a_pickled_law_gives_the_recorded_numbers(name, form):
    recorded = recording()["laws"][name]
    assert readings(pickle.loads(recorded[form])) == pytest.approx(recorded["readings"], rel=1e-7)


def unpickled(name):
    return pickle.loads(recording()["objects"][name])


def test_pickled_feedbacks_equal_new_ones():
    assert unpickled("HGD") == olf.HGD(0.5, bowl)
    assert unpickled("Newton") == olf.Newton()
    assert unpickled("Gradient") == olf.Gradient(2.0)


@pytest.mark.parametrize("name", ["Result", "Result, batched"])
def test_a_pickled_result_reads_and_warm_starts(name):
    result = unpickled(name)
    assert torch.as_tensor(result.success).all() and "CONVERGED" in repr(result)
    torch.testing.assert_close(result.x, torch.full_like(result.x, 0.5))
    problem = olf.Minimize(
        lambda x: (x - 2).square().sum(),
        torch.zeros_like(result.x),
        ineq=lambda x: {"cap": x.sum() - 1},
        bounds=(0, None),
        batched=result.x.ndim == 2,
    )
    torch.testing.assert_close(olf.solve(problem, warm_start=result).x, result.x)


def test_a_pickled_path_reads():
    path = unpickled("Path")
    assert path.result.success and "CONVERGED" in repr(path)
    assert path.t.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert len(path.z) == len(path.V) == len(path.plan) == len(path.residuals["cap"]) == 5


def test_pickled_records_read():
    snapshot, entries = unpickled("Snapshot"), unpickled("Indexed")
    assert snapshot.objective == pytest.approx(4.5) and "step=" in repr(snapshot)
    assert float(unpickled("Multipliers").ineq["cap"]) == pytest.approx(3)
    assert unpickled("Status") is olf.Status.INFEASIBLE
    assert isinstance(entries, olf.Indexed)
    assert (entries.values.tolist(), entries.index.tolist(), entries.size) == ([1, 2], [3, 0], 5)


def test_a_pickled_tensorboard_callback_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = torch.ones(2, requires_grad=True)
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(10), callback=unpickled("TensorBoard"))
    for _ in range(4):
        opt.step(lambda: x @ x)
    assert read(tmp_path / "runs")["olf/t"] == {2: 2, 4: 4}
