"""A batch on a Dask cluster. The scheduler gives a dead worker's jobs to the others."""

import logging
import os
from collections.abc import Generator, Sequence
from typing import Any, Final

from packager.batch.catalogue import BatchJob
from packager.batch.work import Outcome, run_job
from packager.diagnostics import logger
from packager.errors import PackagerError, UnsupportedError, UsageError
from packager.urls import public_name

_CONNECT_SECONDS: Final = 10


def run_on_cluster(jobs: Sequence[BatchJob], address: str) -> Generator[tuple[int, Outcome]]:
    """Yield each job's index and outcome as it ends."""
    try:
        import distributed
    except ImportError:
        raise UnsupportedError("--scheduler needs Dask: install the extra `cluster`") from None
    dask: Any = distributed
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it logs tracebacks
    shown = public_name(address)
    if not address.strip():  # Dask would start a cluster of its own
        raise UsageError("--scheduler needs an address, such as tcp://host:8786")
    try:
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError):
        raise UsageError(f"{shown} is not a scheduler's address, like tcp://host:8786") from None
    except (OSError, RuntimeError):
        raise PackagerError(f"cannot reach the scheduler at {shown}") from None
    with client:
        if not client.nthreads():
            logger.warning("the cluster has no workers yet; waiting for one")
        # Dask would name a task by a digest of its arguments, and reuse another batch's result.
        batch = os.urandom(8).hex()
        indexes = {
            client.submit(run_job, job, key=f"cmafpack-{batch}-{index}", priority=-index): index
            for index, job in enumerate(jobs)
        }
        for future in dask.as_completed(list(indexes), loop=client.loop):
            index = indexes[future]
            try:
                outcome = future.result()
            except dask.KilledWorker:
                outcome = Outcome(jobs[index].name, "failed", error="too many workers died on it")
            except Exception as error:
                cause = f"the cluster lost it, or cannot run cmafpack ({type(error).__name__})"
                outcome = Outcome(jobs[index].name, "failed", error=cause)
            yield index, outcome
