"""The charts of TensorBoard's first tab and of ``olf.plot``, against the laws' closed forms."""

import contextlib
import copy
import dataclasses
import json
import math
import pickle
import time

import pytest
import torch
from matplotlib import pyplot
from torch.utils.tensorboard import SummaryWriter

import torch_olf as olf
from tests.monitor.event_files import read

LOSS, LEVEL = "against_plan/loss", "against_plan/log10_V"
NAME = "a/b (1)"
VIOLATION = f"against_plan/violation/{NAME}"


def start(law, callback, **options):
    """Return an optimizer whose first loss is 13, of which 1 cannot be lost."""
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    return olf.optim.OLFAdam([x], law, callback=callback, **options)


def train(opt, steps, constrained=False):
    (x,) = opt.param_groups[0]["params"]
    for _ in range(steps):
        opt.zero_grad()
        ineq = {NAME: 4 - x[0]} if constrained else None
        opt.observe(1 + (x - 2).square().sum(), ineq=ineq).backward()
        opt.step()


def curves(directory, tag):
    found = {run.name: read(run).get(tag) for run in directory.iterdir() if run.is_dir()}
    return {name: points for name, points in found.items() if points}


@pytest.mark.parametrize("own_writer", [False, True])
def test_three_runs_share_the_chart_of_the_loss(tmp_path, own_writer):
    seen = []
    with SummaryWriter(tmp_path) if own_writer else contextlib.nullcontext(tmp_path) as target:
        callbacks = [olf.TensorBoard(target), seen.append]
        train(start(olf.PrescribedTime(50, mu=3), callbacks, dt=0.5, floor=1.0), 40)
    chart = curves(tmp_path, LOSS)
    assert chart.keys() == {"measured", "plan", "forecast"}
    assert chart["measured"] == pytest.approx({own.step: own.objective for own in seen})
    assert chart["plan"] == pytest.approx({n: 1 + 12 * (1 - n / 100) ** 3 for n in range(1, 101)})
    told = {own.step: own.forecast for own in seen if own.forecast is not None}
    assert chart["forecast"] == pytest.approx(told) == read(tmp_path)["olf/forecast"]
    assert read(tmp_path)["olf/lr"] == pytest.approx({own.step: own.lr for own in seen})


def test_a_long_plan_is_drawn_through_few_points(tmp_path):
    with pytest.warns(olf.ConvergenceWarning, match="hardly move"):
        train(start(olf.PrescribedTime(10**7 + 1), olf.TensorBoard(tmp_path, every=2)), 2)
    plan = curves(tmp_path, LOSS)["plan"]
    assert 100 < len(plan) < 500 and (min(plan), max(plan)) == (2, 10**7 + 1)


def test_a_constraint_has_a_chart_with_its_own_plan(tmp_path):
    seen, laws = [], {NAME: olf.PrescribedTime(80, mu=2)}
    callbacks = [olf.TensorBoard(tmp_path), seen.append]
    train(start(olf.PrescribedTime(100), callbacks, constraint_laws=laws), 10, constrained=True)
    chart = curves(tmp_path, VIOLATION)
    assert chart["measured"] == pytest.approx({own.step: own.residuals[NAME] for own in seen})
    assert chart["plan"] == pytest.approx({n: 4 * max(1 - n / 80, 0) for n in range(1, 101)})


def test_a_late_constraint_joins_the_plan(tmp_path):
    opt = start(olf.PrescribedTime(100), olf.TensorBoard(tmp_path))
    train(opt, 5)
    train(opt, 1, constrained=True)
    assert list(curves(tmp_path, VIOLATION)["plan"]) == list(range(6, 101))
    assert list(curves(tmp_path, LOSS)["plan"]) == list(range(1, 101))


def test_with_no_deadline_the_plan_is_drawn_as_it_comes(tmp_path):
    train(start(olf.Exponential(0.1), olf.TensorBoard(tmp_path)), 20)
    chart = curves(tmp_path, LOSS)
    assert chart["plan"] == pytest.approx({n: 13 * math.exp(-n / 10) for n in range(1, 21)})
    assert "forecast" not in chart


@pytest.mark.parametrize("more", [20, 70, 200])
def test_a_new_plan_replaces_the_rest_of_the_old(tmp_path, more):
    opt = start(olf.PrescribedTime(100, mu=2), olf.TensorBoard(tmp_path))
    train(opt, 30)
    present = 13 * opt.snapshot.V
    opt.replan(olf.PrescribedTime(more, mu=5))
    train(opt, 2)
    expected = {n: 13 * (1 - n / 100) ** 2 for n in range(1, 31)}
    expected |= {30 + n: present * (1 - n / more) ** 5 for n in range(1, more + 1)}
    assert curves(tmp_path, LOSS)["plan"] == pytest.approx(expected)


