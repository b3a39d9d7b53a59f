"""What a PyAV stream says of itself."""

import io
from fractions import Fraction
from typing import Any, Final

import av
from av.stream import Disposition

from packager.codecs.container import ContainerFacts
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.movie import Tkhd
from packager.isobmff.reader import read_boxes
from packager.sources.base import SourceTrack

#: Demuxers that only cut a raw stream into pieces, and know nothing of its timing.
_RAW_FORMATS: Final = frozenset({"h264", "hevc", "vvc"})
_KEPT_BOXES: Final = frozenset(
    {"colr", "mdcv", "clli", "amve", "dvcC", "dvvC", "dvwC", "clap", "vexu", "hfov", "st3d", "sv3d"}
)
_ROLES: Final = (
    ("text", Disposition.forced, "forced-subtitle"),
    ("text", Disposition.hearing_impaired | Disposition.captions, "caption"),
    ("audio", Disposition.visual_impaired | Disposition.descriptions, "description"),
    ("audio", Disposition.hearing_impaired, "enhanced-audio-intelligibility"),
    ("audio", Disposition.comment, "commentary"),
    ("audio", Disposition.dub, "dub"),
)


def describe(stream: Any, format_name: str) -> SourceTrack:
    """Describe any stream, whether or not we can carry it."""
    context = stream.codec_context
    kind = "text" if stream.type == "subtitle" else str(stream.type)
    if context is not None:
        codec = context.codec.canonical_name
    else:
        codec = getattr(stream, "name", None) or "unknown"
        if kind == "text" and "mov" in format_name:  # FFmpeg has no decoder for TTML
            codec = "ttml"
    if stream.disposition & (Disposition.attached_pic | Disposition.timed_thumbnails):
        kind = "attachment"
    track = SourceTrack(
        stream.index,
        kind,
        codec,
        raw=format_name in _RAW_FORMATS,
        extradata=bytes(context.extradata or b"") if context is not None else b"",
        language=stream.language or "",
        role=next((r for k, flags, r in _ROLES if k == kind and stream.disposition & flags), ""),
        label=stream.metadata.get("title") or stream.metadata.get("name", ""),
        default=bool(stream.disposition & Disposition.default),
    )
    if kind == "video" and context is not None and format_name != "mpegts" and not track.raw:
        return _with_side_data(track, stream)
    return track


def _with_side_data(track: SourceTrack, stream: Any) -> SourceTrack:
    """PyAV does not show a stream's side data, but FFmpeg's MP4 muxer writes it all as boxes."""
    written = io.BytesIO()
    options = {"movflags": "empty_moov+write_colr", "strict": "unofficial"}
    try:
        with av.open(written, "w", format="mp4", options=options) as muxer:
            muxer.add_stream_from_template(stream, opaque=True)
            muxer.start_encoding()
    except (av.FFmpegError, ValueError):  # it has no place in MP4, or no size yet
        return track
    aspect, coded = stream.sample_aspect_ratio, stream.codec_context.sample_aspect_ratio
    stated = Fraction(aspect.numerator, aspect.denominator) if aspect and aspect != coded else None
    for box in read_boxes(written.getvalue()):
        tkhd, entry = box.find(Tkhd), box.find(VisualSampleEntry)
        if tkhd and entry:
            boxes = tuple(child for child in entry.children if child.kind in _KEPT_BOXES)
            return track._replace(matrix=tuple(tkhd.matrix), facts=ContainerFacts(boxes, stated))
    return track
