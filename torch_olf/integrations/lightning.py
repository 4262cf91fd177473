"""Lightning, under either of its names."""

import functools
import importlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_olf.integrations import common
from torch_olf.laws import Law
from torch_olf.optim import OLFAdam


def configure_lightning(
    module: Any,
    params: ParamsT | None = None,
    *,
    optimizer: type[OLFAdam] = OLFAdam,
    law: common.LawOrMaker = None,
    **options: Any,
) -> OLFAdam:
    """Build an optimizer in ``configure_optimizers``, whose deadline is the trainer's last step.

    It gets the loss that ``training_step`` returns, unless that has called ``observe`` itself. The
    trainer's loggers get the step that was taken, V, the plan and the forecast, under "olf/".

    Args:
        module: The ``LightningModule``.
        params: Parameters, or groups of them. By default, all of the module's.
        optimizer: The class to build: ``OLFAdam`` or ``OLFMuon``.
        law: A function from the number of steps to a law, or a law to follow as it is. By default,
            ``PrescribedTime``.
        options: For the optimizer, such as ``weight_decay`` or ``floor``.

    Returns:
        The optimizer.

    Raises:
        TypeError: If no trainer is fitting the module, or the optimizer has no such option.
        ValueError: If the law needs the number of steps, and the trainer does not know it.

    Example:
        >>> from lightning import LightningModule
        >>> class Classifier(LightningModule):
        ...     def configure_optimizers(self):
        ...         return olf.integrations.configure_lightning(self, weight_decay=0.01)
    """
    trainer = getattr(module, "_trainer", None)
    if trainer is None:
        raise TypeError(
            f"configure_lightning got a {type(module).__name__} that no Trainer is fitting. Call "
            "it in a LightningModule's configure_optimizers, with self."
        )
    common.check_arguments(optimizer, law, options)
    steps = 0 if isinstance(law, Law) else trainer.estimated_stepping_batches
    params = module.parameters() if params is None else params
    built = optimizer(params, common.law_for(law, steps, options), **options)
    if module.automatic_optimization:
        _observe_losses(trainer)
    reporter = _reporter(_package(trainer))
    if not any(isinstance(callback, reporter) for callback in trainer.callbacks):
        trainer.callbacks.insert(0, reporter())
    return built


def _observe_losses(trainer: Any) -> None:
    """Observe each batch's loss before Lightning divides it for accumulation, or scales it."""
    strategy = trainer.strategy
    if not isinstance(vars(strategy).get("training_step"), functools.partial):
        strategy.training_step = functools.partial(_training_step, strategy)


def _training_step(strategy: Any, *arguments: Any, **options: Any) -> Any:
    output = type(strategy).training_step(strategy, *arguments, **options)
    own = next(iter(strategy.optimizers), None)
    is_due = isinstance(own, OLFAdam) and strategy.lightning_module.automatic_optimization
    if not is_due or own._pending.awaits_backward():  # type: ignore[union-attr]
        return output
    assert own is not None
    if isinstance(output, Mapping) and isinstance(output.get("loss"), Tensor):
        return {**output, "loss": own.observe(output["loss"])}
    return own.observe(output) if isinstance(output, Tensor) else output


def _package(trainer: Any) -> str:
    names = {kind.__module__.partition(".")[0] for kind in type(trainer).__mro__}
    return "pytorch_lightning" if "pytorch_lightning" in names else "lightning.pytorch"


@functools.cache
def _reporter(package: str) -> Any:
    """Return the class of a callback that logs, and that stops at a deadline in seconds."""
    base: Any = importlib.import_module(package).Callback

    class Reporter(base):
        def on_train_batch_end(self, trainer: Any, module: Any, *rest: Any) -> None:
            if trainer.fit_loop._should_accumulate():
                return
            ours = [own for own in trainer.optimizers if isinstance(own, OLFAdam)]
            for i, own in enumerate(ours):
                found = common.metrics(own.snapshot)
                if len(ours) > 1:
                    found = {f"olf-{i}{tag.removeprefix('olf')}": x for tag, x in found.items()}
                # Not by module.log, which makes a tensor of each number at every step.
                for logger in (
                    trainer.loggers if trainer._logger_connector.should_update_logs else ()
                ):
                    logger.log_metrics(found, trainer.fit_loop.epoch_loop._batches_that_stepped)
            if ours and all(map(common.is_out_of_time, ours)):
                trainer.should_stop = True

        def __reduce__(self) -> tuple[Any, ...]:
            return _new_reporter, (package,)

    return Reporter


def _new_reporter(package: str) -> Any:
    return _reporter(package)()
