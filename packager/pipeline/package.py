"""Packaging whole inputs."""

import asyncio
from collections.abc import Callable
from typing import Final

from packager.engine.feed import Feed
from packager.engine.report import Report
from packager.errors import UsageError
from packager.options.inputs import Input, is_cut
from packager.pipeline.overwriting import Confirm, refuse_lossy_remux
from packager.pipeline.reader import InputReader, add_tracks, close_all, protect_inputs
from packager.pipeline.run import Run
from packager.sources.base import Connections, Packet
from packager.worker import all_of

Progress = Callable[[int, int], None]

#: Seconds by which one input may run ahead of another, whose cuts it may have to wait for.
_AHEAD: Final = 20
#: Seconds by which an input stays behind another's SCTE-35, and packets that are well within that.
_BEHIND_SPLICES: Final = 10
_FEW: Final = 16


async def package_title(
    specs: list[Input], run: Run, progress: Progress | None = None, confirm: Confirm | None = None
) -> Report:
    """Read inputs into a run that is not live, and close it."""
    if any(spec.backup is not None or isinstance(spec.location, Connections) for spec in specs):
        raise UsageError(
            "a backup or an Inlet needs a channel; use the live or low-latency profile"
        )
    readers = [InputReader(spec, run) for spec in specs]

    def check() -> None:
        for reader in replaced:
            played = {t.number for t in reader.source.tracks if t.kind in ("video", "audio")}
            skipped = played.difference(reader.feed.streams)
            refuse_lossy_remux(reader.name, reader.source, skipped, run.engine.log.damaged)

    try:
        replaced = await protect_inputs(readers, run)
        if run.settings.add:
            await run.open()
        if any(map(is_cut, specs)) or (run.settings.join and specs[1:]):
            from packager.pipeline.sequences import open_edited

            if replaced:
                raise UsageError(f"the output would overwrite {replaced[0].name}; name another")
            await open_edited(specs, readers, run)
        else:
            await all_of([reader.open() for reader in readers])
        await run.worker.run(add_tracks, readers, run)
        check()
        if not run.settings.add:
            await run.open()
            tags = [reader.source.tags for reader in readers]
            await run.confirm_removal(confirm, any(each.chapters for each in tags if each))
        await all_of(map(_Pump(readers, progress).pump, readers))
        return await run.finish(check)
    finally:
        await close_all(readers, run)


class _Pump:
    """Reads all inputs at about the same pace, so that no track piles up waiting for another."""

    def __init__(self, readers: list[InputReader], progress: Progress | None) -> None:
        self._running = [reader.feed for reader in readers if reader.feed.streams]
        self._sources = [reader.source for reader in readers]
        self._progress = progress
        self._moved = asyncio.Event()

    async def pump(self, reader: InputReader) -> None:
        """Read one input to its end."""
        with reader.named_errors():
            while packets := await reader.source.read():
                if len(self._running) < 2:
                    await reader.take(packets)
                else:
                    follows = any(_awaits_splices(reader.feed, other) for other in self._running)
                    for portion in _portions(packets, reader.feed, follows):
                        await self._wait_for_others(reader.feed)
                        await reader.take(portion)
                        self._moved.set()
                if self._progress:
                    sizes = [each.size for each in self._sources]
                    done = sum(each.position for each in self._sources)
                    self._progress(done, sum(sizes) if all(sizes) else 0)
            reader.end()
        if reader.feed in self._running:
            self._running.remove(reader.feed)
            self._moved.set()

    async def _wait_for_others(self, feed: Feed) -> None:
        while any(
            feed.reached - other.reached
            > (-_BEHIND_SPLICES if _awaits_splices(feed, other) else _AHEAD)
            for other in self._running
        ):
            self._moved.clear()
            await self._moved.wait()


def _awaits_splices(feed: Feed, other: Feed) -> bool:
    """A video must not pass a splice that another input has yet to tell of."""
    videos = (stream.kind == "video" for stream in feed.streams.values())
    return other.has_splices and not feed.has_splices and any(videos)


def _portions(packets: list[Packet], feed: Feed, small: bool) -> list[list[Packet]]:
    """A block of raw audio can hold minutes, so it is given out in small pieces."""
    first = packets[0]
    if len(packets) > 1 or first.stamp:
        step = _FEW if small else len(packets)
        return [packets[at : at + step] for at in range(0, len(packets), step)]
    if not small and all(s.kind == "video" for s in feed.streams.values()):
        return [packets]
    view = memoryview(first.data)
    size = 1 << 14 if len(feed.streams) == 1 else len(view)
    return [[first._replace(data=view[at : at + size])] for at in range(0, len(view), size)]
