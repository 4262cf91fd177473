"""On another device a run is that of the CPU, and its steps make the host wait once or twice."""

import warnings

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_olf as olf
from tests.devices.simulated import transfers

pytestmark = [
    pytest.mark.simulated,
    pytest.mark.filterwarnings("ignore:.*(still violated at the deadline|is not being met)"),
]

OLF, OLFAdam, OLFMuon = olf.optim.OLF, olf.optim.OLFAdam, olf.optim.OLFMuon
STEPS, ROWS = 14, 8
#: It is so steep that no run waits for it.
LAW = olf.PrescribedTime(200, mu=100)
ADVERSARY = {"maximize": True}


class Run:
    """A small network, with a perturbation of its inputs and a weight for each row."""

    def __init__(self, device, observe, *, delta=None, weights=None, kind=OLFAdam, **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1)).to(device)
        self.batches = torch.randn(STEPS, ROWS, 3).to(device)
        self.indices = torch.randint(20, (STEPS, ROWS)).to(device)
        self.delta = (0.01 * torch.randn(ROWS, 3)).to(device).requires_grad_(delta is not None)
        self.weights = torch.full((ROWS,), 1 / ROWS, device=device, requires_grad=bool(weights))
        groups = [{"params": self.model.parameters(), **options.pop("model", {})}]
        for p, group in (self.delta, delta), (self.weights, weights):
            groups += [] if group is None else [{"params": [p], **group}]
        self.opt, self.observe = kind(groups, LAW, **options), observe

    def loss(self, step):
        self.step, self.index, X = step, self.indices[step], self.batches[step]
        self.out = self.model(X + self.delta)[:, 0]
        loss = self.weights @ (self.out - X[:, 0].sin() - 1).square()
        return self.opt.observe(**{"loss": loss} | self.observe(self, loss))

    def train(self, steps=range(STEPS)):
        """Return each step's transfers."""
        counts = []
        for step in steps:
            with transfers() as counted:
                self.opt.step(lambda step=step: self.loss(step))
            counts.append(counted)
        return counts

    def outcome(self):
        tensors = [p.detach().cpu() for p in (*self.model.parameters(), self.delta, self.weights)]
        numbers = {name: x for name, x in vars(self.opt.snapshot).items() if x is not None}
        return {"tensors": tensors, **numbers}


def nothing(run, loss):
    return {}


def scalars(run, loss):
    return {"ineq": run.out.square().mean() - 0.01, "eq": {"mean": run.out.mean() - 0.1}}


def vector(run, loss):
    return {"ineq": run.out + 0.1}


def indexed(run, loss):
    return {"ineq": olf.Indexed(run.out + 0.1, run.index, 20)}


def balls(run, loss):
    return {"ineq": run.delta.square().sum(1) - 0.04}


def turns(run, loss):
    return {"loss": {"a": loss} if run.step % 2 else {"b": -loss}}


SIMPLEX, BALLS = {"set": olf.Simplex()}, {"set": olf.Ball(0.2, dim=1)}
#: By name: the reads of a step, what is observed beside the loss, and the options.
RUNS = {
    "plain": (1, nothing, {}),
    "muon": (1, nothing, {"kind": OLFMuon, "weight_decay": 0.1}),
    "given limit": (1, nothing, {"lr": 0.01}),
    "bounds": (1, nothing, {"delta": {"bounds": (torch.full((3,), -0.02).double(), 0.02)}}),
    "set": (2, nothing, {"delta": BALLS}),
    "scalars": (2, scalars, {}),
    "vector": (2, vector, {"model": {"bounds": (-0.4, 0.4)}}),
    "indexed": (2, indexed, {"kind": OLFMuon}),
    "own law": (2, scalars, {"constraint_laws": {"mean": olf.PrescribedTime(50, mu=2)}}),
    "set and constraints": (2, scalars, {"delta": BALLS}),
    "minimax": (1, nothing, {"delta": ADVERSARY}),
    "turns": (1, turns, {"model": {"player": "a"}, "delta": {"player": "b"}}),
    "follower": (1, nothing, {"delta": {**ADVERSARY, **BALLS, "follows": True}}),
    "game with constraints": (2, vector, {"delta": ADVERSARY}),
    "game with a set and constraints": (2, scalars, {"weights": ADVERSARY | SIMPLEX}),
    "barrier": (2, balls, {"delta": ADVERSARY}),
}


