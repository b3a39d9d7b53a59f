"""What manifests say of the media under one init segment."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.cmaf.header import Header, Protection
from packager.isobmff.box import Box
from packager.media import Colour, Property

#: Values of REQ-VIDEO-LAYOUT (HLS 2nd edition 4.4.6.2).
STEREO: Final = "CH-STEREO"
_PROJECTIONS: Final = {"equi": "PROJ-EQUI", "hequ": "PROJ-HEQU", "prim": "PROJ-PRIM"}
_RANGES: Final = {16: "PQ", 18: "HLG"}


class Format(NamedTuple):
    """What a player chooses a rendition by."""

    codec: str
    codecs: str
    timescale: int
    supplemental_codecs: str = ""
    supplemental_brands: tuple[str, ...] = ()
    properties: tuple[Property, ...] = ()
    width: int = 0
    height: int = 0
    pixel_aspect: Fraction = Fraction(1)
    frame_rate: Fraction | None = None
    interlaced: bool = False
    colour: Colour | None = None
    captions: tuple[str, ...] = ()
    sample_rate: int = 0
    channels: str = ""  # as HLS spells them
    needs: tuple[str, ...] = ()  # renditions that it cannot be played without
    playable: bool = True
    layout: str = ""  # of stereo or projected video, as HLS spells it
    describes: str = ""  # the rendition that its metadata is about
    protection: Protection | None = None  # of the default key

    @classmethod
    def of(
        cls, header: Header, frame_rate: Fraction | None, needs: tuple[str, ...] = ()
    ) -> "Format":
        """Take the facts from a track's header."""
        description = header.description
        facts = cls(
            description.codec,
            description.codecs,
            header.timescale,
            description.supplemental_codecs,
            description.supplemental_brands,
            description.properties,
            captions=description.captions,
            needs=needs,
            playable=description.playable,
            protection=header.protection,
        )
        if audio := description.audio:
            channels = audio.hls_channels or str(audio.channels)
            return facts._replace(sample_rate=audio.sample_rate, channels=channels)
        if video := description.video:
            # An AV1 stream may declare a far larger size than any of its pictures has.
            width, height = min(video[:2], description.display_size or video[:2])
            aspect = video.pixel_aspect if (width, height) == video[:2] else Fraction(1)
            return facts._replace(
                width=width,
                height=height,
                pixel_aspect=aspect,
                frame_rate=frame_rate,
                interlaced=video.interlaced,
                colour=video.colour,
                layout=video_layout(description.entry),
            )
        return facts

    @property
    def video_range(self) -> str:
        """SDR, PQ or HLG."""
        if self.codecs.startswith(("dv", "dav1")):  # no compatible base layer, and so no colr
            return "PQ"
        return _RANGES.get(self.colour.transfer, "SDR") if self.colour else "SDR"


def video_layout(entry: Box) -> str:
    """Return what a sample entry's vexu box asks of a player, or "" for flat, single-view video."""
    boxes = {box.kind: box for box in getattr(entry, "children", ())}
    if "vexu" not in boxes:
        return ""
    from packager.isobmff.apple import Prji, StereoViews

    usage = boxes["vexu"]
    views, projection = usage.find(StereoViews), usage.find(Prji)
    both_eyes = views is not None and views.has_left_eye_view and views.has_right_eye_view
    stereo = both_eyes and "lhvC" in boxes
    shape = _PROJECTIONS.get(projection.projection_kind, "") if projection else ""
    return "/".join(filter(None, (STEREO if stereo else "", shape)))
