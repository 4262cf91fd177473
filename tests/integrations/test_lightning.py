"""configure_lightning, and all three optimizers behind Lightning's wrappers."""

import csv
import importlib
import itertools
import pickle
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_olf as olf
from tests.optim.rank_runs import CONSTRAINTS, ROWS, assert_match, batch, network, observed, outcome
from torch_olf.integrations import configure_lightning

lightning = pytest.importorskip("lightning.pytorch")

# The frameworks give advice on workers and hardware. Ours remain errors, but for the one that runs
# this short must give.
pytestmark = pytest.mark.filterwarnings(
    "ignore", "error::torch_olf.ConvergenceWarning", "ignore:.*still violated at the deadline"
)

OLF, OLFAdam, OLFMuon = KINDS = olf.optim.OLF, olf.optim.OLFAdam, olf.optim.OLFMuon
STEPS = 20


def module(step, configure, model=None, package=lightning):
    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network() if model is None else model

        def training_step(self, examples):
            return step(self, *examples)

        def configure_optimizers(self):
            return configure(self)

    return Module()


def loader(parts=1, steps=range(STEPS), short=0):
    """Return each step's rows in some parts. The last step lacks ``short`` of its parts."""
    columns = map(torch.cat, zip(*map(batch, steps), strict=True))
    size = ROWS // parts
    return DataLoader(TensorDataset(*(c[: len(c) - short * size] for c in columns)), size)


