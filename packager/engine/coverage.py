"""In each Period, every track covers the whole Period and starts at an access point.

A player that finds a track missing skips that time, or waits for it for ever. A channel cannot
look ahead or go back, so only a title's tracks are filled.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import Final

from packager import limits
from packager.cmaf.filling import fitted, held, silence
from packager.cmaf.segmenter import Chunk, Cutting
from packager.cmaf.track import StreamTrack
from packager.media import Sample
from packager.presentation.periods import SAME_MOMENT

#: Seconds that a track may end before the title does. Players take that as its end.
_SHORT: Final = Fraction(1, 2)
#: Seconds that a video may start late, as reordering makes it. Players begin where it does.
_LATE: Final = Fraction(1, 4)
#: Seconds by which a change of the audio may miss a key frame: about one audio frame.
_NEAR: Final = Fraction(1, 40)
#: Seconds that players buffer at the least. A shorter hold ends before they miss more pictures.
_BUFFERED: Final = Fraction(4)
#: Seconds of the shortest last Period. dash.js ends with any Period that ends in the last second.
_LAST_PERIOD: Final = Fraction(21, 20)
#: Seconds that are filled at most. A track that is further off has a wrong clock.
_LONGEST_FILL: Final = 4 * 3600
#: Seconds that are filled before the sink gets a turn.
_STEP: Final = 20
#: Bytes of video that may wait to hear whether the audio changes its format.
_WAITING_BYTES: Final = 32 * limits.MIB
#: Seconds for which a channel's segment may wait for that.
_LIVE_WAIT: Final = 3
#: Seconds after which a channel's changes are checked and forgotten.
_LIVE_MEMORY: Final = 15


Ready = tuple[StreamTrack, list[Chunk]]


class _Video:
    """What is known of a video track's segments."""

    def __init__(self) -> None:
        self.waiting: deque[Chunk] = deque()
        self.points: list[Fraction] = []  # the starts of those gone on that have an access point
        self.begun = False
        self.hold_until: Fraction | None = None


