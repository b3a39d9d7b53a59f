"""Cutting and joining. A clip is a range of one input, and a sequence plays clips in turn."""

from fractions import Fraction
from itertools import product
from typing import TYPE_CHECKING, Final, NamedTuple

from packager import codecs
from packager.cmaf.clock import Clock
from packager.cmaf.header import Labels
from packager.cmaf.joining import RAGGED, ClipTrack, JoinedAudio, JoinedTrack, JoinedVideo, Placing
from packager.cmaf.segmenter import Chunk, Cutting
from packager.cmaf.tags import Tags
from packager.cmaf.track import MediaTrack, StreamTrack, TrackSetup
from packager.codecs.base import ParserOptions
from packager.codecs.scte35 import read_splices
from packager.diagnostics import Diagnostics
from packager.engine.events import unwrapped
from packager.engine.feed import Feed
from packager.errors import InputError, UsageError
from packager.media import Sample
from packager.presentation.events import TIMESCALE
from packager.sources.base import SourceTrack

if TYPE_CHECKING:
    from packager.cmaf.metadata import MetadataTrack
    from packager.codecs.text import Subtitles
    from packager.engine.synchronizer import TrackSynchronizer
    from packager.isobmff.entries import SampleEntry

#: Seconds by which one track of an input may be stored ahead of another.
_INTERLEAVE: Final = 10
#: Seconds that a subtitle may last. A presentation gives each only once it has ended.
_LONGEST_CUE: Final = 60


class Range(NamedTuple):
    """What to take of an input, in its own seconds, and how long to wait before it."""

    start: Fraction | None
    end: Fraction | None
    delay: Fraction


class Items:
    """Timed metadata that waits for its clip to be placed."""

    def __init__(self, entry: "SampleEntry", clock: Clock, name: str) -> None:
        self.entry, self.name, self._clock = entry, name, clock
        self.waiting: list[tuple[bytes, Fraction, Fraction | None]] = []

    def add(self, data: bytes, time: Fraction | None, duration: Fraction | None) -> None:
        now = max((track.reached for track in self._clock.tracks), default=Fraction(0))
        time = now if time is None else time + self._clock.offsets[0]
        self.waiting.append((data, time, duration))


