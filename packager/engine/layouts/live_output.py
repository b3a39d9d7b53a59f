"""One live track: its chunks, as parts and segments."""

from collections.abc import Callable
from datetime import UTC, datetime
from fractions import Fraction
from typing import TYPE_CHECKING, Final
from zlib import crc32

from packager.bitstream import Buffer
from packager.cmaf.fragment import PLAIN_STYP, Encoded, SegmentTimes, media_segment, times_of
from packager.cmaf.header import Header
from packager.cmaf.segmenter import Chunk
from packager.cmaf.writer import TrackWriter
from packager.engine.layouts.base import TrackOutput
from packager.engine.operations import Grow, Put, SinkOperation
from packager.errors import UnsupportedError
from packager.events import FormatChange, Segment
from packager.isobmff.segments import Prft
from packager.media import Sample
from packager.presentation.events import Event
from packager.presentation.model import Presentation

if TYPE_CHECKING:
    from packager.codecs.text import Cue

_NTP_EPOCH: Final = 2_208_988_800  # seconds from 1900 to 1970
_LAST_DATE: Final = 253_402_300_799  # that Python has
#: Fragments are numbered by time, in these units a second, so any packager gives the same numbers.
_NUMBERS: Final = 250


class LiveOutput(TrackOutput):
    """Builds each segment from its chunks."""

    def __init__(
        self,
        writer: TrackWriter,
        presentation: Presentation,
        queue: Callable[[SinkOperation], None],
        messages: list[Event],
    ) -> None:
        super().__init__(writer, presentation, messages)
        self.bitrate = 0  # of the last segment
        self.skipping = False  # the current segment is left out
        self.skipped = 0
        self._queue = queue
        self._by_time = bool(presentation.timing and presentation.timing.epoch)
        self._published: Header | None = None  # of the init segment that players have
        self._times = SegmentTimes(0, 0, 0, 0)
        self._paths: list[str] = []  # of the segment, and of its WebVTT
        self._buffers: list[Buffer] = []
        self._size = 0
        self._count = 0
        self._part_from = (0, 0)  # in `_buffers`, and in bytes
        self._independent = False
        self._cues: dict[int, Cue] = {}
        self._samples: list[Sample] = []  # a single chunk is too little to tell a rate by

    def admit(self, first: Sample, accepting: bool) -> bool:
        """Decide whether the segment that starts with a sample is published."""
        start = Fraction(first.dts, self.track.timescale)
        earlier = self._presentation.declared.get(self.track.name)
        self.skipping = (
            not accepting
            or start < (earlier.end if earlier and earlier.count else 0)
            or (self.skipping and not first.sap)
            # A packager that has run for longer may have begun this first segment elsewhere.
            or (self._by_time and not self.segments and not self.skipped)
        )
        self.skipped += self.skipping
        return not self.skipping

    def begin(self, samples: list[Sample], breaks: bool) -> bool:
        """Start a segment. Say whether it breaks with the one before, or has another key."""
        track, writer, presentation = self.track, self.writer, self._presentation
        writer.update(samples)
        rendition = presentation.declare(track.name, track.kind, track.labels)
        # Published times never change, so a segment starts where decoding does.
        times, start = times_of(samples), samples[0].dts
        self._times = SegmentTimes(start, start, times.sap, max(times.sap_time, start))
        continues = self._published is not None and start == rendition.next_start
        if self._needs_init():
            name = f"init-{crc32(writer.init):08x}.mp4"
            before = self.span.init if self._published else ""
            continues = continues and name == before
            if not continues:
                presentation.begin_span(rendition, self._format(track.frame_rate(samples)), name)
            change = None if name == before else self._change(name, start)
            self._queue(Put.of(self.path(name), writer.init)._replace(event=change))
            self._published = self.header
        breaks = breaks or not continues
        rekeyed = presentation.begin_segment(rendition, start, self._key(), breaks)
        self._paths = rendition.files_of(rendition.next_number, start)
        self._buffers, self._size, self._count, self._cues = [], 0, 0, {}
        self._part_from = (0, 0)
        return rekeyed or breaks or rendition.next_number - 1 in rendition.gaps

    def add_whole(self, samples: list[Sample]) -> None:
        """Take the samples of a segment that is not cut into chunks."""
        boxes, body = self._encode(samples)
        self._buffers, self._size = media_segment(self.header, body, times_of(samples), boxes)

    def add_chunk(self, chunk: Chunk) -> None:
        """Take a chunk of a low-latency segment."""
        buffers: list[Buffer] = []
        if chunk.samples:
            self._refuse_new_references(chunk.samples[-1])
            if self._part_from[0] == len(self._buffers):
                self._independent = 1 <= chunk.samples[0].sap <= 3
            boxes, body = self._encode(chunk.samples)
            buffers, size = body.after(boxes if self._buffers else PLAIN_STYP + boxes)
            self._buffers += buffers
            self._size += size
        self._queue(Grow(self._paths[0], buffers, chunk.starts_segment, chunk.ends_segment))
        if chunk.ends_part and self._part_from[0] < len(self._buffers):
            self._end_part()

    def end_segment(self) -> None:
        """Store the segment."""
        presentation, facts = self._presentation, self.span.format
        self._queue(Put(self._paths[0], self._buffers, self._size, event=self._segment()))
        if self.track.kind == "text":
            self._queue(Put.of(self._paths[1], self.text.webvtt(list(self._cues.values()))))
        self.end(self._count, self._times, self._size)
        if self.segments == 1 and not presentation.target:
            rate = self.track.frame_rate(self._samples)
            presentation.revise(self.rendition, facts._replace(frame_rate=rate))
        self._note_frame_rate(self._samples)
        self._buffers, self._samples = [], []
        seconds = (self._times.end - self._times.start) / facts.timescale
        self.bitrate = round(8 * self._size / seconds)
        average = round(8 * self.size * facts.timescale / self.ticks)
        presentation.measure(self.rendition, self.bitrate, seconds, average)

    def cut_short(self) -> None:
        """End the open segment with what it has, and leave out the rest of it."""
        if self.track.name in self._presentation.declared and self.rendition.open:
            self.add_chunk(Chunk([], False))
            self.end_segment()
            self.skipping = True

    def _change(self, init: str, start: int) -> FormatChange:
        facts = self.span.format
        return FormatChange(
            track=self.track.name,
            path=self.path(init),
            time=start / facts.timescale,
            first=self._published is None,
            codecs=facts.codecs,
            width=facts.width or None,
            height=facts.height or None,
            sample_rate=facts.sample_rate or None,
        )

    def _segment(self) -> Segment:
        times, timescale = self._times, self.span.format.timescale
        date = (self._presentation.start_time or 0) + times.start / timescale
        return Segment(
            track=self.track.name,
            number=self.rendition.next_number,
            path=self._paths[0],
            start=times.start / timescale,
            duration=(times.end - times.start) / timescale,
            date=datetime.fromtimestamp(min(date, _LAST_DATE), UTC),
            size=self._size,
        )

    def _refuse_new_references(self, sample: Sample) -> None:
        published = self._published
        if published and sample.description.references != published.description.references:
            raise UnsupportedError(
                f"{self.track.name} comes to need another track after its init segment has "
                "been published; leave out --split, or use a profile without parts"
            )

    def _needs_init(self) -> bool:
        """Players never fetch an init segment again, so only a revision that matters gets one."""
        if self._published is None:
            return True
        old, new, facts = self._published.description, self.header.description, self.span.format
        if old is new:
            return False
        captions = tuple(dict.fromkeys((*facts.captions, *new.captions)))
        self._presentation.revise(self.rendition, facts._replace(captions=captions))
        if old.generation != new.generation or old.references != new.references:
            return True
        sizes = [len(bytes(getattr(d.entry, "children", [d.entry])[0])) for d in (old, new)]
        return new.kind == "video" and (old.entry.kind != new.entry.kind or sizes[0] != sizes[1])

    def _encode(self, samples: list[Sample]) -> tuple[bytes, Encoded]:
        """Return the boxes that go before a fragment, and the fragment."""
        header, first, last, times = self.header, samples[0], samples[-1], self._times
        end = last.dts + last.duration
        boxes = self.take_messages(end)
        if not self._count:
            assert self._presentation.start_time is not None
            wall = self._presentation.start_time + Fraction(first.pts, header.timescale)
            ntp = int((wall + _NTP_EPOCH) * (1 << 32)) % (1 << 64)
            time = max(first.pts, 0)
            boxes += bytes(
                Prft(reference_track_id=header.track_id, ntp_timestamp=ntp, media_time=time)
            )
        if self.track.kind == "text":
            self._cues |= {cue.number: cue for cue in self.text.cues}
        self._samples += samples
        after = None
        if not self.segments or self._by_time:
            by_time = first.dts * _NUMBERS // header.timescale
            after = max(self.writer.fragments if self._count else 0, by_time)
        self._count += len(samples)
        self._times = SegmentTimes(times.start, end, times.sap, times.sap_time)
        return boxes, self.writer.fragment(samples, after)

    def _end_part(self) -> None:
        index, offset = self._part_from
        name = self.path(self.rendition.next_part_name)
        if self.rendition.webvtt_in_hls:
            self._queue(Put.of(name, self.text.webvtt())._replace(is_part=True))
        else:
            self._queue(Put(name, self._buffers[index:], self._size - offset, is_part=True))
        self._part_from = (len(self._buffers), self._size)
        self._presentation.add_part(self.rendition, self._times.end, self._independent)
