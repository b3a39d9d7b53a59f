"""The packets of an open input, with their times mended, through all the recordings in it."""

from collections.abc import Iterator
from contextlib import closing
from fractions import Fraction
from itertools import chain, pairwise
from typing import Final

from packager.diagnostics import Diagnostics
from packager.errors import InputError, PackagerError
from packager.sources.base import CHANGE, Packet, Request, Source, read_ahead
from packager.sources.continuation import REORDERED, Continuation, for_pieces, time_of, tracks_of
from packager.sources.demuxer import Demuxer
from packager.sources.frame_rate import at_constant_rate
from packager.sources.joins import Recordings
from packager.sources.skew import on_one_clock

#: An audio frame before this time is mostly priming, which has no place in the middle of a track.
_PRIMING: Final = Fraction(-1, 100)


def all_packets(demuxer: Demuxer, source: Source, request: Request) -> Iterator[Packet]:
    """Return the packets of a source that a demuxer has just opened. This may read some."""
    packets = _mended(demuxer, source, request)
    if demuxer.recordings is None or not demuxer.recordings.may_follow:
        return packets
    return _Joiner(source, request).join(packets, demuxer, demuxer.recordings)


def _mended(demuxer: Demuxer, source: Source, request: Request) -> Iterator[Packet]:
    packets = demuxer.packets()
    if source.may_jump:
        packets = on_one_clock(packets, source, request.diagnostics or Diagnostics())
    for track in source.tracks:
        if track.number in demuxer.rates:
            rate = demuxer.rates[track.number]
            packets = at_constant_rate(packets, track.number, rate, request.live)
    return packets


class _Joiner:
    """Continues the tracks of the first recording with those of each later one."""

    def __init__(self, source: Source, request: Request) -> None:
        self._found = tracks_of(source)
        self._tracks = Continuation(source, request, self._found, range(len(self._found)))
        self._request = for_pieces(request)
        self._diagnostics = request.diagnostics or Diagnostics()
        self._shift = Fraction(0)

    def join(self, packets: Iterator[Packet], first: Demuxer, rest: Recordings) -> Iterator[Packet]:
        while True:
            for packet in packets:
                self._tracks.note(packet)
                yield packet
            if first.stopping or not rest.advance():
                return
            packets = self._next(rest)

    def _next(self, rest: Recordings) -> Iterator[Packet]:
        end = self._tracks.end("video", "audio") or Fraction(0)
        with closing(Demuxer(self._request, rest)) as demuxer:
            try:
                if not demuxer.open(source := Source()):
                    raise InputError("it is encrypted or has IAMF, unlike the first")
            except PackagerError as error:
                self._diagnostics.loss(
                    f"a recording that is joined on at {float(end):.3f} s is left out, as it "
                    f"cannot be read: {error}",
                    kind="a recording",
                )
                return
            packets = self._tracks.follow(source, _mended(demuxer, source, self._request))
            packets = (p for p in packets if p is CHANGE or p.track in self._tracks.chosen)
            chosen = (track for track in self._found if track.number in self._tracks.chosen)
            media = [track.number for track in chosen if track.kind in ("video", "audio")]
            head = read_ahead(packets, dict.fromkeys(media[:1], 1))
            if head and not self._carries_on(head[-1], end):
                head += read_ahead(packets, dict.fromkeys(media[:1], REORDERED))
                stamps = [p.stamp for p in head if p.track in media and p.stamp]
                start = min(map(time_of, stamps), default=Fraction(0))
                # A fragment may hold all its pictures before any of its audio.
                unseen = start < 1 and {p.track for p in head if p.stamp} < {*media}
                self._shift = end - (0 if unseen else max(start, Fraction(0)))
                self._shift += Fraction(round(1000 * rest.pause), 1000)
                self._diagnostics.warn(
                    f"it holds several recordings, which are joined (first at {float(end):.3f} s)",
                    kind="recordings",
                )
            audio = {track.number for track in self._found if track.kind == "audio"}
            for packet in chain(head, packets):
                stamp = packet.stamp
                if stamp and stamp.pts < 0 and packet.track in audio and time_of(stamp) < _PRIMING:
                    packet = packet._replace(stamp=stamp._replace(discard=True))
                yield packet.shifted(self._shift)

    def _carries_on(self, packet: Packet, end: Fraction) -> bool:
        """Say whether the times go on as they were, as when a stream only repeats its header."""
        before = self._tracks.last[packet.track]
        if not before or packet.stamp is None:
            return False
        times, time = sorted(set(map(time_of, before))), time_of(packet.stamp) + self._shift
        # A reordered picture goes on in a place that those before it have left free.
        step = min((later - earlier for earlier, later in pairwise(times)), default=0)
        free = [pair for pair in pairwise(times) if 2 * (pair[1] - pair[0]) > 3 * step]
        return any(earlier < time < later for earlier, later in (*free, (times[-1], end + 1)))