class Clip:
    """Stands for the engine to one input's feed, and keeps what that makes of the packets."""

    def __init__(
        self, engine: "TrackSynchronizer", taken: Range, size: int, diagnostics: Diagnostics
    ) -> None:
        self.size = size  # of the input, in bytes
        self.settings, self.range, self.diagnostics = engine.settings, taken, diagnostics
        self.tracks: list[MediaTrack] = []
        self.streams: dict[ClipTrack, SourceTrack] = {}
        self.texts: list[tuple[Subtitles, Labels, str]] = []
        self.items: list[Items] = []
        self.events: list[tuple[Clock, str, bytes, Fraction]] = []
        self.tags: Tags | None = None
        self.placing: Placing | None = None

    @property
    def reached(self) -> Fraction:
        """How far the input has been timed."""
        return max((track.reached or Fraction(0) for track in self.streams), default=Fraction(0))

    def add_stream(
        self,
        source: SourceTrack,
        labels: Labels,
        origin: int,
        frame_rate: Fraction | None,
        clock: Clock,
        diagnostics: Diagnostics,
        name: str,
    ) -> StreamTrack:
        """Add an audio or video track."""
        codec, settings = codecs.require(source.codec), self.settings
        if codec.enhances:
            raise UsageError("a stream that enhances another cannot be cut or joined")
        in_band = settings.in_band_parameter_sets
        options = ParserOptions(frame_rate, in_band, settings.open_gop_sync, excerpt=True)
        cutting = Cutting(settings.segment_duration)
        track = ClipTrack(codec, options, cutting, clock, diagnostics, TrackSetup(labels, name))
        track.configure(source.extradata, source.facts)
        self.streams[track] = source
        return track

    def add_text(
        self,
        subtitles: "Subtitles",
        labels: Labels,
        origin: int,
        diagnostics: Diagnostics,
        name: str,
    ) -> None:
        """Add subtitles."""
        self.texts.append((subtitles, labels, name))

    def add_metadata(
        self,
        entry: "SampleEntry",
        labels: Labels,
        origin: int,
        clock: Clock,
        diagnostics: Diagnostics,
        name: str,
    ) -> Items:
        """Add timed metadata."""
        self.items.append(Items(entry, clock, name))
        return self.items[-1]

    def add_event(self, clock: Clock, codec: str, data: bytes, time: Fraction | None) -> None:
        """Take an SCTE-35 section."""
        if read_splices(data):
            self.events.append((clock, codec, data, self.reached))

    def add_tags(self, found: Tags, offset: Fraction, diagnostics: Diagnostics) -> None:
        """Take the input's tags."""
        self.tags = found._replace(chapters=tuple((t + offset, n) for t, n in found.chapters))

    def emit(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        """Its tracks make no chunks."""

    def end(self, track: StreamTrack) -> None:
        """End a track."""
        track.end_input()

    def drop(self, track: StreamTrack) -> None:
        """Give up a track that has yielded nothing."""
        self.streams = {own: each for own, each in self.streams.items() if own is not track}

    def place(self, at: Fraction, trims: bool, ended: bool) -> Placing | None:
        """Return its place after a time, once known. `trims` skips any time before its media."""
        (start, end, delay), origin = self.range, Fraction(0)
        if self.placing is None and trims and start is None and not delay:
            firsts = [(s.timeline.start, s.kind) for s in self.streams if s.reached is not None]
            times = [(max(time or origin, origin), kind) for time, kind in firsts]
            origin = min((time for time, _ in times), default=origin)
            awaits = len(times) < len(self.streams) and not ended
            if awaits and self.reached < origin + _INTERLEAVE:
                return None
            near = (time for time, kind in times if kind == "video" and time < origin + RAGGED)
            origin = min(near, default=origin)
        if self.placing is None:
            begin, skipped = at + max(delay, Fraction(0)), -min(delay, Fraction(0))
            shift = begin - skipped - (start or origin)
            until = None if end is None else end + skipped + shift
            self.placing = Placing(begin, until, shift, bool(start))
        return self.placing


class Sequence:
    """Tracks of the title, and the parts that they play: each the clips that play together."""

    def __init__(self, engine: "TrackSynchronizer", parts: list[list[Clip]]) -> None:
        """The parts' tracks must have been added."""
        self._engine, self._clock = engine, engine.clock(-engine.start)
        self._diagnostics = engine.layout.diagnostics
        self._origin = len(engine.tracks) + 1
        self.feed = Feed(engine, self._clock, self._diagnostics, optional=False)
        self._joined: list[JoinedTrack] = []
        self._texts: dict[tuple[object, ...], Subtitles] = {}
        self._metadata: dict[tuple[object, ...], MetadataTrack] = {}
        self._part: list[Clip] = []
        self._known: set[ClipTrack] = set()  # of the part
        self._at = Fraction(0)
        self._left, self._joins = len(parts), len(parts) > 1
        self._tags = Tags()
        self._chapters: dict[Fraction, str] = {}
        # Of each kind, the title has the tracks of the part with the most, or else of the largest.
        for kind in ("video", "audio"):
            by_size = sorted(parts, key=lambda part: -sum(clip.size for clip in part))
            found = [_streams(part, kind) for part in by_size]
            most = max(map(len, found))
            for alike in zip(*(each for each in found if len(each) == most), strict=True):
                self._add_stream(alike[0][0], *(track for _, track in alike))
        if len(self._joined) > 1:
            self.feed.make_optional()
        for part in parts:
            self._sparse(part)

    def begin(self, part: list[Clip]) -> None:
        """Start on the next part."""
        self._part, self._known, self._left = part, set(), self._left - 1
        for kind in ("video", "audio"):
            tracks = [track for _, track in _streams(part, kind)]
            vacant = [joined for joined in self._joined if joined.track.kind == kind]
            pairs = sorted(product(vacant, tracks), key=lambda p: _unlikeness(p[0].track, p[1]))
            for shares in (False, True):  # where the part lacks a track, the nearest stands in
                for joined, track in pairs:
                    if joined.source is None and (shares or track not in self._known):
                        self._connect(joined, track)

    def advance(self, clip: Clip, ended: bool) -> bool:
        """Pass on what a clip's feed has made. Say whether it has no more in its range."""
        placing = clip.place(self._at, self._joins, ended)
        if placing is None:
            return False
        self._pass_events(clip, placing)
        passed = []
        for track in clip.streams:
            if track not in self._known:  # it has only now appeared
                vacant = (j for j in self._joined if j.track.kind == track.kind and not j.source)
                self._connect(next(vacant, None) or self._add_stream(clip, track), track)
                self._engine.prepare()
            samples = track.collect()
            for joined in (joined for joined in self._joined if joined.source is track):
                if samples and not joined.passed:
                    self._emit(joined, joined.take(samples, placing))
                passed.append(joined.passed)
        beyond = 0 if placing.end is None else clip.reached + placing.shift - placing.end
        if clip.texts:
            return any(passed) and beyond > _LONGEST_CUE
        return any(passed) and (all(passed) or beyond > _INTERLEAVE)

    def unfinished(self, clip: Clip) -> list[StreamTrack]:
        """Return the tracks of a clip that have not passed the end of its range."""
        return [j.source for j in self._joined if j.source in clip.streams and not j.passed]

    def check(self, clip: Clip) -> None:
        """Hear that a clip has ended, and compare its range with what the input has."""
        (start, end, delay), placing = clip.range, clip.placing
        own = [joined for joined in self._joined if joined.source in clip.streams]
        if placing is None or not own:
            return
        length = clip.reached + min(delay, Fraction(0))
        if all(joined.extent is None for joined in own):
            if start is not None and start + RAGGED > length:
                raise InputError(
                    f"it ends at {_seconds(length)}, so it has nothing from --start on"
                )
            raise InputError("it has no frame between --start and --end")
        if end is not None and length < end - RAGGED:
            clip.diagnostics.warn(f"it ends at {_seconds(length)}, which is before --end")

    def close(self) -> None:
        """End the part. Its video decides where, unless its audio is much longer."""
        placings = {clip: clip.placing for clip in self._part if clip.placing}
        ends: dict[str, Fraction] = {}
        is_cut = False
        for (clip, placing), joined in product(placings.items(), self._joined):
            if joined.source in clip.streams and (extent := joined.extent) is not None:
                if placing.end is not None and (joined.passed or extent > placing.end):
                    extent, is_cut = placing.end, True
                ends[joined.track.kind] = max(extent, ends.get(joined.track.kind, extent))
        end = max(ends.values(), default=None)
        if end is not None and "video" in ends and end <= ends["video"] + RAGGED:
            end = ends["video"]
        elif end is not None and "video" in ends and self._left:
            self._diagnostics.warn(
                f"the video of {self._part[0].diagnostics.name} ends "
                f"{_seconds(end - ends['video'])} before its audio, so the picture is held"
            )
        for joined in self._joined:
            until = end if self._left or is_cut or joined.extent is None else None
            self._emit(joined, joined.close(until, not self._left))
        reached = self._at
        for clip, subtitles, whole in self._sparse(self._part):
            reached = max(reached, _pass_cues(subtitles, whole, placings[clip], end))
        self._engine.prepare()
        for clip, placing in placings.items():
            self._pass_tags(clip, placing, end)
        self._at, self._part = reached if end is None else end, []

    def finish(self) -> None:
        """End the tracks."""
        self.feed.end()
        layout = self._engine.layout
        for subtitles in self._texts.values():
            subtitles.shift(round(1000 * self._engine.start))
        if any(tags := self._tags._replace(chapters=tuple(self._chapters.items()))):
            layout.add_tags(tags, self._engine.start, self._diagnostics)
        for joined in (each for each in self._joined if isinstance(each, JoinedVideo)):
            hidden = layout.one_file and not layout.settings.fragmented  # by the edit list
            if count := joined.hurried + joined.trailing * (not hidden):
                self._diagnostics.warn(
                    f"{joined.track.name} is cut between key frames, so pictures outside the "
                    f"range stay for the others to be decoded, and last one tick each: {count}"
                )

    def _add_stream(self, clip: Clip, like: ClipTrack, *more: ClipTrack) -> JoinedTrack:
        """Add a track like a clip's. What is not said of that may be said of `more`."""
        source = clip.streams[like]._replace(number=len(self._joined), extradata=b"")
        log = self._diagnostics if self._joins else like.diagnostics
        labels, name = like.labels, like.name
        for other in more:
            fields = zip(labels, other.labels, Labels(), strict=True)
            labels = Labels._make(
                theirs if own == unsaid else own for own, theirs, unsaid in fields
            )
            name = name or other.name
        self.feed.add_stream(source, labels, None, log, name)
        track = self.feed.streams[source.number]
        track.adopt(like.codec)
        is_video = track.kind == "video"
        self._joined.append(JoinedVideo(track, self._joins) if is_video else JoinedAudio(track))
        return self._joined[-1]

    def _connect(self, joined: JoinedTrack, track: ClipTrack) -> None:
        joined.begin(track)
        self._known.add(track)
        name, ours, theirs = joined.track.name, joined.track.labels, track.labels
        if ours.language and theirs.language and _unlikeness(joined.track, track)[0]:
            track.diagnostics.warn(
                f"it has no {ours.language} for {name}, so {theirs.language} plays"
            )
        if ours.matrix != theirs.matrix:
            raise InputError(
                f"{track.diagnostics.name} is not rotated as the other inputs are, and a track "
                "has one rotation; encode them alike"
            )

    def _emit(self, joined: JoinedTrack, samples: list[Sample]) -> None:
        if joined.track.kind == "video" and any(s.stamp and s.stamp.discard for s in samples):
            joined.track.hurry()
        track, taken = joined.track, 0
        while taken < len(samples):
            # Cues wait for the clock to start, and must be known before their pictures are cut.
            count = len(samples) if self._clock.tracks else 1
            self._engine.emit(track, track.take(samples[taken : taken + count]))
            taken += count

    def _sparse(self, part: list[Clip]) -> "list[tuple[Clip, Subtitles, Subtitles]]":
        """Return a part's subtitles, each with the title's that they go to, which this may add."""
        found, keys = [], []
        for clip in part:
            for subtitles, labels, name in clip.texts:
                keys.append((labels.language, labels.role))
                if (key := (*keys[-1], keys.count(keys[-1]))) not in self._texts:
                    whole = self._texts[key] = subtitles.without_cues()
                    self._engine.add_text(whole, labels, self._origin, clip.diagnostics, name)
                found.append((clip, subtitles, self._texts[key]))
            for index in range(len(clip.items)):
                self._metadata_track(clip, index)
        return found

    def _metadata_track(self, clip: Clip, index: int) -> "MetadataTrack":
        entries = [bytes(items.entry) for items in clip.items[: index + 1]]
        if (key := (entries[-1], entries.count(entries[-1]))) not in self._metadata:
            items = clip.items[index]
            self._metadata[key] = self._engine.add_metadata(
                items.entry, Labels(), self._origin, self._clock, clip.diagnostics, items.name
            )
        return self._metadata[key]

    def _pass_events(self, clip: Clip, placing: Placing) -> None:
        begin, end, shift, _ = placing
        for index, items in enumerate(clip.items):
            for data, time, length in items.waiting:
                time += shift
                if (time >= begin or time + (length or 0) > begin) and (end is None or time < end):
                    length = length and length - max(begin - time, Fraction(0))
                    self._metadata_track(clip, index).add(data, max(time, begin), length)
            items.waiting.clear()
        while clip.events and (tracks := clip.events[0][0].tracks):
            _, codec, data, time = clip.events.pop(0)
            splices, track = read_splices(data), min(tracks, key=lambda each: not each.is_video)
            if splices[0].time is not None:
                time = unwrapped(Fraction(splices[0].time, TIMESCALE) + track.offset, time)
            time += shift
            lasts = max(Fraction(s.duration or 0, TIMESCALE) * (s.action == "out") for s in splices)
            # A title may begin inside a break.
            begun = time >= begin or (time + lasts > begin and not begin)
            if splices[0].action == "cancel" or (begun and (end is None or time < end)):
                self._engine.add_event(self._clock, codec, data, time + self._engine.start, True)

    def _pass_tags(self, clip: Clip, placing: Placing, end: Fraction | None) -> None:
        if clip.tags:
            self._tags = self._tags.over(clip.tags)
            for time, name in clip.tags.chapters:
                if end is None or time + placing.shift < end:
                    self._chapters[max(time + placing.shift, placing.begin)] = name


def _pass_cues(own: "Subtitles", whole: "Subtitles", at: Placing, end: Fraction | None) -> Fraction:
    """Add the cues of a clip that ends at a time to the title's. Return where they end."""
    begin, last = round(1000 * at.begin), 0
    bound = min((round(1000 * time) for time in (end, at.end) if time is not None), default=None)
    own.settle()
    whole.adopt_styles(own)
    for cue in own.cues:
        cue = cue.shifted(round(1000 * at.shift) - begin).shifted(begin)
        cue = cue._replace(end=cue.end if bound is None else min(cue.end, bound))
        whole.add(cue)
        last = max(last, cue.end)
    return at.end or Fraction(last, 1000)


def _streams(part: list[Clip], kind: str) -> list[tuple[Clip, ClipTrack]]:
    return [(clip, track) for clip in part for track in clip.streams if track.kind == kind]


def _unlikeness(ours: StreamTrack, theirs: StreamTrack) -> tuple[bool, ...]:
    one, other = ours.labels, theirs.labels
    return (
        one.language_code != other.language_code,
        one.language != other.language,
        one.role != other.role,
        one.label != other.label,
        ours.codec is not theirs.codec,
    )


def _seconds(time: Fraction) -> str:
    return f"{float(time):.3f} s"
