"""SCTE-35 and ID3, from the times of a source to those of the channel."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.cmaf.clock import Clock
from packager.codecs.scte35 import Splice, read_splice
from packager.engine.layouts.live import MOST_EVENTS, LiveLayout
from packager.engine.synchronizer import TrackSynchronizer
from packager.presentation.events import ID3, SCTE35, Event

_WRAP: Final = Fraction(1 << 33, 90000)


class _Waiting(NamedTuple):
    clock: Clock
    time: Fraction | None  # on the source's clock; None means at once
    data: bytes
    splice: Splice | None


class EventScheduler:
    """Holds what comes before the first picture, and then hands it to the tracks and manifests."""

    def __init__(self, engine: TrackSynchronizer, layout: LiveLayout) -> None:
        self.waiting: list[_Waiting] = []
        self._engine = engine
        self._layout = layout

    def add_scte35(self, clock: Clock, section: bytes, time: Fraction | None = None) -> None:
        """Take a splice_info_section. `time` overrides the one in it."""
        splice = read_splice(section)
        if splice is not None:
            if time is None and splice.time is not None:
                time = Fraction(splice.time, 90000)
            length = 3 + (int.from_bytes(section[1:3]) & 0xFFF)
            self._add(_Waiting(clock, time, section[:length], splice))

    def add_id3(self, clock: Clock, tag: bytes, time: Fraction | None) -> None:
        """Take an ID3 tag."""
        self._add(_Waiting(clock, time, tag, None))

    def place_waiting(self) -> None:
        """Place those whose clocks have started."""
        waiting, self.waiting = self.waiting, []
        for item in waiting:
            self._add(item)

    def _add(self, item: _Waiting) -> None:
        if not item.clock.tracks:
            self.waiting = [*self.waiting, item][-MOST_EVENTS:]
            return
        track = next(
            (track for track in item.clock.tracks if track.is_video),
            item.clock.tracks[0],
        )
        time = track.reached
        if item.time is not None:
            stated = item.time + track.offset
            time = max(stated - round((stated - time) / _WRAP) * _WRAP, Fraction(0))
        if item.splice is None:
            self._send(Event(ID3, time, item.data))
        else:
            self._splice(item.splice, time, item.data)

    def _splice(self, splice: Splice, time: Fraction, section: bytes) -> None:
        presentation, layout = self._layout.presentation, self._layout
        if splice.action == "cancel":
            layout.cancel_events(splice.event_id)
            self._cut_at(presentation.events)
            return
        own = [event for event in presentation.events if event.splice_id == splice.event_id]
        # Encoders send a splice several times, lest one be lost.
        near = 5 if splice.time is None else Fraction(1, 10)
        for event in own:
            same = event.data == section or event.action == splice.action != "signal"
            if same and abs(event.time - time) < near:
                return
        outs = [event.time for event in own if event.action == "out" and event.time <= time]
        since = outs[-1] if splice.action == "in" and outs else None
        if any(event.since == since for event in own if since is not None):
            since = None  # that break has had its end
        duration = Fraction(splice.duration, 90000) if splice.duration else None
        new = Event(SCTE35, time, section, duration, splice.action, splice.event_id, since)
        coming = [event for event in presentation.events if event.time > presentation.end]
        if len(coming) < MOST_EVENTS:
            self._cut_at([*coming, new])
            self._send(new)

    def _cut_at(self, events: list[Event]) -> None:
        for stream in self._engine.streams:
            stream.set_splices([event.time for event in events])

    def _send(self, event: Event) -> None:
        lead = self._engine.lead
        carriers = [stream for stream in self._engine.streams if lead and stream.kind == lead.kind]
        self._layout.add_event(event, carriers)
