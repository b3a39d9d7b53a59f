"""One input that we read ourselves: its source, and the feed that its packets go to."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Final

from packager.cmaf.clock import Clock
from packager.cmaf.header import Labels
from packager.cmaf.track import StreamTrack
from packager.diagnostics import Diagnostics
from packager.engine.feed import Feed
from packager.errors import OutputError, PackagerError, UsageError
from packager.options.inputs import (
    METADATA_CODECS,
    Input,
    backup_of,
    caption_labels,
    choose_tracks,
    is_cut,
    keys_of,
    labels_of,
    name_of,
    names_of,
    options_for,
    path_of,
    track_name,
    url_of,
)
from packager.options.labels import misplaced, with_language
from packager.options.table import FILE_KEYS, listed
from packager.pipeline.overwriting import has_items, is_the_output, refuse_if_in_output
from packager.pipeline.run import Run
from packager.presentation.names import check_new_name
from packager.sources.base import (
    CHANGE,
    TELETEXT,
    HeldManifest,
    Packet,
    Source,
    SourceTrack,
    cut_short,
    is_stream,
)
from packager.sources.opening import Request, open_source
from packager.urls import scheme_of
from packager.values import as_delay, as_frame_rate
from packager.worker import all_of, to_the_end

if TYPE_CHECKING:
    from packager.codecs.text import Subtitles
    from packager.engine.sequences import Clip
    from packager.options.timestamps import PictureTimes
    from packager.pipeline.live_text import CuePipe
    from packager.sources.streams import ByteStream

#: Seconds that raw audio may lack of its stated duration, which can count priming and padding.
_SHORTFALL: Final = Fraction(2, 5)
#: Tracks of a channel beyond which a new connection adds none.
_MOST_TRACKS: Final = 64


@contextmanager
def named_errors(name: str) -> Iterator[None]:
    """Say which input an error is about."""
    try:
        yield
    except PackagerError as error:
        if not isinstance(error, OutputError):
            error.args = (f"{name}: {error}",)
        raise


async def open_input(
    spec: Input, run: Run, diagnostics: Diagnostics, given: "ByteStream | None" = None
) -> Source:
    """Open an input, or the bytes that are `given` for it, and find its tracks."""
    settings = run.settings
    if not url_of(spec) and is_stream(spec.location):
        from packager.sources.caller import CallerStream

        given = CallerStream(spec.location)
    elif not given and scheme_of(url_of(spec)) == "srt":
        from packager.sources.srt import inputs, url

        with named_errors(diagnostics.name):
            parsed, timeout = url.parse_url(url_of(spec), options_for(spec)), settings.input_timeout
            given = await inputs.connect(parsed, float(timeout), settings.live, diagnostics)
    request = Request(
        "-" if given else url_of(spec),
        partial(choose_tracks, spec, diagnostics=diagnostics),
        spec.format,
        settings.encode_audio,
        float(settings.input_timeout),
        settings.live,
        ca_file=settings.ca_file,
        diagnostics=diagnostics,
        carry_unknown=settings.carry_unknown,
        program=spec.program,
        keys=keys_of(spec),
        options=options_for(spec),
        fetch=spec.location.fetch if isinstance(spec.location, HeldManifest) else None,
        protect=None if settings.live else run.protect,
    )
    with named_errors(diagnostics.name):
        source = await open_source(request, given)
        if request.program is not None and not source.has_programmes:
            await source.close()
            raise UsageError("it is not a transport stream, so --program does not apply")
    is_new_title = not (settings.live or settings.add or run.target.movie or request.fetch)
    if source.lists_ad_breaks and is_new_title and not settings.ad_cues:
        diagnostics.warn("the ad breaks in its manifest are left out; give them with --ad-cues")
    return source


class InputReader:
    """`open`, then `add_tracks`, then `take` what the source gives, then `end`, and `close`."""

    source: Source
    feed: Feed

    def __init__(
        self, spec: Input, run: Run, on_late: Callable[[StreamTrack], None] = lambda _: None
    ) -> None:
        """`on_late` hears of audio or video that appears after `add_tracks`."""
        self._on_late = on_late
        self.name = name_of(spec)
        self.locations = [
            path_of(each) for each in (spec, backup_of(spec)) if each and path_of(each)
        ]
        self.timestamps = os.fspath(spec.timestamps or "")
        self._spec = spec
        self._run = run
        self.diagnostics = run.engine.log.new(self.name)
        self._logs = [self.diagnostics]  # and those of its tracks
        self._is_open = self._late = self._has_captions = False
        self.track_names = names_of(spec)
        self._subtitles: Subtitles | None = None
        self.cue_pipe: CuePipe | None = None
        self._times: PictureTimes | None = None
        self._delay = as_delay(spec.delay or 0)
        if run.settings.live and (self.delay or spec.timestamps):
            raise UsageError("a channel keeps its own time, and takes no delay and no timestamps")
        if run.settings.live and (is_cut(spec) or run.settings.join):
            raise UsageError("--start, --end and --join are for titles, not for live channels")

    @property
    def delay(self) -> Fraction:
        """The time of the presentation at which the input begins."""
        return self._delay + self._run.engine.start

    def named_errors(self) -> AbstractContextManager[None]:
        """Say that an error is about this input."""
        return named_errors(self.name)

    def rename(self, name: str) -> None:
        """Have messages name the input that is on air from now on."""
        if name != self.name:
            for log in self._logs:
                log.rename(name + log.name.removeprefix(self.name))
            self.name = name

    async def open(self, source: Source | None = None) -> None:
        """Open the input, or take a connection to it."""
        self.source = source or await open_input(self._spec, self._run, self.diagnostics)
        self._is_open = True
        if self.source.tracks[0].kind == "text" and self.source.tracks[0].raw:
            with self.named_errors():
                self._subtitles = await self._read_subtitles()

    async def close(self) -> None:
        """Close the source."""
        if self._is_open:
            await self.source.close()

    def add_tracks(self, clock: Clock, clip: "Clip | None" = None) -> None:
        """Add a track to the run for each of the source's. This imports codecs, and so blocks."""
        found, engine = self.source.tracks, self._run.engine
        # Its tracks were found rather than asked for, one by one.
        optional = sum(track.kind != "data" for track in found) > 1
        self.feed = Feed(clip or engine, clock, self.diagnostics, optional)
        with self.named_errors():
            self._check_offering()
            for track in found:
                self._add(track)
            self._add_captions()
            if self.timestamps:
                self._take_times(self.timestamps)
            if self.source.tags:
                tagged = clip or engine.layout
                tagged.add_tags(self.source.tags, clock.offsets[0], self.diagnostics)

    async def take(self, packets: list[Packet]) -> None:
        """Pass on packets of the source."""
        while self.source.changes and CHANGE in packets:
            at = packets.index(CHANGE)
            if at:
                await self._run.take(self.feed, packets[:at], self.source.position)
            self._run.step(self._change, self.source.next_change())
            packets = packets[at + 1 :]
        if packets:
            await self._run.take(self.feed, packets, self.source.position)

    async def follow_cues(self) -> None:
        """Pass on the subtitles of a pipe as they come."""
        if self.cue_pipe and self._text:
            with self.named_errors():
                await self.cue_pipe.follow(self._text, self._spec.encoding, self.diagnostics)

    def reconnect(self) -> None:
        """Go on with the tracks of the connection that was opened last."""
        for track in self.feed.reconnect(self.source.tracks):
            if len(self._run.engine.tracks) < _MOST_TRACKS or track.codec == "scte_35":
                self._add_late(track)
            else:
                self.diagnostics.warn(
                    f"a channel has {_MOST_TRACKS} tracks at most; more are skipped"
                )

    def end(self) -> None:
        """End the tracks."""
        self._run.step(self.feed.end)
        if self._times:
            self._times.end()
        stated = None if self._run.settings.live else self.source.duration
        if stated and self.feed.reached - self.delay < stated - _SHORTFALL:
            lengths = (f"{float(seconds):.2f} s" for seconds in (stated, self.feed.reached))
            self.diagnostics.loss(cut_short(*lengths))

    def _check_offering(self) -> None:
        spec = self._spec
        # Captions that become tracks have a use for their languages in any output.
        given = (spec.audio_group, None if spec.caption_tracks else spec.captions, spec.hdcp_level)
        kinds = {track.kind for track in self.source.tracks}
        problem = misplaced(kinds, given[0], spec.captions or spec.caption_tracks, given[2])
        if spec.inset is not None and "video" not in kinds:
            problem = "--inset is for video, and it has none"
        if problem and not self._run.settings.live:  # a channel's input may gain tracks
            raise UsageError(problem)
        if self._run.engine.layout.one_file and any(given):
            problem = "one file has no manifests for audio groups, captions or an HDCP level"
        if problem:
            self.diagnostics.warn(problem)

    def _take_times(self, path: str) -> None:
        from packager.options.timestamps import PictureTimes

        track = self.source.tracks[0]
        if track.kind != "video" or not track.raw:
            raise UsageError("it is not raw video, so --timestamps does not apply")
        self._times = PictureTimes(path, self.diagnostics)
        self.feed.streams[track.number].restamp(self._times.stamp)

    def _change(self, track: SourceTrack) -> None:
        """Take a track that has appeared, or that goes on in another codec."""
        if track.number in self.feed.streams:
            self.feed.change(track, afresh=True)
        elif self.feed.resume([track]):
            self._add_late(track)

    def _add_late(self, track: SourceTrack) -> None:
        self.feed.make_optional()
        self._late = True
        self._add(track)
        self._add_captions()
        self._run.engine.prepare()
        if track.number in self.feed.streams:
            self._on_late(self.feed.streams[track.number])

    def _add(self, track: SourceTrack) -> None:
        spec = self._spec
        if track.codec == TELETEXT:
            labels = labels_of(spec, track, self.source.tracks)
            self.feed.add_page(track, labels, self._name_of(track))
        elif track.kind == "text":
            self._add_text(track)
        elif track.kind == "data":
            self._add_data(track)
        else:
            name = f"{self.name}, track {track.number}"
            log = self._run.engine.log.new(name) if self.feed.optional else self.diagnostics
            self._logs += [log] * self.feed.optional
            rate = None if spec.frame_rate is None else as_frame_rate(spec.frame_rate)
            self.feed.add_stream(
                track, labels_of(spec, track, self.source.tracks), rate, log, self._name_of(track)
            )

    def _add_captions(self) -> None:
        """They are those of the input's first video."""
        for number, stream in self.feed.streams.items():
            if stream.kind == "video" and not self._has_captions:
                self._has_captions = True
                if channels := caption_labels(self._spec, stream.labels):
                    self.feed.add_captions(number, channels, stream.name * bool(self.track_names))

    def _add_data(self, track: SourceTrack) -> None:
        entry = None
        # A channel sends ID3 tags in emsg boxes.
        if track.codec in METADATA_CODECS and not (
            track.codec == "timed_id3" and self._run.settings.live
        ):
            from packager.cmaf.metadata import carried_entry

            entry = carried_entry(track.codec, track.extradata)
            if entry is None:
                self.diagnostics.warn(f"track {track.number} has a damaged entry, so it is skipped")
        self.feed.add_data(track, entry, Labels(), self._name_of(track) if entry else "")

    def _add_text(self, track: SourceTrack) -> None:
        from packager.codecs.text import PacketReader

        labels, subtitles, packets = (
            labels_of(self._spec, track, self.source.tracks),
            self._subtitles,
            None,
        )
        if subtitles is None:
            packets = PacketReader(
                track.codec, track.extradata, self.diagnostics, self._spec.encoding
            )
            subtitles = packets.subtitles
        elif self.delay:
            subtitles.shift(round(1000 * self.delay))
        if not labels.language:
            labels = with_language(labels, subtitles.language) or labels
        self._text = self.feed.add_text(track, labels, subtitles, packets, self._name_of(track))

    def _name_of(self, track: SourceTrack) -> str:
        name = track_name(self._spec, track, self.source.tracks)
        # One that appears later may have the place of a track that has gone.
        while self._late and name in (each.name for each in self._run.engine.tracks):
            name += "_" + track.kind
        return name

    async def _read_subtitles(self) -> "Subtitles":
        from packager.codecs.text import Subtitles
        from packager.codecs.text.files import FILE_BYTES, read_subtitles

        data, tracks = bytearray(), self.source.tracks
        if self._run.settings.live and not self.source.size:
            from packager.pipeline.live_text import CuePipe

            pipe = CuePipe(self.source, path_of(self._spec), self._run)
            data += await pipe.begin()
            self.cue_pipe = pipe if pipe.is_spoken else None
            if not data:
                return Subtitles()
        while (
            not self.cue_pipe and len(data) <= FILE_BYTES and (packets := await self.source.read())
        ):
            data += packets[0].data

        def read() -> "Subtitles":
            language = labels_of(self._spec, tracks[0], tracks).language
            return read_subtitles(bytes(data), self._spec.encoding, self.diagnostics, language)

        return await self._run.worker.run(read)


