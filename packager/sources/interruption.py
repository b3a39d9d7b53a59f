"""Ending a call in which FFmpeg waits for the network.

PyAV interrupts FFmpeg only at a timeout, which it measures with its own module's `time`. That is
replaced by a clock that is the same for everyone but a thread of ours that is to stop. With a PyAV
that works otherwise, the call ends at its timeout.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

import av.container.core


class _Clock(threading.local):
    stopping: Callable[[], bool] | None = None
    skipped = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(time, name)

    def monotonic(self) -> float:
        if is_interrupted():
            self.skipped += 1e9
        return time.monotonic() + self.skipped


_CLOCK = _Clock()
if vars(av.container.core).get("time") is time:
    vars(av.container.core)["time"] = _CLOCK


def is_interrupted() -> bool:
    """Say whether this thread is to stop, for a wait that is not FFmpeg's."""
    return _CLOCK.stopping is not None and _CLOCK.stopping()


def interrupt_when(stopping: Callable[[], bool]) -> None:
    """Have this thread's calls that have a timeout run into it, once a condition holds."""
    _CLOCK.stopping = stopping
