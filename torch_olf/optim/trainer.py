"""What a loss means inside Transformers' ``Trainer``, and which of its settings go astray."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_olf.optim.callers import find
from torch_olf.optim.groups import Group

NO_DECAY = (
    "TrainingArguments has weight_decay={decay:g}, which Trainer applies only to an optimizer that "
    "it builds, so this run has none. Pass weight_decay to the optimizer, or have it built by "
    "olf.integrations.configure_trainer(trainer)."
)
SECOND_DECAY = (
    'TrainingArguments has lr_scheduler_type="{kind}", which shortens steps that the law already '
    'brings down. Set it to "constant", or use olf.integrations.configure_trainer(trainer).'
)


def batches_in_step(trainer: Any) -> int:
    """Return how many batches the trainer accumulates for its present step."""
    usual = trainer.args.gradient_accumulation_steps
    return int(getattr(trainer, "current_gradient_accumulation_steps", usual))


class TrainerBatch(NamedTuple):
    """The batch that a ``Trainer`` is working on."""

    trainer: Any
    #: Whether its loss is a share of the step's, which is their sum.
    is_share: bool

    @classmethod
    def running(cls) -> "TrainerBatch | None":
        """Return the batch, if the caller is within ``Trainer.training_step``."""
        if (frame := find("transformers.trainer", "training_step")) is None:
            return None
        trainer, items = frame.f_locals["self"], frame.f_locals.get("num_items_in_batch")
        is_share = getattr(trainer, "loss_is_scaled_for_ga", None)
        if is_share is None:
            counts_items = (
                getattr(trainer, "model_accepts_loss_kwargs", False) and items is not None
            )
            is_share = counts_items or getattr(trainer, "compute_loss_func", None) is not None
        return cls(trainer, bool(is_share))

    def factor(self, *, whole: bool) -> float:
        """Return what turns the loss into the ``whole`` step's, or else into a usual share.

        An epoch's last step may have fewer batches than the others, and so larger shares.
        """
        unit = 1 if whole else self.trainer.args.gradient_accumulation_steps
        return batches_in_step(self.trainer) / unit if self.is_share else 1.0

    def advice(self, groups: Sequence[Group]) -> dict[str, str]:
        """Warn of the settings that do not do what they would with the trainer's own optimizer."""
        arguments, notes = self.trainer.args, {}
        if arguments.weight_decay and not any(group["weight_decay"] for group in groups):
            notes["trainer's decay"] = NO_DECAY.format(decay=arguments.weight_decay)
        kind = getattr(arguments.lr_scheduler_type, "value", arguments.lr_scheduler_type)
        if getattr(self.trainer, "_created_lr_scheduler", False) and "constant" not in kind:
            notes["trainer's schedule"] = SECOND_DECAY.format(kind=kind)
        return notes
