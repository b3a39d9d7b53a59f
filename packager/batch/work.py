"""One job of a batch, as a worker does it."""

import asyncio
import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic
from typing import Literal, NamedTuple

from packager.batch.catalogue import BatchJob
from packager.batch.receipts import damage_in, job_digest, parse_receipt, receipt_name, state_of
from packager.errors import OutputError, PackagerError
from packager.options.table import Settings
from packager.pipeline.dispatch import package
from packager.pipeline.starting import target_of
from packager.sinks.choose import Target
from packager.sinks.folder import FolderSink
from packager.urls import scheme_of
from packager.worker import Worker


class Outcome(NamedTuple):
    """How a job ended."""

    output: str  # as the batch file has it, less any secret
    status: Literal["done", "skipped", "failed"]
    duration: float | None = None  # seconds of media
    seconds: float = 0.0  # of work
    error: str | None = None
    warnings: tuple[str, ...] = ()
    damaged: bool = False  # an input was, when the job was done


def run_job(job: BatchJob) -> Outcome:
    """Package a job, unless it is finished. This never raises."""
    began = monotonic()
    if not scheme_of(job.output):
        with suppress(OSError, ValueError):  # or a sink would remove it again, under another job
            os.makedirs(os.path.dirname(job.output), exist_ok=True)
    try:
        outcome = asyncio.run(_run(job, job.settings()))
    except PackagerError as error:
        outcome = Outcome(job.name, "failed", error=str(error))
    except Exception as error:  # its text might hold anything, a key too
        cause = f"cmafpack failed with {type(error).__name__}; run the job alone to see where"
        outcome = Outcome(job.name, "failed", error=cause)
    return outcome._replace(seconds=round(monotonic() - began, 3))


@asynccontextmanager
async def _opened(job: BatchJob, settings: Settings) -> AsyncIterator[Target]:
    target = target_of(job.output, settings)
    try:
        await target.sink.open()
        yield target
    finally:
        await target.sink.close()


async def _run(job: BatchJob, settings: Settings) -> Outcome:
    async with Worker("receipt") as worker:  # first, so that a change meanwhile shows next time
        recipe = await job_digest(job, settings, worker)
    async with _opened(job, settings) as target:
        name, sink = receipt_name(target), target.sink
        receipt = parse_receipt(await sink.get(name))
        if receipt.get("recipe") == recipe and receipt.get("output") == await state_of(
            target, settings.naming
        ):
            damaged, warnings = damage_in(receipt)
            duration = receipt["duration"]
            return Outcome(job.name, "skipped", duration, warnings=warnings, damaged=damaged)
        if receipt:  # if this run is cut off, the output is no longer what the receipt says
            await sink.put(name, [b"{}\n"])
        if target.movie and isinstance(sink, FolderSink):
            await sink.sweep_file(target.movie)
    report = await package(job.inputs, job.output, **job.options)
    duration, warnings = float(report.duration), report.warnings
    try:
        async with _opened(job, settings) as target:
            receipt = {
                "recipe": recipe,
                "output": await state_of(target, settings.naming),
                "duration": duration,
            }
            if report.damaged:
                receipt["damage"] = warnings
            await target.sink.put(name, [json.dumps(receipt).encode(), b"\n"])
    except OutputError as error:
        warnings += (f"{error}, so the next batch will do this job again",)
    return Outcome(job.name, "done", duration, warnings=warnings, damaged=report.damaged)
