"""Names, from the table of codecs, the audio that FFmpeg leaves unnamed or can only guess at."""

from collections.abc import Iterator
from typing import Final

from packager.codecs import CODECS, by_sample_entry
from packager.isobmff.audio import AudioSampleEntry, DfLa, DOps
from packager.isobmff.box import Box, FullBox
from packager.mp4.tracks import original_format
from packager.sources.base import SourceTrack

_FIRST_PRIVATE_TYPE: Final = 0x80


def with_sample_entry(track: SourceTrack, entry: Box | None) -> SourceTrack:
    """Give a track its sample entry as it is in the clear, if its parser takes that."""
    if not isinstance(entry, AudioSampleEntry):
        return track
    kind = original_format(entry)
    codec, _ = by_sample_entry(kind)
    if codec is None or not codec.takes_entry:
        return track
    from packager.codecs.audio.measured import stsd_of

    return _named(track, codec.name)._replace(extradata=stsd_of(kind, entry.children))


def as_complete(track: SourceTrack, entry: Box) -> SourceTrack:
    """Name an incomplete track by its original format (14496-12 8.17), which FFmpeg does not."""
    codec, binding = by_sample_entry(original_format(entry))
    if codec is None or binding is None:
        return track
    records = [box for box in getattr(entry, "children", ()) if box.kind == binding.record]
    extradata = track.extradata or b"".join(map(_as_extradata, records[:1]))
    return track._replace(kind=codec.kind, codec=codec.name, extradata=extradata)


def _as_extradata(record: Box) -> bytes:
    """Return a configuration box in the form that FFmpeg gives it, and so that parsers take."""
    if isinstance(record, DOps):
        from packager.codecs.audio.opus import opus_head

        return opus_head(record)
    if isinstance(record, DfLa):
        return b"".join(block.data for block in record.blocks[:1])
    return record.body()[4 * isinstance(record, FullBox) :]


def with_stream_entry(track: SourceTrack, entry: bytes) -> SourceTrack:
    """Name a track by its entry in a PMT."""
    marks: set[int | bytes] = set(_descriptors(entry[5:]))
    # A private type means what its system says. Without a descriptor, it must at least be audio.
    guessed = track.kind == "audio" and (track.codec == "mp3" or not track.decodable)
    if entry and (entry[0] < _FIRST_PRIVATE_TYPE or guessed):
        marks.add(entry[0])
    names = [codec.name for codec in CODECS if not marks.isdisjoint(codec.transport_marks)]
    return _named(track, names[0]) if names else track


def _descriptors(data: bytes) -> Iterator[bytes]:
    """Yield each one's tag, with as much of its body as says what it is about."""
    while len(data) > 2:
        yield data[:1] + data[2 : 2 + min(data[1], {0x05: 4, 0x7F: 1}.get(data[0], 0))]
        data = data[2 + data[1] :]


def _named(track: SourceTrack, codec: str) -> SourceTrack:
    decodable = track.decodable and track.codec == codec
    return track._replace(kind="audio", codec=codec, decodable=decodable)
