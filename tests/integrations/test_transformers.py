"""configure_trainer, and an optimizer that is handed to Transformers' Trainer."""

import copy
from unittest import mock

import pytest
import torch

import torch_olf as olf
from tests.optim.rank_runs import assert_match, outcome
from torch_olf.integrations import configure_trainer, observe_in_trainer

transformers = pytest.importorskip("transformers")

# The frameworks give advice on workers and hardware. Ours remain errors, but for the one that runs
# this short must give.
pytestmark = pytest.mark.filterwarnings(
    "ignore", "error::torch_olf.ConvergenceWarning", "ignore:.*still violated at the deadline"
)

OLFAdam, OLFMuon = olf.optim.OLFAdam, olf.optim.OLFMuon
#: The last step of an epoch has 2 rows, and the others 8.
ROWS, SIZE, EPOCHS, STEPS = 50, 8, 2, 14


def language_model():
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 2}
    quiet = {
        "bos_token_id": 0,
        "eos_token_id": 0,
        "resid_pdrop": 0,
        "embd_pdrop": 0,
        "attn_pdrop": 0,
    }
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, **quiet)).double()


def texts():
    """Return rows with different numbers of labels, so that their shares of a loss differ."""
    generator = torch.Generator().manual_seed(0)
    tokens = (torch.randint(16, (ROWS, 1), generator=generator) + torch.arange(8)) % 16
    ignored = torch.arange(8) >= torch.randint(3, 9, (ROWS, 1), generator=generator)
    ignored[:, 0] = True  # Nothing predicts it, and the trainer would count it.
    return tokens, tokens.masked_fill(ignored, -100)


class InOrder(transformers.Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def trainer(folder, parts=1, kind=InOrder, model=None, optimizer=None, size=SIZE, **options):
    settings = {"use_cpu": True, "disable_tqdm": True, "report_to": [], "save_strategy": "no"}
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=size // parts,
        gradient_accumulation_steps=parts,
        **settings | options,
    )
    rows = [{"input_ids": x, "labels": y} for x, y in zip(*texts(), strict=True)]
    data = {"train_dataset": rows, "eval_dataset": rows[:4]}
    return kind(model or language_model(), arguments, **data, optimizers=(optimizer, None))


def constraints(outputs):
    return {"ineq": {"size": outputs.logits.square().mean() - 0.002}}


def plain(kind=OLFAdam, decay=0.0, constrained=False):
    """Return the outcome of the run in a plain loop."""
    model = language_model()
    groups = [
        {"params": [p for p in model.parameters() if p.ndim == 2], "weight_decay": decay},
        {"params": [p for p in model.parameters() if p.ndim == 1]},
    ]
    opt = kind(groups, olf.PrescribedTime(STEPS))
    for x, y in list(zip(*(column.split(SIZE) for column in texts()), strict=True)) * EPOCHS:
        opt.zero_grad()
        outputs = model(x, labels=y)
        opt.observe(outputs.loss, **constraints(outputs) if constrained else {}).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        opt.step()
    return outcome(opt, model)


def trained(own, **options):
    own.train(**options)
    return outcome(own._olf.optimizer, own.model)


#: Transformers takes the loss in float32.
TOLERANCE = 1e-4


@pytest.mark.parametrize(("kind", "parts"), [(OLFAdam, 1), (OLFAdam, 4), (OLFMuon, 2)])
def test_one_line_repeats_the_plain_loop(kind, parts, tmp_path):
    options = {"weight_decay": 0.5, "warmup_steps": 3, "eval_strategy": "epoch"}
    own = configure_trainer(trainer(tmp_path, parts, **options), optimizer=kind)
    assert_match([trained(own)], plain(kind, decay=0.5), TOLERANCE)


def test_a_loss_that_the_trainer_divides_has_the_same_unit(tmp_path):
    seen, own = [], trainer(tmp_path, 4, logging_steps=1)
    own.model_accepts_loss_kwargs = False
    configure_trainer(own, callback=seen.append).train()
    logged = [entry["loss"] for entry in own.state.log_history if "loss" in entry]
    assert [snapshot.objective for snapshot in seen] == pytest.approx(logged, abs=1e-3)


