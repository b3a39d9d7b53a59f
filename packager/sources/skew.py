"""Audio and video whose timestamps come from unrelated clocks.

A track that starts late is stored beside packets of about its own time. One on another clock runs
beside packets whose times are far from its own.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from typing import Final

from packager.diagnostics import Diagnostics
from packager.sources.base import Packet, Source, read_ahead

#: Seconds that a multiplexer may put between tracks (13818-1 2.4.2.7).
_MOST_SKEW: Final = 10
#: The same for a track that appears after some seconds, which a muxer may have put early.
_MOST_LATE_SKEW: Final = 600
_LATE: Final = 5
_MOST_HELD: Final = 300


def on_one_clock(
    packets: Iterator[Packet], source: Source, diagnostics: Diagnostics
) -> Iterator[Packet]:
    """Move tracks to the clock of the first packet. This reads a file's start at once."""
    tracks = {track.number for track in source.tracks if track.kind in ("video", "audio")}
    if len(tracks) < 2:
        return packets
    shifts: dict[int, Fraction] = {}
    packets = _aligned(packets, tracks, shifts, diagnostics)
    if source.start is None:
        return packets
    head = read_ahead(packets, dict.fromkeys(tracks, 1))
    if shifts:
        source.start, source.video_start = min(_times(head, tracks)), None
    return chain(head, packets)


def _aligned(
    packets: Iterator[Packet],
    tracks: set[int],
    shifts: dict[int, Fraction],
    diagnostics: Diagnostics,
) -> Iterator[Packet]:
    placed: set[int] = set()
    first = latest = Fraction(0)
    while placed != tracks and (packet := next(packets, None)):
        if packet.stamp and packet.track in tracks:
            time = packet.stamp.pts * packet.stamp.time_base
            if not placed:
                first = time
            elif packet.track not in placed:
                limit = _MOST_SKEW if latest - first < _LATE else _MOST_LATE_SKEW
                if not first - limit <= time <= latest + limit and abs(time - latest) > limit:
                    ahead = _witnesses(packets, packet, placed)
                    packets = chain(ahead, packets)
                    moved = [each.shifted(shifts.get(each.track, 0)) for each in ahead]
                    if _runs_beside([packet, *moved], placed, limit):
                        # Tracks that begin within a second of each other begin together.
                        shift = (first if latest - first < 1 else latest) - time
                        known = (s for s in shifts.values() if abs(s - shift) < _MOST_SKEW)
                        shifts[packet.track] = next(known, shift)
                        diagnostics.warn(
                            f"the timestamps of track {packet.track} are {float(-shift):+.3f} s "
                            "from those stored beside them, so it is taken to have a clock of its "
                            "own, and is put in step by the order of the packets"
                        )
            placed.add(packet.track)
            latest = time + shifts.get(packet.track, 0)
        yield packet.shifted(shifts.get(packet.track, 0))
    if shifts:
        packets = (packet.shifted(shifts.get(packet.track, 0)) for packet in packets)
    yield from packets


def _witnesses(packets: Iterator[Packet], first: Packet, others: set[int]) -> list[Packet]:
    """Take packets until the other tracks have gone on, or one has run for a while without them."""
    taken, own = [first], {first.track}
    while len(taken) < _MOST_HELD and (more := read_ahead(packets, {first.track: 1})):
        taken += more
        times = _times(taken, own)
        if len(set(_times(taken, others))) > 3 or times[-1] - times[0] > _LATE:
            break
    return taken[1:]


def _runs_beside(packets: list[Packet], others: set[int], limit: int) -> bool:
    """Say whether other tracks go on amid the first packet's, and stay far from its times."""
    track = packets[0].track
    last = max(index for index, packet in enumerate(packets) if packet.track == track)
    own, theirs = _times(packets, {track}), _times(packets[:last], others)
    return len(set(theirs)) > 1 and all(abs(time - own[-1]) > limit for time in theirs[-2:])


def _times(packets: list[Packet], tracks: set[int]) -> list[Fraction]:
    return [p.stamp.pts * p.stamp.time_base for p in packets if p.stamp and p.track in tracks]
