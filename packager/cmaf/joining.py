"""Tracks that are made of clips: ranges of inputs, one after another.

A clip is parsed and timed as a whole input would be, since a raw stream has no times until then.
The samples in its range get new timestamps, and pass through the timeline of the title's track.
"""

from collections import deque
from dataclasses import replace
from fractions import Fraction
from typing import Final, NamedTuple

from packager import limits
from packager.cmaf.clock import rescale
from packager.cmaf.filling import Backlog, silence
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import StreamTrack
from packager.errors import InputError
from packager.isobmff.groups import Rap, Sap
from packager.media import (
    LEADING_MASK,
    LEADING_UNDECODABLE,
    NON_SYNC,
    Description,
    Group,
    Sample,
    Stamp,
)

#: Seconds by which the tracks of a clip may differ at either end, as priming and padding make them.
RAGGED: Final = Fraction(1, 4)
#: Seconds by which a time that was typed may miss that of its picture.
_ROUNDING: Final = Fraction(1, 1000)
#: Seconds that must be left of a picture from before a cut for it to be shown, as of a slide.
_STILL: Final = Fraction(1, 10)
#: Seconds of audio before a title's start that stay, to prime the decoder.
_PRIMING: Final = Fraction(1, 8)
#: No picture is shown before one that was decoded so many earlier.
_REORDERED: Final = 33
#: Pictures since an IDR picture that are kept rather than start at an open GOP.
_MOST_BEFORE: Final = 300
#: The frames of all usual rates are whole ticks of this, so joined clips may have any of them.
_COMMON_TIMESCALE: Final = 360_000


class Placing(NamedTuple):
    """Where a clip lies in the title, in seconds."""

    begin: Fraction
    end: Fraction | None  # if it is cut there
    shift: Fraction  # added to the clip's own times
    is_cut: bool  # at its beginning


class ClipTrack(StreamTrack):
    """A parser and a timeline, whose samples wait to be collected."""

    follows_on: "object | None" = None  # the parser that its own carries on from
    _timed: list[Sample] | None = None

    def collect(self) -> list[Sample]:
        """Return the samples that have been timed since the last call."""
        timed, self._timed = self._timed or [], None
        return timed

    def carry_on(self, earlier: "ClipTrack") -> None:
        """Keep to the sample entry of the clip before, if the codec can."""
        alike = earlier.codec is self.codec and not (earlier._first_generation or self.follows_on)
        if alike and self.parser.carry_on(earlier.parser):
            self.follows_on = earlier.parser

    def _cut(self, samples: list[Sample]) -> list[Chunk]:
        for watcher in self._watchers:
            watcher(self, samples)
        if samples:
            self._timed = self._timed or []
            self._timed += samples
            self._reached = samples[-1].dts + samples[-1].duration
        return []


class JoinedTrack:
    """For each clip: `begin`, `take` its samples, then `close`. Both return those for `track`."""

    def __init__(self, track: StreamTrack) -> None:
        self.track = track
        self.source: ClipTrack | None = None
        self.passed = False  # the clip has nothing more in its range
        self._before: ClipTrack | None = None  # which gave the last sample
        self._original: Description | None = None
        self._description: Description | None = None

    @property
    def extent(self) -> Fraction | None:
        """Where the clip's samples so far end in the title, if any are in its range."""
        raise NotImplementedError

    def begin(self, source: ClipTrack) -> None:
        """Start on a clip."""
        if self._before and source.reached is None:
            source.carry_on(self._before)
        self.source, self.passed = source, False

    def take(self, samples: list[Sample], placing: Placing) -> list[Sample]:
        """Take timed samples of the clip."""
        raise NotImplementedError

    def close(self, end: Fraction | None, is_last: bool) -> list[Sample]:
        """End the clip, or a time without one. The last has an `end` only if it is cut."""
        raise NotImplementedError

    def _untimed(self, sample: Sample, afresh: bool = False) -> Sample:
        """Return a copy for the title's timeline. `afresh` has players start a new decoder."""
        source, before, new = self.source, self._before, sample.description
        assert source is not None
        if new is not self._original or source is not before:
            old, generation = self._original, 0
            if old and self._description and before:
                same = new.generation == old.generation
                if source is not before:
                    same &= source.follows_on is before.parser and new.video == old.video
                    same = same or _is_alike(new, old)
                    same &= len({new.frame_rate, old.frame_rate} - {None}) < 2 and not afresh
                generation = self._description.generation + (not same)
            self.track.adopt(source.codec)
            kept = self._description and self._description.generation == generation
            if not (kept and new.audio and source is not before):
                self._description = replace(new, generation=generation)
            self._original, self._before = new, source
        assert self._description is not None
        copy = sample.copy()
        copy.description, copy.stamp = self._description, None
        copy.dts = copy.pts = copy.duration = copy.lost = 0
        return copy


