"""What a PyAV stream says of itself."""

import io
import re
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Final

import av
from av.stream import Disposition

from packager.bitstream import Buffer
from packager.codecs import CODECS, UNKNOWN, lookup
from packager.codecs.container import ContainerFacts
from packager.isobmff.audio import AudioSampleEntry, Iacb
from packager.isobmff.box import Box
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.movie import Hdlr, Mdia, Tkhd
from packager.isobmff.reader import faults, read_boxes
from packager.isobmff.tables import Stsd, Stts
from packager.mp4.tree import child
from packager.sources.base import SourceTrack
from packager.sources.input_io import InputIO
from packager.sources.mp4 import key_id_of, sample_entries, serves_as
from packager.sources.naming import as_complete, with_sample_entry
from packager.sources.transport import SCTE_35

if TYPE_CHECKING:
    from packager.mp4.tracks import StoredTrack

#: A configuration record, or parameter sets with start codes.
_SETS: Final = re.compile(rb"\x01.{6}|\0\0\0?\x01", re.DOTALL)
#: Demuxers that only cut a raw stream into pieces, and know nothing of its timing.
_RAW_FORMATS: Final = {codec.name for codec in CODECS if codec.nal_framing == "start codes"}
#: The types of sample entries that are not protected, and can stand in a codecs string.
_CLEAR_ENTRY: Final = re.compile(r"(?!enc|drm|aavd)[\w-]{4}", re.ASCII)
_UNNAMED: Final = ("", "bin_data")
#: Those of the sample entries that FFmpeg may not know.
_RECORDS: Final = ("av1C", "evcC", "lvcC")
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


def describe_all(container: Any, input_io: InputIO, types: dict[int, int]) -> list[SourceTrack]:
    """Describe every stream, whether or not we can carry it. `types` are a PMT's, by PID."""
    tracks = _name_all(container, input_io, types)
    if "mov" not in container.format.name:
        return tracks
    movie = input_io.movie
    if movie is None or movie.moov is None:  # as at a URL, of which only the start has been read
        return [_as_stored(track, None, True) for track in tracks]
    tracks = [_as_stored(track, movie.tracks.get(track.id), movie.is_whole) for track in tracks]
    uses = {number: serves_as(movie, stored) for number, stored in movie.tracks.items()}
    return [_serving(track, uses[track.id]) if uses.get(track.id) else track for track in tracks]


def _serving(track: SourceTrack, use: str) -> SourceTrack:
    if use == "inset":  # its place is on a picture that it no longer goes with
        return track._replace(serves_as=use, matrix=(*track.matrix[:6], 0, 0, track.matrix[8]))
    return track._replace(serves_as=use, carriable=False)


def carried(track: SourceTrack, entry: Box) -> SourceTrack:
    """Return a `carriable` track as it is offered with its sample entry."""
    handler = Hdlr(handler_type="vide" if track.kind == "video" else "soun")
    stsd = Stsd(version=getattr(entry.parent, "version", 0), children=[entry])
    extradata = bytes(Mdia(children=[handler, stsd]))
    codec = UNKNOWN[track.kind].name
    return track._replace(codec=codec, extradata=extradata, facts=ContainerFacts())


def _as_stored(track: SourceTrack, stored: "StoredTrack | None", is_whole: bool) -> SourceTrack:
    """Add what FFmpeg does not tell of an MP4 track, whose boxes may not have been read yet."""
    if track.kind not in UNKNOWN:
        return track
    entries = stored.entries if stored else ()
    if lookup(track.codec):
        boxes = (box for entry in entries[:1] for box in getattr(entry, "children", ()))
        record = next((box.body() for box in boxes if box.kind == "vpcC"), track.extradata)
        return track._replace(extradata=record)
    # A sample of uncompressed sound is one instant, and QuickTime's tables misstate its size.
    stts = child(stored.stbl, Stts) if stored and track.kind == "audio" else None
    is_plain = track.codec.startswith("pcm_") or bool(stts and [*stts.sample_delta[:1]] == [1])
    layout = VisualSampleEntry if track.kind == "video" else AudioSampleEntry
    serve = all(
        isinstance(entry, layout) and _CLEAR_ENTRY.fullmatch(entry.kind) for entry in entries
    )
    is_sound = is_whole and (stored is None or bool(entries)) and not any(faults(entries))
    return track._replace(carriable=serve and is_sound and not is_plain)


