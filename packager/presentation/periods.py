"""Where Periods begin. A title can look ahead, and a channel decides as each segment comes."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Final, NamedTuple

from packager.presentation.rendition import Rendition

#: Changes in different tracks that are this close, in seconds, make one Period.
SAME_MOMENT: Final = Fraction(1, 10)


class Period(NamedTuple):
    """A DASH Period. In HLS, each after the first begins with a discontinuity."""

    id: int
    start: Fraction  # in media time


class MpdPeriod(NamedTuple):
    """A Period of a channel's MPD, which has more of them than HLS has discontinuities.

    What it says of its Representations must never change, so that is settled when it is first
    shown (DASH-IF timing model, "MPD updates").
    """

    id: int
    start: Fraction
    bandwidths: Mapping[str, int]  # of every rendition, or 0 for one that it lacks; {} until shown


def title_periods(renditions: Sequence[Rendition], ad_cuts: Sequence[Fraction]) -> list[Period]:
    """Begin one wherever an init segment does, and at the cuts of ad breaks."""
    media = [r for r in renditions if r.kind != "text"] or renditions
    starts = [min(rendition.start for rendition in media)]
    changes = sorted(
        (span.start, rendition.kind != "video", rendition.name)
        for rendition in renditions
        if not rendition.trick_of
        for span in rendition.spans[1:]
    )
    changed = {rendition.name for rendition in renditions}  # at the last start
    by_video = True
    video = next((r for r in renditions if r.kind == "video" and changes), None)
    cuts = [Fraction(s.start, s.span.format.timescale) for s in video.segments()] if video else []
    for time, is_other, name in changes:
        if time - starts[-1] > SAME_MOMENT or name in changed:
            starts.append(_nearest(cuts, time, starts[-1]) if is_other else time)
            changed, by_video = set(), False
        elif not is_other and not by_video:
            starts[-1] = time  # pictures cannot be trimmed, as audio can
        changed.add(name)
        by_video = by_video or not is_other
    latest = max(rendition.end for rendition in media) - 1  # dash.js skips a shorter last Period
    for cut in ad_cuts:
        if starts[0] < cut <= latest and all(abs(cut - start) > SAME_MOMENT for start in starts):
            insort(starts, cut)
    return [Period(*pair) for pair in enumerate(starts, 1)]


def _nearest(cuts: Sequence[Fraction], time: Fraction, after: Fraction) -> Fraction:
    """Return the start of a video segment at about a time, since a player can begin only there."""
    first = max(bisect_left(cuts, time - SAME_MOMENT), bisect_right(cuts, after))
    near = cuts[first : bisect_right(cuts, time + SAME_MOMENT)]
    return min(near, key=lambda cut: abs(cut - time), default=max(time, after + Fraction(1, 1000)))


def title_marks(rendition: Rendition, periods: Sequence[Period]) -> Iterator[tuple[int, int]]:
    """Put each segment in the Period of its middle. Yield the number and the id at each change."""
    starts = [float(period.start) for period in periods[1:]]
    current, span = 0, rendition.spans[0]
    for segment, seconds in zip(rendition.segments(), rendition.listed_seconds(), strict=True):
        middle = segment.start / segment.span.format.timescale + seconds / 2
        period = max(1 + bisect_right(starts, middle), current + (segment.span is not span))
        if period > current:
            yield segment.number, period
        current, span = period, segment.span


def live_period(periods: Sequence[Period], current: int, start: Fraction, breaks: bool) -> Period:
    """Return the Period of a rendition's next segment, which may be a new one.

    `current` is the id of its last. A segment that `breaks` with that one needs a later Period.
    """
    if not periods:
        return Period(0, start)
    begun = bisect_right(periods, start + SAME_MOMENT, key=lambda period: period.start)
    if begun and periods[begun - 1].id > current:
        return periods[begun - 1]
    if current >= 0 and not breaks:
        return Period(current, start)
    # Another track may just have broken off too.
    later = next((period for period in periods if period.id > current), None)
    return later or Period(current + 1, max(start, periods[-1].start + Fraction(1, 1000)))


def video_cut(renditions: Iterable[Rendition], time: Fraction) -> Fraction | None:
    """Return where one of a channel's video segments starts at about a time, if any does."""
    for video in (rendition for rendition in renditions if rendition.kind == "video"):
        cuts = [s.times[0] for s in video.newest(time - SAME_MOMENT) if s.number not in video.gaps]
        for cut in cuts + [video.next_time] * video.open:
            if abs(cut - time) <= SAME_MOMENT:
                return cut
    return None


def can_break(rendition: Rendition, time: Fraction, grid: Fraction | None) -> bool:
    """Say whether a discontinuity at a time would fall between its segments.

    Audio and subtitles follow the video's cuts. With a `grid`, another video has a key frame at
    that time, and an open segment is taken to end there too if it has reached a new cell.
    """
    if rendition.kind != "video" or rendition.in_gap:
        return True
    cuts = [rendition.next_time, *(segment.times[0] for segment in rendition.newest(time))]
    due = grid and rendition.open and cuts[0] < (time + SAME_MOMENT) // grid * grid - SAME_MOMENT
    return bool(due) or any(abs(cut - time) <= SAME_MOMENT for cut in cuts)


def belongs(rendition: Rendition, start: Fraction, is_fed: bool) -> bool:
    """Say whether the MPD's Period that begins at a time has a rendition, or is going to."""
    for first in rendition.newest(start + SAME_MOMENT)[:1]:
        return first.number not in rendition.gaps
    return is_fed and not rendition.in_gap


def has_begun(rendition: Rendition, start: Fraction) -> bool:
    """Say whether that Period has a segment of it to list."""
    opened = rendition.expected and rendition.next_time >= start - SAME_MOMENT
    return bool(opened) or rendition.end > start + SAME_MOMENT


def lacks_a_kind(period: MpdPeriod, renditions: Sequence[Rendition]) -> bool:
    """Say whether it was to have audio, or video, and has none."""
    due = [r for r in renditions if period.bandwidths.get(r.name, not period.bandwidths)]
    begun = {r.kind for r in due if r.end > period.start + SAME_MOMENT}
    return any(r.kind in ("video", "audio") and r.kind not in begun for r in due)
