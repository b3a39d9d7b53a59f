"""SCTE-35, ID3 and `ad_cues`, from the times of a source to cuts, emsg boxes and markers."""

from fractions import Fraction
from typing import Final, NamedTuple

from packager.cmaf.clock import Clock
from packager.cmaf.track import StreamTrack
from packager.codecs.scte35 import Splice, read_splices, splice_out
from packager.engine.layouts.base import MOST_EVENTS, Layout
from packager.presentation.events import ID3, ROUNDING, SCTE35, TIMESCALE, Event

_WRAP: Final = Fraction(1 << 33, TIMESCALE)
#: Seconds within which a cue is a repeat: if it has a time, and if it is immediate.
_SAME_TIME: Final = Fraction(1, 10)
_SAME_IMMEDIATE: Final = Fraction(5)
#: Seconds by which a source's clock may move against ours, and its splices move with it.
_DRIFT: Final = 5
#: Seconds from a cue to its access point, beyond which viewers would notice.
_FAR: Final = Fraction(1, 4)
#: segmentation_type_ids of placement opportunities, which may lie inside each other, so deep.
_NESTING: Final = dict.fromkeys((0x34, 0x36, 0x38, 0x3A), 3)


class _Waiting(NamedTuple):
    clock: Clock
    time: Fraction | None  # on the source's clock; None means at once
    data: bytes
    splices: list[Splice]  # none for an ID3 tag
    placed: bool = False  # its time is the presentation's already