class Constrained(InOrder):
    def compute_loss(self, model, inputs, return_outputs=False, **options):
        loss, outputs = super().compute_loss(model, inputs, return_outputs=True, **options)
        loss = observe_in_trainer(self, loss, **constraints(outputs))
        return (loss, outputs) if return_outputs else loss


def test_constraints_from_compute_loss_repeat_the_plain_loop(tmp_path):
    own = configure_trainer(trainer(tmp_path, 4, Constrained, eval_strategy="epoch"))
    assert own.evaluate()["eval_loss"] > 2
    assert_match([trained(own)], plain(constrained=True), TOLERANCE)


def test_the_trainers_loggers_get_the_run(tmp_path):
    seen, logged = [], []

    class Logger(transformers.TrainerCallback):
        def on_log(self, *arguments, logs, **options):
            logged.append(dict(logs))

    own = trainer(tmp_path, logging_steps=1)
    own.add_callback(Logger())
    configure_trainer(own, callback=seen.append).train()
    for logs, kept, snapshot in zip(logged[:-1], own.state.log_history[:-1], seen, strict=True):
        found = [logs.get(key) for key in ("learning_rate", "olf/V", "olf/plan", "olf/forecast")]
        assert found == [snapshot.lr, snapshot.V, snapshot.plan, snapshot.forecast]
        assert kept["olf/V"] == snapshot.V
    assert seen[-2].forecast is not None


def test_a_run_resumes_from_the_trainers_checkpoint(tmp_path):
    saving = {"save_strategy": "steps", "save_steps": 9}
    whole = trained(configure_trainer(trainer(tmp_path, 2, **saving)))
    own = configure_trainer(trainer(tmp_path, 2, **saving))
    assert_match([trained(own, resume_from_checkpoint=str(tmp_path / "checkpoint-9"))], whole)


def test_a_second_call_of_train_gets_a_new_plan(tmp_path):
    own = configure_trainer(trainer(tmp_path))
    first, second = trained(own), trained(own)
    assert (second["step"], second["t"]) == (2 * STEPS, STEPS)
    assert second["objective"] < first["objective"]


def test_a_deadline_in_seconds_stops_the_trainer(tmp_path):
    own = configure_trainer(trainer(tmp_path), law=olf.PrescribedTime(2), dt="seconds")
    with mock.patch("time.perf_counter", lambda: 0.5 * own.state.global_step):
        own.train()
    assert own.state.global_step == 5


def test_what_cannot_be_set_up_is_refused(tmp_path):
    model = language_model()
    given = trainer(tmp_path, model=model, optimizer=torch.optim.AdamW(model.parameters()))
    for own, options, message in [
        (model, {}, "needs a Trainer"),
        (given, {}, "already has an optimizer"),
        (configure_trainer(trainer(tmp_path)), {}, "Call it once"),
        (trainer(tmp_path), {"weight_decay": 0.1}, "to TrainingArguments"),
        (trainer(tmp_path), {"flor": 1.0}, "flor"),
    ]:
        before = copy.copy(vars(own))
        with pytest.raises((TypeError, ValueError), match=message):
            configure_trainer(own, **options)
        assert vars(own).keys() == before.keys()
    with pytest.raises(ValueError, match="has not been set up"):
        observe_in_trainer(given, torch.ones(()))


def by_hand(folder, parts, seen=None, **options):
    class Observing(InOrder):
        def compute_loss(self, model, inputs, **options):
            return opt.observe(super().compute_loss(model, inputs, **options))

    model = language_model()
    opt = OLFAdam(model.parameters(), olf.PrescribedTime(STEPS), callback=seen)
    options = {"lr_scheduler_type": "constant", **options}
    return trainer(folder, parts, Observing, model, opt, **options)


def test_by_hand_a_short_last_group_keeps_the_unit_of_the_others(tmp_path):
    shares, wholes = [], []
    by_hand(tmp_path, 4, shares.append).train()
    by_hand(tmp_path, 1, wholes.append).train()
    assert [4 * s.objective for s in shares] == pytest.approx(
        [s.objective for s in wholes], rel=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"weight_decay": 0.1}, "this run has none"), ({"lr_scheduler_type": "linear"}, "shortens")],
)
def test_by_hand_a_setting_that_goes_astray_is_reported(options, message, tmp_path):
    with pytest.warns(olf.ConvergenceWarning, match=message):
        by_hand(tmp_path, 1, **options).train()