class JoinedVideo(JoinedTrack):
    """Keeps the pictures in each range, and as hidden by an edit those that they may need."""

    def __init__(self, track: StreamTrack, joins: bool) -> None:
        super().__init__(track)
        self.hurried = 0  # pictures outside the ranges that last one tick, between the clips
        self.trailing = 0  # and after the last
        self._late = self._timescale = 0
        self._joins = joins

    @property
    def extent(self) -> Fraction | None:
        if self.source is None or self._end is None:
            return None
        return Fraction(self._end, self.source.timescale) + self._placing.shift

    def begin(self, source: ClipTrack) -> None:
        super().begin(source)
        self._waiting: list[tuple[Sample, bool]] = []  # each with whether it is shown
        self._needed = 0  # of those: up to the last that is shown
        self._bytes = self._beyond = 0
        self._end: int | None = None  # of the pictures shown, in the clip's ticks
        self._is_new = True  # nothing of the clip has gone on
        self._severed = False  # the pictures before the last access point were left out

    def take(self, samples: list[Sample], placing: Placing) -> list[Sample]:
        assert self.source is not None
        self._placing, scale = placing, self.source.timescale
        begin, end = placing.begin - placing.shift, placing.end
        low, still = round((begin - _ROUNDING) * scale), round((begin + _STILL) * scale)
        point = round((begin + _ROUNDING) * scale)
        high = None if end is None else round((end - placing.shift - _ROUNDING) * scale)
        for sample in samples:
            if sample.sap:
                self._severed = False
                if self._end is None and not sample.hidden:
                    self._start_again(sample, sample.pts <= point)
            elif self._severed and sample.flags & LEADING_MASK == LEADING_UNDECODABLE:
                continue
            until, late = sample.pts + sample.duration, high is not None and sample.pts >= high
            edited = sample.hidden or (sample.stamp is not None and sample.stamp.discard)
            shown = not edited and not late and (sample.pts >= low or until > still)
            self._waiting.append((sample, shown))
            self._beyond = self._beyond + 1 if late else 0
            if shown:
                self._needed, self._end = len(self._waiting), max(until, self._end or until)
            elif self._beyond > _REORDERED:
                self.passed = True
                break
            elif self._end is None:
                self._bytes += sample.size
        if self._bytes > 4 * limits.WAITING_BYTES:
            limit = limits.in_mib(4 * limits.WAITING_BYTES)
            raise InputError(f"it has no key frame in the {limit} before --start")
        if self._is_new and sum(shown for _, shown in self._waiting) < _REORDERED:
            return []  # the first to be shown may be yet to come
        return self._release()

    def close(self, end: Fraction | None, is_last: bool) -> list[Sample]:
        samples = self._release() if self.source else []
        if self.source and self._end is not None:
            self.hurried += self.trailing
            self.trailing, self._late = self._late, 0
        self.source = None
        return samples

    def _start_again(self, point: Sample, is_early: bool) -> None:
        """Forget the pictures before an access point, if none that is shown can need them."""
        if point.sap > 3:  # a gradual refresh is taken to be over when the next begins
            points = [index for index, (sample, _) in enumerate(self._waiting) if sample.sap]
            del self._waiting[: max(points, default=0) * is_early]
        elif not point.refreshes and self._keeps_idr():
            return
        elif point.sap < 3 or is_early:
            self._waiting, self._severed = [], True
        self._bytes = sum(sample.size for sample, _ in self._waiting)

    def _keeps_idr(self) -> bool:
        """Say whether to go on from an IDR picture that is not far back, past an open GOP."""
        assert self.source is not None
        near = 0 < len(self._waiting) <= _MOST_BEFORE and self._waiting[0][0].refreshes
        return near and not self._starts_open()

    def _starts_open(self) -> bool:
        """Say whether a decoder can be relied on to start this clip at an open GOP."""
        assert self.source is not None
        parser = self.source.parser
        return parser.starts_open if self._before is None else parser.splices_open

    def _first(self, point: Sample) -> Sample:
        """Return a clip's first sample. An open GOP has lost its leading pictures."""
        assert self.source is not None
        follows, is_safe = self._before is not None, point.refreshes or self._starts_open()
        if not is_safe:
            self.source.diagnostics.warn(
                "the range begins in an open GOP with no IDR picture near, and some decoders, such "
                "as Chromium's, fail there; start it at an IDR picture, or encode closed GOPs"
            )
        copy = self._untimed(point, afresh=not is_safe)
        copy.restart = True
        if copy.sap == 3:
            copy.sap, copy.flags = 1, copy.flags & ~NON_SYNC
            groups = (group for group in copy.groups if not isinstance(group.entry, Rap))
            copy.groups = tuple(
                Group(Sap(sap_type=1)) if isinstance(each.entry, Sap) else each for each in groups
            )
        return self.source.parser.spliced(copy) if follows and not copy.refreshes else copy

    def _release(self) -> list[Sample]:
        assert self.source is not None
        if not self._needed:
            return []
        ready, self._waiting = self._waiting[: self._needed], self._waiting[self._needed :]
        own, placing = self.source.timescale, self._placing
        if not self._timescale:
            fits = self._joins and not any(s.pts * _COMMON_TIMESCALE % own for s, _ in ready)
            self._timescale = _COMMON_TIMESCALE if fits else own
        scale = self._timescale
        shift, begin = round(placing.shift * scale), round(placing.begin * scale)
        end = None if placing.end is None else round(placing.end * scale)
        first = min(sample.pts for sample, shown in ready if shown) if self._is_new else None
        base, out = Fraction(1, scale), []
        for sample, shown in ready:
            time = rescale(sample.pts, scale, own) + shift
            until = rescale(sample.pts + sample.duration, scale, own) + shift
            if shown:
                time = begin if sample.pts == first and time - begin <= RAGGED * scale else time
                until = until if end is None else min(until, end)
            elif not sample.hidden and first is not None and sample.pts < first:
                time, until = (max(time, 0), until) if begin else (min(time, -1), min(until, 0))
                self.hurried += bool(begin)
            else:
                self._late += not sample.hidden
            copy = self._first(sample) if self._is_new else self._untimed(sample)
            copy.stamp = Stamp(time, max(until - time, 0), base, not (shown or sample.hidden))
            self._is_new = False
            out.append(copy)
        self._needed = 0
        return out


