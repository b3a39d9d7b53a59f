"""What a manifest says, in terms that DASH and HLS share. Times are in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Final, Literal, NamedTuple
from xml.etree.ElementTree import Element

from packager import limits
from packager.errors import InputError
from packager.urls import public_name

#: Memory for the model of any manifest. A few bytes can ask for much, by inheritance.
BASE_MODEL_BYTES: Final = 128 * limits.MIB
#: Each byte of manifest that was read allows this many more, up to the limit.
_GROWTH: Final = 32
MAX_MODEL_BYTES: Final = 1024 * limits.MIB
#: Segments that templates give. They take no memory, but a few bytes of MPD can list billions.
MAX_TEMPLATE_SEGMENTS: Final = 1 << 21
#: The EXT-X-VERSION that each attribute of an EXT-X-KEY needs (RFC 8216 7).
KEY_VERSIONS: Final = {"IV": 2, "KEYFORMAT": 5, "KEYFORMATVERSIONS": 5}
_SEGMENT_BYTES: Final = 400
_TRACK_BYTES: Final = 2000


class Resource(NamedTuple):
    """A local path or an HTTP URL, or a range of its bytes."""

    location: str
    start: int = 0
    end: int | None = None  # the first byte after the range

    def __str__(self) -> str:
        name = public_name(self.location)
        return name if self.end is None else f"{name} (bytes {self.start}-{self.end - 1})"


class ListedPart(NamedTuple):
    """A partial segment of low-latency HLS."""

    resource: Resource
    duration: Fraction
    independent: bool = False
    gap: bool = False


class ListedSegment(NamedTuple):
    """One media segment."""

    resource: Resource
    init: Resource | None  # None if it needs none, or has its own moov
    number: int
    duration: Fraction  # 0 if it is not known
    start: Fraction | None = None  # DASH: on the media's timeline, after edits
    discontinuity: int = 0  # how many come before it
    gap: bool = False  # the playlist says that it is absent
    sealed: bool = False  # encrypted whole, so that not even its boxes can be read
    parts: tuple[ListedPart, ...] = ()
    date: str = ""  # its own EXT-X-PROGRAM-DATE-TIME, as it is spelled
    keys: frozenset[str] = frozenset()  # the EXT-X-KEY tags that apply to it


class SegmentRow(NamedTuple):
    """Segments of one length that follow each other. Times are in ticks."""

    number: int  # of the first
    start: int
    length: int
    segments: int

    @property
    def end(self) -> int:
        """Where the last one ends."""
        return self.start + self.length * self.segments


@dataclass(eq=False)
class Playlist:
    """What only an HLS media playlist has."""

    tags: dict[str, str] = field(default_factory=dict)  # the first value of each
    repeated: set[str] = field(default_factory=set)
    key_attributes: set[str] = field(default_factory=set)  # those that need a later version
    version: int = 1
    sequence: int = 0  # of the first segment that is listed
    discontinuity_sequence: int = 0
    target_duration: int | None = None
    part_target: Fraction | None = None
    part_hold_back: Fraction | None = None
    hold_back: Fraction | None = None
    open_parts: tuple[ListedPart, ...] = ()  # of the segment that is not yet complete
    control: dict[str, str] = field(default_factory=dict)  # of EXT-X-SERVER-CONTROL
    #: The attributes of each EXT-X-DATERANGE, and how many segments come before it.
    date_ranges: list[tuple[dict[str, str], int]] = field(default_factory=list)


@dataclass(eq=False)
class ListedTrack:
    """A Representation in one Period, or a media playlist."""

    name: str  # the same in each Period that goes on with it
    location: str  # of the document that lists its segments
    kind: str = ""  # video, audio or text, if the manifest says
    mime_type: str = ""
    codecs: str = ""
    language: str = ""
    role: str = ""  # DASH's, with commas, but for main and subtitle, which say nothing more
    label: str = ""
    default: bool = False
    bandwidth: int | None = None
    width: int | None = None
    height: int | None = None
    frame_rate: Fraction | None = None
    sample_rate: int | None = None
    live: bool = False
    trick: bool = False  # key frames only
    segments: Sequence[ListedSegment] = ()
    fault: str = ""  # why its segments could not be listed
    group: str = ""  # tracks of one group and Period are alternatives
    playlist: Playlist | None = None
    # The rest is of DASH. With "base" addressing, the only segment is the whole of a file.
    period: int = 0
    addressing: Literal["timeline", "duration", "base", ""] = ""
    row_starts: Sequence[int] = ()  # where in `segments` each row of a timeline begins
    rows: Sequence[SegmentRow] = ()  # those of a timeline, whether they are due or not
    open_ended: bool = False  # the last of them repeats for as long as the Period lasts
    chunked: bool = False  # its newest segment may be listed before it is whole
    templates: tuple[str, str] = ("", "")  # @media and @initialization
    set_id: str = ""
    timescale: int = 1
    time_offset: Fraction = Fraction(0)  # the media time at which the Period starts
    index: Resource | None = None
    aligned: bool = False
    starts_with_sap: int = 0
    depends_on: tuple[str, ...] = ()
    purpose: frozenset[tuple[str, ...]] = frozenset()  # the descriptors by which it is chosen
    switches: bool = False  # its Adaptation Set names others that a player may switch to
    protected: bool = False


class ListedPeriod(NamedTuple):
    """A Period of an MPD."""

    name: str
    start: Fraction | None
    duration: Fraction | None


@dataclass(eq=False)
class Variant:
    """An EXT-X-STREAM-INF or EXT-X-I-FRAME-STREAM-INF."""

    track: ListedTrack
    bandwidth: int | None
    average_bandwidth: int | None
    codecs: tuple[str, ...]
    groups: dict[str, str]  # the GROUP-ID for each TYPE


@dataclass(eq=False)
class Manifest:
    """An MPD, or a playlist with those that it names."""

    format: Literal["dash", "hls"]
    location: str
    live: bool = False
    tracks: list[ListedTrack] = field(default_factory=list)
    #: The attributes of the MPD element, or the tags of a multivariant playlist.
    attributes: dict[str, str] = field(default_factory=dict)
    periods: list[ListedPeriod] = field(default_factory=list)
    root: Element | None = None  # of a dynamic MPD
    start_time: Fraction | None = None  # @availabilityStartTime, in seconds since 1970
    depth: Fraction | None = None  # of the time shift buffer
    delay: Fraction | None = None  # @suggestedPresentationDelay
    update_period: Fraction | None = None
    min_buffer_time: Fraction | None = None
    max_segment_duration: Fraction | None = None
    variants: list[Variant] = field(default_factory=list)
    #: The renditions of each TYPE and GROUP-ID. Those without a playlist are left out.
    groups: dict[tuple[str, str], list[ListedTrack]] = field(default_factory=dict)
    odd_lines: dict[str, int] = field(default_factory=dict)  # a playlist's first that is not plain
    unread: list[str] = field(default_factory=list)  # what the reader does not follow
    has_ad_breaks: bool = False
    #: Of each chapter in an MPD: its Period's start, and its timescale, time and name as stated.
    chapter_events: list[tuple[Fraction, str, str, str]] = field(default_factory=list)
    chapters_uri: str = ""  # of a multivariant playlist
    _weight: int = 0
    _read: int = 0  # bytes of manifests
    _template_segments: int = 0

    def time_of(self, track: ListedTrack, ticks: int) -> Fraction:
        """Return a track's media time on the MPD's timeline."""
        start = self.periods[track.period].start or 0
        return start + Fraction(ticks, track.timescale) - track.time_offset

    @property
    def edge(self) -> Fraction | None:
        """Where on the MPD's timeline the newest segment that a timeline spells out ends."""
        tracks = (track for track in self.tracks if track.rows and not track.open_ended)
        return max((self.time_of(track, track.rows[-1].end) for track in tracks), default=None)

    def add(self, track: ListedTrack) -> None:
        """Add a track."""
        self.spend(_TRACK_BYTES)
        self.tracks.append(track)

    def note_document(self, data: bytes) -> None:
        """Account for a manifest that was read, and allow for what it lists."""
        self._read += len(data)
        self.spend(len(data))

    def claim(self, resource: Resource, count: int = 1) -> Resource:
        """Account for segments, parts or init segments that are held in memory."""
        self.spend(count * (_SEGMENT_BYTES + len(resource.location)))
        return resource

    def count_template_segments(self, count: int) -> None:
        """Account for segments that are worked out when they are asked for."""
        if self._template_segments + count > MAX_TEMPLATE_SEGMENTS:
            raise InputError(f"the list of segments is past the limit of {MAX_TEMPLATE_SEGMENTS}")
        self._template_segments += count

    def spend(self, size: int) -> None:
        """Account for bytes of memory, or for work in proportion."""
        self._weight += size
        allowed = min(BASE_MODEL_BYTES + _GROWTH * self._read, MAX_MODEL_BYTES)
        if self._weight > allowed:
            limit = limits.in_mib(allowed)
            raise InputError(f"the list of segments is past the limit of {limit}")
