"""Makes each track of a presentation start and end with it, by silence or by a held picture.

A player that finds a track missing skips that time, or waits for it for ever. A channel's segments
must keep to their length, so it repeats a key frame where a title holds one picture.
"""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import partial
from typing import Final

from packager.cmaf.filling import fitted, held, silence, stills
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import StreamTrack
from packager.media import Sample
from packager.presentation.periods import SAME_MOMENT

#: Seconds that a track may end before the title does. Players take that as its end.
_SHORT: Final = Fraction(1, 2)
#: Seconds that a video may start late, as reordering makes it. Players begin where it does.
_LATE: Final = Fraction(1, 4)
#: Seconds that players buffer at the least. A shorter hold ends before they miss more pictures.
_BUFFERED: Final = Fraction(4)
#: Seconds of the shortest last Period. dash.js ends with any Period that ends in the last second.
_LAST_PERIOD: Final = Fraction(21, 20)
#: Seconds that are filled at most. A track that is further off has a wrong clock.
_LONGEST_FILL: Final = 4 * 3600
#: The same for the start of a channel, whose window does not reach back for long.
_LONGEST_LIVE_START: Final = 120
#: Seconds that are filled before the sink gets a turn.
_STEP: Final = 20
#: Ticks for which a picture is held at most. A box has 32 bits for its segment's duration.
_LONGEST_HOLD: Final = 1 << 30

Ready = tuple[StreamTrack, list[Chunk]]