def assert_close(run, reference):
    """Without float64, and in projections, the rounding differs, and a game amplifies that."""
    torch.testing.assert_close(run.outcome(), reference.outcome(), rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_the_cpus_and_a_step_reads_once_or_twice(device, name):
    reads, observe, options = RUNS[name]
    run, reference = (Run(on, observe, **options) for on in (device, "cpu"))
    first, *later = run.train()
    reference.train()
    assert_close(run, reference)
    assert [(step.reads, step.uploads) for step in later] == [(reads, 0)] * (STEPS - 1)
    is_game = any("maximize" in own for own in options.values() if isinstance(own, dict))
    assert first.reads == reads or is_game or "set" in name


def test_accumulation_clipping_and_logging_read_nothing_more(device, tmp_path):
    run = Run(device, indexed, callback=olf.TensorBoard(tmp_path))
    for step in range(0, STEPS, 2):
        with transfers() as counted:
            run.opt.zero_grad()
            for part in step, step + 1:
                (run.loss(part) / 2).backward()
            nn.utils.clip_grad_norm_(run.model.parameters(), 0.1)
            run.opt.step()
        assert counted.reads == 2


@pytest.mark.parametrize(
    "later",
    [
        lambda run: run.delta.square().sum(1) - 0.01 * run.step,
        lambda run: run.delta.square().sum(1) + run.delta.sum() - 0.04,
        lambda run: run.delta.square().sum(1) + 1e-3 * run.out.square() - 0.04,
    ],
    ids=["noisy", "entries share parameters", "binds both players"],
)
def test_a_barrier_that_stops_qualifying_is_noticed_in_the_same_step(device, later):
    def observe(run, loss):
        return balls(run, loss) if run.step < 5 else {"ineq": later(run)}

    run, reference = (Run(on, observe, delta=ADVERSARY) for on in (device, "cpu"))
    for own in run, reference:
        own.train(range(5))
        assert own.opt._memory.game.barriers.each
        own.train(range(5, 8))
        assert not own.opt._memory.game.barriers.each
    assert_close(run, reference)


@pytest.mark.parametrize("position", [-1, 20])
@pytest.mark.parametrize("options", [{}, {"delta": ADVERSARY}, {"kind": OLF}], ids=str)
def test_a_position_out_of_range_is_refused_before_anything_changes(device, options, position):
    run, twin = (Run(device, indexed, **options) for _ in range(2))
    run.indices[1, 3] = position
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", olf.ConvergenceWarning)
        run.train([0])
        with pytest.raises(ValueError, match=rf"positions from.* {position}\b.*0\.\.19"):
            run.train([1])
        run.train([2])
        twin.train([0, 2])
    torch.testing.assert_close(run.outcome(), twin.outcome(), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["muon", "indexed", "barrier", "game with a set and constraints"])
def test_a_checkpoint_moves_between_devices(device, name):
    _, observe, options = RUNS[name]
    reference, earlier = Run("cpu", observe, **options), None
    for on, steps in ("cpu", range(4)), (device, range(4, 8)), ("cpu", range(8, STEPS)):
        run = Run(on, observe, **options)
        if earlier is not None:
            run.model.load_state_dict(earlier.model.state_dict())
            run.delta.detach().copy_(earlier.delta.detach())
            run.weights.detach().copy_(earlier.weights.detach())
            run.opt.load_state_dict(earlier.opt.state_dict())
        run.train(steps)
        earlier = run
    reference.train()
    assert_close(run, reference)


@pytest.mark.parametrize("role", [{}, ADVERSARY], ids=str)
@pytest.mark.parametrize("first", [0, 1])
def test_a_model_may_lie_on_two_devices(device, first, role):
    def trained(on):
        x = torch.tensor([1.0, 2.0], device=on, requires_grad=True)
        y = torch.tensor([2.0, -1.0], requires_grad=True)
        groups = [{"params": [x]}, {"params": [y], **role}]
        opt = OLFAdam(groups[::-1] if first else groups, olf.PrescribedTime(200))
        for _ in range(8):
            near = y.to(on)
            opt.zero_grad()
            opt.observe(x @ x + (x - near) @ near + 9, ineq={"x": 1.5 - x, "y": y - 1}).backward()
            opt.step()
        return x.detach().cpu(), y.detach()

    torch.testing.assert_close(trained(device), trained("cpu"), rtol=1e-4, atol=1e-5)


class Launches(TorchDispatchMode):
    """Counts the operators that compute. One on a list of tensors counts once, as under CUDA."""

    count = 0

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        self.count += not op.is_view
        return op(*arguments, **options or {})


def test_the_kernels_of_a_plain_step_do_not_grow_with_the_number_of_tensors(device):
    counts = []
    for tensors in 2, 20:
        every = [torch.ones(3, device=device, requires_grad=True) for _ in range(tensors)]
        opt = OLFAdam(every, olf.PrescribedTime(200))
        for _ in range(3):
            opt.zero_grad()
            opt.observe(torch.cat(every).square().sum()).backward()
            with Launches() as launches:
                opt.step()
        counts.append(launches.count)
    assert counts[0] == counts[1]
