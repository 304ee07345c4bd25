# SPDX-License-Identifier: GPL-2.0
"""Times a guest's silence, so that a slow guest on a busy host is not taken for a hung one."""

import contextlib
from pathlib import Path

SAMPLE_SECONDS = 1


def cpu_waits(pid: int) -> dict[str, float]:
    """The seconds that each thread has spent waiting for a CPU, if the host counts them."""
    waits = {}
    for thread in Path(f"/proc/{pid}/task").glob("*"):
        with contextlib.suppress(OSError):
            waits[thread.name] = int((thread / "schedstat").read_text().split()[1]) / 1e9
    return waits


class Silence:
    """The time since the last sign of life, less what the host kept the process from running."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.end()

    def end(self) -> None:
        self.seconds = self.unsampled = 0.0
        self.waits: dict[str, float] = {}

    def extend(self, seconds: float) -> None:
        self.unsampled += seconds
        if self.unsampled < SAMPLE_SECONDS:
            return
        before, self.waits = self.waits, cpu_waits(self.pid)
        waited = (wait - before.get(thread, wait) for thread, wait in self.waits.items())
        self.seconds += max(self.unsampled - max(waited, default=0), 0)
        self.unsampled = 0