class Coverage:
    """Fills tracks that start late or end early, and cuts video where the audio changes."""

    def __init__(self, streams: list[StreamTrack], cutting: Cutting) -> None:
        self._streams = streams
        self._live, self._in_parts = cutting.live, cutting.part is not None
        self._videos: dict[StreamTrack, _Video] = {}
        self._ended: set[StreamTrack] = set()
        self._waiting_bytes = 0

    def admit(self, track: StreamTrack) -> None:
        """Take care of a track. Its samples must be all that a decoder needs."""
        if track.kind == "video":
            self._videos[track] = _Video()
        elif not self._live:
            track.fill_start(partial(self._lead_in, track))

    def exempt(self, track: StreamTrack) -> None:
        """Leave a track as it is, since another is paired with its samples."""
        self._videos.pop(track, None)

    def end(self, track: StreamTrack) -> None:
        """Hear that a track has no more input."""
        self._ended.add(track)

    def pass_on(self, track: StreamTrack, chunks: list[Chunk]) -> list[Ready]:
        """Take a track's chunks. Return those of each track that need not wait, its own last."""
        video = self._videos.get(track)
        if video is not None and chunks and not self._in_parts:
            video.waiting += chunks
            self._waiting_bytes += sum([_size(chunk) for chunk in chunks])
            chunks = []
        elif video is not None:
            self._note(track, video, chunks)
        ready: list[Ready] = []
        for own, each in self._videos.items() if self._waiting_bytes else ():
            while each.waiting and self._is_settled(own, each.waiting[0]):
                chunk = each.waiting.popleft()
                self._waiting_bytes -= _size(chunk)
                first, *rest = self._divide(own, each, chunk.samples)
                start = Fraction(first[0].dts, own.timescale)
                breaks = chunk.breaks or any(_between(self._streams, start - _NEAR, start + _NEAR))
                pieces = [Chunk(first, breaks=breaks), *(Chunk(r, breaks=True) for r in rest)]
                self._note(own, each, pieces)
                ready.append((own, pieces))
        ready.append((track, chunks))
        return ready

    def fill_ends(self) -> Iterator[Ready]:
        """Bring each track to the end of the longest, in steps. All inputs must have ended."""
        ends = {track: track.reached for track in self._streams if track.reached is not None}
        end = max(ends.values(), default=Fraction(0))
        slack = _BUFFERED if self._live else _SHORT  # a channel may stop at any time
        audios = [track for track in ends if track.kind == "audio" and track.changes]
        last = max(audios, key=lambda track: track.changes[-1], default=None)
        if last and self._videos and not self._live and end < last.changes[-1] + _LAST_PERIOD:
            end, slack = last.changes[-1] + _LAST_PERIOD, Fraction(0)
            last.diagnostics.warn(
                f"{last.name} changes its format within the last second, which dash.js would not "
                f"play, so the title is made to last {float(end):.2f} s"
            )
        short = [t for t, own in ends.items() if end - own > slack and self._fills_end(t, end)]
        time = min([ends[track] for track in short], default=end)
        while time < end:
            time = end if end - time < 2 * _STEP else time + _STEP
            for track in sorted(short, key=lambda track: track.follows is not None):
                yield track, track.append(_filling(track, time))

    def check(self, until: Fraction | None = None) -> None:
        """Warn of a Period in which a video has nowhere to start. Forget those before `until`."""
        for stream in self._streams:
            count = len(stream.changes) if until is None else bisect_left(stream.changes, until)
            for track, video in self._videos.items():
                for time in stream.changes[:count] if video.points else ():
                    index = bisect_left(video.points, time - SAME_MOMENT)
                    near = index < len(video.points) and video.points[index] <= time + SAME_MOMENT
                    if not near and video.points[0] < time < (track.reached or 0) - SAME_MOMENT:
                        track.diagnostics.warn(
                            f"{stream.name} changes its format at {float(time):.3f} s, where "
                            f"{track.name} has no key frame, so DASH players skip its pictures "
                            "until the next one; encode it with a key frame there",
                            kind="no key frame at a change",
                        )
            if until is not None:
                del stream.changes[:count]

    def _note(self, track: StreamTrack, video: _Video, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            if chunk.starts_segment:
                start = Fraction(chunk.samples[0].dts, track.timescale)
                video.points += [start] * bool(chunk.samples[0].sap)
                if self._live:
                    self.check(start - _LIVE_MEMORY)
                    del video.points[: -10 * _LIVE_MEMORY]

    def _start(self) -> Fraction:
        """Return where the title begins, as far as its tracks have begun."""
        starts = [track.timeline.start for track in self._streams]
        return max(min([start for start in starts if start is not None]), Fraction(0))

    def _lead_in(self, track: StreamTrack, first: Sample) -> list[Sample]:
        """Return the silence that goes before an audio track's first sample."""
        scale, title = track.timescale, self._start()
        late, length = Fraction(first.dts, scale) - title, _silent_length(first, scale)
        if late <= SAME_MOMENT:
            return []
        fills = length > 0 and late <= _LONGEST_FILL
        _report(track, f"starts {float(late):.2f} s late", fills)
        if not fills:
            return []
        # At time 0, an edit list hides what the first frame has too much.
        count = int(late * scale) // length if title else -(-first.dts // length)
        track.timeline.move_start(first.dts - count * length)
        return silence(first, first.dts - count * length, count, length)

    def _fills_end(self, track: StreamTrack, end: Fraction) -> bool:
        """Warn of a track that ends early. Say whether silence is to make up for it."""
        assert track.reached is not None
        lacks, last, video = end - track.reached, track.repeatable, self._videos.get(track)
        fills = lacks <= _LONGEST_FILL and not self._live
        if video is not None and fills:
            video.hold_until, fills = end, last is not None or lacks <= _BUFFERED
        else:
            fills = fills and last is not None and _silent_length(last, track.timescale) > 0
        what = f"ends at {float(track.reached):.2f} s, and the presentation at {float(end):.2f} s"
        _report(track, what, fills)
        return fills and video is None

    def _is_settled(self, track: StreamTrack, chunk: Chunk) -> bool:
        """Say whether all the changes of format that bear on a segment are known."""
        if self._waiting_bytes > _WAITING_BYTES:
            return True
        end = Fraction(chunk.samples[-1].dts + chunk.samples[-1].duration, track.timescale)
        audios = [s for s in self._streams if s.kind == "audio" and s not in self._ended]
        if self._live and (track.reached or 0) > end + _LIVE_WAIT:
            return True
        unknown = track.reached == end and track not in self._ended  # whether the video changes
        if unknown and any(_between(self._streams, end - SAME_MOMENT, end)):
            return False
        times = [audio.reached or Fraction(0) for audio in audios]
        if self._live and self._videos[track].begun:  # audio that has stalled is not waited for
            times = [time for time in times if time > end - _LIVE_WAIT]
        return all(time >= end for time in times)

    def _divide(
        self, track: StreamTrack, video: _Video, samples: list[Sample]
    ) -> list[list[Sample]]:
        """Return the segments that one becomes."""
        scale, end = track.timescale, samples[-1].dts + samples[-1].duration
        if not video.begun:
            video.begun, samples = True, samples if self._live else self._begin(track, samples)
        low, high = Fraction(samples[0].dts, scale), Fraction(end, scale)
        cuts: list[Fraction] = []
        for time in sorted(_between(self._streams, low + _NEAR, high - _NEAR)):
            # Changes at about the same moment make one Period, which starts with the video's.
            place = bisect_left(track.changes, time - SAME_MOMENT)
            others = [*cuts[-1:], *track.changes[place : place + 1]]
            if all(abs(time - other) > SAME_MOMENT for other in others):
                cuts.append(time)
        pieces = _cut(samples, [round(time * scale) for time in cuts], scale)
        if video.hold_until is not None and high == track.reached:
            key = track.repeatable if video.hold_until - high > _BUFFERED else None
            pieces[-1] = held(pieces[-1], key, round(video.hold_until * scale), scale)
        if sum(map(len, pieces)) > len(samples):
            track.hurry()
        return pieces

    def _begin(self, track: StreamTrack, samples: list[Sample]) -> list[Sample]:
        """Have a video's first segment start with the title."""
        scale, first, title = track.timescale, samples[0].dts, self._start()
        late = Fraction(first, scale) - title
        if first >= 0 and late <= _LATE:
            return samples
        end, start = samples[-1].dts + samples[-1].duration, round(title * scale)
        moved = fitted(samples, start, end, scale) if late <= _LONGEST_FILL else None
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


def _between(streams: list[StreamTrack], low: Fraction, high: Fraction) -> Iterator[Fraction]:
    """Yield the times at which an audio track changes its format."""
    for changes in (stream.changes for stream in streams if stream.kind == "audio"):
        yield from changes[bisect_left(changes, low) : bisect_left(changes, high)]


def _cut(samples: list[Sample], times: list[int], scale: int) -> list[list[Sample]]:
    """Cut at an access point near each time, or else repeat the pictures since a key frame."""
    pieces, margin = [], int(_NEAR * scale)
    for time in times:
        points = [i for i, sample in enumerate(samples) if sample.sap and not sample.hidden]
        near = [i for i in points if i and abs(samples[i].dts - time) <= margin]
        keys = [i for i in points if samples[i].refreshes and samples[i].dts <= time]
        head = tail = None
        if near:
            head, tail = samples[: near[0]], samples[near[0] :]
        elif keys:
            end = samples[-1].dts + samples[-1].duration
            head = fitted(samples, samples[0].dts, time, scale)
            tail = fitted(samples[keys[-1] :], time, end, scale)
        if head and tail:
            pieces.append(head)
            samples = tail
    return [*pieces, samples]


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


def _size(chunk: Chunk) -> int:
    return 1 + sum([sample.size for sample in chunk.samples])


def _report(track: StreamTrack, what: str, filled: bool) -> None:
    cure = "the picture is held" if track.kind == "video" else "it is filled with silence"
    outcome = f"so {cure}" if filled else "and cannot be filled, so players may skip or stall there"
    track.diagnostics.warn(f"{track.name} {what}, {outcome}")