class EventScheduler:
    """Has the tracks cut at each splice, and tells the layout where that turned out to be."""

    def __init__(self, layout: Layout, streams: list[StreamTrack]) -> None:
        self._layout = layout
        self._streams = streams
        self._lead: StreamTrack | None = None
        self._cutting: list[StreamTrack] = []  # those that follow no other's cuts
        self._waiting: list[_Waiting] = []  # for their clocks to start
        self._given = list(enumerate(layout.settings.ad_cues, 1))  # those still to come
        self._planned_for: Fraction | None = None  # an offset
        self._withdrawn: list[str] = []  # names that players may have seen

    @property
    def _events(self) -> list[Event]:
        return self._layout.presentation.events

    @property
    def _offset(self) -> Fraction | None:
        """What the lead's clock adds to the times of its input."""
        clock = self._lead.timeline.track_clock if self._lead else None
        return clock.offset if clock else None

    def join(self, lead: StreamTrack | None) -> None:
        """Hear of new tracks. They get what is pending, which may be from before a restart."""
        new = [stream for stream in self._streams if lead and not stream.follows]
        known, self._cutting, self._lead = self._cutting, new, lead
        for stream in (stream for stream in new if stream not in known):
            rendition = self._layout.presentation.declared.get(stream.name)
            end = rendition.end if rendition and rendition.count else 0
            self._send([e for e in self._events if e.cut is None or e.cut >= end], [stream])
        self._plan()

    def add(
        self, clock: Clock, codec: str, data: bytes, time: Fraction | None, placed: bool = False
    ) -> None:
        """Take an ID3 tag, or a splice_info_section, whose own time `time` overrides."""
        if codec != "scte_35":
            self._add(_Waiting(clock, time, data, [], placed))
        elif splices := read_splices(data):
            if time is None and splices[0].time is not None:
                time, placed = Fraction(splices[0].time, TIMESCALE), False
            section = data[: 3 + (int.from_bytes(data[1:3]) & 0xFFF)]
            self._add(_Waiting(clock, time, section, splices, placed))

    def review(self, track: StreamTrack) -> None:
        """Look at a track that has been fed, before its chunks are written."""
        moved, self._planned_for = self._offset is not self._planned_for, self._offset
        if track.segmenter and track.segmenter.spliced:
            for shown, start in track.segmenter.take_spliced():
                self._settle(Fraction(shown, track.timescale), Fraction(start, track.timescale))
            moved = True
        if self._waiting:
            waiting, self._waiting = self._waiting, []
            for item in waiting:
                self._add(item)
        if moved:
            self._plan()

    def finish(self) -> None:
        """Give up what lies beyond the last access point of a title."""
        pending = [event for event in self._events if event.cut is None]
        self._layout.withdraw_events(pending)
        # A break may well last to the end.
        end = max((stream.reached or 0 for stream in self._cutting), default=0) - _FAR
        times = [event.time for event in pending if event.action != "in" or event.time < end]
        times += [time for _, (time, _) in self._given]
        if times:
            more = f", and so are {len(times) - 1} later ones" * (len(times) > 1)
            self._layout.diagnostics.warn(
                f"the cue at {float(min(times)):.3f} s has no key frame after it, "
                f"so it is left out{more}"
            )

    def _add(self, item: _Waiting) -> None:
        if not item.clock.tracks:
            self._waiting = [*self._waiting, item][-MOST_EVENTS:]
            return
        track = min(item.clock.tracks, key=lambda track: not track.is_video)
        time = track.reached
        if item.time is not None:
            time = item.time if item.placed else unwrapped(item.time + track.offset, time)
        if not item.splices:
            self._send([Event(ID3, max(time, Fraction(0)), item.data)], self._cutting)
            return
        # Encoders send a section several times, lest one be lost.
        near = _SAME_IMMEDIATE if item.time is None else _SAME_TIME
        recent = [event for event in self._events if abs(self._due(event) - time) < near]
        if any(event.data == item.data for event in recent):
            return
        added, offset = [], track.offset if self._offset is None else self._offset
        for splice in sorted(item.splices, key=lambda each: each.action == "out"):  # ends first
            if event := self._take(splice, time, item, recent):
                added.append(event._replace(source_time=max(time, Fraction(0)) - offset))
                self._layout.add_event(added[-1])
        self._send(added, self._cutting)
        self._plan()
        # A cue may come just after its key frame, whose segment has yet to be published. An event's
        # playlist may have that segment's tags already, and can take no other before them.
        lead, timing = self._lead, self._layout.presentation.timing
        point = lead.segmenter.point if lead and lead.segmenter else None
        if added and lead and point and (timing is None or timing.window):
            self._settle(Fraction(point[0], lead.timescale), Fraction(point[1], lead.timescale))
            self._plan()

    def _take(
        self, splice: Splice, time: Fraction, item: _Waiting, recent: list[Event]
    ) -> Event | None:
        """Withdraw what a splice replaces, and return its event if it is news."""
        layout, events = self._layout, self._events
        if splice.action == "cancel":
            own = [e for e in events if e.splice_id == splice.event_id and e.data]
            self._withdraw([e for e in own if bool(e.kind) == bool(splice.kind)])
            return None
        duration = Fraction(splice.duration, TIMESCALE) if splice.duration else None
        event = Event(SCTE35, time, item.data, duration, splice.action, splice.event_id)._replace(
            kind=splice.kind,
            auto_return=splice.auto_return,
            style=layout.settings.ad_markers,
        )
        twins = [e for e in events if e.data and _key(e) == _key(event)]
        # Until it takes effect, a break may be announced again with another length.
        same = [
            e for e in twins if e.cut is not None or e.action != "out" or e.duration == duration
        ]
        if (splice.kind or splice.action != "signal") and any(e in recent for e in same):
            return None
        if splice.action == "in":
            event = event._replace(duration=None)
            if paired := self._paired(event, twins):
                return paired
            if any(e.data and (e.action, e.kind) == ("in", event.kind) for e in recent):
                return None
        elif splice.action == "out":
            ends = {e.name: e.time for e in events if e.action == "in"}
            running = [e for e in twins if ends.get(e.name, time + 1) > time]
            if item.time is None and any(e.cut is not None for e in running):
                return None  # it only says that the break goes on
            self._withdraw(running)
        return self._admit(event)

    def _paired(self, event: Event, twins: list[Event]) -> Event | None:
        """Return an "in" as the end of a break, if there is one for it to end."""
        outs = [e for e in self._events if e.action == "out" and self._due(e) <= event.time]
        own = [e for e in outs if e.splice_id == event.splice_id and e.kind in (event.kind, 0)]
        if own:  # a new time for an end that was announced
            self._withdraw([e for e in twins if e.name == own[-1].name])
        ends = [e for e in self._events if e.action == "in"]
        stated = {e.name for e in ends if e.data}
        returns = {e.name: e.time for e in ends if e.cut is not None}
        # Some encoders give the end of a break an id of its own.
        others = [e for e in outs if e.kind == event.kind and self._due(e) < event.time]
        for out in [*own[-1:], *reversed(others)]:
            time = returns.get(out.name, max(event.time, out.time))
            if out.name not in stated and (out in own or abs(time - event.time) < _SAME_IMMEDIATE):
                return event._replace(time=time, since=out.time, name=out.name)
        return None

    def _admit(self, event: Event) -> Event | None:
        """Name an event, unless it is of no use."""
        presentation, time, duration = self._layout.presentation, event.time, event.duration
        oldest = presentation.shown_from if presentation.timing else 0
        if (duration or event.action != "out") and time + (duration or 0) < oldest - 1:
            message = "a cue is left out, as its time passed before the oldest segment"
        elif sum(each.cut is None for each in self._events) >= MOST_EVENTS:
            message = f"a cue is left out, as {MOST_EVENTS} are waiting for their times"
        else:
            if time < 0:  # the input begins inside this break
                left = duration and max(duration + time, Fraction(0))
                event = event._replace(time=Fraction(0), duration=left)
            return self._named(event)
        self._layout.diagnostics.warn(message)
        return None

    def _named(self, event: Event) -> Event:
        stem = f"{event.splice_id}-{round(event.time * 1000)}"
        name = stem = f"signal-{event.id}" if event.action == "signal" else stem
        used, number = {*self._withdrawn, *(each.name for each in self._events)}, 1
        while name in used:
            number += 1
            name = f"{stem}-{number}"
        return event._replace(name=name)

    def _withdraw(self, events: list[Event]) -> None:
        """Take back those whose time has yet to come, and the ends of their breaks."""
        events = [event for event in events if event.time > self._layout.presentation.end]
        names = {e.name for e in events if e.cut is None and e.since is None}
        self._withdrawn = [*self._withdrawn, *names][-MOST_EVENTS:]
        gone = [e for e in self._events if e.cut is None and (e in events or e.name in names)]
        self._layout.withdraw_events(gone)

    def _send(self, events: list[Event], streams: list[StreamTrack]) -> None:
        """Have one emsg written for each section, into the tracks of the lead's kind."""
        carriers = [s.name for s in streams if self._lead and s.kind == self._lead.kind]
        by_length = sorted(events, key=lambda event: event.duration or 0)
        for event in {event.id: event for event in by_length if event.data}.values():
            self._layout.add_message(event, carriers)

    def _due(self, event: Event) -> Fraction:
        """Return where its picture is now. Steering and restarts move that from its stated time."""
        if event.source_time is None or self._offset is None:
            return event.time
        time = unwrapped(event.source_time + self._offset, event.time)
        return time if abs(time - event.time) < _DRIFT else event.time

    def _plan(self) -> None:
        """Work out the returns again, and tell the tracks where to cut."""
        self._plan_returns()
        pending = [self._due(event) for event in self._events if event.cut is None]
        pending += [time for _, (at, length) in self._given for time in (at, at + length)]
        cuts = [event.cut for event in self._events if event.cut is not None]
        for stream in self._cutting:
            start, reached = _open_start(stream), stream.reached
            times = pending if start is None else [max(t, start + 2 * ROUNDING) for t in pending]
            stream.set_splices(times + [cut for cut in cuts if reached is None or cut >= reached])

    def _plan_returns(self) -> None:
        """A break with no stated end lasts for its duration, or until the next of its kind."""
        planned = [e for e in self._events if not e.data and e.cut is None]
        ended = {e.name for e in self._events if e.action == "in" and e not in planned}
        outs = [event for event in self._events if event.action == "out"]
        returns = []
        for out in (out for out in outs if out.name not in ended):
            later = sorted(e.time for e in outs if e.kind == out.kind and e.time > out.time)
            times = later[_NESTING.get(out.kind, 0) :][:1]
            if out.auto_return and out.duration is not None:
                times.append(out.time + out.duration)
            for time in sorted(times)[:1]:
                source = None if out.source_time is None else out.source_time + time - out.time
                end = out._replace(time=time, data=b"", duration=None, action="in", cut=None)
                returns.append(end._replace(since=out.time, source_time=source))
        self._layout.withdraw_events([event for event in planned if event not in returns])
        for event in (event for event in returns if event not in planned):
            self._layout.add_event(event)

    def _settle(self, shown: Fraction, start: Fraction) -> None:
        """Have what is due take effect at a segment, whose access point is `shown` at a time."""
        if not self._layout.presentation.can_mark(start):
            return
        cut = max(start, Fraction(0))
        while self._given and self._given[0][1][0] - ROUNDING <= shown:
            number, (time, length) = self._given.pop(0)
            self._warn_if_far(time, shown)
            left = max(time + length - cut, Fraction(0)) if length else length
            section = splice_out(number, round(cut * TIMESCALE), round(left * TIMESCALE))
            event = Event(SCTE35, cut, section, left, "out", number, auto_return=True)
            event = self._named(event._replace(style=self._layout.settings.ad_markers, cut=cut))
            self._layout.add_event(event)
            self._send([event], self._cutting)
        self._plan_returns()
        for event in [
            e for e in self._events if e.cut is None and self._due(e) - ROUNDING <= shown
        ]:
            self._warn_if_far(event.time, event.time + shown - self._due(event))
            self._layout.settle_event(event, cut)

    def _warn_if_far(self, time: Fraction, point: Fraction) -> None:
        if point - time > _FAR:
            self._layout.diagnostics.warn(
                f"the cue at {float(time):.3f} s takes effect {float(point - time):.3f} s late, at "
                "the next key frame; have the encoder put one at each cue",
                kind="far cue" if self._layout.settings.live else "",
            )


def _key(event: Event) -> tuple[int, int, str]:
    return event.splice_id, event.kind, event.action


def unwrapped(time: Fraction, to: Fraction) -> Fraction:
    """Undo the wrap of a 33-bit clock."""
    return time - round((time - to) / _WRAP) * _WRAP


def _open_start(stream: StreamTrack) -> Fraction | None:
    """Return the start of the segment that a track has under way."""
    segmenter = stream.segmenter
    if segmenter is None or stream.reached is None or not segmenter.under_way:
        return None
    return stream.reached - segmenter.under_way
