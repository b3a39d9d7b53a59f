"""The packets of an open input, with their times mended, through all the recordings in it."""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import closing
from fractions import Fraction
from itertools import chain, pairwise
from typing import Final

from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from packager.media import Stamp
from packager.sources.base import Packet, Request, Source, SourceTrack, read_ahead
from packager.sources.demuxer import Demuxer
from packager.sources.frame_rate import at_constant_rate
from packager.sources.joins import Recordings
from packager.sources.skew import on_one_clock

#: The last picture shown is among so many last packets, and the first among so many first ones.
_REORDERED: Final = 17
#: An audio frame before this time is mostly priming, which has no place in the middle of a track.
_PRIMING: Final = Fraction(-1, 100)


def all_packets(demuxer: Demuxer, source: Source, request: Request) -> Iterator[Packet]:
    """Return the packets of a source that a demuxer has just opened. This may read some."""
    packets = _mended(demuxer, source, request)
    if demuxer.recordings is None or not demuxer.recordings.may_follow:
        return packets
    return _Joiner(source.tracks, request).join(packets, demuxer, demuxer.recordings)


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

    def __init__(self, tracks: list[SourceTrack], request: Request) -> None:
        self._tracks = tracks
        self._request = request
        self._diagnostics = request.diagnostics or Diagnostics()
        self._shift = Fraction(0)
        self._last: dict[int, deque[Stamp]] = defaultdict(lambda: deque(maxlen=_REORDERED))

    def join(self, packets: Iterator[Packet], first: Demuxer, rest: Recordings) -> Iterator[Packet]:
        while True:
            for packet in packets:
                if packet.stamp and not packet.stamp.discard:
                    self._last[packet.track].append(packet.stamp)
                yield packet
            if first.stopping or not rest.advance():
                return
            packets = self._next(rest)

    def _next(self, rest: Recordings) -> Iterator[Packet]:
        media = [track.number for track in self._tracks if track.kind in ("video", "audio")]
        end = max((_end(self._last[n]) for n in media if self._last[n]), default=Fraction(0))
        with closing(Demuxer(self._request, rest)) as demuxer:
            try:
                demuxer.open(source := Source())
            except PackagerError as error:
                self._lose(end, "a recording", f"cannot be read: {error}")
                return
            packets = self._renumbered(_mended(demuxer, source, self._request), source, end)
            head = read_ahead(packets, dict.fromkeys(media[:1], 1))
            if head and not self._carries_on(head[-1], end):
                head += read_ahead(packets, dict.fromkeys(media[:1], _REORDERED))
                stamps = [p.stamp for p in head if p.track in media and p.stamp]
                start = min(map(_time, stamps), default=Fraction(0))
                # A fragment may hold all its pictures before any of its audio.
                unseen = start < 1 and {p.track for p in head} < {*media}
                self._shift = end - (0 if unseen else max(start, Fraction(0)))
                self._diagnostics.warn(
                    f"it holds several recordings, which are joined (first at {float(end):.3f} s)",
                    kind="recordings",
                )
            audio = {track.number for track in self._tracks if track.kind == "audio"}
            for packet in chain(head, packets):
                stamp = packet.stamp
                if stamp and stamp.pts < 0 and packet.track in audio and _time(stamp) < _PRIMING:
                    packet = packet._replace(stamp=stamp._replace(discard=True))
                yield packet.shifted(self._shift)

    def _carries_on(self, packet: Packet, end: Fraction) -> bool:
        """Say whether the times go on as they were, as when a stream only repeats its header."""
        before = self._last[packet.track]
        if not before or packet.stamp is None:
            return False
        return max(map(_time, before)) < _time(packet.stamp) + self._shift < end + 1

    def _renumbered(
        self, packets: Iterator[Packet], source: Source, end: Fraction
    ) -> Iterator[Packet]:
        """Match the tracks by codec and order, and pass on their configurations."""
        free, numbers, extradata = list(self._tracks), {}, {}
        for track in source.tracks:
            if match := next((each for each in free if each.codec == track.codec), None):
                free.remove(match)
                numbers[track.number], extradata[track.number] = match.number, track.extradata
            else:
                self._lose(end, f"the {track.codec} track of a recording", "is not in the first")
        for packet in packets:
            if packet.track in numbers:
                stated = extradata.pop(packet.track, b"")
                number = numbers[packet.track]
                yield packet._replace(track=number, extradata=packet.extradata or stated)

    def _lose(self, end: Fraction, what: str, why: str) -> None:
        self._diagnostics.loss(
            f"{what} that is joined on at {float(end):.3f} s is left out, as it {why}", kind=what
        )


def _time(stamp: Stamp) -> Fraction:
    return stamp.pts * stamp.time_base


def _end(stamps: deque[Stamp]) -> Fraction:
    """Return where a track ends. Its last frame is played whole, whatever duration it states."""
    times, last = sorted(set(map(_time, stamps))), max(stamps, key=_time)
    steps = sorted(later - earlier for earlier, later in pairwise(times)) or [Fraction(0)]
    return times[-1] + max(last.duration * last.time_base, steps[len(steps) // 2])
