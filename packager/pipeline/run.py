"""One run: an engine, whose operations go to a publisher without holding up the event loop."""

import logging
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Final, TypeVarTuple

from packager.diagnostics import RunLog
from packager.engine.feed import Feed
from packager.engine.key_frames import KeyFrame
from packager.engine.layouts.base import Layout
from packager.engine.report import Report
from packager.engine.synchronizer import TrackSynchronizer
from packager.errors import OutputError, PackagerError, UsageError
from packager.options.table import Settings
from packager.pipeline.budget import LoopBudget
from packager.pipeline.overwriting import (
    Confirm,
    folder_warning,
    is_the_output,
    refuse_if_in_output,
    removed_tracks,
)
from packager.pipeline.publisher import Publisher
from packager.sinks.choose import Target
from packager.sources.base import Packet
from packager.urls import public_name
from packager.worker import Worker, to_the_end

if TYPE_CHECKING:
    from packager.engine.keys import KeyGate
    from packager.pipeline.key_fetcher import KeyFetcher
    from packager.pipeline.thumbnails import Thumbnailer

Arguments = TypeVarTuple("Arguments")

#: Packets that are parsed before their samples move on, and other tasks may get a turn.
BATCH: Final = 128


class Run:
    """A title. `open`, then `take` packets, then `finish`, and always `close`."""

    engine_type: Callable[..., TrackSynchronizer] = TrackSynchronizer
    publisher_type: Callable[..., Publisher] = Publisher

    def __init__(self, target: Target, layout: Layout, log: RunLog, budget: LoopBudget) -> None:
        self.target = target
        self.settings: Settings = layout.settings
        self.worker = Worker("core")
        self.publisher = self.publisher_type(target.sink)
        self._fetcher: KeyFetcher | None = None
        self.engine = self.engine_type(layout, self._key_gate(layout), log)
        self.inputs: list[str] = []  # the paths and URLs that it reads
        self._is_written: Callable[[str], bool] = self.settings.naming.owns
        self._budget = budget
        self._thumbnailer: Thumbnailer | None = None
        self._opened = self._finished = False

    async def open(self) -> None:
        """Open the sink."""
        self._opened = True
        await self.publisher.open()
        if warning := folder_warning(self.target):
            self.engine.layout.diagnostics.warn(warning)
        await self._take_over()

    def will_write(self, is_written: Callable[[str], bool]) -> None:
        """Hear which files of the output it may write, now that the tracks' names are known."""
        self._is_written = is_written

    def protect(self, place: str) -> None:
        """Refuse to write over a file that an option or a manifest names. This blocks."""
        if is_the_output(place, self.target):
            raise UsageError(f"the output would overwrite {public_name(place)}; name another file")
        refuse_if_in_output(place, self.target, self._is_written)
        self.inputs.append(place)

    async def confirm_removal(self, confirm: Confirm | None, chapters: bool = False) -> None:
        """Ask before tracks of an earlier presentation go. All tracks must have been added.

        `chapters` says that an input has some, which a cut or a join passes on only at its end.
        """
        names = [track.name for track in self.engine.tracks]
        names += ["thumbnails"] * self.settings.thumbnails
        names += ["chapters"] * bool(chapters or self.engine.layout.chapters)
        removed = removed_tracks(self.publisher.earlier, names)
        # Which split and trick play tracks a video gets is known only at the end.
        made = names if self.settings.split != "none" else []
        stems = tuple(f"{name}-" for name in made)
        removed = [
            name
            for name in removed
            if name.removesuffix("-trick") not in names and not name.startswith(stems)
        ]
        if removed and confirm and not await confirm(removed, self.target.name):
            raise OutputError(f"{self.target.name} is left as it was")

    async def take(self, feed: Feed, packets: list[Packet], position: int = 0) -> None:
        """Give a feed any number of packets."""
        if not feed.is_raw(packets[0].track):
            for start in range(0, len(packets), BATCH):
                self.step(feed.take, packets[start : start + BATCH], position)
                await self.pause()
            return
        for packet in packets:
            for piece in self._budget.slices(packet.data):
                began = perf_counter()
                self.step(feed.take, [Packet(packet.track, piece)])
                self._budget.spent(perf_counter() - began, len(piece))
                await self.pause()

    def step(self, call: Callable[[*Arguments], object], *arguments: *Arguments) -> None:
        """Make a call into the engine, and pass on the operations that come of it."""
        try:
            call(*arguments)
        finally:
            self._flush()

    async def pause(self) -> None:
        """Wait for keys, and for a sink that is behind. Raise the sink's failure, if it has one."""
        if self._fetcher and self.engine.keys and self.engine.keys.wanted is not None:
            await self._fetcher.fetch()
            self._flush()
        if self.settings.thumbnails and (key_frames := self.engine.key_frames.take()):
            await self.worker.run(self._add_thumbnails, key_frames)
        if self._must_wait():
            await self._wait_for_sink()
        elif self._budget.is_spent():
            await self._budget.give_way()

    async def finish(self, check: Callable[[], None] = lambda: None) -> Report:
        """End all tracks, and publish the manifests unless `check` then raises."""
        for _ in self.engine.fill_ends():
            self._flush()
            await self.pause()
        await self._fetch_last_keys()
        await self.worker.run(self.engine.end_tracks)
        check()
        if self.settings.thumbnails:
            await self.worker.run(self._add_thumbnails, self.engine.key_frames.take(), True)
        await self.worker.run(self.engine.layout.finish)
        self._flush()
        await self._publish()
        title, outputs = self.engine.layout.presentation, self.engine.layout.outputs
        others = ["thumbnails"] * bool(title.thumbnails) + ["chapters"] * bool(title.chapters)
        self._warn_of_removal([*others, *(output.track.name for output in outputs)])
        return self.report()

    async def abandon(self) -> None:
        """Hear that the run ends with a failure. A title then stays unpublished."""

    def report(self) -> Report:
        """Log the damage that was counted, and sum the run up."""
        self._finished, log = True, self.engine.log
        tracks = tuple(output.report() for output in self.engine.layout.outputs)
        return Report(
            output=self.target.name,
            tracks=tracks,
            warnings=log.report(),
            damaged=log.damaged,
            video_skipped=log.video_skipped,
        )

    async def close(self) -> None:
        """Leave no task, thread or partial file, however the run ended."""
        await to_the_end(self._close())

    async def _close(self) -> None:
        try:
            if self._fetcher:
                await self._fetcher.close()
            if self._opened:
                self._opened = False
                await self.publisher.close()
        except PackagerError as error:
            if self._finished:
                raise
            logging.getLogger("packager").warning("%s", error)  # the first failure is raised
        finally:
            await self.worker.close()

    def _add_thumbnails(self, key_frames: list[KeyFrame], last: bool = False) -> None:
        from packager.pipeline.thumbnails import Thumbnailer

        self._thumbnailer = self._thumbnailer or Thumbnailer(self.engine.layout)
        self._thumbnailer.add(key_frames)
        if last:
            self._thumbnailer.finish()

    def _key_gate(self, layout: Layout) -> "KeyGate | None":
        if self.settings.encrypt == "none":
            return None
        from packager.engine.keys import KeyGate
        from packager.options.keys import given_keys
        from packager.pipeline.key_fetcher import KeyFetcher

        given = given_keys(self.settings, self.target.name)
        gate = KeyGate(layout, None if callable(given) else given)
        if callable(given):
            self._fetcher = KeyFetcher(given, gate, self.settings, layout.diagnostics)
        return gate

    async def _publish(self) -> None:
        await self.publisher.finish()

    async def _fetch_last_keys(self) -> None:
        if self._fetcher:
            self.engine.end_streams()
            await self._fetcher.fetch()

    async def _take_over(self) -> None:
        """Look at what the sink holds."""
        if not self.target.movie:
            await self.publisher.replace_earlier(self.worker, self.settings.naming)
            for place in self.inputs if (earlier := self.publisher.earlier) else ():
                await self.worker.run(refuse_if_in_output, place, self.target, earlier.__contains__)

    def _warn_of_removal(self, names: list[str]) -> None:
        if removed := removed_tracks(self.publisher.earlier, names):
            self.engine.layout.diagnostics.warn(
                f"the presentation that was in {self.target.name} is replaced, which removes "
                + ", ".join(removed)
            )

    def _flush(self) -> None:
        if operations := self.engine.layout.take_operations():
            self.publisher.submit(operations)

    def _must_wait(self) -> bool:
        return self.publisher.blocked

    async def _wait_for_sink(self) -> None:
        await self.publisher.wait_for_room()
