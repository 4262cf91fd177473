"""What the wrappers and trainers that call an optimizer do not tell it.

torch's contract for optimizers has no place for these facts, and without them a run would be
silently wrong. So they are read from the call stack. No framework is imported.
"""

import sys
from types import FrameType
from typing import Any

_CHECKPOINT = "torch.distributed.checkpoint"


def accelerate_accumulates() -> bool:
    """Return whether Accelerate's wrapper is calling, and drops the closures of other batches."""
    frame = find("accelerate.optimizer", "step")
    return frame is not None and frame.f_locals["self"].gradient_state.num_steps > 1


def zero_wrapper() -> Any:
    """Return the ``ZeroRedundancyOptimizer`` that is building its local optimizer, or None."""
    frame = find("torch.distributed.optim.zero_redundancy_optimizer", "_init_local_optimizer")
    return None if frame is None else frame.f_locals["self"]


def is_priming() -> bool:
    """Return whether torch.distributed.checkpoint takes this step, only to see the state's form."""
    return find(f"{_CHECKPOINT}.state_dict", "_init_optim_state") is not None


def is_checkpointing() -> bool:
    """Return whether torch.distributed.checkpoint is asking for the state."""
    modules = "state_dict", "state_dict_saver", "state_dict_loader"
    return any(find(f"{_CHECKPOINT}.{module}") for module in modules)


def find(module: str, function: str | None = None) -> FrameType | None:
    """Return the nearest call of a module's function, or of any of its functions."""
    if (loaded := sys.modules.get(module)) is None:
        return None
    frame: FrameType | None = sys._getframe(1)
    names = vars(loaded)
    while frame is not None:
        if frame.f_globals is names and function in (None, frame.f_code.co_name):
            return frame
        frame = frame.f_back
    return None
