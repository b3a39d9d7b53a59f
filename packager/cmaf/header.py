"""The boxes that describe a track, and the CMAF header (init segment) made of them."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.cmaf.clock import rescale
from packager.isobmff.box import Box
from packager.isobmff.fragments import Mehd, Mvex, Trex
from packager.isobmff.groups import Sgpd
from packager.isobmff.movie import (
    IDENTITY,
    Dinf,
    Dref,
    Edit,
    Edts,
    Elng,
    Elst,
    Ftyp,
    Hdlr,
    Mdhd,
    Mdia,
    Minf,
    Moov,
    Mvhd,
    Nmhd,
    Smhd,
    Tkhd,
    TrackKind,
    Trak,
    Tsel,
    Udta,
    Url,
    Vmhd,
)
from packager.isobmff.tables import Stbl, Stco, Stsc, Stsd, Stss, Stsz, Stts
from packager.media import Description, Sample

if TYPE_CHECKING:
    from packager.cmaf.encryption.encryptor import Encryptor

ROLE_SCHEME: Final = "urn:mpeg:dash:role:2011"
_IN_MOVIE: Final = 2


class Labels(NamedTuple):
    """What the user or the container says of a track."""

    language: str = ""  # BCP 47
    language_code: str = "und"  # ISO 639-2/T
    role: str = ""  # of several, the one that says most about it
    label: str = ""
    bitrate: int = 0  # overrides the measured peak in manifests
    matrix: tuple[int, ...] = IDENTITY
    default: bool = False  # the container prefers it to others of its kind
    loudness: tuple[tuple[str, int], ...] = ()  # each measure, with its code
    aperture: tuple[int, ...] = ()  # width and height, and maybe left and top
    stereo: str = ""  # how two views are packed in a frame
    other_roles: tuple[str, ...] = ()
    audio_groups: tuple[str, ...] = ()  # that audio is in, or that video pairs with
    captions: tuple[tuple[str, str], ...] = ()  # each CEA-608 or 708 channel, with its language
    hdcp_level: str = ""  # as HLS spells it
    side_loaded: bool = False  # DASH is to get subtitles as one WebVTT file
    imsc: bool = False  # HLS is to get them as IMSC
    inset: tuple[int, ...] = ()  # left and top, where it is shown over the video before it

    @property
    def roles(self) -> tuple[str, ...]:
        """All of them."""
        return (self.role, *self.other_roles) if self.role else ()


def preference(labels: Labels) -> int:
    """Rank a track as the default of its kind: 0 if it is marked so, and a description last."""
    if labels.role == "description":
        return 3
    return 0 if labels.default or "main" in labels.roles else 1 + (labels.role == "commentary")


class TrackSelection(NamedTuple):
    """A track's place among those that are alternatives to it (14496-12 8.3.2, 8.10.3)."""

    alternate_group: int = 0
    switch_group: int = 0
    differences: tuple[str, ...] = ()
    enabled: bool = True


class Signalling(NamedTuple):
    """What a key server has given for the manifests, for one key and one system."""

    value: str = ""  # of ContentProtection
    robustness: str = ""
    children: str = ""  # of that element, as JSON: each one's name, attributes, text and children
    keys: tuple[str, ...] = ()  # the attribute list of each EXT-X-KEY
    session_keys: tuple[str, ...] = ()
    allowed_cpc: str = ""


class Protection(NamedTuple):
    """All that is public about a key. It is text, so that a live channel can store it."""

    scheme: str
    kid: str  # in hexadecimal
    iv: str  # the constant one of cbcs, in hexadecimal
    systems: tuple[tuple[str, str, str], ...]  # each one's name, URL and pssh box in base64
    signalling: tuple[tuple[str, Signalling], ...] = ()  # by the system's name
    hdcp_level: str = ""
    output_protection: tuple[str, ...] = ()  # that descriptor's scheme and value


class Additions(NamedTuple):
    """Optional boxes, by where they go."""

    in_moov: tuple[Box, ...] = ()
    in_mvex: tuple[Box, ...] = ()
    in_meta: tuple[Box, ...] = ()  # of the file
    handler: tuple[str, Box] | None = None  # with the media header, if not those of its kind
    in_udta: tuple[Box, ...] = ()  # of the track
    in_grpl: tuple[Box, ...] = ()  # of the file
    in_traf: Callable[[Sequence[Sample]], list[Box]] | None = None
    size: tuple[Fraction, Fraction] | None = None  # for the tkhd
    several_runs: bool = False  # in a traf, which CMAF does not allow
    hint_header: Box | None = None  # the hmhd, which makes it a hint track


class Header(NamedTuple):
    """All that a trak box says, apart from its samples."""

    description: Description
    timescale: int
    shift: int = 0  # media time of the presentation's time 0
    labels: Labels = Labels()
    selection: TrackSelection = TrackSelection()
    track_id: int = 1
    references: tuple[tuple[str, tuple[int, ...]], ...] = ()  # each type, with its track ids
    hides: bool = False  # some samples are not for output, which takes an edit list (8.6.1.1)
    encryptor: "Encryptor | None" = None
    protection: Protection | None = None  # of the default key
    additions: Additions = Additions()
    entity_groups: tuple[tuple[str, tuple[int, ...]], ...] = ()  # in the form of `references`
    lift: int = 0  # added to composition offsets, and taken off again by the edit list
    layer: int = 0  # the lower is in front


def display_size(description: Description) -> tuple[Fraction, Fraction]:
    """Return the size at which a track is shown, before any rotation."""
    video = description.video
    if description.display_size:
        return Fraction(description.display_size[0]), Fraction(description.display_size[1])
    if video is None:
        return Fraction(0), Fraction(0)
    return video.width * video.pixel_aspect, Fraction(video.height)