def _name_all(container: Any, input_io: InputIO, types: dict[int, int]) -> list[SourceTrack]:
    name = container.format.name
    tracks = [_describe(stream, name) for stream in container.streams]
    if "mov" in name:
        ids = (key_id_of(input_io.movie, stream.id) for stream in container.streams)
        tracks = [track._replace(key_id=kid) for track, kid in zip(tracks, ids, strict=True)]
        stored = sample_entries(input_io.movie) if input_io.movie else {}
        tracks = [with_sample_entry(track, stored.get(track.id)) for track in tracks]
    if len(input_io.matroska_tracks) == sum(track.kind != "attachment" for track in tracks):
        for index, declared in enumerate(input_io.matroska_tracks):
            track = tracks[index] = tracks[index]._replace(encrypted=declared.encrypted)
            if declared.codec_id == b"S_TEXT/WEBVTT":  # FFmpeg knows only WebM's name for it
                header = declared.codec_private
                tracks[index] = track._replace(codec="webvtt", extradata=header)
    if all(track.codec not in _UNNAMED for track in tracks):
        return tracks
    entries = sample_entries(input_io.movie) if input_io.movie else {}
    tags = {number: entry.kind for number, entry in entries.items()}
    for index, stream in enumerate(container.streams):
        track = tracks[index]
        if tags.get(stream.id) in ("mett", "metx", "urim"):
            stsd = bytes(Stsd(children=[entries[stream.id]]))
            tracks[index] = track._replace(kind="data", codec=tags[stream.id], extradata=stsd)
        if tags.get(stream.id) in ("stxt", "sbtt"):
            from packager.codecs.text.plain import is_plain

            if is_plain(entries[stream.id]):
                tracks[index] = track._replace(kind="text", codec="plain_text", extradata=b"")
        if track.codec == "bin_data" and tags.get(stream.id) in ("text", "tx3g"):
            tracks[index] = track._replace(kind="attachment", codec="chapters")  # read as tags
        if iacb := child(entries.get(stream.id), Iacb):
            tracks[index] = track._replace(codec="iamf", extradata=iacb.config_obus)
        if tags.get(stream.id) in ("icpv", "icpa") and not tracks[index].codec:
            tracks[index] = as_complete(track, entries[stream.id])
        if tracks[index].codec:
            continue
        if types.get(stream.id) == SCTE_35:
            tracks[index] = track._replace(kind="data", codec="scte_35")
        elif track.kind == "text" and "mov" in name and tags.get(stream.id, "stpp") == "stpp":
            tracks[index] = track._replace(codec="ttml")  # FFmpeg has no decoder to name it by
        else:
            stated = f"stream type {types[stream.id]:#04x}" if stream.id in types else ""
            tracks[index] = track._replace(codec=tags.get(stream.id, stated or "an unknown format"))
            if isinstance(entry := entries.get(stream.id), VisualSampleEntry):
                tracks[index] = _with_entry(tracks[index], entry)
    return tracks


def mpeg_layer(frame: Buffer) -> str:
    """Containers have one name for all layers of MPEG audio. Return that of a frame, if any."""
    head = int.from_bytes(frame[:2])
    layer = head >> 1 & 3  # 11172-3 2.4.2.3
    return f"mp{4 - layer}" if head >> 5 == 0x7FF and layer else ""


def _with_entry(track: SourceTrack, entry: VisualSampleEntry) -> SourceTrack:
    record = next((box.body() for box in entry.children if box.kind in _RECORDS), b"")
    boxes = tuple(box for box in entry.children if box.kind in _KEPT_BOXES and not box.fault)
    return track._replace(extradata=record, facts=ContainerFacts(boxes))


def _describe(stream: Any, format_name: str) -> SourceTrack:
    context = stream.codec_context
    kind = {"subtitle": "text", "unknown": "data"}.get(stream.type, str(stream.type))
    codec = context.codec.canonical_name if context else getattr(stream, "name", None) or ""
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
        encrypted="enc_key_id" in stream.metadata,
        decodable=context is not None,
        id=stream.id,
    )
    if format_name == "avi" and codec in ("h264", "hevc") and not _SETS.match(track.extradata):
        track = track._replace(extradata=b"")  # the encoder's own settings; the sets are in band
    if codec == "h264" and track.extradata[:1] == b"\1" and (context.width | context.height) % 16:
        from packager.sources.cropping import cropped_record

        track = track._replace(
            extradata=cropped_record(track.extradata, context.width, context.height)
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
