"""Inside Lightning, Accelerate and Transformers' Trainer, OLFAdam repeats the plain loop's run."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_olf as olf
from tests.optim.adam_runs import Run, batch, loss_on, network, weights

lightning = pytest.importorskip("lightning")
accelerate = pytest.importorskip("accelerate")
transformers = pytest.importorskip("transformers")

# The frameworks give advice on workers and hardware. Ours remain errors.
pytestmark = pytest.mark.filterwarnings("ignore", "error::torch_olf.ConvergenceWarning")

STEPS, MAX_NORM = 30, 0.01
LAW = olf.PrescribedTime(100, mu=3)


@pytest.fixture(scope="module")
def plain():
    run = Run(LAW)
    return run.train(
        STEPS, before_step=lambda: nn.utils.clip_grad_norm_(run.model.parameters(), MAX_NORM)
    )


@pytest.fixture(autouse=True)
def fresh_accelerate():
    yield
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()


def examples(steps=range(STEPS)):
    return TensorDataset(*map(torch.cat, zip(*map(batch, steps), strict=True)))


def assert_matches(model, opt, plain, atol=3e-4):
    assert opt.snapshot.step == STEPS
    assert abs(opt.snapshot.V - plain.opt.snapshot.V) < 10 * atol
    torch.testing.assert_close(weights(model), plain.weights, rtol=0, atol=atol)


class Classifier(lightning.LightningModule):
    def __init__(self, observes):
        super().__init__()
        self.model, self.observes = network(), observes

    def training_step(self, examples):
        loss = loss_on(self.model, *examples)
        return self.optimizers().observe(loss) if self.observes else loss

    def configure_optimizers(self):
        return olf.optim.OLFAdam(self.parameters(), LAW)


def lightning_trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(
        accelerator="cpu",
        enable_checkpointing=False,
        gradient_clip_val=MAX_NORM,
        **{"max_epochs": 1, **quiet, **options},
    )


@pytest.mark.parametrize(("observes", "parts"), [(False, 1), (True, 1), (True, 4)])
def test_lightning(observes, parts, plain):
    module, trainer = Classifier(observes), lightning_trainer(accumulate_grad_batches=parts)
    trainer.fit(module, DataLoader(examples(), batch_size=64 // parts))
    assert_matches(module, trainer.optimizers[0], plain)


@pytest.mark.parametrize("scaled", [False, True])
def test_lightning_in_mixed_precision(scaled, plain):
    kind = ("16-mixed", "cpu", torch.amp.GradScaler("cpu")) if scaled else ("bf16-mixed", "cpu")
    trainer = lightning_trainer(plugins=lightning.pytorch.plugins.MixedPrecision(*kind))
    trainer.fit(Classifier(observes=scaled), DataLoader(examples(), batch_size=64))
    assert abs(trainer.optimizers[0].snapshot.V - plain.opt.snapshot.V) < 0.02


def test_lightning_accumulating_a_bare_loss_stays_near_the_plan():
    trainer = lightning_trainer(accumulate_grad_batches=2)
    trainer.fit(Classifier(observes=False), DataLoader(examples(range(50)), batch_size=32))
    assert abs(trainer.optimizers[0].snapshot.V - 0.5**3) < 0.1


def test_lightning_resumes(tmp_path, plain):
    trainer = lightning_trainer()
    trainer.fit(Classifier(observes=False), DataLoader(examples(range(10)), batch_size=64))
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    module, trainer = Classifier(observes=False), lightning_trainer(max_epochs=2)
    rest = DataLoader(examples(range(10, STEPS)), batch_size=64)
    trainer.fit(module, rest, ckpt_path=tmp_path / "run.ckpt")
    assert_matches(module, trainer.optimizers[0], plain)


@pytest.mark.parametrize(("observes", "parts"), [(False, 1), (True, 1), (True, 4)])
def test_accelerate(observes, parts, plain, tmp_path):
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=parts)
    model = network()
    opt = olf.optim.OLFAdam(model.parameters(), LAW)
    loader = DataLoader(examples(), batch_size=64 // parts)
    model, wrapped, loader = accelerator.prepare(model, opt, loader)
    for i, (X, y) in enumerate(loader):
        if i == 10 * parts:
            accelerator.load_state(accelerator.save_state(tmp_path))
        with accelerator.accumulate(model):
            loss = loss_on(model, X, y)

            def differentiate(loss=loss):
                accelerator.backward(loss)
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), MAX_NORM)
                return loss

            if observes:
                differentiate(opt.observe(loss))
                wrapped.step()
            else:
                wrapped.step(differentiate)
            wrapped.zero_grad()
    assert_matches(model, opt, plain)


class Labeller(nn.Module):
    def __init__(self):
        super().__init__()
        self.model = network()

    def forward(self, pixels, labels):
        return {"loss": loss_on(self.model, pixels, labels)}


class ObservingTrainer(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, **kwargs):
        loss, outputs = super().compute_loss(model, inputs, return_outputs=True, **kwargs)
        loss = self.olf.observe(loss)
        return (loss, outputs) if return_outputs else loss

    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def hugging_face_trainer(directory, parts):
    model = Labeller()
    arguments = transformers.TrainingArguments(
        directory,
        max_steps=STEPS,
        lr_scheduler_type="constant",
        per_device_train_batch_size=64 // parts,
        gradient_accumulation_steps=parts,
        max_grad_norm=MAX_NORM,
        eval_strategy="steps",
        eval_steps=10,
        save_steps=20,
        use_cpu=True,
        disable_tqdm=True,
        report_to=[],
    )
    rows = [{"pixels": X, "labels": y} for X, y in examples()]
    opt = olf.optim.OLFAdam(model.parameters(), LAW)
    trainer = ObservingTrainer(
        model, arguments, train_dataset=rows, eval_dataset=rows[:8], optimizers=(opt, None)
    )
    trainer.olf = opt
    return trainer


@pytest.mark.parametrize("parts", [1, 4])
def test_transformers_trainer_runs_and_resumes(parts, plain, tmp_path):
    for checkpoint in (None, str(tmp_path / "checkpoint-20")):
        trainer = hugging_face_trainer(tmp_path, parts)
        trainer.train(resume_from_checkpoint=checkpoint)
        assert trainer.olf.param_groups[0]["lr"] == 1
        assert_matches(trainer.model, trainer.olf, plain)
