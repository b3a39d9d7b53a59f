"""SCTE-35 and ID3, from the times of a source to those of the channel."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.cmaf.clock import Clock
from packager.codecs.scte35 import Splice, read_splice
from packager.manifests.events import ID3, SCTE35, Event
from packager.pipeline.conductor import Conductor
from packager.pipeline.live.layout import LiveLayout

_WRAP: Final = Fraction(1 << 33, 90000)
#: Cues and tags that may wait for their time. A source that sends more is faulty.
_MOST_WAITING: Final = 256


class _Waiting(NamedTuple):
    clock: Clock
    time: Fraction | None  # on the source's clock; None means at once
    data: bytes
    splice: Splice | None


class Cues:
    """Holds what comes before the first picture, and then hands it to the tracks and manifests."""

    def __init__(self, conductor: Conductor, layout: LiveLayout) -> None:
        self.waiting: list[_Waiting] = []
        self._conductor = conductor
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
            self.waiting = [*self.waiting, item][-_MOST_WAITING:]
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
        window = self._layout.window
        own = [cue for cue in window.cues if cue.splice_id == splice.event_id]
        if splice.action == "cancel":
            cancelled = [cue for cue in own if cue.time > window.end]
            window.cues = [cue for cue in window.cues if cue not in cancelled]
            for output in self._layout.live_outputs.values():
                output.events = [event for event in output.events if event not in cancelled]
            for stream in self._conductor.streams:
                stream.set_splices([cue.time for cue in window.cues])
            self._layout.touch()
            return
        # Encoders send a cue several times, lest one be lost.
        near = 5 if splice.time is None else Fraction(1, 10)
        for cue in own:
            same = cue.data == section or cue.action == splice.action != "signal"
            if same and abs(cue.time - time) < near:
                return
        outs = [cue.time for cue in own if cue.action == "out" and cue.time <= time]
        since = outs[-1] if splice.action == "in" and outs else None
        if any(cue.since == since for cue in own if since is not None):
            since = None  # that break has had its end
        duration = Fraction(splice.duration, 90000) if splice.duration else None
        event = Event(SCTE35, time, section, duration, splice.action, splice.event_id, since)
        coming = [cue for cue in window.cues if cue.time > window.end]
        if len(coming) < _MOST_WAITING:
            window.cues.append(event)
            for stream in self._conductor.streams:
                stream.set_splices([cue.time for cue in (*coming, event)])
            self._send(event)
            self._layout.touch()

    def _send(self, event: Event) -> None:
        window, lead = self._layout.window, self._conductor.lead
        if event.scheme not in window.schemes:
            window.schemes.append(event.scheme)
        for stream in self._conductor.streams:
            if lead is not None and stream.kind == lead.kind:
                output = self._layout.live_output(stream)
                output.events = [*output.events, event][-_MOST_WAITING:]
