"""One live track: its chunks, as parts and segments."""

from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Final
from zlib import crc32

from packager.bitstream import Buffer
from packager.cmaf.fragment import PLAIN_STYP, Encoded, SegmentTimes, media_segment, times_of
from packager.cmaf.header import Header
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.errors import UnsupportedError
from packager.isobmff.segments import Prft
from packager.manifests.events import Event, emsg
from packager.manifests.hls_live import LivePlaylist, Part
from packager.manifests.model import Segment, Stretch
from packager.manifests.window import Reel, Window
from packager.media import Sample
from packager.pipeline.layouts.base import Output
from packager.pipeline.orders import Grow, Order, Put

if TYPE_CHECKING:
    from packager.codecs.text import Cue

_NTP_EPOCH: Final = 2_208_988_800  # seconds from 1900 to 1970
#: Fragments are numbered by time, in these units a second, so any packager gives the same numbers.
_NUMBERS: Final = 250


class LiveOutput(Output):
    """Builds each segment from its chunks, and keeps the reel and the playlist up to date."""

    def __init__(
        self,
        track: MediaTrack,
        reel: Reel,
        playlist: LivePlaylist,
        window: Window,
        order: Callable[[Order], None],
    ) -> None:
        super().__init__(track)
        self.reel = reel
        self.rendition = reel.rendition
        self.playlist = playlist
        self.events: list[Event] = []  # that have yet to be written as emsg
        self.bitrate = 0  # of the last segment
        self.longest_part = Fraction(0)
        self.skipping = False  # the current segment is left out
        self.skipped = 0
        self._window = window
        self._order = order
        self._header: Header | None = None  # of the init segment that players have
        self._span = SegmentTimes(0, 0, 0, 0)
        self._stem = ""
        self._parts: list[Buffer] = []
        self._size = 0
        self._count = 0
        self._part_from = (0, 0, 0)  # in `_parts`, in bytes and in ticks
        self._part_names: list[str] = []
        self._independent = False
        self._cues: dict[int, Cue] = {}
        self._first_samples: list[Sample] = []  # a single chunk is too little to tell a rate by

    def begin(self, samples: list[Sample]) -> bool:
        """Start a segment. Say whether it breaks with the one before, or has another key."""
        reel, writer, window = self.reel, self.writer, self._window
        writer.update(samples)
        header = writer.header
        assert header is not None and window.start_time is not None
        span = times_of(samples)
        # Published times never change, so a segment starts where decoding does.
        start = samples[0].dts
        self._span = SegmentTimes(start, start, span.sap, max(span.sap_time, start))
        continues = self._header is not None and start == reel.next_start
        if self._needs_init(header):
            name = f"init-{crc32(writer.init):08x}.mp4"
            continues = continues and name == self.stretch.init
            self._order(Put.of(self.path(name), writer.init))
            window.doomed.pop(self.path(name), None)
            if not continues:
                facts = self.format_of(header, self.track.frame_rate(samples))
                self.rendition.stretches.append(Stretch(facts, name, reel.next_number))
                self.stretch.bandwidth = self.rendition.peak
            self._header = header
        reel.next_start = start
        time = Fraction(start, header.timescale)
        joins = window.target and window.periods and not reel.marks
        if joins and time > window.periods[-1].start + 1:
            # It joins a channel that is under way, and a Period's tracks must not change.
            reel.marks.append((reel.next_number, window.periods[-1].id))
        window.place(reel, time, not continues and bool(reel.marks))
        key = header.encryptor.current if header.encryptor else None
        rekeyed = self.rendition.use_key(reel.next_number, key)
        keys = self.rendition.key_tags(reel.next_number)
        self.playlist.begin(time, window.start_time, reel.period, self.stretch.init, keys)
        self._stem = self.rendition.stem(reel.next_number, start)
        self._parts, self._size, self._count, self._part_names, self._cues = [], 0, 0, [], {}
        self._part_from = (0, 0, start)
        return rekeyed or not continues

    def announce(self, nominal: Fraction) -> None:
        """Let the MPD list the segment that was begun, as lasting as long as the last."""
        runs = self.stretch.runs
        length = round(nominal * self.stretch.format.timescale)
        if runs and 2 * runs[-1].duration > length:
            length = runs[-1].duration
        self.reel.upcoming = Segment(self.reel.next_number, self._span.start, length)

    def add_whole(self, samples: list[Sample]) -> None:
        """Take the samples of a segment that is not cut into chunks."""
        boxes, body = self._encode(samples)
        assert self.writer.header is not None
        span = times_of(samples)
        self._parts, self._size = media_segment(self.writer.header, body, span, boxes)

    def add_chunk(self, chunk: Chunk) -> None:
        """Take a chunk of a low-latency segment."""
        parts: list[Buffer] = []
        if chunk.samples:
            self._refuse_new_references(chunk.samples[-1])
            if self._part_from[0] == len(self._parts):
                self._independent = 1 <= chunk.samples[0].sap <= 3
            boxes, body = self._encode(chunk.samples)
            parts, size = body.after(boxes if self._parts else PLAIN_STYP + boxes)
            self._parts += parts
            self._size += size
        name = self.path(f"{self._stem}.m4s")
        self._order(Grow(name, parts, chunk.starts_segment, chunk.ends_segment))
        if chunk.ends_part and self._part_from[0] < len(self._parts):
            self._end_part()
        self.playlist.hint = self._part_name()

    def end(self) -> list[str]:
        """Store the segment. Return the names of its parts."""
        reel, span, stretch = self.reel, self._span, self.stretch
        self._order(Put(self.path(f"{self._stem}.m4s"), self._parts, self._size))
        if self.track.kind == "text":
            webvtt = self.text.webvtt(list(self._cues.values()))
            self._order(Put.of(self.path(f"{self._stem}.vtt"), webvtt))
        self.record(self._count, span, self._size)
        seconds = (span.end - span.start) / stretch.format.timescale
        self._measure(seconds)
        self.playlist.end(self._stem, seconds, self._window.target)
        reel.next_number += 1
        reel.next_start = span.end
        reel.upcoming = None
        names, self._part_names, self._parts = self._part_names, [], []
        self._stem = self.rendition.stem(reel.next_number, span.end)
        self.playlist.hint = self._part_name()
        return [self.path(name) for name in names]

    def _refuse_new_references(self, sample: Sample) -> None:
        if self._header and sample.description.references != self._header.description.references:
            raise UnsupportedError(
                f"{self.track.name} comes to need another track after its init segment has "
                "been published; leave out --split, or use a profile without parts"
            )

    def _needs_init(self, header: Header) -> bool:
        """Players never fetch an init segment again, so only a revision that matters gets one."""
        if self._header is None:
            return True
        old, new = self._header.description, header.description
        if old is new:
            return False
        self.stretch.format = self.stretch.format._replace(
            captions=tuple(dict.fromkeys((*self.stretch.format.captions, *new.captions)))
        )
        if old.generation != new.generation or old.references != new.references:
            return True
        sizes = [len(bytes(getattr(d.entry, "children", [d.entry])[0])) for d in (old, new)]
        return new.kind == "video" and (old.entry.kind != new.entry.kind or sizes[0] != sizes[1])

    def _encode(self, samples: list[Sample]) -> tuple[bytes, Encoded]:
        """Return the boxes that go before a fragment, and the fragment."""
        header, first, last = self.writer.header, samples[0], samples[-1]
        assert header is not None and self._window.start_time is not None
        end = last.dts + last.duration
        boxes = b""
        if self.events:
            due = Fraction(end, header.timescale) - Fraction(1, 200)
            boxes = b"".join(emsg(e, header.timescale) for e in self.events if e.time < due)
            self.events = [event for event in self.events if event.time >= due]
        if not self._count:
            wall = self._window.start_time + Fraction(first.pts, header.timescale) + _NTP_EPOCH
            ntp = int(wall * (1 << 32)) % (1 << 64)
            time = max(first.pts, 0)
            boxes += bytes(
                Prft(reference_track_id=header.track_id, ntp_timestamp=ntp, media_time=time)
            )
        if self.track.kind == "text":
            self._cues |= {cue.number: cue for cue in self.text.cues}
        if not self.segments:
            self._first_samples += samples
        self._count += len(samples)
        self._span = SegmentTimes(self._span.start, end, self._span.sap, self._span.sap_time)
        by_time = first.dts * _NUMBERS // header.timescale
        if not self.segments or self.rendition.named_by_time:
            self.writer.fragments = max(
                self.writer.fragments * (self._count > len(samples)), by_time
            )
        return boxes, self.writer.fragment(samples)

    def _part_name(self) -> str:
        return f"{self._stem}.{len(self._part_names)}.{self.playlist.extension}"

    def _end_part(self) -> None:
        index, offset, start = self._part_from
        name = self._part_name()
        self._part_names.append(name)
        if self.track.kind == "text":
            self._order(Put.of(self.path(name), self.text.webvtt())._replace(note=True))
        else:
            self._order(Put(self.path(name), self._parts[index:], self._size - offset, note=True))
        self._part_from = (len(self._parts), self._size, self._span.end)
        seconds = Fraction(self._span.end - start, self.stretch.format.timescale)
        self.longest_part = max(self.longest_part, seconds)
        # A picture that is held for longer than a part may last is followed by empty ones.
        limit = self._window.part_target or seconds
        self.playlist.add_part(Part(name, float(min(seconds, limit)), self._independent))
        while (seconds := seconds - limit) > 0:
            self.playlist.add_part(Part("", float(min(seconds, limit)), False))

    def _measure(self, seconds: float) -> None:
        """An MPD's bandwidth must not change, so it is the first segment's and a margin."""
        rendition, stretch = self.rendition, self.stretch
        self.bitrate = round(8 * self._size / seconds)
        first_samples, self._first_samples = self._first_samples, []
        if first_samples and not self._window.target:
            stretch.format = stretch.format._replace(
                frame_rate=self.track.frame_rate(first_samples)
            )
        if not rendition.peak or (
            self.bitrate > rendition.peak and 3 * seconds > self._window.target
        ):
            rendition.peak = self.bitrate * 11 // 10 + 1
        average = round(8 * self.size * stretch.format.timescale / self.ticks)
        if abs(average - rendition.average) > rendition.average // 10:
            rendition.average = min(average, rendition.peak)
        stretch.bandwidth = stretch.bandwidth or rendition.peak