def trainer(package=lightning, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    return package.Trainer(
        accelerator="cpu", **{"max_epochs": 1, "enable_checkpointing": False, **quiet, **options}
    )


def bare_loss(self, X, y, rows):
    return (self.model(X) - y).square().mean()


def plain(kind=OLFAdam, law=None, constraint=None, steps=STEPS, **options):
    """Return the outcome of the run in a plain loop."""
    model = network()
    opt = kind(model.parameters(), law or olf.PrescribedTime(steps), **options)
    for step in range(steps):
        opt.step(lambda step=step: observed(opt, model, *batch(step), constraint))
    return outcome(opt, model)


def fitted(own, data, **options):
    run = trainer(**options)
    run.fit(own, data)
    return outcome(run.optimizers[0], own)


@pytest.mark.parametrize(("kind", "parts"), [(OLFAdam, 1), (OLFAdam, 4), (OLFMuon, 2)])
def test_one_line_repeats_the_plain_loop(kind, parts):
    own = module(bare_loss, lambda m: configure_lightning(m, optimizer=kind, weight_decay=0.1))
    found = fitted(own, loader(parts), accumulate_grad_batches=parts)
    assert_match([found], plain(kind, weight_decay=0.1))


def test_the_older_package_name_a_dict_of_outputs_and_a_maker_of_laws():
    package = importlib.import_module("pytorch_lightning")
    own = module(
        lambda *arguments: {"loss": bare_loss(*arguments), "other": 1},
        lambda m: configure_lightning(m, law=lambda T: olf.PrescribedTime(T, mu=3)),
        package=package,
    )
    found = fitted(own, loader(2), package=package, accumulate_grad_batches=2)
    assert_match([found], plain(law=olf.PrescribedTime(STEPS, mu=3)))


def test_a_short_last_group_keeps_the_unit_of_the_loss():
    seen, losses = [], []

    def step(*arguments):
        losses.append(bare_loss(*arguments))
        return losses[-1]

    own = module(step, lambda m: configure_lightning(m, callback=seen.append))
    trainer(accumulate_grad_batches=4).fit(own, loader(4, short=3))
    assert (len(seen), seen[-1].t) == (STEPS, STEPS)
    assert seen[-1].objective == pytest.approx(losses[-1].item())
    assert seen[-2].objective == pytest.approx(sum(losses[-5:-1]).item() / 4)


def test_a_loss_scaler_does_not_reach_the_loss():
    scaled = lightning.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    found = fitted(module(bare_loss, configure_lightning), loader(), plugins=scaled)
    assert_match([found], plain())


@pytest.mark.parametrize("helped", [False, True])
def test_constraints_and_their_laws_pass_through_the_wrapper(helped):
    def step(self, *examples):
        return observed(self.optimizers(), self.model, *examples, "vector")

    def configure(self):
        if helped:
            return configure_lightning(self, **options)
        return OLFAdam(self.parameters(), olf.PrescribedTime(STEPS), **options)

    options = {"constraint_laws": {"moments": olf.PrescribedTime(STEPS, mu=2)}}
    assert_match([fitted(module(step, configure), loader())], plain(constraint="vector", **options))


def test_the_trainers_logger_gets_the_run(tmp_path):
    seen, logger = [], lightning.loggers.CSVLogger(tmp_path)

    def step(self, X, y, rows):
        self.log("loss", loss := bare_loss(self, X, y, rows))
        return self.optimizers().observe(loss, **CONSTRAINTS["vector"](self.model(X), X, rows))

    own = module(step, lambda m: configure_lightning(m, callback=seen.append))
    run = trainer(logger=logger, log_every_n_steps=5, accumulate_grad_batches=2)
    run.fit(own, loader(2))
    with Path(logger.log_dir, "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    ours, theirs = ([row for row in rows if row[name]] for name in ("olf/V", "loss"))
    assert [row["step"] for row in ours] == [row["step"] for row in theirs]
    for row, snapshot in zip(ours, seen[4::5], strict=True):
        for name in "lr", "V", "plan":
            assert float(row[f"olf/{name}"]) == pytest.approx(getattr(snapshot, name))
        assert float(row["olf/multiplier/moments"]) == pytest.approx(
            snapshot.multipliers["moments"]
        )
    assert float(ours[-2]["olf/forecast"]) == pytest.approx(seen[14].forecast)
    assert type(pickle.loads(pickle.dumps(run.callbacks[0]))) is type(run.callbacks[0])


def test_a_run_resumes_from_lightnings_checkpoint(tmp_path):
    def configure(self):
        return configure_lightning(self, law=olf.PrescribedTime(STEPS))

    first, second = trainer(), trainer(max_epochs=2)
    first.fit(module(bare_loss, configure), loader(steps=range(8)))
    first.save_checkpoint(tmp_path / "run.ckpt")
    own = module(bare_loss, configure)
    second.fit(own, loader(steps=range(8, STEPS)), ckpt_path=tmp_path / "run.ckpt")
    assert_match([outcome(second.optimizers[0], own)], plain())


class Endless(IterableDataset):
    def __iter__(self):
        return map(batch, itertools.count())


def test_a_deadline_in_seconds_stops_the_trainer():
    own = module(
        bare_loss, lambda m: configure_lightning(m, law=olf.PrescribedTime(5), dt="seconds")
    )
    run = trainer()
    with mock.patch("time.perf_counter", lambda: 0.5 * run.global_step):
        run.fit(own, DataLoader(Endless(), None))
    assert run.global_step == 11 and run.optimizers[0].done


def test_what_cannot_be_set_up_is_refused():
    with pytest.raises(ValueError, match="Give it max_steps"):
        trainer().fit(module(bare_loss, configure_lightning), DataLoader(Endless(), None))
    with pytest.raises(TypeError, match="no Trainer is fitting"):
        configure_lightning(network())
    for options, message in [
        ({"optimizer": OLF}, "needs the class"),
        ({"law": 100}, "law got 100"),
        ({"dt": "seconds"}, "Give the law itself"),
        ({"learning_rate": 0.1}, "learning_rate"),
    ]:
        own = module(bare_loss, lambda m, options=options: configure_lightning(m, **options))
        with pytest.raises((TypeError, ValueError), match=message):
            trainer().fit(own, loader())


def point(step, kind=OLF, **options):
    """Return a module with one weight, which starts at 0.5."""
    model = nn.ParameterList([torch.tensor([0.5])])
    return module(step, lambda m: kind(m.parameters(), olf.PrescribedTime(10), **options), model)


def targets(*values):
    return DataLoader(TensorDataset(torch.tensor(values)))


def test_the_stepper_keeps_its_constraints_and_can_be_monitored(tmp_path):
    def step(self, target):
        (w,) = self.model
        return self.optimizers().observe((w - target).square().sum(), ineq=w - 1)

    monitor, logger = (
        lightning.callbacks.LearningRateMonitor(),
        lightning.loggers.CSVLogger(tmp_path),
    )
    trainer(callbacks=[monitor], logger=logger).fit(own := point(step), targets(*[3.0] * 10))
    assert own.model[0].item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("observes", [False, True])
def test_the_stepper_refuses_accumulation_before_it_moves(observes):
    def step(self, target):
        loss = (self.model[0] - target).square().sum()
        return self.optimizers().observe(loss) if observes else loss

    with pytest.raises(ValueError, match="accumulated"):
        trainer(accumulate_grad_batches=2).fit(own := point(step), targets(0.0, 4.0))
    assert own.model[0].item() == 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_replan_and_load_state_dict_reach_the_optimizer_behind_a_wrapper(kind):
    from lightning.fabric import Fabric

    for wrap in (
        lightning.core.optimizer.LightningOptimizer,
        Fabric(accelerator="cpu").setup_optimizers,
    ):
        x = torch.ones(2, requires_grad=True)
        opt = kind([x], olf.PrescribedTime(50))
        wrapper = wrap(opt)
        opt.step(lambda x=x: x @ x)
        saved = opt.state_dict()
        wrapper.replan(olf.PrescribedTime(1))
        opt.step(lambda x=x: x @ x)
        assert opt.done and wrapper.done
        wrapper.load_state_dict(saved)
        assert not opt.done and opt.snapshot.step == wrapper.snapshot.step == 1
