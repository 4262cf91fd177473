"""Each layer's own snapshots, read back from the event files."""

import math

import pytest
import torch
from matplotlib.figure import Figure

import torch_olf as olf
from tests.monitor.event_files import read

NAME = "a/b (1)"


def cost(x):
    return (x - 2).square().sum()


def budget(x):
    return {NAME: x.sum() - 1}


def problem(rows=()):
    start = torch.rand(*rows, 2, dtype=torch.float64)
    return olf.Minimize(cost, start, ineq=budget, batched=bool(rows))


def train(optimizer, callback, steps, x=None, state=None):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True) if x is None else x
    opt = optimizer([x], olf.Exponential(0.2), callback=callback)
    if state is not None:
        opt.load_state_dict(state)

    def closure():
        opt.zero_grad()
        return opt.observe(cost(x), ineq=budget(x))

    for _ in range(steps):
        opt.step(closure)
    return x, opt.state_dict()


RUNS = {
    "solve": lambda **options: olf.solve(problem(), **options),
    "solve, batched": lambda **options: olf.solve(problem([3]), **options),
    "integrate": lambda **options: olf.integrate(problem(), olf.FixedTime(), **options),
    "integrate, batched": lambda **options: olf.integrate(problem([3]), olf.FixedTime(), **options),
    "OLF": lambda callback: train(olf.optim.OLF, callback, 10),
    "OLFAdam": lambda callback: train(olf.optim.OLFAdam, callback, 10),
}


def largest(value):
    return torch.as_tensor(value, dtype=torch.float64).max().item()


@pytest.mark.parametrize("layer", RUNS)
def test_every_step_is_written_and_plotted(layer, tmp_path):
    snapshots = []
    RUNS[layer](callback=[olf.TensorBoard(tmp_path), snapshots.append])
    tags = read(tmp_path)
    assert len(tags["olf/log10_V"]) == len(snapshots) > 1
    assert ("olf/log10_plan" in tags) == ("solve" not in layer)
    for snapshot in snapshots:
        written = {tag: points.get(snapshot.step) for tag, points in tags.items()}
        for field in "V", "plan":
            if (level := getattr(snapshot, field)) is not None and largest(level) > 0:
                expected = pytest.approx(math.log10(largest(level)), abs=1e-5)
                assert written[f"olf/log10_{field}"] == expected
        assert written[f"olf/residual/{NAME}"] == pytest.approx(largest(snapshot.residuals[NAME]))
        assert abs(written[f"olf/multiplier/{NAME}"]) == pytest.approx(
            largest(abs(snapshot.multipliers[NAME]))
        )
    assert len(olf.plot(snapshots, ax=Figure().subplots()).get_lines()[0].get_xdata()) == len(
        snapshots
    )


@pytest.mark.parametrize("name", ["OLF", "OLFAdam"])
def test_a_resumed_run_gives_the_curves_of_an_unbroken_one(name, tmp_path):
    optimizer = getattr(olf.optim, name)
    train(optimizer, olf.TensorBoard(tmp_path / "unbroken"), 8)
    train(optimizer, olf.TensorBoard(tmp_path / "resumed"), 6)
    x, state = train(optimizer, None, 4)
    train(optimizer, olf.TensorBoard(tmp_path / "resumed"), 4, x, state)
    assert read(tmp_path / "resumed") == read(tmp_path / "unbroken")


@pytest.mark.parametrize("rows", [(), (3,)])
def test_a_path_is_plotted(rows):
    path = olf.integrate(problem(rows), olf.FixedTime())
    drawn = olf.plot(path, ax=Figure().subplots()).get_lines()[0].get_ydata()
    assert drawn.tolist() == path.V.reshape(len(path.V), -1)[:, 0].tolist()


@pytest.mark.parametrize("layer", list(RUNS)[:4])
def test_progress_ends_on_the_last_step(layer, capsys):
    snapshots = []
    RUNS[layer](callback=snapshots.append, progress=True)
    assert f"step {snapshots[-1].step} " in capsys.readouterr().err.split("\r")[-1]
