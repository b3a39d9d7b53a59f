"""A track of timed metadata (14496-12 12.3), cut where the lead is."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from heapq import heappop, heappush
from typing import Final, NamedTuple

from packager.cmaf.clock import Clock
from packager.cmaf.header import Header
from packager.cmaf.segmenter import Chunk
from packager.cmaf.sparse import SparseTrack
from packager.cmaf.track import MediaTrack, TrackSetup
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UsageError
from packager.isobmff.entries import SampleEntry
from packager.isobmff.metadata import BoxedEntry, Mett, Metx, Uri
from packager.isobmff.reader import read_boxes
from packager.isobmff.tables import Stsd
from packager.limits import MIB, in_mib
from packager.media import INDEPENDENT, REDUNDANT, Description, Sample

TIMESCALE: Final = 90000
#: The MIME types of what MPEG-TS carries, by FFmpeg's names. That of KLV is from RFC 6597.
_CARRIED: Final = {"timed_id3": "application/id3", "klv": "application/smpte336m"}
#: A sample's duration has 32 bits, and some readers take them as signed.
_LONGEST: Final = (1 << 31) - 1
_WAITING_BYTES: Final = 256 * MIB
_ITEM_COST: Final = 200


def metadata_entry(mime_type: object, namespace: object, uri: object) -> SampleEntry:
    """Return the entry for text or other data of a MIME type, for XML, or for a form with a URI."""
    given = [value for value in (mime_type, namespace, uri) if value is not None]
    if len(given) != 1 or not isinstance(given[0], str) or not given[0].strip():
        raise UsageError("name the metadata's form by one string: mime_type, namespace or uri")
    if not given[0].isprintable():
        raise UsageError(f"the form of metadata cannot be {given[0]!r}")
    if mime_type is None:
        return Metx(namespace=given[0]) if namespace else BoxedEntry(children=[Uri(uri=given[0])])
    if not re.match(r"[\w.+-]+/[\w.+-]+", given[0]):
        raise UsageError(f"the MIME type must be like application/json, not {mime_type!r}")
    return Mett(mime_format=given[0])


def carried_entry(codec: str, stored: bytes) -> SampleEntry | None:
    """Return a source track's entry, unless it is damaged. An MP4's is `stored`, in an stsd."""
    if codec in _CARRIED:
        return Mett(mime_format=_CARRIED[codec])
    found = [box for stsd in read_boxes(stored) if isinstance(stsd, Stsd) for box in stsd.children]
    if not found or not isinstance(found[0], SampleEntry) or found[0].fault:
        return None
    found[0].data_reference_index = 1
    return found[0]


class _Item(NamedTuple):
    start: int
    number: int  # keeps the order of those at one time
    end: int | None
    data: bytes


class MetadataTrack(SparseTrack):
    """Each item lasts for its duration, or until the next. Empty samples fill the rest.

    In segments, an item with a duration is repeated in each that it reaches, marked as redundant,
    and one without ends with its segment.
    """

    def __init__(
        self,
        entry: SampleEntry,
        setup: TrackSetup,
        clock: Clock,
        diagnostics: Diagnostics,
        *,
        one_file: bool,
        fragmented: bool,
        live: bool,
    ) -> None:
        super().__init__("metadata", setup, diagnostics)
        self._description = Description(
            kind="metadata", codec=entry.kind, codecs=entry.kind, entry=entry, playable=False
        )
        self._one_file = one_file
        self._clock = clock
        # A live clock has its offset only once a picture or a sound has come.
        self._early: list[tuple[bytes, Fraction, Fraction | None]] | None = [] if live else None
        # FFmpeg refuses a whole file for one empty sample in a fragment.
        self._may_be_empty = not (one_file and fragmented)
        self._coming: list[_Item] = []
        self._current: _Item | None = None
        self._sent = False  # the current item has had a sample
        self._count = 0
        self._waiting = 0  # bytes

    @property
    def timescale(self) -> int:
        return TIMESCALE

    def choose_subject(self, streams: Sequence[MediaTrack]) -> None:
        """Describe the first video of its own input, or else its first audio."""
        self.subject = min(
            streams, key=lambda s: (s.origin != self.origin, s.kind != "video"), default=None
        )

    def header(self, samples: list[Sample]) -> Header:
        if self.subject is None:
            return super().header(samples)
        if not self._one_file:  # the reference must not seem to be to itself
            self.track_id = self.subject.track_id + 1
        return super().header(samples)._replace(references=(("cdsc", (self.subject.track_id,)),))

    def add(self, data: bytes, time: Fraction | None, duration: Fraction | None) -> None:
        """Take an item, at a time on its source's clock or else now. Any order will do."""
        if self._waiting + len(data) > _WAITING_BYTES:
            raise InputError(f"over {in_mib(_WAITING_BYTES)} of metadata wait, which is the limit")
        self._waiting += len(data) + _ITEM_COST
        if time is not None and self._early is not None and not self._clock.tracks:
            self._early.append((data, time, duration))
        else:
            self._place(data, time, duration)

    def _place(self, data: bytes, time: Fraction | None, duration: Fraction | None) -> None:
        if time is None:
            time = max((track.reached for track in self._clock.tracks), default=Fraction(0))
        else:
            time += self._clock.offsets[0]
        start = round(time * TIMESCALE)
        end = start + max(round(duration * TIMESCALE), 1) if duration else None
        if data and (end is None or end > 0):
            self._count += 1
            heappush(self._coming, _Item(max(start, 0), self._count, end, data))
        else:
            self._waiting -= len(data) + _ITEM_COST

    def begin(self, start: Fraction) -> None:
        while self._early:
            self._place(*self._early.pop(0))
        super().begin(start)

    def finish(self, end: Fraction | None) -> Iterator[Chunk]:
        if end is None or not self._count:
            cause = "there is no audio or video" if self._count else "it has no samples"
            self.diagnostics.warn(f"{self.name} is left out: {cause}")
            return
        *cuts, last = [max(round(cut * TIMESCALE), 0) for cut in (*self.cuts, end)]
        self._time = cuts[0] if cuts else 0
        if self._one_file:
            samples = deque(self._samples_until(last))
            for cut in [*cuts[1:], last]:
                own = []
                while samples and samples[0].dts < cut:
                    own.append(samples.popleft())
                yield from [Chunk(own)] if own else ()
        else:
            yield from map(Chunk, filter(None, map(self._samples_until, [*cuts[1:], last])))
        if self._coming:
            self.diagnostics.warn(
                f"metadata left out because it starts after the audio and video have ended: "
                f"{len(self._coming)}, first at {self._coming[0].start / TIMESCALE:.3f} s"
            )

    def _samples_until(self, end: int) -> list[Sample]:
        samples: list[Sample] = []
        time = end if self._time is None else self._time
        while time < end:
            # An item that is late, or at the time of another, still gets a tick of its own.
            if self._coming and self._coming[0].start <= time:
                self._current, self._sent = heappop(self._coming), False
                self._waiting -= len(self._current.data) + _ITEM_COST
            item = self._current
            stop = min(end, time + _LONGEST, self._coming[0].start if self._coming else end)
            if item and item.end is not None and self._may_be_empty:
                stop = min(stop, item.end)
            stop = max(stop, time + 1)
            if item or self._may_be_empty:
                samples.append(self._sample(item.data if item else b"", time, stop))
            self._sent, time = item is not None, stop
            if item and self._may_be_empty and (item.end or 0) <= time:
                self._current, self._sent = None, False
        self._time = time
        return samples

    def _sample(self, data: bytes, start: int, end: int) -> Sample:
        flags = INDEPENDENT | REDUNDANT * self._sent
        sample = Sample(self._description, [data] if data else [], len(data), flags, 0)
        sample.sap, sample.duration = 1, end - start
        sample.dts = sample.pts = start
        return sample
