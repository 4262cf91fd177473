import contextlib
import copy
import gc
import math
import pickle
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from torch.utils.tensorboard import SummaryWriter

import torch_olf as olf
from tests.monitor.event_files import read


def decay(step, **fields):
    return olf.Snapshot(step, step / 2, 10.0**-step, 10.0 ** (-2 * step), False, **fields)


def test_a_snapshot_is_on_disk_when_the_call_returns(tmp_path):
    board = olf.TensorBoard(tmp_path / "new")
    board(decay(100, residuals={"gap": 0.5}, multipliers={"gap": -2.0}, objective=3.0))
    assert read(tmp_path / "new") == {
        "olf/log10_V": {100: -100},
        "olf/log10_plan": {100: -200},
        "olf/t": {100: 50},
        "olf/on_schedule": {100: 0},
        "olf/objective": {100: 3},
        "olf/residual/gap": {100: 0.5},
        "olf/multiplier/gap": {100: -2},
    }


def test_the_charts_match_their_tags_whatever_the_names(tmp_path):
    names = {"a/b (1)": 1.0, "[olf/log10_V": 2.0}
    V = torch.ones(2)
    olf.TensorBoard(tmp_path)(olf.Snapshot(0, 0.0, V, V, V > 0, names, None, names))
    (stored,) = EventAccumulator(str(tmp_path)).Reload().Tensors("custom_scalars__config__")
    (category,) = layout_pb2.Layout.FromString(stored.tensor_proto.string_val[0]).category
    tags = read(tmp_path)
    charts = [
        {tag for tag in tags for pattern in chart.multiline.tag if re.match(pattern, tag)}
        for chart in category.chart
    ]
    assert charts == [
        {"olf/log10_V", "olf/log10_plan"},
        {f"olf/residual/{name}" for name in names},
        {f"olf/multiplier/{name}" for name in names},
    ]


def test_zero_is_drawn_a_decade_below_the_rest(tmp_path):
    board = olf.TensorBoard(tmp_path)
    for step, (V, plan) in enumerate([(1.0, 1.0), (1e-3, 1e-5), (1e-4, 0.0), (0.0, 0.0)]):
        board(olf.Snapshot(step, step, V, plan))
    tags = read(tmp_path)
    assert list(tags["olf/log10_V"].values()) == [0, -3, -4, -6]
    assert list(tags["olf/log10_plan"].values()) == [0, -5, -6, -6]


def test_a_start_at_the_solution_is_finite_and_nan_stays_nan(tmp_path):
    board = olf.TensorBoard(tmp_path)
    for step, V in enumerate([0.0, math.nan, 0.0]):
        board(olf.Snapshot(step, step, V))
    assert read(tmp_path) == {
        "olf/log10_V": pytest.approx({0: -32, 1: math.nan, 2: -32}, nan_ok=True)
    }


def test_a_batch_shows_its_worst_finite_row(tmp_path, device):
    V = torch.tensor([1e-2, math.nan, 1e-8, 1e-4], device=device, requires_grad=True)
    signed = torch.tensor([1.0, math.inf, -3.0, 0.0], device=device)
    snapshot = olf.Snapshot(1, 1.0, V, V / 10, V < 1e-5, {"eq": V}, (signed, 4.0), {"eq": signed})
    olf.TensorBoard(tmp_path)(snapshot)
    assert {tag[4:]: points[1] for tag, points in read(tmp_path).items()} == pytest.approx(
        {
            "log10_V": -2,
            "log10_V_median": -4,
            "log10_plan": -3,
            "t": 1,
            "on_schedule": 0.25,
            "objective/0": -2 / 3,
            "objective/1": 4,
            "residual/eq": 1e-2,
            "multiplier/eq": -3,
        }
    )


def test_a_resumed_run_replaces_the_steps_after_its_checkpoint(tmp_path):
    for steps, V in (range(1, 11), 1.0), (range(6, 14), 10.0):
        board = olf.TensorBoard(tmp_path, every=2)
        for step in steps:
            board(olf.Snapshot(step, step, V))
    assert read(tmp_path)["olf/log10_V"] == {2: 0, 4: 0, 6: 1, 8: 1, 10: 1, 12: 1}
    served = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
    assert [point.step for point in served.Tensors("olf/log10_V")] == [2, 4, 6, 8, 10, 12]


def logged_steps(directory):
    """Return the steps that TensorBoard's two readers agree on."""
    served = plugin_event_accumulator.EventAccumulator(str(directory)).Reload()
    steps = [point.step for point in served.Tensors("olf/log10_V")]
    assert steps == list(read(directory)["olf/log10_V"])
    return steps


