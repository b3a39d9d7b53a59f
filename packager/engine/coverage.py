"""Holds each segment until it is known where Periods begin in it, and cuts it there.

A Period begins wherever an audio track changes its format, and a player can start it only at an
access point of every track.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from typing import Final

from packager import limits
from packager.cmaf.filling import fitted
from packager.cmaf.segmenter import Chunk, Cutting
from packager.cmaf.track import StreamTrack
from packager.engine.filler import Filler, Ready
from packager.media import Sample
from packager.presentation.periods import SAME_MOMENT

#: Seconds by which a change of the audio may miss a key frame: about one audio frame.
_NEAR: Final = Fraction(1, 40)
#: Seconds of audio after a segment that show that it has no tiny last one to take in.
_TINY: Final = Fraction(1, 4)
#: Bytes of segments that may wait to hear whether the audio changes its format.
_WAITING_BYTES: Final = 32 * limits.MIB
#: Seconds for which a channel's segment may wait for that.
_LIVE_WAIT: Final = 3
#: Seconds after which a channel's changes are checked and forgotten.
_LIVE_MEMORY: Final = 15
_WORDS: Final = {"video": ("key frame", "pictures"), "audio": ("sync sample", "sound")}


class Coverage:
    """Makes every track cover each Period, and start it with an access point."""

    def __init__(self, streams: list[StreamTrack], cutting: Cutting) -> None:
        self._streams = streams
        self._live, self._in_parts = cutting.live, cutting.part is not None
        self.filler = Filler(streams, cutting.live)
        # For each video, the starts of the segments gone on that begin with an access point.
        self._videos: dict[StreamTrack, list[Fraction]] = {}
        self._audios: dict[StreamTrack, list[Fraction]] = {}  # and for audio that has few
        self._waiting: dict[StreamTrack, deque[Chunk]] = {}
        self._ended: set[StreamTrack] = set()
        self._periods: list[Fraction] = []
        self._finished = False
        self._waiting_bytes = 0

    def admit(self, track: StreamTrack) -> None:
        """Take care of a track. Its samples must be all that a decoder needs."""
        if not self._in_parts:
            self._waiting[track] = deque()
        if track.kind == "video":
            self._videos[track] = []
        self.filler.admit(track)

    def fit_into(self, extent: tuple[Fraction, Fraction], periods: list[Fraction]) -> None:
        """Have the tracks cover a finished title, and begin each of its later Periods."""
        self.filler.fit_into(extent)
        self._periods = periods

    def exempt(self, track: StreamTrack) -> None:
        """Leave a track as it is, since another is paired with its samples."""
        if not self._waiting.get(track):
            self.filler.exempt(track)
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
        elif chunks and chunks[0].starts_segment and self._in_parts:
            self.filler.fit(track, chunks[0].samples)  # which only warns
        if chunks:
            self._note(track, chunks)
        ready = self.release(everything=False) if self._waiting_bytes else []
        ready.append((track, chunks))
        return ready

    def release(self, everything: bool = True) -> list[Ready]:
        """Return the chunks that wait, or only those for which all is known."""
        ready: list[Ready] = []
        for own, waiting in self._waiting.items():
            while waiting and (everything or self._is_settled(own, waiting)):
                chunk = waiting.popleft()
                self._waiting_bytes -= _size(chunk)
                divide = self._divide_video if own in self._videos else self._divide_audio
                ready.append((own, divide(own, chunk)))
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

    def check(self, until: Fraction | None = None) -> None:
        """Warn of a Period in which a track has nowhere to start. Forget those before `until`."""
        for stream in self._streams:
            count = len(stream.changes) if until is None else bisect_left(stream.changes, until)
            for track, points in (self._videos | self._audios).items():
                for time in stream.changes[:count] if points else ():
                    index = bisect_left(points, time - SAME_MOMENT)
                    near = index < len(points) and points[index] <= time + SAME_MOMENT
                    if not near and points[0] < time < (track.reached or 0) - SAME_MOMENT:
                        point, lost = _WORDS[track.kind]
                        track.diagnostics.warn(
                            f"{stream.name} changes its format at {float(time):.3f} s, where "
                            f"{track.name} has no {point}, so DASH players skip its {lost} "
                            f"until the next one; encode it with a {point} there",
                            kind="no key frame at a change",
                        )
            if until is not None:
                del stream.changes[:count]

    def _note(self, track: StreamTrack, chunks: list[Chunk]) -> None:
        audio = chunks[0].samples[0].description.audio if chunks[0].samples else None
        if audio and not audio.all_sync:
            self._audios.setdefault(track, [])
        points = self._videos.get(track, self._audios.get(track))
        if points is None:
            return
        for chunk in chunks:
            if chunk.starts_segment:
                start = Fraction(chunk.samples[0].dts, track.timescale)
                points += [start] * bool(chunk.samples[0].sap)
                if self._live:
                    self.check(start - _LIVE_MEMORY)
                    del points[: -10 * _LIVE_MEMORY]

    def _is_settled(self, track: StreamTrack, waiting: deque[Chunk]) -> bool:
        """Say whether all is known that bears on the first segment that waits."""
        end, video = _end(waiting[0].samples, track.timescale), track in self._videos
        beyond = (track.reached or 0) - end
        if self._finished or self._waiting_bytes > _WAITING_BYTES:
            return True
        if self._live and beyond > _LIVE_WAIT:
            return True
        if not video and not self._live and len(waiting) == 1 and beyond < _TINY:
            return False  # the next one may be the last, and join it
        unknown = video and not beyond and track not in self._ended  # whether the video changes
        if unknown and any(self._between(end - SAME_MOMENT, end)):
            return False
        audios = [s for s in self._streams if s.kind == "audio" and s not in self._ended]
        times = [audio.reached or Fraction(0) for audio in audios]
        if self._live and (not video or self._videos[track]):  # stalled audio is not waited for
            times = [time for time in times if time > end - _LIVE_WAIT]
        return all(time >= end for time in times)

    def _divide_audio(self, track: StreamTrack, chunk: Chunk) -> list[Chunk]:
        """Cut it where another changes its format, as HLS needs the same discontinuities in all."""
        samples, scale, pieces = self.filler.fit(track, chunk.samples), track.timescale, []
        low, high = Fraction(samples[0].dts, scale), _end(samples, scale)
        for time in sorted(self._between(low + SAME_MOMENT, high - SAME_MOMENT)):
            index = bisect_left(samples, round(time * scale), key=lambda s: s.dts + s.duration // 2)
            if index < len(samples) and not samples[index].sap:
                points = [at for at, sample in enumerate(samples) if sample.sap]
                index = min((abs(at - index), at) for at in [0, *points, len(samples)])[1]
            if index < len(samples) and samples[index].dts - samples[0].dts > SAME_MOMENT * scale:
                pieces.append(samples[:index])
                samples = samples[index:]
        first, *rest = [*pieces, samples]
        chunks = [chunk._replace(samples=first), *(Chunk(own, breaks=True) for own in rest)]
        self._note(track, chunks)
        return chunks

    def _divide_video(self, track: StreamTrack, chunk: Chunk) -> list[Chunk]:
        """Fill it, and cut it where an audio track changes its format."""
        samples, scale = self.filler.fit(track, chunk.samples), track.timescale
        low, high = Fraction(samples[0].dts, scale), _end(samples, scale)
        cuts: list[Fraction] = []
        for time in sorted(self._between(low + _NEAR, high - _NEAR)):
            # Changes at about the same moment make one Period, which starts with the video's.
            place = bisect_left(track.changes, time - SAME_MOMENT)
            others = [*cuts[-1:], *track.changes[place : place + 1]]
            if all(abs(time - other) > SAME_MOMENT for other in others):
                cuts.append(time)
        pieces = _cut(samples, [round(time * scale) for time in cuts], scale)
        if sum(map(len, pieces)) > len(chunk.samples):
            track.hurry()
        breaks = chunk.breaks or any(self._between(low - _NEAR, low + _NEAR))
        chunks = [Chunk(pieces[0], breaks=breaks), *(Chunk(own, breaks=True) for own in pieces[1:])]
        self._note(track, chunks)
        return chunks

    def _between(self, low: Fraction, high: Fraction) -> Iterator[Fraction]:
        """Yield the times at which an audio track changes its format, or a Period is known."""
        for changes in (self._periods, *(s.changes for s in self._streams if s.kind == "audio")):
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


def _end(samples: list[Sample], scale: int) -> Fraction:
    return Fraction(samples[-1].dts + samples[-1].duration, scale)


def _size(chunk: Chunk) -> int:
    return 1 + sum([sample.size for sample in chunk.samples])
