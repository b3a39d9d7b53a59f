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
#: Bytes of segments that may wait to hear whether the audio changes its format.
_WAITING_BYTES: Final = 32 * limits.MIB
#: Seconds for which a channel's segment may wait for that.
_LIVE_WAIT: Final = 3
#: Seconds after which a channel's changes are checked and forgotten.
_LIVE_MEMORY: Final = 15


Ready = tuple[StreamTrack, list[Chunk]]


class _Video:
    """What is known of a video track's segments."""

    def __init__(self) -> None:
        self.points: list[Fraction] = []  # the starts of those gone on that have an access point
        self.begun = False
        self.hold_until: Fraction | None = None


class Coverage:
    """Fills tracks that start late or end early, and cuts video where the audio changes."""

    def __init__(self, streams: list[StreamTrack], cutting: Cutting) -> None:
        self._streams = streams
        self._live, self._in_parts = cutting.live, cutting.part is not None
        self._videos: dict[StreamTrack, _Video] = {}
        self._waiting: dict[StreamTrack, deque[Chunk]] = {}
        self._ended: set[StreamTrack] = set()
        self._finished = False
        self._waiting_bytes = 0

    def admit(self, track: StreamTrack) -> None:
        """Take care of a track. Its samples must be all that a decoder needs."""
        if not self._in_parts:
            self._waiting[track] = deque()
        if track.kind == "video":
            self._videos[track] = _Video()
        elif not self._live:
            track.fill_start(partial(self._lead_in, track))
            track.timeline.trim_preroll()

    def exempt(self, track: StreamTrack) -> None:
        """Leave a track as it is, since another is paired with its samples."""
        if not self._waiting.get(track):
            self._videos.pop(track, None)
            self._waiting.pop(track, None)

    def end(self, track: StreamTrack) -> None:
        """Hear that a track has no more input."""
        self._ended.add(track)

    def finish(self) -> None:
        """Hear that no more chunks will come, so that none waits any longer."""
        self._finished = True

    def pass_on(self, track: StreamTrack, chunks: list[Chunk]) -> list[Ready]:
        """Take a track's chunks. Return those of each track that need not wait, its own last."""
        if chunks and track in self._waiting:
            self._enqueue(track, chunks)
            chunks = []
        elif chunks and track in self._videos:
            self._note(track, chunks)
        ready: list[Ready] = []
        for own, waiting in self._waiting.items() if self._waiting_bytes else ():
            while waiting and self._is_settled(own, waiting):
                chunk = waiting.popleft()
                self._waiting_bytes -= _size(chunk)
                divide = self._divide_video if own in self._videos else self._divide_audio
                ready.append((own, divide(own, chunk)))
        ready.append((track, chunks))
        return ready

    def _enqueue(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        waiting = self._waiting[track]
        waiting += chunks
        self._waiting_bytes += sum([_size(chunk) for chunk in chunks])
        if track.kind == "audio" and track in self._ended and len(waiting) > 1 and not self._live:
            # hls.js never ends if the last segment is no longer than what the edit list hides.
            before, last, scale = waiting[-2], waiting[-1], track.timescale
            length = sum([sample.duration for sample in last.samples])
            same = before.samples[-1].description is last.samples[0].description
            tiny = track.timeline.shift and length <= track.timeline.shift + scale // 50
            if tiny and same and not last.breaks and _end(last.samples, scale) == track.reached:
                before.samples.extend(waiting.pop().samples)
                self._waiting_bytes -= 1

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

    def _note(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        video = self._videos[track]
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

    def _is_settled(self, track: StreamTrack, waiting: deque[Chunk]) -> bool:
        """Say whether all is known that bears on the first segment that waits."""
        end, video = _end(waiting[0].samples, track.timescale), self._videos.get(track)
        beyond = (track.reached or 0) - end
        if self._finished or self._waiting_bytes > _WAITING_BYTES:
            return True
        if self._live and beyond > _LIVE_WAIT:
            return True
        if video is None and not self._live and len(waiting) == 1 and beyond < _LATE:
            return False  # the next one may be the last, and join it
        unknown = video and not beyond and track not in self._ended  # whether the video changes
        if unknown and any(_between(self._streams, end - SAME_MOMENT, end)):
            return False
        audios = [s for s in self._streams if s.kind == "audio" and s not in self._ended]
        times = [audio.reached or Fraction(0) for audio in audios]
        if self._live and (video is None or video.begun):  # stalled audio is not waited for
            times = [time for time in times if time > end - _LIVE_WAIT]
        return all(time >= end for time in times)

    def _divide_audio(self, track: StreamTrack, chunk: Chunk) -> list[Chunk]:
        """Cut it where another changes its format, as HLS needs the same discontinuities in all."""
        samples, scale, pieces = chunk.samples, track.timescale, []
        low, high = Fraction(samples[0].dts, scale), _end(samples, scale)
        for time in sorted(_between(self._streams, low + SAME_MOMENT, high - SAME_MOMENT)):
            index = bisect_left(samples, round(time * scale), key=lambda s: s.dts + s.duration // 2)
            if index < len(samples) and samples[index].dts - samples[0].dts > SAME_MOMENT * scale:
                pieces.append(samples[:index])
                samples = samples[index:]
        first, *rest = [*pieces, samples]
        return [chunk._replace(samples=first), *(Chunk(own, breaks=True) for own in rest)]

    def _divide_video(self, track: StreamTrack, chunk: Chunk) -> list[Chunk]:
        """Fill it, and cut it where an audio track changes its format."""
        samples, video = chunk.samples, self._videos[track]
        scale, count = track.timescale, len(samples)
        if not video.begun:
            video.begun, samples = True, samples if self._live else self._begin(track, samples)
        low, high = Fraction(samples[0].dts, scale), _end(samples, scale)
        if video.hold_until is not None and high == track.reached:
            # A browser's buffer ends with the last picture shown, whatever lasts longer.
            reordered = samples[-1].pts < max([sample.pts for sample in samples])
            long = video.hold_until - high > _BUFFERED
            key = track.repeatable if reordered or long else None
            samples = held(samples, key, round(video.hold_until * scale), scale, long)
            high = _end(samples, scale)
        cuts: list[Fraction] = []
        for time in sorted(_between(self._streams, low + _NEAR, high - _NEAR)):
            # Changes at about the same moment make one Period, which starts with the video's.
            place = bisect_left(track.changes, time - SAME_MOMENT)
            others = [*cuts[-1:], *track.changes[place : place + 1]]
            if all(abs(time - other) > SAME_MOMENT for other in others):
                cuts.append(time)
        pieces = _cut(samples, [round(time * scale) for time in cuts], scale)
        if sum(map(len, pieces)) > count:
            track.hurry()
        breaks = chunk.breaks or any(_between(self._streams, low - _NEAR, low + _NEAR))
        chunks = [Chunk(pieces[0], breaks=breaks), *(Chunk(own, breaks=True) for own in pieces[1:])]
        self._note(track, chunks)
        return chunks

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


def _end(samples: list[Sample], scale: int) -> Fraction:
    return Fraction(samples[-1].dts + samples[-1].duration, scale)


def _size(chunk: Chunk) -> int:
    return 1 + sum([sample.size for sample in chunk.samples])


def _report(track: StreamTrack, what: str, filled: bool) -> None:
    cure = "the picture is held" if track.kind == "video" else "it is filled with silence"
    outcome = f"so {cure}" if filled else "and cannot be filled, so players may skip or stall there"
    track.diagnostics.warn(f"{track.name} {what}, {outcome}")