def test_in_seconds_the_plan_ends_where_the_run_will(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    opt = start(olf.PrescribedTime(50, mu=1), olf.TensorBoard(tmp_path), dt="seconds")
    for _ in range(40):
        now[0] += 0.25
        train(opt, 1)
    plan = curves(tmp_path, LOSS)["plan"]
    assert plan == pytest.approx({n: 13 * (1 - (n - 1) / 200) for n in range(1, 202)}, abs=0.1)


def test_a_resumed_run_has_the_charts_of_an_unbroken_one(tmp_path):
    law = olf.PrescribedTime(60, mu=8)
    train(start(law, olf.TensorBoard(tmp_path / "unbroken")), 30)
    train(opt := start(law, olf.TensorBoard(tmp_path / "resumed")), 20)
    twin = pickle.loads(pickle.dumps(opt))
    train(opt, 15)
    resumed = olf.optim.OLFAdam(
        twin.param_groups[0]["params"], law, callback=olf.TensorBoard(tmp_path / "resumed")
    )
    resumed.load_state_dict(twin.state_dict())
    train(resumed, 10)
    assert curves(tmp_path / "resumed", LOSS) == curves(tmp_path / "unbroken", LOSS)


def test_a_rollback_leaves_each_step_once(tmp_path):
    opt = start(olf.PrescribedTime(60), olf.TensorBoard(tmp_path))
    train(opt, 20)
    saved = copy.deepcopy(opt.state_dict())
    train(opt, 15)
    opt.load_state_dict(saved)
    train(opt, 2)
    ends = {name: max(points) for name, points in curves(tmp_path, LOSS).items()}
    assert ends == {"measured": 22, "forecast": 22, "plan": 60}


def test_where_V_is_no_loss_the_chart_is_of_its_logarithm(tmp_path):
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    opt = olf.optim.OLF([x], olf.PrescribedTime(10, mu=2), callback=olf.TensorBoard(tmp_path))
    opt.step(lambda: x @ x / 2)
    chart = curves(tmp_path, LEVEL)
    expected = {n: 2 * math.log10(1 - n / 10) for n in range(1, 10)}
    assert chart["plan"] == pytest.approx(expected | {10: -3})
    assert chart["measured"] == pytest.approx({1: expected[1]}, abs=1e-3)


def test_a_flow_has_that_chart_too(tmp_path):
    problem = olf.Minimize(lambda x: x @ x, torch.ones(2, dtype=torch.float64))
    olf.integrate(problem, olf.FixedTime(), callback=olf.TensorBoard(tmp_path))
    released = read(tmp_path)
    expected = {"measured": released["olf/log10_V"], "plan": released["olf/log10_plan"]}
    assert curves(tmp_path, LEVEL) == expected


def test_a_snapshot_stays_plain_data():
    class Local(olf.PrescribedTime):
        """No pickle can hold this."""

    train(opt := start(Local(50), None), 1)
    snapshot = opt.snapshot
    assert json.loads(json.dumps(vars(snapshot))) == dataclasses.asdict(snapshot)
    assert pickle.loads(pickle.dumps(snapshot)) == snapshot


def test_the_plot_shows_the_same_charts():
    seen, laws = [], {NAME: olf.PrescribedTime(80, mu=2)}
    opt = start(olf.PrescribedTime(100, mu=3), seen.append, constraint_laws=laws)
    train(opt, 40, constrained=True)
    figure = olf.plot(seen).figure
    figure.canvas.draw()
    pyplot.close(figure)
    top, below = ({line.get_label(): line for line in ax.get_lines()} for ax in figure.axes)
    assert top["loss"].get_ydata().tolist() == [own.objective for own in seen]
    assert top["forecast"].get_ydata()[-1] == seen[-1].forecast
    assert len({top[name].get_color() for name in ("loss", "plan", "forecast")}) == 3
    assert below["violation"].get_ydata().tolist() == [own.residuals[NAME] for own in seen]
    t = torch.arange(1.0, 101, dtype=torch.float64)
    for lines, plan in (top, 13 * (1 - t / 100) ** 3), (below, 4 * (1 - t / 80).clamp_min(0)):
        assert lines["plan"].get_xydata() == pytest.approx(torch.stack([t, plan], 1).numpy())


def test_the_plot_of_several_plans_counts_steps():
    seen = []
    train(opt := start(olf.PrescribedTime(10), seen.append), 5)
    opt.replan(olf.PrescribedTime(20))
    train(opt, 5)
    ax = olf.plot(seen)
    pyplot.close(ax.figure)
    assert ax.get_lines()[1].get_xdata().tolist() == list(range(1, 26))
    assert ax.get_xlabel() == "step"
