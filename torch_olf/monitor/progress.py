"""The line that ``progress=True`` prints."""

from __future__ import annotations

import sys
import time

from torch_olf.monitor.reporting import brief, worst
from torch_olf.monitor.snapshot import Snapshot, is_reporter

#: Seconds between updates: as fast as one can read, and seldom where they pile up in a log.
TERMINAL_INTERVAL = 0.1
LOG_INTERVAL = 2.0


class Progress:
    """A callback that keeps one line of standard error up to date, within a ``with`` block.

    It is falsy, and silent, when it is not enabled or this process is not rank 0.
    """

    def __init__(self, title: str = "olf", *, enabled: bool = True) -> None:
        self.title, self.enabled = title, bool(enabled) and is_reporter()
        self._latest: Snapshot | None = None
        self._start = self._due = time.monotonic()
        self._width = 0

    def __bool__(self) -> bool:
        return self.enabled

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._latest is not None:
            self._show(self._latest, end="\n")

    def __call__(self, snapshot: Snapshot) -> None:
        if not self.enabled:
            return
        self._latest = snapshot
        if time.monotonic() >= self._due:
            self._show(snapshot, end="")

    def _show(self, snapshot: Snapshot, end: str) -> None:
        now = time.monotonic()
        parts = [f"{self.title}: step {snapshot.step}", f"V {worst(snapshot.V):.2e}"]
        if snapshot.plan is not None:
            parts.insert(1, f"t {brief(snapshot.t)}")
            parts.append(f"plan {worst(snapshot.plan):.2e}")
        if snapshot.on_schedule is not None:
            kept = brief(snapshot.on_schedule)
            words = {"True": "on schedule", "False": "behind schedule"}
            parts.append(words.get(kept, f"{kept} on schedule"))
        line = "  ".join([*parts, f"[{now - self._start:.1f} s]"])
        print("\r" + line.ljust(self._width), end=end, file=sys.stderr, flush=True)
        self._width = len(line)
        live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._due = now + (TERMINAL_INTERVAL if live else LOG_INTERVAL)
