"""What all video codecs share: the sample entry, and metadata found in the stream."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Final, NamedTuple

from packager.bitstream import Buffer
from packager.codecs.captions import caption_channels, cc_triplets
from packager.isobmff.box import Box
from packager.isobmff.entries import Colr, Pasp, VisualSampleEntry
from packager.isobmff.groups import Tele
from packager.media import Colour, Description, Group, Property, VideoFormat

HDR10_PLUS_PROPERTY: Final = Property(
    "SupplementalProperty", "http://dashif.org/metadata/hdr", "SMPTE2094-40"
)

# Beginnings of ITU-T T.35 payloads: country, provider, and the provider's own code.
_ATSC_CAPTIONS: Final = b"\xb5\x00\x31GA94\x03"
_HDR10_PLUS: Final = b"\xb5\x00\x3c\x00\x01\x04"
_LCEVC: Final = b"\xb4\x00\x50\x00"
_MOST_TRIPLET_BYTES: Final = 4096  # of one picture


class Region(NamedTuple):
    """A rectangle, in coding tree blocks or in luma samples."""

    x: int
    y: int
    width: int
    height: int

    def holds(self, other: "Region") -> bool:
        """Say whether the top left corner of another lies inside."""
        return 0 <= other.x - self.x < self.width and 0 <= other.y - self.y < self.height

    def within(self, other: "Region") -> "Region":
        """Return the part that lies inside another, measured from the corner of that."""
        x, y = max(self.x - other.x, 0), max(self.y - other.y, 0)
        right = min(self.x + self.width - other.x, other.width)
        bottom = min(self.y + self.height - other.y, other.height)
        return Region(x, y, max(right - x, 0), max(bottom - y, 0))


class VideoMetadata:
    """What SEI messages or metadata OBUs have said during one generation of a track."""

    def __init__(self) -> None:
        self.changed = False  # set here, and cleared by whoever makes a new description
        self.hdr10_plus = False
        self.dolby_profile = 0  # 0 if there is no Dolby Vision
        self.enhancement = ""  # the RFC 6381 name of the LCEVC that the stream carries
        self.preferred_transfer: int | None = None  # overrides the transfer characteristics
        self._boxes: dict[str, Box | None] = {}
        self._captions: set[str] = set()
        self._triplets = b""

    @property
    def boxes(self) -> list[Box]:
        """The boxes for the sample entry."""
        return [box for _, box in sorted(self._boxes.items()) if box is not None]

    @property
    def captions(self) -> tuple[str, ...]:
        """The caption channels and services that have carried anything."""
        return tuple(sorted(self._captions, key=lambda name: (len(name), name)))

    def take_triplets(self) -> bytes:
        """Return the cc_data that has been noted since the last call."""
        triplets, self._triplets = self._triplets, b""
        return triplets

    def applied_to(self, video: VideoFormat) -> VideoFormat:
        """Return a format with the transfer characteristics that the stream prefers."""
        if self.preferred_transfer is None:
            return video
        colour = (video.colour or Colour())._replace(transfer=self.preferred_transfer)
        return video._replace(colour=colour)

    def note_box(self, box: Box) -> None:
        """Note static metadata. If it turns out to vary, the entry must not state it."""
        if box.kind not in self._boxes:
            self._boxes[box.kind] = box
            self.changed = True
        elif self._boxes[box.kind] not in (None, box):
            self._boxes[box.kind] = None
            self.changed = True

    def note_t35(self, payload: bytes) -> None:
        """Note user data registered by ITU-T T.35, from its country code on."""
        if payload.startswith(_ATSC_CAPTIONS):
            triplets = cc_triplets(payload[len(_ATSC_CAPTIONS) :])
            if len(self._triplets) < _MOST_TRIPLET_BYTES:
                self._triplets += triplets[: len(triplets) // 3 * 3]
            channels = caption_channels(triplets)
            if not channels <= self._captions:
                self._captions |= channels
                self.changed = True
        elif payload.startswith(_HDR10_PLUS) and not self.hdr10_plus:
            self.hdr10_plus = self.changed = True
        elif payload.startswith(_LCEVC) and not self.enhancement:
            self.note_enhancement(payload[len(_LCEVC) :].lstrip(b"\0").removeprefix(b"\1"))

    def note_enhancement(self, nal: Buffer) -> None:
        """Note an LCEVC NAL unit that travels inside the stream."""
        if not self.enhancement:
            from packager.codecs.lcevc.embedded import embedded_codecs

            self.enhancement = embedded_codecs(nal)
            self.changed = self.changed or bool(self.enhancement)

    def with_hdr10_plus(self, description: Description) -> Description:
        """Add the brand and the descriptors of HDR10+, if the stream has it."""
        if not self.hdr10_plus:
            return description
        return replace(
            description,
            brands=(*description.brands, "cdm4"),
            properties=(HDR10_PLUS_PROPERTY,),
            supplemental_codecs=description.codecs,
            supplemental_brands=("cdm4",),
        )

    def announce(self, description: Description) -> Description:
        """Name the enhancement where players that lack it pass over it, if that place is free."""
        if not self.enhancement or description.supplemental_codecs:
            return description
        return replace(description, supplemental_codecs=self.enhancement)


def visual_entry(
    kind: str, compressor: str, video: VideoFormat, boxes: Sequence[Box], extra: Sequence[Box] = ()
) -> VisualSampleEntry:
    """Build a sample entry: the codec's `boxes`, then colr, the `extra` ones and pasp."""
    children = list(boxes)
    if colour := video.colour:
        children.append(
            Colr(
                colour_primaries=colour.primaries,
                transfer_characteristics=colour.transfer,
                matrix_coefficients=colour.matrix,
                full_range_flag=int(colour.full_range),
            )
        )
    aspect = video.pixel_aspect
    children += [*extra, Pasp(h_spacing=aspect.numerator, v_spacing=aspect.denominator)]
    return VisualSampleEntry(
        kind=kind,
        width=video.width,
        height=video.height,
        compressorname=(bytes([len(compressor)]) + compressor.encode()).ljust(32, b"\0"),
        depth=0x18 if video.chroma_format else 0x28,  # 14496-15 4.4
        children=children,
    )


def plausible_rate(numerator: int, denominator: int) -> Fraction | None:
    """Return a declared frame rate, or None if it is only a clock, such as 90000/1."""
    if denominator and denominator <= 3600 * numerator and numerator < 1000 * denominator:
        return Fraction(numerator, denominator)
    return None


@cache
def temporal_level(index: int) -> Group:
    """Return the `tele` entry that is listed after so many others (14496-12 10.5)."""
    return Group(Tele(), after=tuple(map(temporal_level, range(index))))
