import sys
from types import SimpleNamespace

import matplotlib
import pytest
import torch
from matplotlib import pyplot

import torch_olf as olf

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def lines(ax):
    return [line.get_xydata().tolist() for line in ax.get_lines()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_snapshots_are_drawn_against_their_plan():
    ax = olf.plot(olf.Snapshot(n, n / 2, 4.0 - n, 2.0 - n) for n in range(3))
    assert lines(ax) == [[[0, 4], [0.5, 3], [1, 2]], [[0, 2], [0.5, 1], [1, 0]]]
    assert (legend(ax), ax.get_yscale(), ax.get_xlabel()) == (["V", "plan"], "log", "t")


def test_a_run_without_a_plan_is_drawn_by_step_on_the_given_axes():
    _, ax = pyplot.subplots()
    assert olf.plot([olf.Snapshot(0, 0, 1.0), olf.Snapshot(1, 1, 1e-200)], ax=ax) is ax
    assert lines(ax) == [[[0, 1], [1, 1e-200]]]
    assert (legend(ax), ax.get_xlabel()) == (["V"], "step")


@pytest.mark.parametrize("t", [[0.0, 1.0], [[0.0, 0.0, 0.0], [1.0, 1.0, 1.0]]])
def test_a_batched_path_gives_one_line_per_row(t, device):
    V = torch.tensor([[2.0, 4.0, 6.0], [1.0, 2.0, 3.0]], device=device, requires_grad=True)
    ax = olf.plot(SimpleNamespace(t=torch.tensor(t, device=device), V=V, plan=2 * V))
    assert lines(ax) == [[[0, 2 * end], [1, end]] for end in (1, 2, 3, 2, 4, 6)]
    assert legend(ax) == ["V", "plan"]


def test_a_diving_plan_does_not_flatten_V():
    ax = olf.plot([olf.Snapshot(0, 0, 1.0, 1.0), olf.Snapshot(1, 1, 0.1, 1e-60)])
    assert ax.get_ylim() == pytest.approx((1e-4, 3))


def test_a_diving_plan_does_not_flatten_a_loss_that_has_a_forecast():
    x, snapshots = torch.ones(3, requires_grad=True), []
    opt = olf.optim.OLFAdam([x], olf.PrescribedTime(T=100), callback=snapshots.append)
    while not opt.done:
        opt.step(lambda: x @ x + 0.01)
    assert snapshots[50].forecast is not None
    assert 1e-4 < olf.plot(snapshots).get_ylim()[0] < 0.01


def test_a_start_at_the_solution_is_visible():
    ax = olf.plot(olf.Snapshot(0, 0.0, 0.0, 0.0))
    assert (ax.get_yscale(), ax.get_lines()[0].get_marker()) == ("linear", "o")


@pytest.mark.parametrize(("bad", "error"), [([], ValueError), ([1.0], TypeError), (3, TypeError)])
def test_other_input_gets_the_remedy_and_no_figure(bad, error):
    with pytest.raises(error, match=r"callback=snapshots\.append"):
        olf.plot(bad)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"torch-olf\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        olf.plot([olf.Snapshot(0, 0, 1.0)])
