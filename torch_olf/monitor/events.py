"""Where a step's scalars go: an event file of our own, or the user's writer.

Either way they travel as one event, which costs little more than one ``add_scalar``.
"""

import contextlib
import os
import re
import time
from typing import Any

#: The charts of the Custom Scalars tab. The patterns hold no user's name, so none needs escaping.
LAYOUT = {
    "olf": {
        "log10 V against the plan": ["Multiline", ["^olf/log10_V$", "^olf/log10_plan$"]],
        "residuals": ["Multiline", ["^olf/residual/", "^olf/plan/"]],
        "multipliers": ["Multiline", ["^olf/multiplier/"]],
    }
}


#: ``pathlib`` folds the "://" of a URL into ":/". One letter is a drive.
_FOLDED_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")


def _event(**fields: Any) -> Any:
    from tensorboard.compat.proto.event_pb2 import Event

    return Event(wall_time=time.time(), **fields)


def _scalars(scalars: dict[str, float], step: int) -> Any:
    values = [{"tag": tag, "simple_value": value} for tag, value in scalars.items()]
    return _event(step=step, summary={"value": values})


def _restart(step: int) -> Any:
    """Return the event that hides all that was logged for ``step`` and later steps."""
    return _event(step=step, session_log={"status": "START"})


class Directory:
    """Appends to an event file. Unlike a ``SummaryWriter`` it holds no thread and no open file."""

    #: The class's own serves a directory that release 0.1.0 pickled.
    layout = True

    def __init__(self, path: str | os.PathLike[str], *, layout: bool = True) -> None:
        self.name, self.layout = os.fspath(path), layout
        self.path = os.path.abspath(os.path.expanduser(self.name))
        self.file = ""
        if not self.name or "://" in self.name or _FOLDED_URL.match(self.name):
            raise ValueError(
                f'TensorBoard got {self.name!r}. It needs a local directory, such as "runs/first". '
                "For remote storage, pass a torch.utils.tensorboard.SummaryWriter."
            )
        existing = self.path
        while not os.path.exists(existing) and existing != os.path.dirname(existing):
            existing = os.path.dirname(existing)
        if not os.path.isdir(existing) or not os.access(existing, os.W_OK):
            raise ValueError(
                f"TensorBoard got {self.name!r}, but {existing!r} is not a directory that can be "
                "written to. Choose another directory."
            )

    def __repr__(self) -> str:
        return repr(self.name)

    def start(self, step: int) -> None:
        from torch.utils.tensorboard.summary import custom_scalars

        os.makedirs(self.path, exist_ok=True)
        # TensorBoard reads the files of a run in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        name = f"events.out.tfevents.{seconds:010d}.{nanoseconds:09d}.{os.getpid()}"
        self.file = file = os.path.join(self.path, name)
        try:
            self._append(_event(file_version="brain.Event:2"))
            # An interrupted run went on past its checkpoint.
            self._append(_restart(step))
            if self.layout:
                self._append(_event(step=step, summary=custom_scalars(LAYOUT)))
        except OSError:
            # While the disk is full, each step would leave an empty file behind.
            with contextlib.suppress(OSError):
                os.remove(file)
            raise

    def rewind(self, step: int) -> None:
        self._add(_restart(step))

    def write(self, scalars: dict[str, float], step: int) -> None:
        self._add(_scalars(scalars, step))

    def write_all(self, points: dict[int, dict[str, float]]) -> None:
        self._add(*(_scalars(scalars, step) for step, scalars in points.items()))

    def _add(self, *events: Any) -> None:
        if not os.path.exists(self.file):  # A write failed, or someone has cleared out old runs.
            self.start(events[0].step)
        self._append(*events)

    def _append(self, *events: Any) -> None:
        from tensorboard.summary.writer.record_writer import RecordWriter

        # No reader gets past half a record, so a file is given up unless its write ends well.
        name, self.file = self.file, ""
        with open(name, "ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())
        self.file = name


class Writer:
    """Writes through a ``SummaryWriter``, or anything else that has its ``add_scalar``."""

    def __init__(self, writer: Any) -> None:
        self.writer = writer
        self.log_dir = getattr(writer, "log_dir", None)

    def __repr__(self) -> str:
        return f"{type(self.writer).__name__}({repr(self.log_dir) if self.log_dir else ''})"

    @property
    def path(self) -> str | None:
        """The writer's directory, if it has a local one."""
        named = isinstance(self.log_dir, str | os.PathLike) and "://" not in str(self.log_dir)
        return str(self.log_dir) if named and os.path.isdir(str(self.log_dir)) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """A ``SummaryWriter`` cannot be copied, so a copy of this opens another in its place."""
        return (_reopen, (self.log_dir,)) if self._is_plain() else (Writer, (self.writer,))

    def start(self, step: int) -> None:
        if hasattr(self.writer, "add_custom_scalars"):
            self.writer.add_custom_scalars(LAYOUT)
        self.rewind(step)  # A run that resumes may have gone on past its checkpoint.

    def rewind(self, step: int) -> None:
        # This hides the user's own scalars too, which going back outdates and a new run does not.
        if step > 1 and self._is_plain() and self.writer.file_writer is not None:
            for _ in range(2):  # TensorBoard takes the first such event for the run's start.
                self.writer.file_writer.add_event(_restart(step))

    def write(self, scalars: dict[str, float], step: int) -> None:
        if self._is_plain() and self.writer.file_writer is not None:
            self.writer.file_writer.add_event(_scalars(scalars, step))
        else:
            for tag, value in scalars.items():
                self.writer.add_scalar(tag, value, step)
        # A flush to remote storage uploads the whole file: there the writer's timer decides.
        if hasattr(self.writer, "flush") and "://" not in str(self.log_dir):
            self.writer.flush()

    def _is_plain(self) -> bool:
        """Return whether this is torch's writer, with nobody listening to its ``add_scalar``."""
        from torch.utils.tensorboard import SummaryWriter

        return type(self.writer) is SummaryWriter and "add_scalar" not in vars(self.writer)


def _reopen(log_dir: str) -> Writer:
    from torch.utils.tensorboard import SummaryWriter

    return Writer(SummaryWriter(log_dir))
