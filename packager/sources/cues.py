"""The cues of subtitle segments and samples, as packets.

A packet with no data only says how far the subtitles have been read.
"""

import re
from collections.abc import Hashable, Iterator
from fractions import Fraction
from typing import Final
from xml.etree.ElementTree import tostring

from packager.codecs.text import TIMESCALE, Cue, PacketReader, Subtitles, ttml, webvtt
from packager.codecs.text.encoding import decode
from packager.codecs.text.model import Faults
from packager.codecs.text.timing import parse_time
from packager.codecs.text.wvtt_samples import add_sample, header_of
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.box import Box
from packager.media import Stamp
from packager.mp4.tracks import original_format
from packager.sources.base import Packet

_TIME_BASE: Final = Fraction(1, TIMESCALE)
_MAP: Final = re.compile(r"^X-TIMESTAMP-MAP.*\n?", re.MULTILINE)
_MOST_REMEMBERED: Final = 4096


def progress(track: int, seconds: Fraction) -> Packet:
    """Return the packet which says that all cues before a time have come."""
    return Packet(track, b"", Stamp(round(seconds * TIMESCALE), 0, _TIME_BASE))


def cue_packets(track: int, subtitles: Subtitles, offset: Fraction) -> Iterator[Packet]:
    """Take the cues that have been read, and move them by some seconds."""
    cues, subtitles.cues = subtitles.cues, []
    for cue in cues:
        stamp = Stamp(cue.start + round(offset * TIMESCALE), cue.end - cue.start, _TIME_BASE)
        yield Packet(track, b"\0", stamp, b"", ("", "", (cue, subtitles)))


def read_document(data: bytes, subtitles: Subtitles, faults: Faults) -> Fraction | None:
    """Read WebVTT or TTML. Return the media time of cue time 0, if it is stated (RFC 8216 3.5)."""
    text = decode(data, None, faults)
    if text.lstrip().startswith("<"):
        ttml.read(text, subtitles, faults)
        return Fraction(0)
    stated = "".join(_MAP.findall(text)[:1])
    webvtt.read(_MAP.sub("", text), subtitles, faults)
    ticks, local = re.search(r"MPEGTS:\s*(\d{1,19})", stated), re.search(r"LOCAL:([^,]+)", stated)
    time = parse_time(local[1].strip()) if local else None
    return Fraction(int(ticks[1]) - 90 * time, 90_000) if ticks and time is not None else None


class CueReader:
    """Reads the samples of a wvtt or stpp track."""

    def __init__(self, track: int, entry: Box, diagnostics: Diagnostics) -> None:
        self._track, self._diagnostics = track, diagnostics
        self._boxed = original_format(entry) == "wvtt"
        codec, header = ("webvtt", header_of(entry)) if self._boxed else ("ttml", b"")
        self._reader = PacketReader(codec, header, diagnostics)

    def sample(self, data: bytes, stamp: Stamp, edit: int) -> Iterator[Packet]:
        """Yield the cues of a sample, whose time an edit has moved by some ticks."""
        times = (stamp.pts - edit, stamp.pts - edit + stamp.duration)
        start, end = (round(time * stamp.time_base * TIMESCALE) for time in times)
        try:
            if self._boxed:
                add_sample(self._reader, data, start, end)
            else:
                self._reader.add(data, start, end)
        except BitstreamError as error:
            self._diagnostics.loss(f"a subtitle is damaged: {error}", kind="subtitle")
        yield from cue_packets(self._track, self._reader.subtitles, edit * stamp.time_base)
        yield progress(self._track, (stamp.pts + stamp.duration) * stamp.time_base)


class CueJoiner:
    """Makes one cue of those that segments repeat, or that samples have cut up."""

    def __init__(self, live: bool) -> None:
        """A channel cannot wait for the rest of a cue, and only drops what is repeated."""
        self._live = live
        self._waiting: dict[Hashable, Packet] = {}
        self._shown: dict[Hashable, tuple[int, int]] = {}

    def take(self, packet: Packet) -> Iterator[Packet]:
        """Take a cue or a mark of progress, and yield the cues that are complete."""
        stamp = packet.stamp
        assert stamp is not None
        if not packet.data:
            yield from self.flush(stamp.pts - 1, packet.track)
            return
        cue: Cue = packet.cue[2][0]
        styled = cue.paragraph and tostring(cue.paragraph.element)
        key = (packet.track, cue.text_from(cue.start), cue.settings, cue.identifier, styled)
        start, end = stamp.pts, stamp.pts + stamp.duration
        began, reached = self._shown.pop(key, (start, start))
        if not began <= start <= reached + 1:
            began = reached = start
            yield from [self._waiting.pop(key)] if key in self._waiting else ()
        self._shown[key] = (began, max(end, reached))
        if len(self._shown) > _MOST_REMEMBERED:
            del self._shown[next(iter(self._shown))]
        if end > reached:
            first = self._waiting.get(key, packet._replace(stamp=stamp._replace(pts=reached)))
            assert first.stamp is not None
            whole = first.stamp._replace(duration=end - first.stamp.pts)
            self._waiting[key] = first._replace(stamp=whole)
        if self._live:
            yield from self.flush()

    def flush(self, before: int | None = None, track: int | None = None) -> Iterator[Packet]:
        """Yield the cues of a track that end before some millisecond, or all."""
        for key, packet in list(self._waiting.items()):
            assert packet.stamp is not None
            end = packet.stamp.pts + packet.stamp.duration
            if before is None or (end < before and packet.track == track):
                yield self._waiting.pop(key)