@pytest.mark.parametrize("own_writer", [False, True])
@pytest.mark.parametrize(
    ("every", "back_to", "expected"),
    [(1, 3, [1, 2, 3, 4, 5]), (1, 6, [1, 2, 3, 4, 5, 6, 7, 8]), (2, 2, [2, 4])],
)
def test_a_rollback_leaves_each_step_once(tmp_path, own_writer, every, back_to, expected):
    with SummaryWriter(tmp_path) if own_writer else contextlib.nullcontext(tmp_path) as target:
        x = torch.ones(3, requires_grad=True)
        board = olf.TensorBoard(target, every=every)
        opt = olf.optim.OLFAdam([x], olf.PrescribedTime(40), callback=board)
        saved = []
        for _ in range(7):
            saved.append(copy.deepcopy(opt.state_dict()))
            opt.step(lambda: x @ x)
        opt.load_state_dict(saved[back_to])
        for _ in range(2):
            opt.step(lambda: x @ x)
    assert logged_steps(tmp_path) == expected
    assert len(list(tmp_path.glob("events.*"))) == 1


def test_a_run_that_resumes_through_a_new_writer_leaves_each_step_once(tmp_path):
    for steps in range(1, 7), range(4, 6):
        with SummaryWriter(tmp_path, filename_suffix=str(steps[0])) as writer:
            board = olf.TensorBoard(writer)
            for step in steps:
                board(olf.Snapshot(step, step, 1.0))
    assert logged_steps(tmp_path) == [1, 2, 3, 4, 5]


def test_a_second_run_hides_none_of_the_users_scalars(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        board = olf.TensorBoard(writer)
        for step in 1, 2, 1:
            writer.add_scalar("mine", 1.0, 100 + step)
            board(decay(step))
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("mine")) == 3


@contextlib.contextmanager
def room_for(size):
    """Cut each write short at a file's given size, as a full disk does."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("written", [0, 5, 50])
def test_the_steps_after_a_full_disk_can_be_read(tmp_path, written):
    board = olf.TensorBoard(tmp_path)
    board(decay(1))
    (file,) = tmp_path.iterdir()
    for step, size in (2, file.stat().st_size + written), (3, 0), (4, 60):
        with pytest.raises(OSError), room_for(size):
            board(decay(step))
    assert list(tmp_path.iterdir()) == [file]
    board(decay(5))
    board(decay(6))
    assert logged_steps(tmp_path) == [1, 5, 6]


def test_a_users_writer_keeps_its_events_and_stays_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("mine", 1.0, 5)
        olf.TensorBoard(writer)(decay(1))
        gc.collect()
        assert read(tmp_path)["olf/log10_V"] == {1: -1}
        writer.add_scalar("mine", 2.0, 6)
    assert read(tmp_path)["mine"] == {5: 1, 6: 2}
    assert len(list(tmp_path.iterdir())) == 1


def test_any_object_with_add_scalar_is_a_writer():
    class Recorder(dict):
        def add_scalar(self, tag, value, step):
            self[tag] = value, step

    recorder = Recorder()
    olf.TensorBoard(recorder)(decay(3))
    assert recorder["olf/log10_plan"] == (-6, 3)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda board: pickle.loads(pickle.dumps(board))])
def test_a_copy_writes_on(tmp_path, clone):
    board = olf.TensorBoard(tmp_path)
    board(decay(1))
    clone(board)(decay(2))
    assert read(tmp_path)["olf/log10_V"] == {1: -1, 2: -2}


def test_a_copy_of_a_users_writer_writes_to_its_directory(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        board = copy.deepcopy(olf.TensorBoard(writer))
    board(decay(1))
    assert read(tmp_path)["olf/log10_V"] == {1: -1}


def test_a_run_survives_the_removal_of_its_directory(tmp_path):
    board = olf.TensorBoard(tmp_path)
    board(decay(1))
    shutil.rmtree(tmp_path)
    board(decay(2))
    assert read(tmp_path)["olf/log10_V"] == {2: -2}


RANKS = """
import sys, torch, torch_olf as olf
rank, folder = int(sys.argv[1]), sys.argv[2]
board = olf.TensorBoard(f"{folder}/rank{rank}")
torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
board(olf.Snapshot(1, 1.0, 100.0))
torch.distributed.barrier()
torch.distributed.destroy_process_group()
"""


def test_only_rank_zero_writes(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    root = Path(olf.__file__).parent.parent
    ranks = [subprocess.Popen([sys.executable, "-c", RANKS, r, tmp_path], cwd=root) for r in "01"]
    try:
        assert [rank.wait(timeout=120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    assert read(tmp_path / "rank0") == {"olf/log10_V": {1: 2}}
    assert not (tmp_path / "rank1").exists()


@pytest.mark.parametrize("every", [0, -1, 1.5, True, "2"])
def test_every_is_a_positive_integer(every):
    with pytest.raises(ValueError, match="integer of 1 or more"):
        olf.TensorBoard("runs", every=every)


def test_a_bad_destination_is_refused_at_construction(tmp_path):
    (tmp_path / "file").touch()
    for path in (
        "",
        "bucket://runs",
        Path("s3://bucket/run"),
        tmp_path / "file",
        tmp_path / "file" / "below",
    ):
        with pytest.raises(ValueError, match="directory"):
            olf.TensorBoard(path)
    for other in None, 3, SummaryWriter:
        with pytest.raises(TypeError, match="needs a directory"):
            olf.TensorBoard(other)


def test_repr():
    assert repr(olf.TensorBoard("runs/a", every=5)) == "TensorBoard('runs/a', every=5)"
