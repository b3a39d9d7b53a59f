"""What rules are called on, besides single boxes, faults and the model of a manifest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, NamedTuple, TypeVar

from packager.analysis.validation.bindings import LAYER_RECORDS
from packager.codecs import Binding, Codec, by_sample_entry
from packager.codecs.units import Unit
from packager.isobmff.av1 import Av1C
from packager.isobmff.box import Box
from packager.isobmff.groups import GroupEntry
from packager.media import Description, Sample
from packager.mp4.files import MediaFile
from packager.mp4.fragment_samples import TrackFragment
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredSample, StoredTrack, original_format
from packager.mp4.tree import child
from packager.sources.manifests.model import (
    ListedPart,
    ListedSegment,
    ListedTrack,
    Manifest,
    Playlist,
    Resource,
)

B = TypeVar("B", bound=Box)
G = TypeVar("G", bound=GroupEntry)

Role = Literal["file", "init", "segment"]


class Unreadable(NamedTuple):
    """A resource that is absent, or that could not be read to its end."""

    cause: str
    what: Literal["manifest", "segment", "file"]


class Piece:
    """The samples of one traf or stbl, summed up. Times are after edits, in the track's ticks."""

    def __init__(self, track: StoredTrack, box: Box) -> None:
        self.track = track
        self.offset = box.parent.span.offset if box.kind == "traf" else 0  # of the moof
        self.count = self.duration = 0
        self.start: int | None = None  # None if no sample is shown
        self.end = self.last = self.last_duration = 0  # `last` is the latest time of a sample
        self.first_time = 0  # when the first sample in decode order is shown
        self.first_pts = 0  # and its composition time, before edits
        self.sap = 0  # its SAP type, as far as the boxes tell; 0 if they do not
        self.data: tuple[int, int] | None = None  # the bytes of the samples, if in this file
        self.independent = False  # some sample needs no other
        self.access_times: list[int] = []  # of video's access points, even those that are hidden
        self.complete = True


@dataclass(eq=False)
class File:
    """A file, an init segment or a media segment, once all of it has been read."""

    file: MediaFile
    role: Role
    movie: Movie
    brands: frozenset[str]  # of the ftyp, which a media segment has in its init segment
    boxes: list[Box] = field(default_factory=list)  # at the top; of a moof, only the header
    kinds: set[tuple[str, str, int]] = field(default_factory=set)  # see `walk.features`
    pieces: list[Piece] = field(default_factory=list)

    def all(self, kind: type[B]) -> list[B]:
        """Return the top-level boxes of a class."""
        return [box for box in self.boxes if isinstance(box, kind)]


class MovieTrack(NamedTuple):
    """A track as the moov describes it."""

    track: StoredTrack
    movie: Movie
    brands: frozenset[str]


class StoredTable(NamedTuple):
    """An stbl or a traf."""

    box: Box
    track: StoredTrack
    samples: int
    brands: frozenset[str]
    entries: Sequence[Box]  # the sample entries that its samples can have


class StoredFragment(NamedTuple):
    """A track fragment, with what came before it unless that is unknown."""

    fragment: TrackFragment
    previous_end: int | None  # a decode time
    previous_number: int | None  # the sequence_number of the track's last moof
    in_segment: bool


class Timed(NamedTuple):
    """Any sample, as the boxes give it."""

    sample: StoredSample
    previous: StoredSample | None
    repeats_time: bool  # a recent sample has the same composition time


class StoredEntry:
    """A sample entry."""

    def __init__(self, header: MovieTrack, box: Box) -> None:
        self.header, self.box = header, box
        self.format = original_format(box)
        self.protected = box.kind.startswith("enc")
        self.references = header.track.references
        self.codec: Codec | None
        self.binding: Binding | None
        self.codec, self.binding = by_sample_entry(self.format)
        self.boxes: Sequence[Box] = getattr(box, "children", ())
        #: It has a record for further layers too.
        self.layered = any(box.kind in LAYER_RECORDS for box in self.boxes)

    def find(self, kind: type[B]) -> B | None:
        """Return the first box of a class in the entry."""
        return child(self.box, kind)


class Access(NamedTuple):
    """A video sample that is not protected, split into NAL units or OBUs."""

    sample: StoredSample
    entry: StoredEntry
    units: list[Unit]
    damage: str  # why the rest could not be split
    lacking: list[str]  # the parameter sets that a decoder lacks if it starts at the last sync


class Protected(NamedTuple):
    """A sample under a protected entry. Its bytes are not read for the rules."""

    sample: StoredSample
    entry: StoredEntry


class Hinted(NamedTuple):
    """A hint sample, with the sizes of its packets or why they cannot be built."""

    entry: StoredEntry
    sizes: Sequence[int]
    damage: str = ""


class AudioStart(NamedTuple):
    """A clear sync sample of a codec whose parser takes the sample entry."""

    is_access_point: bool  # by its bitstream


class Tiled(NamedTuple):
    """A protected AV1 sample, with the start and end of each tile."""

    protected: Protected
    tiles: list[tuple[int, int]]


class Late(NamedTuple):
    """The first AV1 frame that the decoder model does not have in time."""

    record: Av1C
    seconds: Fraction


@dataclass(eq=False)
class ParsedPicture:
    """A sample, beside what the codec's parser makes of it."""

    sample: StoredSample
    kinds: frozenset[int]  # the types of its units
    derived: Sample | None = None  # None if it cannot be decoded, or is a second field
    rank: tuple[int, int] = (0, 0)  # sorts into output order
    extra: int = 0  # further access units in the sample
    heads: Sequence[bytes] = ()  # the first bytes of each unit
    reordered: bool = False  # the parser put its units in another order

    @property
    def hidden(self) -> bool:
        """Whether it is decoded but never shown."""
        return bool(self.derived and self.derived.hidden)


