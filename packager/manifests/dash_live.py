"""The MPD of a live channel, while it runs and once it is closed."""

from fractions import Fraction
from itertools import pairwise
from typing import Final, NamedTuple

from packager.manifests.dash import duration, numbered, root, static_mpd
from packager.manifests.dash_period import Excerpt, add_adaptation_sets, excerpts
from packager.manifests.events import add_event_stream, iso_time
from packager.manifests.model import Run
from packager.manifests.window import Window
from packager.manifests.xml import Element

#: The MPD states the time itself. An origin puts in the time at which it answers.
DIRECT_TIME: Final = "urn:mpeg:dash:utc:direct:2014"


class Timing(NamedTuple):
    """What a channel tells players about time, in seconds."""

    segment: Fraction
    window: Fraction  # 0 for an event
    part: Fraction  # 0 unless the latency is low
    latency: Fraction  # 0 to have it chosen
    utc_url: str

    def delay(self, target: int) -> Fraction:
        """Return how far behind the encoder players are to stay."""
        usual = 4 * self.part if self.part else Fraction(2 * target)
        room = max(self.window - self.segment, self.segment) if self.window else usual
        return self.latency or min(usual, room)

    def depth(self, target: int) -> Fraction:
        """Return the window, widened if the segment that players are at would be outside it."""
        return self.window and max(self.window, self.delay(target) + self.segment)


def dynamic_mpd(window: Window, timing: Timing) -> bytes:
    """Return the MPD as of `window.published`."""
    assert window.start_time is not None
    renditions = window.renditions
    latency = timing.delay(window.target)
    update = (
        min(timing.segment, max(timing.part, Fraction(1, 2))) if timing.part else timing.segment
    )
    now = iso_time(Fraction(window.published, 1000))
    mpd = root(
        renditions,
        type="dynamic",
        availabilityStartTime=iso_time(window.start_time),
        publishTime=now,
        minimumUpdatePeriod=duration(update),
        minBufferTime=duration(latency / 2 if timing.part else Fraction(window.target)),
        timeShiftBufferDepth=duration(timing.depth(window.target)) if timing.window else None,
        suggestedPresentationDelay=None if timing.part else duration(latency),
        maxSegmentDuration=duration(window.target + Fraction(1, 2)),
    )
    if timing.part:
        service = mpd.add("ServiceDescription", id=0)
        target = round(1000 * latency)
        service.add("Latency", referenceId=0, target=target, min=target // 2, max=3 * target)
        service.add("PlaybackRate", min="0.95", max="1.1")
    ids = numbered([reel.rendition for reel in window.reels.values()])
    for period, following in pairwise([*window.periods, None]):
        assert period is not None
        end = following.start if following else None
        found = excerpts(renditions, period.start, end)
        if following is None:
            found = _with_upcoming(found, window)
        if not found:
            continue
        element = mpd.add("Period", id=period.id, start=duration(period.start))
        if end is not None:
            last = max(Fraction(e.runs[-1].end, e.stretch.format.timescale) for e in found)
            element.attributes["duration"] = duration(min(last, end) - period.start)
        add_event_stream(element, window.cues, period.start, end)
        decorate = _Decorator(window, timing, period.start)
        add_adaptation_sets(element, found, period.start, ids, decorate)
    if timing.utc_url:
        mpd.add("UTCTiming", schemeIdUri="urn:mpeg:dash:utc:http-iso:2014", value=timing.utc_url)
    else:
        mpd.add("UTCTiming", schemeIdUri=DIRECT_TIME, value=now)
    return mpd.document()


def closed_mpd(window: Window) -> bytes:
    """Return a static MPD of what is left in the window."""
    renditions = window.renditions
    firsts = {r.name: next(s for s in r.stretches if s.count).start for r in renditions}
    leading = [r for r in renditions if r.kind == renditions[0].kind]
    oldest = min(firsts[rendition.name] for rendition in leading)
    ends = [*(period.start for period in window.periods[1:]), None]
    periods = [
        (period.id, max(period.start, oldest))
        for period, end in zip(window.periods, ends, strict=True)
        if end is None or end > oldest
    ]

    def add_events(period: Element, start: Fraction, end: Fraction | None) -> None:
        add_event_stream(period, window.cues, start, end)

    return static_mpd(renditions, periods, add_events, _Decorator(window, None, oldest))


def _with_upcoming(found: list[Excerpt], window: Window) -> list[Excerpt]:
    """A player asks for a segment that is still being written only if the timeline has it."""
    by_name = {excerpt.rendition.name: excerpt for excerpt in found}
    listed = []
    for rendition in window.renditions:
        reel, excerpt = window.reels[rendition.name], by_name.get(rendition.name)
        if reel.upcoming is not None and reel.period == window.periods[-1].id:
            number, start, length = reel.upcoming
            if excerpt is None or excerpt.stretch is not rendition.stretches[-1]:
                excerpt = Excerpt(rendition, rendition.stretches[-1], number, [])
            runs = excerpt.runs
            if runs and (runs[-1].end, runs[-1].duration) == (start, length):
                runs[-1] = runs[-1]._replace(segments=runs[-1].segments + 1)
            else:
                runs.append(Run(start, length, 1))
        if excerpt is not None:
            listed.append(excerpt)
    return listed


class _Decorator:
    """Adds what only a live channel's adaptation sets have."""

    def __init__(self, window: Window, timing: Timing | None, start: Fraction) -> None:
        self._window = window
        self._timing = timing
        self._start = start
        self._first = True

    def __call__(self, element: Element, members: list[Excerpt]) -> dict[str, object]:
        window, timing = self._window, self._timing
        if members[0].rendition.kind == window.renditions[0].kind:
            for scheme in window.schemes:
                element.add("InbandEventStream", schemeIdUri=scheme)
        if timing is None:
            return {}
        if self._first and window.start_time is not None:
            self._first = False
            element.add(
                "ProducerReferenceTime",
                id=0,
                type="encoder",
                inband=True,
                wallClockTime=iso_time(window.start_time + self._start),
                presentationTime=round(self._start * members[0].stretch.format.timescale),
            )
        if not timing.part:
            return {}
        early = float(timing.segment - min(timing.part, Fraction(1, 25)))
        return {"availabilityTimeOffset": f"{early:.3f}", "availabilityTimeComplete": False}
