"""Warnings that point at the user's line."""

import inspect
import warnings

#: The packages that can stand between the user's line and ours.
_GO_BETWEENS = frozenset(
    {"torch_olf", "torch", "torchdiffeq", "contextlib", "functools"}
    | {"lightning", "lightning_fabric", "pytorch_lightning", "accelerate", "transformers"}
)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest calling line that is not in this library, torch or a framework."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _package(frame.f_globals.get("__name__")) in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _package(module: object) -> str:
    return str(module).partition(".")[0]