def add_tracks(readers: list[InputReader], run: Run) -> None:
    """Add the tracks of open inputs, in their order, each input with its clock."""
    sources = [reader.source for reader in readers]
    for reader in readers:
        origin = origin_of(reader.source, sources) - reader.delay
        reader.add_tracks(run.engine.clock(origin, reader.source.may_jump))
    run.engine.prepare()


def origin_of(source: Source, sources: list[Source]) -> Fraction:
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


async def protect_inputs(readers: list[InputReader], run: Run) -> list[InputReader]:
    """Refuse an output that would destroy what the run reads. Return inputs that it may replace."""

    def is_written(path: str) -> bool:
        folder = path.partition("/")[0]
        stems = tuple(f"{name}{mark}" for name in names for mark in "-_")
        return run.settings.naming.owns(path, [*names, *[folder] * folder.startswith(stems)])

    def look() -> list[InputReader]:
        for path in (path for key in FILE_KEYS for path in listed(getattr(run.settings, key))):
            if path:
                run.protect(path)
        for reader in readers:
            if reader.timestamps:
                run.protect(reader.timestamps)
        places = [(reader, place) for reader in readers for place in reader.locations]
        for _, place in places:
            refuse_if_in_output(place, run.target, is_written)
            run.inputs.append(place)
        with_items.extend(pair for pair in places if run.target.movie and has_items(pair[1]))
        for _, place in with_items:
            if is_the_output(place, run.target):
                raise UsageError(
                    f"the output would replace its input {place}, and lose its attached files; "
                    "name another file"
                )
        return [reader for reader, place in places if is_the_output(place, run.target)]

    with_items: list[tuple[InputReader, str]] = []
    names = [name for reader in readers for name in reader.track_names]
    for place, name in enumerate(names):  # a channel's tracks come only once it has taken over
        check_new_name(name, "", names[:place], run.settings.split != "none")
    run.will_write(is_written)
    replaced = await run.worker.run(look)
    for reader, _ in with_items:
        reader.diagnostics.warn(
            "its attached files are left out; take them with `extract --items`, and give them "
            "to --attach"
        )
    return replaced


async def close_all(readers: list[InputReader], run: Run) -> None:
    """Close the inputs and the run."""
    try:
        await to_the_end(all_of([reader.close() for reader in readers]))
    finally:
        await run.close()
