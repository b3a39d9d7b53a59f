"""A batch on this machine's cores.

The standard pools fail every job when one process dies, and cannot tell which job killed it.
"""

import multiprocessing
import os
import signal
from collections import Counter, deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Final

from packager.batch.catalogue import Title
from packager.batch.work import Outcome, do_title

#: Processes that may die on one job before it is given up.
_LIVES: Final = 3


def cores() -> int:
    """Return how many cores this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends us
    with suppress(EOFError, OSError):
        while True:
            pipe.send(do_title(pipe.recv()))


class _Hand:
    """A process, and the job that it has."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(other_end,), daemon=True)
        self.process.start()
        other_end.close()
        self.index = -1

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def run_locally(titles: Sequence[Title], workers: int) -> Generator[tuple[int, Outcome]]:
    """Yield each job's place and outcome as it ends. Closing the generator ends the processes."""
    waiting = deque(range(len(titles)))
    deaths: Counter[int] = Counter()
    hands: list[_Hand] = []
    try:
        while waiting or any(hand.index >= 0 for hand in hands):
            while waiting and len(hands) < min(workers, len(titles)):
                hands.append(_Hand())
            for hand in hands:
                if waiting and hand.index < 0:
                    hand.index = waiting.popleft()
                    with suppress(OSError):  # its death shows below
                        hand.pipe.send(titles[hand.index])
            ready = wait([hand.pipe for hand in hands if hand.index >= 0])
            for hand in [hand for hand in hands if hand.pipe in ready]:
                index, hand.index = hand.index, -1
                try:
                    outcome = hand.pipe.recv()
                except (EOFError, OSError):
                    hand.end()
                    hands.remove(hand)
                    deaths[index] += 1
                    if deaths[index] < _LIVES:
                        waiting.appendleft(index)
                        continue
                    cause = f"{_LIVES} workers died on it, the last with {hand.process.exitcode}"
                    outcome = Outcome(titles[index].name, "failed", error=cause)
                yield index, outcome
    finally:
        for hand in hands:
            hand.end()
