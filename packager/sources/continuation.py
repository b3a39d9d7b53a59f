"""Tracks that go on from one piece of an input to the next, such as a recording or a Period."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import pairwise, product
from typing import Final

from packager.codecs import lookup
from packager.diagnostics import Diagnostics
from packager.media import Stamp
from packager.sources.base import CHANGE, Packet, Request, Source, SourceTrack

#: The last picture shown is among so many last packets, and the first among so many first ones.
REORDERED: Final = 17
_MOST_TRACKS: Final = 1024


def for_pieces(request: Request) -> Request:
    """Return the request that opens a piece. Its tracks are chosen once they have their numbers."""
    return request._replace(choose=lambda found: [t for t in found if not t.encrypted])


def tracks_of(source: Source) -> list[SourceTrack]:
    """Return all the tracks that were found, chosen or not."""
    return sorted((*source.tracks, *source.left_out), key=lambda track: track.number)


def time_of(stamp: Stamp) -> Fraction:
    """Return a stamp's time in seconds."""
    return stamp.pts * stamp.time_base


class Continuation:
    """Gives the packets of each piece to some tracks of a source."""

    def __init__(
        self, source: Source, request: Request, found: list[SourceTrack], own: Iterable[int]
    ) -> None:
        """`found` is all the source's tracks by number, and grows. `own` are those to carry on."""
        self.own = list(own)
        self.chosen = {track.number for track in source.tracks}
        self.last: dict[int, deque[Stamp]] = defaultdict(lambda: deque(maxlen=REORDERED))
        self._source, self._request, self._found = source, request, found

    def end(self, *kinds: str) -> Fraction | None:
        """Return where the tracks of some kinds end, of the packets that were noted."""
        numbers = (n for n in self.own if self._found[n].kind in kinds and self.last[n])
        return max((_end(self.last[n], self._found[n].codec) for n in numbers), default=None)

    def note(self, packet: Packet) -> None:
        """Take a packet with its final time."""
        if packet.stamp and not packet.stamp.discard:
            self.last[packet.track].append(packet.stamp)

    def follow(self, piece: Source, packets: Iterator[Packet]) -> Iterator[Packet]:
        """Yield a piece's packets under our numbers, and `CHANGE` for each new track or codec."""
        numbers: dict[int, int] = {}
        extradata: dict[int, bytes] = {}
        yield from self._take(tracks_of(piece), numbers, extradata)
        for packet in packets:
            if packet is CHANGE:
                yield from self._take([piece.next_change()], numbers, extradata)
            elif (number := numbers.get(packet.track)) is not None:
                if extradata and (stated := extradata.pop(number, b"")):
                    packet = packet._replace(extradata=packet.extradata or stated)
                yield packet if number == packet.track else packet._replace(track=number)

    def _take(
        self, tracks: list[SourceTrack], numbers: dict[int, int], extradata: dict[int, bytes]
    ) -> Iterator[Packet]:
        found = self._found
        pairs = [pair for pair in product(self.own, tracks) if _may_follow(found[pair[0]], pair[1])]
        for number, track in sorted(pairs, key=lambda p: _unlikeness(found[p[0]], p[1])):
            if track.number not in numbers and number not in numbers.values():
                numbers[track.number] = number
        for track in tracks:
            if track.number not in numbers and len(found) >= _MOST_TRACKS:
                self._lose("a track too many is left out")
                continue
            number = numbers.setdefault(track.number, len(found))
            old, new = found[number] if number < len(found) else None, track._replace(number=number)
            if old is None:
                self.own.append(number)
                found.append(new)
            else:
                new = found[number] = new._replace(language=old.language)
            if old and _form(old) == _form(new):
                extradata[number] = new.extradata if new.extradata != old.extradata else b""
            elif any(each.number == number for each in self._request.choose_present(found)):
                # Subtitles and data have no configuration to change.
                if number not in self.chosen or new.kind in ("video", "audio"):
                    self.chosen.add(number)
                    self._source.changes.append(new)
                    yield CHANGE
            elif number in self.chosen:
                self.chosen.remove(number)
                self._lose(f"track {number} goes on in {new.codec}, and that part is left out")

    def _lose(self, message: str) -> None:
        (self._request.diagnostics or Diagnostics()).loss(message)


def _form(track: SourceTrack) -> tuple[object, ...]:
    """A parser takes new extradata as it goes, but no change of these."""
    return track.codec, bool(track.extradata), track.facts, track.encrypted


def _may_follow(old: SourceTrack, new: SourceTrack) -> bool:
    return old.kind == new.kind and (old.codec == new.codec or old.kind in ("video", "audio"))


def _unlikeness(old: SourceTrack, new: SourceTrack) -> tuple[bool, bool]:
    return old.language != new.language, old.codec != new.codec


def _end(stamps: deque[Stamp], codec: str) -> Fraction:
    """Return where a track ends. Its last frame is played whole, whatever duration it states."""
    times, last = sorted(set(map(time_of, stamps))), max(stamps, key=time_of)
    if last.duration and (known := lookup(codec)) and known.truncates:  # unless it says so itself
        return times[-1] + last.duration * last.time_base
    steps = sorted(later - earlier for earlier, later in pairwise(times)) or [Fraction(0)]
    return times[-1] + max(last.duration * last.time_base, steps[len(steps) // 2])