def init_segment(header: Header, duration: int = 0, others: Sequence[Header] = ()) -> bytes:
    """Return the CMAF header of a track. `duration` is in its timescale, if it is known.

    With `others` it is that of a muxed stream, which is not CMAF.
    """
    description, headers = header.description, [header, *others]
    brands = ["iso6", "cmfc", *description.brands, *description.supplemental_brands]
    if header.additions.several_runs or others:
        brands = [brand for brand in brands if not brand.startswith("c")]
    if (header.labels.language or description.kind == "text") and "iso9" not in brands:
        brands.insert(1, "iso9")  # for elng and sthd (14496-12 Annex E)
    extends: list[Box] = [Mehd(fragment_duration=duration)] if duration else []
    extends += [Trex(track_id=each.track_id) for each in headers]
    moov = Moov(
        children=[
            Mvhd(timescale=header.timescale, next_track_id=headers[-1].track_id + 1),
            *map(_empty_trak, headers),
            Mvex(children=[*extends, *header.additions.in_mvex]),
            *header.additions.in_moov,
            *system_headers(headers),
        ]
    )
    return bytes(Ftyp(major_brand="iso6", compatible_brands=brands)) + bytes(moov)


def _empty_trak(header: Header) -> Trak:
    start = header.shift + header.lift
    edits = [Edit(media_time=start)] if start or header.hides else []
    return trak(header, [header.description.entry], empty_tables(header.description), edits)


def system_headers(headers: Sequence[Header]) -> list[Box]:
    """Return the pssh boxes for a moov with these tracks."""
    found: dict[bytes, Box] = {}
    for header in headers:
        if header.encryptor and header.protection:
            found |= {bytes(box): box for box in header.encryptor.system_headers(header.protection)}
    return list(found.values())


def empty_tables(description: Description) -> list[Box]:
    """Return the sample tables of a track whose samples are all in fragments."""
    defaults = [
        Sgpd(
            version=2,
            grouping_type=entry.kind,
            default_length=len(entry.body()),
            default_group_description_index=1,
            entries=[entry],
        )
        for entry in description.default_groups
    ]
    # Without stss, all audio frames would be taken for sync samples (23000-19 7.5.17).
    sync = [Stss()] if description.audio and not description.audio.all_sync else []
    return [Stts(), *sync, Stsc(), Stsz(), Stco(), *defaults]


def trak(
    header: Header,
    entries: Sequence[Box],
    tables: Sequence[Box],
    edits: Sequence[Edit],
    media_duration: int = 0,
    movie_timescale: int = 1,
) -> Trak:
    """Build a track. The durations of `edits` are in the movie's timescale."""
    description, labels, selection = header.description, header.labels, header.selection
    width, height = header.additions.size or display_size(description)
    duration = rescale(media_duration, movie_timescale, header.timescale)
    if edits and media_duration:
        duration = sum(edit.segment_duration for edit in edits)
    children: list[Box] = [
        Tkhd(
            # 14496-15 11.3.2.1, 11.3.3.1: a track that only serves others is not in the movie.
            flags=selection.enabled | _IN_MOVIE * (description.playable or bool(header.references)),
            track_id=header.track_id,
            duration=duration,
            layer=header.layer - (description.kind == "text"),
            alternate_group=selection.alternate_group,
            volume=0x100 * (description.kind == "audio"),
            matrix=labels.matrix,
            width=min(round(width * 0x10000), 0xFFFFFFFF),
            height=min(round(height * 0x10000), 0xFFFFFFFF),
        )
    ]
    if header.references:
        from packager.isobmff.structure import TrackReference, Tref

        listed = [TrackReference(kind=kind, track_ids=ids) for kind, ids in header.references]
        children.append(Tref(children=listed))
    children += description.track_boxes
    if edits:
        children.append(Edts(children=[Elst(entries=edits)]))
    hmhd = header.additions.hint_header
    handler, media_header = (
        ("hint", hmhd) if hmhd else header.additions.handler or _handler(description)
    )
    media: list[Box] = [
        Mdhd(timescale=header.timescale, duration=media_duration, language=labels.language_code),
        Hdlr(handler_type=handler, name=labels.label or description.kind),
    ]
    if labels.language:
        media.append(Elng(extended_language=labels.language))
    if header.encryptor and header.protection:
        entries = header.encryptor.entries(entries, header.protection)
    stbl = Stbl(children=[Stsd(children=entries), *tables])
    dinf = Dinf(children=[Dref(children=[Url()])])
    media.append(Minf(children=[media_header, dinf, stbl, *description.media_boxes]))
    children.append(Mdia(children=media))
    user_data = list(header.additions.in_udta)
    user_data += [TrackKind(scheme_uri=ROLE_SCHEME, value=role) for role in labels.roles]
    if selection.alternate_group:
        user_data.append(
            Tsel(switch_group=selection.switch_group, attribute_list=selection.differences)
        )
    if user_data:
        children.append(Udta(children=user_data))
    return Trak(children=children)


def _handler(description: Description) -> tuple[str, Box]:
    if description.kind == "video":
        return "vide", Vmhd()
    if description.kind == "audio":
        return "soun", Smhd()
    if description.kind == "metadata":
        return "meta", Nmhd()
    if description.entry.kind in ("stpp", "sbtt"):  # each format has its own handler
        return "subt", Nmhd(kind="sthd")
    if description.codec == "mov_text":  # Apple's players take `text` for chapters or titles
        return "sbtl", Nmhd()
    return "text", Nmhd()