class Filler:
    """Audio is filled before it is cut, and video in its first and its last segment."""

    def __init__(self, streams: list[StreamTrack], live: bool) -> None:
        self._streams = streams
        self._live = live
        self._holds: dict[StreamTrack, Fraction | None] = {}  # until when, for each video
        self._begun: set[StreamTrack] = set()
        self._extent: tuple[Fraction, Fraction] | None = None

    def fit_into(self, extent: tuple[Fraction, Fraction]) -> None:
        """Take the start and the end from a title that the tracks are added to."""
        self._extent = extent

    def admit(self, track: StreamTrack) -> None:
        """Take care of a track."""
        if track.kind == "video":
            self._holds[track] = None
            track.fill_start(partial(self._stills_before, track) if self._live else None)
        else:
            track.fill_start(partial(self._lead_in, track))
            if not self._live:
                track.timeline.trim_preroll()

    def exempt(self, track: StreamTrack) -> None:
        """Leave a video as it is."""
        self._holds.pop(track, None)
        track.fill_start(None)

    def may_freeze(self, track: StreamTrack) -> bool:
        """Say whether stills can stand in for a video. A redundant packager may have the real."""
        return track in self._holds and track.can_freeze and not track.timeline.clock.exact

    def fit(self, track: StreamTrack, samples: list[Sample]) -> list[Sample]:
        """Return a segment as it must be, if it is a video's first or last."""
        if track not in self._begun:
            self._begun.add(track)
            late = Fraction(samples[0].dts, track.timescale) - self._start()
            if self._live and late > _BUFFERED:
                _report(track, f"starts {float(late):.2f} s late", False)
            elif track in self._holds and not self._live:
                samples = self._begin(track, samples)
        until, scale = self._holds.get(track), track.timescale
        end = Fraction(samples[-1].dts + samples[-1].duration, scale) if until else None
        if until is None or end is None or end != track.reached:
            return samples
        # A browser's buffer ends with the last picture shown, whatever lasts longer.
        reordered = samples[-1].pts < max([sample.pts for sample in samples])
        long = until - end > _BUFFERED
        key = track.repeatable if reordered or long else None
        return held(samples, key, round(until * scale), scale, long)

    def fill_ends(self) -> Iterator[Ready]:
        """Bring each track to the end of the longest, in steps. All inputs must have ended."""
        ends = {track: track.reached for track in self._streams if track.reached is not None}
        end = self._extent[1] if self._extent else max(ends.values(), default=Fraction(0))
        slack = _BUFFERED if self._live else _SHORT  # a channel may stop at any time
        audios = [track for track in ends if track.kind == "audio" and track.changes]
        last = max(audios, key=lambda track: track.changes[-1], default=None)
        if last and self._holds and not self._live and end < last.changes[-1] + _LAST_PERIOD:
            end, slack = last.changes[-1] + _LAST_PERIOD, Fraction(0)
            last.diagnostics.warn(
                f"{last.name} changes its format within the last second, which dash.js would not "
                f"play, so the title is made to last {float(end):.2f} s"
            )
        for video in () if self._live else self._holds:
            if video.changes and end < video.changes[-1] + 1 and end > 2:
                video.diagnostics.warn(
                    f"{video.name} changes its format within the last second, which dash.js does "
                    "not play"
                )
        short = [t for t, own in ends.items() if end - own > slack and self._fills_end(t, end)]
        short += [t for t, own in ends.items() if t.stalled and 0 < end - own <= slack]
        time = min([ends[track] for track in short], default=end)
        while time < end:
            time = end if end - time < 2 * _STEP else time + _STEP
            for track in sorted(short, key=lambda track: track.follows is not None):
                if track in self._holds:
                    yield track, track.freeze(time, time == end)
                else:
                    yield track, track.append(_filling(track, time))

    def _start(self, tracks: Iterable[StreamTrack] = ()) -> Fraction:
        """Return where the presentation begins, or some of its tracks, as far as they have."""
        if self._extent:
            return self._extent[0]
        starts = [track.timeline.start for track in tracks if track.timeline.start is not None]
        return max(min(starts), Fraction(0)) if starts else self._start(self._streams)

    def _lead_in(self, track: StreamTrack, first: Sample) -> list[Sample]:
        """Return the silence that goes before an audio track's first sample."""
        # A channel leaves out the audio before its first picture.
        scale, title = track.timescale, self._start(self._holds if self._live else ())
        late, length = Fraction(first.dts, scale) - title, _silent_length(first, scale)
        fills = length > 0 and late <= (_LONGEST_LIVE_START if self._live else _LONGEST_FILL)
        if late <= SAME_MOMENT or (self._live and (not fills or track.timeline.clock.exact)):
            return []
        if late > self._live:  # a stream that is joined may begin anywhere
            _report(track, f"starts {float(late):.2f} s late", fills)
        if not fills:
            return []
        # At a title's time 0, an edit list hides what the first frame has too much.
        count = int(late * scale) // length if title or self._live else -(-first.dts // length)
        track.timeline.move_start(first.dts - count * length)
        return silence(first, first.dts - count * length, count, length)

    def _stills_before(self, track: StreamTrack, first: Sample) -> list[Sample]:
        """Return what goes before a channel's first picture, if that is late."""
        scale, start = track.timescale, self._start()
        late = Fraction(first.dts, scale) - start
        fills = first.refreshes and not track.timeline.clock.exact
        if not (fills and _BUFFERED < late <= _LONGEST_LIVE_START):
            return []
        _report(track, f"starts {float(late):.2f} s late", True)
        track.timeline.move_start(int(start * scale))
        sample = first.copy()
        sample.stamp = None  # so that the channel's frame rate is the stated one, and not theirs
        return stills(sample, int(start * scale), first.dts, scale, True)

    def _fills_end(self, track: StreamTrack, end: Fraction) -> bool:
        """Warn of a track that ends early. Say whether samples are to be added to it."""
        assert track.reached is not None
        lacks, last, video = end - track.reached, track.repeatable, track in self._holds
        fills = lacks <= _LONGEST_FILL
        if video and self._live:
            # Players leave a rung that is lost for the others.
            lost = any(end - (other.reached or 0) <= _BUFFERED for other in self._holds)
            fills = fills and not lost and self.may_freeze(track)
        elif video and fills and lacks * track.timescale < _LONGEST_HOLD:
            self._holds[track], fills = end, last is not None or lacks <= _BUFFERED
        else:
            fills = fills and last is not None and _silent_length(last, track.timescale) > 0
        what = f"ends at {float(track.reached):.2f} s, and the presentation at {float(end):.2f} s"
        _report(track, what, fills)
        return fills and (self._live or not video)

    def _begin(self, track: StreamTrack, samples: list[Sample]) -> list[Sample]:
        """Have a video's first segment start with the title."""
        scale, first, title = track.timescale, samples[0].dts, self._start()
        late = Fraction(first, scale) - title
        if first >= 0 and late <= _LATE:
            return samples
        end, start = samples[-1].dts + samples[-1].duration, round(title * scale)
        fits = late <= _LONGEST_FILL and late * scale < _LONGEST_HOLD
        moved = fitted(samples, start, end, scale) if fits else None
        if first >= 0:
            _report(track, f"starts {float(late):.2f} s late", moved is not None)
        elif moved is not None:
            track.timeline.move_start(start)
            if early := sum(not s.hidden and s.pts + s.duration <= 0 for s in samples):
                track.hurry()
                track.diagnostics.warn(
                    f"{track.name} is cut between key frames, so the {early} pictures before the "
                    "cut stay for the others to be decoded, and last one tick each"
                )
        return moved or samples


def _filling(track: StreamTrack, until: Fraction) -> list[Sample]:
    """Return the silence that brings a track up to a time."""
    like, scale = track.repeatable, track.timescale
    assert like is not None and track.reached is not None
    length = _silent_length(like, scale)
    count = int((until - track.reached) * scale) // length
    return silence(like, int(track.reached * scale), count, length)


def _silent_length(like: Sample, scale: int) -> int:
    """Return the ticks of a silent frame, or 0 if the codec has none."""
    audio = like.description.audio
    return like.length * scale // audio.sample_rate if audio and audio.silence else 0


def _report(track: StreamTrack, what: str, filled: bool) -> None:
    cure = "the picture is held" if track.kind == "video" else "it is filled with silence"
    outcome = f"so {cure}" if filled else "and cannot be filled, so players may skip or stall there"
    track.diagnostics.warn(f"{track.name} {what}, {outcome}")
