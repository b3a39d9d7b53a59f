"""What is said of tracks and of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Final, Literal, NamedTuple

from packager.isobmff.box import Box
from packager.isobmff.entries import SampleEntry
from packager.isobmff.groups import GroupEntry

if TYPE_CHECKING:
    from packager.media.sample import Sample

Kind = Literal["video", "audio", "text", "metadata"]

# Sample flags, 14496-12 8.8.3.1 and 8.6.4.3. A field left at zero means "unknown".
LEADING_UNDECODABLE: Final = 1 << 26
NOT_LEADING: Final = 2 << 26
LEADING_DECODABLE: Final = 3 << 26
LEADING_MASK: Final = 3 << 26
DEPENDENT: Final = 1 << 24
INDEPENDENT: Final = 2 << 24
DEPENDS_MASK: Final = 3 << 24
REFERENCED: Final = 1 << 22
DISPOSABLE: Final = 2 << 22
REFERENCED_MASK: Final = 3 << 22
REDUNDANT: Final = 1 << 20
NOT_REDUNDANT: Final = 2 << 20
NON_SYNC: Final = 1 << 16

#: Among a description's references, the video track that was given before this one.
BASE: Final = "<base>"
#: The one before that, or else the same.
SECOND_BASE: Final = "<second base>"

#: The descriptor that places a tile or a subpicture in its picture (ISO/IEC 23009-1 Annex H).
SRD_SCHEME: Final = "urn:mpeg:dash:srd:2014"

#: `Sample.length` of one video frame. Lengths count fields, so that pulldown is exact.
FRAME: Final = 2


class Colour(NamedTuple):
    """Code points of ITU-T H.273, where 2 means unspecified."""

    primaries: int = 2
    transfer: int = 2
    matrix: int = 2
    full_range: bool = False


class VideoFormat(NamedTuple):
    """What a player sets itself up for. A change of any field needs a new init segment."""

    width: int  # after cropping
    height: int
    pixel_aspect: Fraction = Fraction(1)
    colour: Colour | None = None
    bit_depth: int = 8
    chroma_format: int = 1  # 0 monochrome, 1 4:2:0, 2 4:2:2, 3 4:4:4
    interlaced: bool = False


class Property(NamedTuple):
    """A descriptor that the MPD carries for a track."""

    element: str  # SupplementalProperty, EssentialProperty, AudioChannelConfiguration, ...
    scheme: str
    value: str


class AudioFormat(NamedTuple):
    """What an audio decoder puts out."""

    sample_rate: int  # after spectral band replication
    channels: int
    hls_channels: str = ""  # the CHANNELS attribute, where it is more than the count
    silence: bytes = b""  # one silent frame of the usual length, if the codec can make one
    all_sync: bool = True  # if not, decoding starts only at some frames, and there is no `silence`


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """All that is known of a run of samples, apart from their times.

    A codec makes a new description whenever it learns something. One with the same `generation`
    as the last is a revision: it is true of the earlier samples of that generation too, and so
    can replace their init segment. A new generation begins at an access point, and needs an init
    segment and a Period of its own.
    """

    kind: Kind
    codec: str  # the name in the codec table
    codecs: str  # RFC 6381
    entry: SampleEntry
    generation: int = 0
    brands: tuple[str, ...] = ()
    properties: tuple[Property, ...] = ()
    video: VideoFormat | None = None
    audio: AudioFormat | None = None
    frame_rate: Fraction | None = None  # as the stream declares it
    reorder: int = 0  # most pictures that precede one in decode order and follow it in display
    display_size: tuple[int, int] | None = None  # where it is not the size scaled by pixel aspect
    supplemental_codecs: str = ""  # an enhancement that players may ignore, such as Dolby Vision
    supplemental_brands: tuple[str, ...] = ()
    captions: tuple[str, ...] = ()  # CC1 to CC4, and SERVICE1 to SERVICE63
    priming: int = 0  # audio samples to discard at the start, if the stream itself says so
    # For a stream that is stored as several tracks. Keys are those of a `Splitter`, or BASE.
    references: tuple[tuple[str, tuple[str, ...]], ...] = ()  # tref: each type, with its keys
    entity_groups: tuple[tuple[str, tuple[str, ...]], ...] = ()  # grpl, in a file of all tracks
    needs: tuple[str, ...] = ()  # those referred to that it cannot be played without
    playable: bool = True  # if not, it is only ever fetched for a track that needs it
    track_boxes: tuple[Box, ...] = ()  # further boxes of the trak, such as trgr
    media_boxes: tuple[Box, ...] = ()  # and of the minf
    table_boxes: tuple[Box, ...] = ()  # and of the stbl, with a row for each sample so far
    default_groups: tuple[GroupEntry, ...] = ()  # those of every sample, one of each type


class Group:
    """One entry of a sample group. Samples of the same entry share one object."""

    def __init__(
        self, entry: GroupEntry, parameter: int | None = None, after: "tuple[Group, ...]" = ()
    ) -> None:
        self.entry = entry
        self.parameter = parameter  # grouping_type_parameter
        self.after = after  # entries that must be listed first, where the index has a meaning

    def describe(self, samples: "Sequence[Sample]", timescale: int) -> GroupEntry:
        """Return the entry to write for these samples. Entries with measurements override this."""
        return self.entry

    def combine(self, measured: Sequence[tuple[GroupEntry, int]]) -> GroupEntry:
        """Return one entry for several runs of samples, given each one's entry and duration."""
        return measured[0][0]


class Stamp(NamedTuple):
    """The time that a container or a caller gave to a packet."""

    pts: int
    duration: int  # 0 if unknown
    time_base: Fraction
    discard: bool = False  # the container's edit list hides it
    padding: int = 0  # audio samples at its end that are not part of the sound
    in_decode_order: bool = False  # it is not meant to be this very picture's
    is_sync: bool = True  # as an MP4 file says; it counts only where the codec is unknown
