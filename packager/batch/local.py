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

from packager.batch.catalogue import BatchJob
from packager.batch.work import Outcome, run_job

#: A job fails when this many processes have died while running it.
_ATTEMPTS: Final = 3


def cores() -> int:
    """Return how many cores this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent gets it too, and kills this process
    with suppress(EOFError, OSError):
        while True:
            pipe.send(run_job(pipe.recv()))


class _WorkerProcess:
    """A child process, and the index of the job that it is running, or -1."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(other_end,), daemon=True)
        self.process.start()
        other_end.close()
        self.index = -1

    def kill(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def run_locally(jobs: Sequence[BatchJob], most: int) -> Generator[tuple[int, Outcome]]:
    """Yield each job's index and outcome as it ends. Closing the generator ends the processes."""
    waiting = deque(range(len(jobs)))
    deaths: Counter[int] = Counter()
    workers: list[_WorkerProcess] = []
    try:
        while waiting or any(worker.index >= 0 for worker in workers):
            while waiting and len(workers) < min(most, len(jobs)):
                workers.append(_WorkerProcess())
            for worker in workers:
                if waiting and worker.index < 0:
                    worker.index = waiting.popleft()
                    with suppress(OSError):  # if it has died, `recv` below finds out
                        worker.pipe.send(jobs[worker.index])
            ready = wait([worker.pipe for worker in workers if worker.index >= 0])
            for worker in [worker for worker in workers if worker.pipe in ready]:
                index, worker.index = worker.index, -1
                try:
                    outcome = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.kill()
                    workers.remove(worker)
                    deaths[index] += 1
                    if deaths[index] < _ATTEMPTS:
                        waiting.appendleft(index)
                        continue
                    status = worker.process.exitcode
                    cause = f"{_ATTEMPTS} workers died on it, the last with {status}"
                    outcome = Outcome(jobs[index].name, "failed", error=cause)
                yield index, outcome
    finally:
        for worker in workers:
            worker.kill()