class Gop(NamedTuple):
    """Pictures in decode order, from one access point of the bitstream to the next."""

    pictures: list[ParsedPicture]
    entry: StoredEntry
    latest: ParsedPicture | None  # the last in output order of the GOP before
    sparse: bool  # pictures were left out between these, so their order counts are not reliable

    def parsed(self) -> list[tuple[StoredSample, Sample]]:
        """Return the samples that could be parsed, as stored and as derived."""
        return [(p.sample, p.derived) for p in self.pictures if p.derived]


class Undecodable(NamedTuple):
    """Samples under a clear entry that a decoder refuses, and whose bytes look random."""

    entry: StoredEntry
    refused: int
    tried: int


class Damage(NamedTuple):
    """What the codec's parser found wrong."""

    cause: str


@dataclass(eq=False)
class Coded:
    """A sample entry, beside all that its samples turned out to hold."""

    entry: StoredEntry
    first: StoredSample | None = None
    whole: bool = True  # all its samples were seen
    has_sync: bool = False
    kinds: set[int] = field(default_factory=set)  # the types of the units in the samples
    sets: dict[bytes, object] = field(default_factory=dict)  # parameter sets, parsed
    descriptions: list[Description] = field(default_factory=list)  # one for each format


class MediaSpan(NamedTuple):
    """A segment or subsegment as it really is, in seconds after edits."""

    start: Fraction
    end: Fraction
    duration: Fraction  # the sum of its samples' durations
    size: int
    first: Piece
    last: Fraction  # when its last sample starts to be shown
    independent: bool  # a decoder can start at one of its samples
    access_times: tuple[int, ...]  # as in a Piece


class Measured(NamedTuple):
    """A segment as listed, and as it is. `span` is None if its samples could not be read."""

    segment: ListedSegment
    size: int
    span: MediaSpan | None
    follows: bool  # it goes on from the one before it, with no break


@dataclass(eq=False)
class DeliveredTrack:
    """A track of a manifest, beside its media."""

    listed: ListedTrack
    manifest: Manifest
    segments: list[Measured] = field(default_factory=list)
    spans: list[MediaSpan] = field(default_factory=list)  # by the sidx, where there is one file
    parts: list[tuple[ListedPart, MediaSpan]] = field(default_factory=list)
    coded: list[Coded] = field(default_factory=list)
    indexes: list[Resource] = field(default_factory=list)  # where the sidx boxes of one file are
    whole: bool = True  # every segment was there
    headless: bool = False  # it has fragments, and nothing names their moov


class DeliveredManifest(NamedTuple):
    """A presentation, beside the media of all its tracks."""

    manifest: Manifest
    tracks: dict[ListedTrack, DeliveredTrack]


class Clocked(NamedTuple):
    """A dynamic MPD that has just changed, and the time on its server's clock."""

    manifest: Manifest
    now: Fraction
    leads: Sequence[Fraction]  # how far its newest segment was ahead of that, at recent updates


class MpdUpdate(NamedTuple):
    """Two successive versions of an MPD, of which the first is dynamic."""

    old: Manifest
    new: Manifest
    now: Fraction  # when the new one was read, in seconds on the MPD's timeline
    edge: Fraction  # the same, or the end of its newest segment if that is later

    def tracks(self) -> Iterator[tuple[str, ListedTrack, ListedTrack]]:
        """Yield a name for each Representation that both have in one Period, and both versions."""
        old = {(self.old.periods[t.period].name, t.name): t for t in self.old.tracks if not t.fault}
        for track in self.new.tracks:
            period = self.new.periods[track.period].name
            if (period, track.name) in old and not track.fault:
                yield f"{track.name} of Period {period}", old[period, track.name], track


class PlaylistUpdate(NamedTuple):
    """Two successive versions of a media playlist."""

    old: ListedTrack
    new: ListedTrack
    before: Playlist
    after: Playlist

    def segments(self) -> Iterator[tuple[ListedSegment, ListedSegment]]:
        """Yield both versions of each segment that both list."""
        passed = self.after.sequence - self.before.sequence
        old, new = self.old.segments[max(passed, 0) :], self.new.segments[max(-passed, 0) :]
        return zip(old, new, strict=False)


class Reopened(NamedTuple):
    """A manifest that had said that it was final, and has changed."""

    mark: str  # how it had said so


class Directed(NamedTuple):
    """The answer to a request with a delivery directive (RFC 8216bis 6.2.5)."""

    update: PlaylistUpdate  # from the version that the request was based on
    wanted: tuple[int, int] | None  # _HLS_msn and _HLS_part; None for _HLS_skip


class Silence(NamedTuple):
    """A live manifest that was read twice, with no new segment in between."""

    seconds: Fraction
    target: Fraction  # how long a segment may last
    last: str  # the newest segment's number or end
    final: bool  # it was still so when following ended


class Outage(NamedTuple):
    """A live presentation could not be read for a while."""

    cause: str


class Withdrawn(NamedTuple):
    """A segment that cannot be read, just after it has left its playlist."""

    cause: str


def groups_of(sample: StoredSample, kind: type[G]) -> list[G]:
    """Return the group entries of a class that a sample belongs to."""
    return [member.entry for member in sample.groups if isinstance(member.entry, kind)]