class JoinedAudio(JoinedTrack):
    """Players play frames back to back. So each clip goes on with its frame that is nearest to
    where the count of samples stands, and the error is never more than half a frame."""

    def __init__(self, track: StreamTrack) -> None:
        super().__init__(track)
        self._heard: Fraction | None = None  # where the next frame is played
        self._last: Sample | None = None
        self._spare: deque[Sample] = deque()  # what the last clip had beyond its end
        self._waiting: deque[tuple[Fraction, Sample]] = deque()  # each with its time in the title
        self._end: Fraction | None = None
        self._is_new = True
        self._backlog = Backlog()

    @property
    def extent(self) -> Fraction | None:
        return self._end

    def take(self, samples: list[Sample], placing: Placing) -> list[Sample]:
        assert self.source is not None
        self._placing, scale, waiting = placing, self.source.timescale, self._waiting
        before = _PRIMING * (not placing.begin) if placing.is_cut else RAGGED
        low = round((placing.begin - before - placing.shift) * scale)
        for sample in samples:
            if sample.pts + sample.duration > low:
                time = Fraction(sample.pts, scale) + placing.shift
                if placing.end is not None and time >= placing.end:
                    self.passed = True
                    break
                waiting.append((time, sample))
            else:
                self._backlog.add(sample)
        out: list[Sample] = []
        if waiting:
            end = waiting[-1][0] + Fraction(waiting[-1][1].duration, scale)
            self._end = end if end > placing.begin else None
            end -= 2 * RAGGED  # the video may turn out to end before these
            while len(waiting) > 1 and waiting[0][0] < end:
                self._add(*waiting.popleft(), out)
        return out

    def close(self, end: Fraction | None, is_last: bool) -> list[Sample]:
        out: list[Sample] = []
        waiting, spare = self._waiting, deque[Sample]()
        while waiting and self._end is not None:
            time, sample = waiting.popleft()
            heard = max(time - _length(sample) / 2, self._heard or time)
            if not is_last and end is not None and (spare or heard + _length(sample) / 2 > end):
                spare.append(sample)
                continue
            self._add(time, sample, out)
            if is_last and not waiting and out and self._heard is not None and self.source:
                # The last frame keeps its padding hidden, and ends at the cut.
                start, lasts = self._heard - _length(sample), self._end - time
                out[-1].stamp = _stamp(sample, start, min(lasts, end - start) if end else lasts)
        follows = not self._is_new and not self._backlog.frames
        self._spare = deque(self._untimed(each) for each in spare if follows or spare[0].sap)
        self._backlog.frames.clear()
        if end is not None and self._heard is not None and end - self._heard > RAGGED:
            self._fill(end if not is_last or not self._end else self._heard, out)
        waiting.clear()
        self.source, self._end, self._is_new = None, None, True
        return out

    def _add(self, time: Fraction, sample: Sample, out: list[Sample]) -> None:
        length, begin, last = _length(sample), self._placing.begin, self._last
        if self._is_new:
            # Chunks that were split from one encode hold each other's first and last frames.
            same = last and _is_alike(last.description, sample.description)
            if begin and (self._placing.is_cut or not same):
                if time + length <= begin:
                    self._backlog.add(sample)
                    return
                self._spare.clear()
                self._fill(begin, out)
        if self._heard is not None and time + length / 2 < self._heard:
            self._backlog.add(sample)
            return
        if self._is_new and not sample.sap and not self._enter(time, out):
            return
        if self._is_new:
            self._fill(time, out)
        copy = self._untimed(self._backlog.swap(sample) if self._backlog.frames else sample)
        if self._heard is None or time - self._heard > max(length, _length(last or sample)):
            copy.stamp, self._heard = _stamp(sample, time), time
        self._heard += length
        self._last, self._is_new = copy, False
        out.append(copy)

    def _enter(self, time: Fraction, out: list[Sample]) -> bool:
        """Say whether a clip can begin with a frame that needs those before it."""
        assert self.source is not None
        frames = self._backlog.frames
        needed = sum(map(_length, frames), Fraction(0))
        if frames and frames[0].sap and not self._placing.begin:  # an edit list hides them
            self._heard = time
            out += map(self._untimed, frames)
            out[-len(frames)].stamp = _stamp(frames[0], time - needed)
            frames.clear()
        elif not (frames and frames[0].sap and needed <= RAGGED):  # or it is late for a while
            frames.clear()
            self.source.diagnostics.warn(
                "the range begins between the audio's access points, so its sound is missing "
                "until the next; start it at one, or use --encode-audio"
            )
            return False
        return True

    def _fill(self, until: Fraction, out: list[Sample]) -> None:
        """Bring the count up to a time, with spare frames and then with silence."""
        if self._heard is None or self._last is None:
            return
        while self._spare and self._heard + _length(self._spare[0]) / 2 < until:
            out.append(self._spare.popleft())
            self._heard += _length(out[-1])
        audio, length = self._last.description.audio, _length(self._last)
        if audio and audio.silence and until > self._heard:
            count = round((until - self._heard) / length)
            out += silence(self._last, 0, count, 0)
            self._heard += count * length


def _is_alike(one: Description, other: Description) -> bool:
    """Say whether one sample entry serves both. Containers spell AAC's in several ways."""
    if one.codec == other.codec == "aac":
        return all(getattr(one, n) == getattr(other, n) for n in ("codecs", "audio", "properties"))
    return bytes(one.entry) == bytes(other.entry)


def _length(sample: Sample) -> Fraction:
    assert sample.description.audio is not None
    return Fraction(sample.length, sample.description.audio.sample_rate)


def _stamp(sample: Sample, time: Fraction, duration: Fraction = Fraction(0)) -> Stamp:
    assert sample.description.audio is not None
    rate = sample.description.audio.sample_rate
    return Stamp(round(time * rate), max(round(duration * rate), 0), Fraction(1, rate))
