"""Transformers' ``Trainer``, and any subclass of it."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_olf.integrations import common
from torch_olf.laws import Exponential
from torch_olf.optim import OLFAdam, observation
from torch_olf.optim.clock import Clock
from torch_olf.optim.trainer import batches_in_step

T = TypeVar("T")


def configure_trainer(
    trainer: T,
    *,
    optimizer: type[OLFAdam] = OLFAdam,
    law: common.LawOrMaker = None,
    **options: Any,
) -> T:
    """Have a ``Trainer`` train to a deadline: its own last step.

    The optimizer gets the trainer's ``weight_decay`` and groups, and each step's whole loss. The
    trainer's ``learning_rate``, ``optim``, schedule and warm-up are not used. Its logs get the
    step that was taken as "learning_rate", and V, the plan and the forecast under "olf/".

    Args:
        trainer: A ``transformers.Trainer`` that has not been given an optimizer or a scheduler.
        optimizer: The class to build: ``OLFAdam`` or ``OLFMuon``.
        law: A function from the number of steps to a law, or a law to follow as it is. By default,
            ``PrescribedTime``.
        options: For the optimizer, such as ``floor`` or ``constraint_laws``.

    Returns:
        The same trainer.

    Raises:
        TypeError: If it is no ``Trainer``, or the optimizer has no such option.
        ValueError: If it has an optimizer or a scheduler, or has been set up before.
        NotImplementedError: Under DeepSpeed.

    Example:
        >>> def fine_tune(trainer):
        ...     olf.integrations.configure_trainer(trainer, optimizer=olf.optim.OLFMuon)
        ...     trainer.train()
    """
    _check_trainer(trainer)
    common.check_arguments(optimizer, law, options)
    _Setup(trainer, optimizer, law, options)
    return trainer


def observe_in_trainer(trainer: Any, loss: Any, *, ineq: Any = None, eq: Any = None) -> Tensor:
    """Call ``observe`` from ``compute_loss``, to add constraints.

    Args:
        trainer: One that ``configure_trainer`` has set up.
        loss: What ``compute_loss`` would have returned. In an evaluation it is returned as it is.
        ineq: What must be <= 0, as for ``observe``.
        eq: What must be 0.

    Returns:
        What ``compute_loss`` must return in place of the loss.

    Raises:
        ValueError: If the trainer has not been set up.

    Example:
        >>> def compute_loss(self, model, inputs, return_outputs=False, **options):
        ...     outputs = model(**inputs)
        ...     size = outputs.logits.square().mean()
        ...     loss = olf.integrations.observe_in_trainer(self, outputs.loss, ineq=size - 9)
        ...     return (loss, outputs) if return_outputs else loss
    """
    if not isinstance(setup := getattr(trainer, "_olf", None), _Setup):
        raise ValueError("This trainer has not been set up. Call configure_trainer(trainer) first.")
    if setup.optimizer is None or not torch.is_grad_enabled():
        return loss
    # With several GPUs in one process, each gives a loss.
    is_vector = isinstance(loss, Tensor) and trainer.args.n_gpu > 1
    return setup.optimizer.observe(loss.mean() if is_vector else loss, ineq=ineq, eq=eq)


class _Setup:
    """Stands in for three methods of one trainer, whatever its class."""

    def __init__(
        self, trainer: Any, kind: type[OLFAdam], law: Any, options: Mapping[str, Any]
    ) -> None:
        self._trainer, self._kind, self._law = trainer, kind, law
        arguments = trainer.args
        self._options = {"betas": (arguments.adam_beta1, arguments.adam_beta2), **options}
        if "weight_decay" in options:
            raise ValueError(
                "Give weight_decay to TrainingArguments, which spares biases and norms."
            )
        self._create, self._log = trainer.create_optimizer, trainer.log
        self.optimizer: OLFAdam | None = None
        trainer._olf, trainer.log = self, self.log
        trainer.create_optimizer, trainer.create_scheduler = (
            self.create_optimizer,
            self.create_scheduler,
        )
        # The deadline is known only when the scheduler is made.
        trainer.optimizer_cls_and_kwargs = kind, {"law": Exponential(), **self._options}
        if options.get("dt") == "seconds":
            trainer.add_callback(_stopper(self))

    def create_optimizer(self, *arguments: Any, **options: Any) -> Any:
        """Have the trainer build it, with its own groups, and send each loss there."""
        trainer, is_new = self._trainer, self._trainer.optimizer is None
        built = self._create(*arguments, **options)
        if is_new:
            if not isinstance(trainer.optimizer, self._kind):
                raise TypeError(
                    f"{type(trainer).__name__}.create_optimizer has built its own "
                    f"{type(trainer.optimizer).__name__}. Have it use optimizer_cls_and_kwargs."
                )
            self.optimizer = trainer.optimizer
            self.optimizer._whole_losses = True
        accelerator = trainer.accelerator

        def backward(loss: Tensor, **options: Any) -> Any:
            return type(accelerator).backward(accelerator, self._observed(loss), **options)

        accelerator.backward = backward
        return built

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        """Set the deadline, and return a schedule that changes nothing."""
        trainer, own = self._trainer, self.optimizer
        if trainer.lr_scheduler is None:
            assert own is not None
            law = common.law_for(self._law, num_training_steps, self._options)
            if own.snapshot is None:
                own._clock = Clock(law, self._options.get("dt", 1.0))
            else:  # train() has been called again.
                own.replan(law)
            trainer.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(own, _constant)
            trainer._created_lr_scheduler = True
        return trainer.lr_scheduler

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> Any:
        """Add to the logs of training, before any logger has seen them."""
        snapshot = None if self.optimizer is None else self.optimizer.snapshot
        if "learning_rate" in logs:
            logs.update(common.metrics(snapshot))
            logs["learning_rate"] = logs.get("olf/lr", 0.0)
        return self._log(logs, *arguments, **options)

    def _observed(self, loss: Tensor) -> Tensor:
        """Observe what is about to be differentiated, which is a share of the step's loss."""
        own = self.optimizer
        if own is None or own._pending.awaits_backward():
            return loss
        return own._observe(observation.parse(loss), batches_in_step(self._trainer))


def _constant(step: int) -> float:
    return 1.0


def _stopper(setup: _Setup) -> Any:
    from transformers import TrainerCallback

    class StopAtDeadline(TrainerCallback):
        def on_step_end(self, args: Any, state: Any, control: Any, **options: Any) -> None:
            if setup.optimizer is not None and common.is_out_of_time(setup.optimizer):
                control.should_training_stop = True

    return StopAtDeadline()


def _check_trainer(trainer: Any) -> None:
    if not hasattr(trainer, "optimizer_cls_and_kwargs"):
        raise TypeError(
            f"configure_trainer got a {type(trainer).__name__}. It needs a Trainer of Transformers "
            "4.47 or later. For Lightning, return configure_lightning(self) from "
            "configure_optimizers."
        )
    if hasattr(trainer, "_olf"):
        raise ValueError("configure_trainer has already set up this trainer. Call it once.")
    given = trainer.optimizer, trainer.lr_scheduler, trainer.optimizer_cls_and_kwargs
    if any(own is not None for own in given):
        raise ValueError(
            "This trainer already has an optimizer or a scheduler. Leave out its arguments "
            "optimizers and optimizer_cls_and_kwargs, and call configure_trainer before train()."
        )
    if trainer.is_deepspeed_enabled:
        raise NotImplementedError(
            "DeepSpeed flattens and splits the parameters out of the optimizer's sight, and the "
            "step is set from the whole model. Use DDP, or FSDP of version 2."
        )
