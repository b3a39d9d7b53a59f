"""Times teletext and captions by the samples that they come with.

A clock's offset is known only once a sample has been timed, which in a channel may be seconds after
it was read. That is still before the sample is cut, so its segment never waits for text.
"""

from collections import deque
from collections.abc import Mapping
from fractions import Fraction
from heapq import heappop, heappush
from itertools import count
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.cmaf.clock import Clock
from packager.cmaf.track import StreamTrack
from packager.codecs.text.screen import Change, Screen
from packager.diagnostics import Diagnostics
from packager.media import Sample
from packager.sources.base import Packet

if TYPE_CHECKING:
    from packager.codecs.text.cea608 import CaptionDecoder
    from packager.codecs.text.teletext.page import PageDecoder

#: No picture is shown before one that was decoded so many earlier.
_REORDERED: Final = 33
#: Seconds by which teletext's timestamps may differ from those of the media around it.
_NEAR: Final = 5
#: Packets of audio in a row after which teletext is timed by those, for want of pictures.
_BLIND: Final = 100
_MOST_WAITING: Final = 1 << 14
#: Milliseconds for which the last subtitle stays, if there is no media to end with.
_LAST_CUE: Final = 4000


class Captions:
    """Gives the captions of a video track to their decoders, in display order."""

    def __init__(self, stream: StreamTrack, decoders: "list[CaptionDecoder]") -> None:
        self.stream, self.decoders = stream, decoders
        self._waiting: list[tuple[int, int, int, bytes]] = []
        self._arrivals = count()
        self._next = 0  # the time of the picture that is shown next
        stream.watch(self._take)

    def interrupt(self) -> None:
        """End a connection, or the input."""
        self._decode(0)
        for decoder in self.decoders:
            decoder.screen.show(round(1000 * (self.stream.reached or 0)), Change())
            decoder.reset()

    def _take(self, stream: StreamTrack, samples: list[Sample]) -> None:
        for sample in samples:
            if sample.restart:
                self._decode(0)
                self._next = max(self._next, min(sample.dts, sample.pts))
            entry = (sample.pts, next(self._arrivals), sample.duration, sample.captions)
            heappush(self._waiting, entry)
            self._decode(_REORDERED)

    def _decode(self, most: int) -> None:
        """Pass on the pictures that no other can precede, and leave at most so many."""
        waiting = self._waiting
        while waiting and (waiting[0][0] <= self._next or len(waiting) > most):
            time, _, duration, data = heappop(waiting)
            self._next = max(self._next, time + duration)
            for decoder in self.decoders if data else ():
                decoder.take(data, round(1000 * time / self.stream.timescale))


class _Pending(NamedTuple):
    screen: Screen
    change: Change
    time: Fraction | None  # on the source's clock


class _Timed(NamedTuple):
    """A sample's time on the source's clock, and what was added to that."""

    time: Fraction
    offset: Fraction


class Teletext:
    """Holds the changes of an input's pages until the picture that came after them is timed."""

    def __init__(self, clock: Clock, diagnostics: Diagnostics) -> None:
        self._clock, self._diagnostics = clock, diagnostics
        # In the order of the input. A packet of media is there as its track and its timestamp.
        self._queue: deque[_Pending | tuple[StreamTrack, int]] = deque()
        self._watched: set[StreamTrack] = set()
        self._last: _Timed | None = None
        self._blind = 0

    def take(
        self,
        packets: list[Packet],
        streams: Mapping[int, StreamTrack],
        pages: "Mapping[int, PageDecoder]",
        position: int,
    ) -> None:
        """Look at all packets, before their tracks take them."""
        lead = min(streams.values(), key=lambda stream: stream.kind != "video", default=None)
        for number, data, stamp, entry, _ in packets:
            if number in pages:
                if change := pages[number].take(data, entry, position):
                    time = stamp.pts * stamp.time_base if stamp else None
                    self._queue.append(_Pending(pages[number].screen, change, time))
            elif number in streams and stamp:
                self._blind = 0 if streams[number] is lead else self._blind + 1
                if not 0 < self._blind < _BLIND:
                    self._mark(streams[number], stamp.pts)
        while len(self._queue) > (_MOST_WAITING if streams else 0):
            if isinstance(pending := self._queue.popleft(), _Pending):
                self._place_alone(pending)

    def interrupt(self, pages: "Mapping[int, PageDecoder]", reached: Fraction) -> None:
        """End a connection, or the input, whose media has `reached` a time."""
        last, end = self._last, round(1000 * reached)
        while self._queue:
            if isinstance(pending := self._queue.popleft(), _Pending) and last:
                self._place(pending, last)
        if last and not self._watched:
            end = round(1000 * (last.time + last.offset)) + _LAST_CUE
        for page in pages.values():
            page.screen.show(end, Change())
            page.reset()
        self._last = None

    def _mark(self, stream: StreamTrack, pts: int) -> None:
        if stream not in self._watched:
            self._watched.add(stream)
            stream.watch(self._take_timed)
        self._queue.append((stream, pts))

    def _take_timed(self, stream: StreamTrack, samples: list[Sample]) -> None:
        queue = self._queue
        for sample in samples:
            if (stamp := sample.stamp) and not sample.hidden and (stream, stamp.pts) in queue:
                time = stamp.pts * stamp.time_base
                timed = _Timed(time, Fraction(sample.pts, stream.timescale) - time)
                while (first := queue.popleft()) != (stream, stamp.pts):
                    if isinstance(first, _Pending):
                        self._place(first, timed)
                self._last = timed

    def _place(self, pending: _Pending, after: _Timed) -> None:
        """Where the clock has jumped, a change belongs with the nearer of two samples."""
        before, time = self._last or after, pending.time
        if time is not None:
            nearer = min(before, after, key=lambda each: abs(each.time - time))
            in_gap = before.time < time < after.time and abs(before.offset - after.offset) < 1
            if in_gap or abs(nearer.time - time) < _NEAR:
                pending.screen.show(round(1000 * (time + nearer.offset)), pending.change)
                return
        if self._last and pending.change.display:
            self._diagnostics.warn(
                "the teletext has no timestamps that fit the audio and video, so it is timed by "
                "its place in the stream"
            )
        pending.screen.show(round(1000 * (after.time + after.offset)), pending.change)

    def _place_alone(self, pending: _Pending) -> None:
        """With no media to go by, its own timestamps hold. Where they go back, it carries on."""
        last = self._last or _Timed(pending.time or Fraction(0), self._clock.offsets[0])
        time = last.time if pending.time is None else pending.time
        self._last = _Timed(time, last.offset + max(last.time - time, Fraction(0)))
        pending.screen.show(round(1000 * (time + self._last.offset)), pending.change)
