"""One run: a conductor, whose orders go to a publisher, without holding up the event loop."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from fractions import Fraction
from time import perf_counter

from packager.bitstream import Buffer
from packager.cmaf.clock import Clock
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack, StreamTrack
from packager.diagnostics import Diagnostics
from packager.errors import OutputError, PackagerError, UsageError
from packager.options.profiles import Profile, load_settings
from packager.options.table import Settings
from packager.pipeline.conductor import Conductor
from packager.pipeline.layouts.base import Layout
from packager.pipeline.overwriting import Confirm, folder_warning, removed_tracks
from packager.pipeline.publisher import Publisher
from packager.pipeline.report import Report
from packager.pipeline.turns import Turn, current_turn
from packager.sinks.choose import Output, Target, choose_target
from packager.sinks.delivery import Delivery
from packager.worker import Worker, to_the_end


class Run:
    """A static presentation. `open`, then feed tracks, then `finish`, and always `close`."""

    #: Seconds of work after which other tasks get a turn. A command that has none raises it.
    turn = 0.0015

    def __init__(self, target: Target, settings: Settings) -> None:
        self.target = target
        self.settings = settings
        self.worker = Worker("core")
        self._all_diagnostics: list[Diagnostics] = []
        self.publisher = self._make_publisher()
        self.layout = self._make_layout(self.diagnostics(""))
        self.conductor = Conductor(settings, self.layout)
        if settings.encrypt != "none":
            from packager.pipeline.keys import Protector

            self.conductor.protector = Protector(settings, self.layout, target.name)
        if settings.title or settings.copyright or settings.cover:
            from packager.pipeline.tags import given_tags

            self.layout.tags = given_tags(settings)
        self._slice = 1 << 14  # bytes that take about half a turn
        self._turn: Turn | None = None
        self._last_turn = -1
        self._opened = False
        self._finished = False

    def diagnostics(self, name: str) -> Diagnostics:
        """Return a place for warnings, which end up in the report."""
        self._all_diagnostics.append(Diagnostics(name, strict=self.settings.strict))
        return self._all_diagnostics[-1]

    def clock(self, origin: Fraction = Fraction(0), may_jump: bool = False) -> Clock:
        """Return a clock for the tracks of one source."""
        return Clock(origin, Fraction(10) if may_jump else None)

    def added(self, stream: StreamTrack) -> None:
        """Hear of a new track."""

    def add_cue(self, clock: Clock, codec: str, data: bytes, time: Fraction | None) -> None:
        """Take an SCTE-35 section or an ID3 tag, at a time in seconds on a source's clock."""
        self.layout.diagnostics.warn("SCTE-35 is carried only by live channels")

    async def open(self) -> None:
        """Open the sink."""
        self._opened = True
        await self.publisher.open()
        if warning := folder_warning(self.target):
            self.layout.diagnostics.warn(warning)
        await self._take_over()

    async def confirm_removal(self, confirm: Confirm | None) -> None:
        """Ask before tracks of an earlier presentation go. All tracks must have been added."""
        names = [track.name for track in self.conductor.tracks]
        removed = removed_tracks(self.publisher.earlier, names)
        # Which parts and trick play tracks a video gets is known only at the end.
        removed = [name for name in removed if name.partition("-")[0] not in names]
        if removed and confirm and not await confirm(removed, self.target.name):
            raise OutputError(f"{self.target.name} is left as it was")

    def warn_of_removal(self, names: list[str]) -> None:
        """Say which tracks of an earlier presentation are not among those of this one."""
        if removed := removed_tracks(self.publisher.earlier, names):
            self.layout.diagnostics.warn(
                f"the presentation that was in {self.target.name} is replaced, which removes "
                + ", ".join(removed)
            )

    async def feed(self, track: StreamTrack, data: Buffer) -> None:
        """Give a track any amount of its raw stream."""
        view = memoryview(data)
        start = 0
        while start < len(view):
            began = perf_counter()
            piece = view[start : start + self._slice]
            start += len(piece)
            self.emit(track, track.feed(piece))
            spent = perf_counter() - began
            if spent > self.turn:
                self._slice = max(self._slice * 3 // 4, 1 << 10)
            elif spent < self.turn / 2 and len(piece) == self._slice:
                self._slice = min(self._slice * 2, 2 << 20)
            await self.breathe(spent)

    def emit(self, track: MediaTrack, chunks: list[Chunk]) -> None:
        """Pass on what a track has made."""
        self.conductor.emit(track, chunks)
        self.send()

    def send(self) -> None:
        """Pass the layout's orders to the publisher."""
        if self.layout.outbox:
            orders, self.layout.outbox = self.layout.outbox, []
            self.publisher.submit(orders)

    async def breathe(self, spent: float = 0.0) -> None:
        """Wait if the sink is behind, and let other tasks run if they have not for a while.

        `spent` is how long the caller's last step took, which the next may take too.
        """
        if self.conductor.protector and await self.conductor.protector.fetch():
            self.send()
        if self.must_wait():
            await self.wait_for_sink()
            return
        turn = self._turn = self._turn or current_turn()
        # A writer that is paced by its source has just yielded, and need not do so again.
        paced = turn.number != self._last_turn and 4 * spent < self.turn
        if turn.lasted() + spent > self.turn and not paced:
            await asyncio.sleep(0)
            turn.lasted()
        self._last_turn = turn.number

    def must_wait(self) -> bool:
        """Say whether writers are held back."""
        return self.publisher.blocked

    async def wait_for_sink(self) -> None:
        """Wait until they no longer are. Raise the sink's failure, if that is the cause."""
        await self.publisher.wait_for_room()

    async def finish(self, check: Callable[[], None] = lambda: None) -> Report:
        """End all tracks, and publish the manifests unless `check` then raises."""
        await self.fetch_last_keys()
        await self.worker.run(self.conductor.finish)
        check()
        await self.worker.run(self.layout.finish)
        self.send()
        await self.publisher.finish()
        self.warn_of_removal([output.track.name for output in self.layout.outputs])
        return self.report()

    async def fetch_last_keys(self) -> None:
        """End the streams of an encrypted run, and let no chunk wait for its key any longer."""
        if self.conductor.protector:
            self.conductor.end_streams()
            await self.conductor.protector.fetch(last=True)

    async def abandon(self) -> None:
        """Hear that the run ends with a failure. A static presentation then stays unpublished."""

    @property
    def damage(self) -> int:
        """How much damage has been counted."""
        return sum(diagnostics.total for diagnostics in self._all_diagnostics)

    @property
    def damaged(self) -> bool:
        """Whether an input has damage that strict mode would have refused."""
        return any(diagnostics.damaged for diagnostics in self._all_diagnostics)

    def report_damage(self) -> None:
        """Log the damage that was counted since the last call."""
        for diagnostics in self._all_diagnostics:
            diagnostics.report()

    def report(self) -> Report:
        """Log the damage that was counted, and sum the run up."""
        self.report_damage()
        self._finished = True
        return Report(
            output=self.target.name,
            tracks=tuple(output.report() for output in self.layout.outputs),
            warnings=tuple(line for each in self._all_diagnostics for line in each.messages),
            damaged=self.damaged,
        )

    async def close(self) -> None:
        """Leave no task, thread or partial file, however the run ended."""
        await to_the_end(self._close())

    async def _close(self) -> None:
        try:
            if self.conductor.protector:
                await self.conductor.protector.close()
            if self._opened:
                self._opened = False
                await self.publisher.close()
        except PackagerError as error:
            if self._finished:
                raise
            logging.getLogger("packager").warning("%s", error)  # the first failure is raised
        finally:
            await self.worker.close()

    async def _take_over(self) -> None:
        """Look at what the sink holds."""
        if not self.target.movie:
            await self.publisher.replace_earlier(self.worker)

    def _make_publisher(self) -> Publisher:
        return Publisher(self.target.sink)

    def _make_layout(self, diagnostics: Diagnostics) -> Layout:
        if self.target.movie:
            from packager.pipeline.layouts.movie import MovieLayout

            return MovieLayout(self.settings, diagnostics, self.target.movie)
        if self.settings.layout == "indexed":
            from packager.pipeline.layouts.indexed import IndexedLayout

            return IndexedLayout(self.settings, diagnostics)
        from packager.pipeline.layouts.segmented import SegmentedLayout

        return SegmentedLayout(self.settings, diagnostics)


def target_of(output: Output, settings: Settings) -> Target:
    """Make the sink that the settings ask for, without opening it."""
    segment = float(settings.segment_duration)
    delivery = Delivery(
        durable=settings.durable,
        single_file=settings.single_file,
        ca_file=settings.ca_file,
        client_cert=settings.client_cert,
    )
    if settings.live:
        delivery = delivery._replace(
            live=True,
            timeout=max(2 * segment, 2),
            segment_seconds=segment,
            manifest_age=0 if settings.part_duration else int(segment / 2),
            media_age=max(60, round(settings.window)),
            leave_open=settings.leave_open,
        )
    delivery = delivery._replace(timeout=float(settings.output_timeout) or delivery.timeout)
    return choose_target(output, delivery, settings.header.value)


def make_run(output: Output, profile: Profile, options: Mapping[str, object]) -> Run:
    """Check a call's arguments, and return the kind of run that they ask for."""
    settings = load_settings(profile, options)
    target = target_of(output, settings)
    if not settings.live:
        return Run(target, settings)
    if target.movie:
        raise UsageError("a live channel needs a folder or a URL, not a single file")
    from packager.pipeline.live.run import LiveRun

    return LiveRun(target, settings)
