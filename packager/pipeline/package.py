"""Packaging whole inputs."""

import asyncio
import os
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Final, Unpack

from packager.errors import UsageError
from packager.options.inputs import Input
from packager.options.profiles import Profile
from packager.options.table import FILE_KEYS, Options
from packager.pipeline.feed import Feed
from packager.pipeline.overwriting import (
    Confirm,
    is_the_output,
    refuse_if_in_output,
    refuse_lossy_remux,
)
from packager.pipeline.report import Report
from packager.pipeline.run import Run, make_run
from packager.sinks.choose import Output
from packager.sources.base import Packet, Source
from packager.values import Number
from packager.worker import Worker, to_the_end

Location = str | os.PathLike[str] | Input
Progress = Callable[[int, int], None]

#: Seconds by which one input may run ahead of another, whose cuts it may have to wait for.
_AHEAD: Final = 20


async def package(
    inputs: Location | Iterable[Location],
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
) -> Report:
    """Do the work of `package`. `confirm` is asked before an earlier title loses tracks."""
    worker = Worker("options")
    try:  # profiles, keys and the cover are files
        run = await worker.run(make_run, output, profile, options)
    finally:
        await worker.close()
    if run.settings.live:
        from packager.pipeline.live.channel import Channel
        from packager.pipeline.live.run import LiveRun

        assert isinstance(run, LiveRun)
        return await Channel(specs, run, confirm=confirm).run()
    feeds = [Feed(spec, run) for spec in specs]
    try:
        replaced = await protect_inputs(feeds, run)
        await open_feeds(feeds, run)

        def check() -> None:
            for feed in replaced:
                assert feed.source is not None
                played = (t.number for t in feed.source.tracks if t.kind in ("video", "audio"))
                skipped = set(played).difference(feed.streams)
                refuse_lossy_remux(feed.name, feed.source, skipped, run.damaged)

        check()
        await run.open()
        await run.confirm_removal(confirm)
        await all_of(_Pump(feeds, progress).pumps())
        return await run.finish(check)
    finally:
        await close_feeds(feeds, run)


async def protect_inputs(feeds: list[Feed], run: Run) -> list[Feed]:
    """Refuse an output that would destroy what the run reads. Return inputs that it may replace."""

    def look() -> list[Feed]:
        for key in FILE_KEYS:
            if (path := getattr(run.settings, key)) and is_the_output(path, run.target):
                raise UsageError(f"the output would overwrite {path}; name another file")
        for feed in feeds:
            refuse_if_in_output(os.fspath(feed.spec.location), run.target)
        return [feed for feed in feeds if is_the_output(os.fspath(feed.spec.location), run.target)]

    return await run.worker.run(look)


def as_inputs(
    inputs: Location | Iterable[Location],
    frame_rate: Number | None,
    format: str | None,
    encoding: str | None,
) -> list[Input]:
    """Check the inputs of a call, and fill in what holds for all of them."""
    listed = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    specs = [item if isinstance(item, Input) else Input(item) for item in listed]
    if not specs:
        raise UsageError("give at least one input")
    if sum(spec.location == "-" for spec in specs) > 1:
        raise UsageError("standard input can be read only once")
    return [
        replace(
            spec,
            frame_rate=frame_rate if spec.frame_rate is None else spec.frame_rate,
            format=spec.format or format,
            encoding=spec.encoding or encoding,
        )
        for spec in specs
    ]


async def all_of(jobs: Sequence[Coroutine[Any, Any, object]]) -> None:
    """Run jobs together. The first failure stops the others, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except BaseExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__


async def open_feeds(feeds: list[Feed], run: Run) -> None:
    """Open all inputs, and add their tracks to the run in the order of the inputs."""

    async def open_one(feed: Feed) -> None:
        with feed.named_errors():
            await feed.open()

    await all_of([open_one(feed) for feed in feeds])
    await run.worker.run(add_tracks, feeds, run)


def add_tracks(feeds: list[Feed], run: Run) -> None:
    """Add the tracks of open inputs, each with its clock."""
    sources = [feed.source for feed in feeds if feed.source is not None]
    for feed, source in zip(feeds, sources, strict=True):
        with feed.named_errors():
            feed.add_tracks(run.clock(_origin(source, sources), source.may_jump))
    run.conductor.prepare()


async def close_feeds(feeds: list[Feed], run: Run) -> None:
    """Close the inputs and the run."""
    try:
        await to_the_end(all_of([feed.close() for feed in feeds]))
    finally:
        await run.close()


def _origin(source: Source, sources: list[Source]) -> Fraction:
    """Return the time that becomes 0. Inputs that were cut from one feed keep their offsets."""
    if source.start is None:
        return Fraction(0)
    return min(
        other.start
        for other in sources
        if other.start is not None and (other is source or _one_clock(source, other))
    )


def _one_clock(one: Source, other: Source) -> bool:
    if one.video_start is not None and other.video_start is not None:
        return one.video_start == other.video_start
    if one.start is None or other.start is None:
        return False
    return abs(one.start - other.start) < 1 and one.may_jump and other.may_jump


class _Pump:
    """Reads all inputs at about the same pace, so that no track piles up waiting for another."""

    def __init__(self, feeds: list[Feed], progress: Progress | None) -> None:
        self._running = [feed for feed in feeds if feed.streams]
        self._feeds = feeds
        self._sources = [feed.source for feed in feeds if feed.source is not None]
        self._progress = progress
        self._moved = asyncio.Event()

    def pumps(self) -> list[Coroutine[Any, Any, None]]:
        return [self._pump(*pair) for pair in zip(self._feeds, self._sources, strict=True)]

    async def _pump(self, feed: Feed, source: Source) -> None:
        with feed.named_errors():
            while packets := await source.read():
                if len(self._running) < 2:
                    await feed.take(packets)
                else:
                    for portion in portions(packets, feed):
                        await self._wait_for_others(feed)
                        await feed.take(portion)
                        self._moved.set()
                if self._progress:
                    sizes = [each.size for each in self._sources]
                    done = sum(each.position for each in self._sources)
                    self._progress(done, sum(sizes) if all(sizes) else 0)
            feed.end()
        if feed in self._running:
            self._running.remove(feed)
            self._moved.set()

    async def _wait_for_others(self, feed: Feed) -> None:
        while any(feed.reached - other.reached > _AHEAD for other in self._running):
            self._moved.clear()
            await self._moved.wait()


def portions(packets: list[Packet], feed: Feed) -> list[list[Packet]]:
    """A block of raw audio can hold minutes, so it is given out in small pieces."""
    first = packets[0]
    if len(packets) > 1 or first.stamp or all(s.kind == "video" for s in feed.streams.values()):
        return [packets]
    view = memoryview(first.data)
    size = 1 << 14 if len(feed.streams) == 1 else len(view)
    return [[first._replace(data=view[at : at + size])] for at in range(0, len(view), size)]
