"""The `package` call, which makes a title or runs a channel, as its profile says."""

from collections.abc import Mapping
from typing import Unpack

from packager.engine.report import Report
from packager.options.inputs import Input, Inputs, as_inputs
from packager.options.profiles import Profile
from packager.options.table import Options
from packager.pipeline.budget import SHARED_LOOP
from packager.pipeline.overwriting import Confirm
from packager.pipeline.package import Progress, package_title
from packager.pipeline.starting import make_run
from packager.sinks.choose import Output
from packager.values import Number
from packager.worker import Worker


async def package(
    inputs: Inputs,
    output: Output,
    *,
    profile: Profile = "default",
    frame_rate: Number | None = None,
    format: str | None = None,
    encoding: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Report:
    """Package inputs into a folder, a URL, a `Sink`, or one file whose name ends in .mp4.

    `frame_rate`, `format` and `encoding` hold for each input that does not give its own.
    `progress` is called with the bytes read so far and their total, which is 0 if unknown.
    """
    specs = as_inputs(inputs, frame_rate, format, encoding)
    return await package_inputs(specs, output, profile, options, progress)


async def package_inputs(
    specs: list[Input],
    output: Output,
    profile: Profile,
    options: Mapping[str, object],
    progress: Progress | None = None,
    confirm: Confirm | None = None,
    budget: float = SHARED_LOOP,
) -> Report:
    """Do the work of `package`. `confirm` is asked before an earlier title loses tracks."""
    async with Worker("options") as worker:  # profiles, keys and the cover are files
        run = await worker.run(lambda: make_run(output, profile, options, budget=budget))
    if run.settings.live:
        from packager.pipeline.channel import channel_of

        async with channel_of(specs, run, confirm) as channel:
            return await channel.wait()
    if "received" in run.settings.hint:
        from packager.pipeline.reception import record

        return await record(specs, run)
    return await package_title(specs, run, progress, confirm)
