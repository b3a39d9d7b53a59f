"""The timeline of an audio track.

Players play audio frames back to back, whatever their times. So frames are timed by counting
samples, and where that drifts from the source's clock, silence is added or a frame is left out.
Where not all frames are access points, either can happen only just before one.
"""

from fractions import Fraction
from typing import Final

from packager.cmaf.clock import Clock, TrackClock, rescale
from packager.cmaf.filling import Backlog
from packager.cmaf.timeline import TickConverter, Timeline
from packager.diagnostics import Diagnostics
from packager.media import Description, Sample

#: If a source jitters, this many timestamps in a row must be off to count as drift; or else
#: three or more that last 1/6 s, as eight frames of AAC do.
_JITTER_STAMPS: Final = 8
#: Seconds of silence that may be inserted. A longer gap stays a gap.
_LONGEST_FILL: Final = 600


class AudioTimeline(Timeline):
    """Times audio frames."""

    def __init__(self, clock: Clock, diagnostics: Diagnostics, eager: bool) -> None:
        super().__init__(clock, diagnostics)
        self._eager = eager
        self._description: Description | None = None
        self._converter = TickConverter(Fraction(1))
        self._time = 0  # of the next frame
        self._source_time = 0  # the same, on the source's clock
        self._review_at = 0
        self._error = 0  # of the last stamp
        self._steady = _JITTER_STAMPS  # stamps in a row whose error was that of the one before
        self._drifting = 0  # stamps in a row that were late (positive) or early (negative)
        self._held: Sample | None = None  # the last frame, which the container may cut short
        self._suspect: Sample | None = None  # its stamp is off; the next one shows if it is right
        self._previous: Sample | None = None  # the last frame that was kept
        self._count = 0  # of the frames that were kept
        self._backlog = Backlog()
        self._left_at: int | None = None  # where the last connection ended
        self._begun = False  # a frame has been returned
        self._trims = False
        self._trimming = False  # it began well before time 0, and no frame has been kept

    def trim_preroll(self) -> None:
        """hls.js does not read the edit list, and so would misjudge where the segments lie."""
        self._trims = True

    def push(self, samples: list[Sample]) -> list[Sample]:
        out: list[Sample] = [] if self._held is None else [self._held]
        for sample in samples:
            if self._suspect is not None:
                self._time_suspect(sample, out)
            if sample.description is not self._description:
                self._describe(sample)
            stamp = sample.stamp
            source = 0 if stamp is None else self.ticks(stamp, stamp.pts)
            if stamp is not None and not self._eager and self._is_suspect(sample, source):
                self._suspect = sample
            else:
                self._add(sample, source, out)
        self._held = out.pop() if out and not self._eager else None
        return out

    def flush(self) -> list[Sample]:
        out: list[Sample] = [] if self._held is None else [self._held]
        self._held = None
        self._time_suspect(None, out)
        if self._backlog.frames and self._previous and not _is_all_sync(self._previous):
            self._play([frame for frame in self._backlog.frames if not _is_hidden(frame)], out)
        self._backlog.frames.clear()
        if not out:
            return out
        last = out[-1]
        if last.stamp is not None and 0 < last.stamp.padding < last.length:
            last.duration -= last.stamp.padding * last.duration // last.length
        elif last.stamp is not None and last.stamp.duration:
            duration = self.ticks(last.stamp, last.stamp.duration)
            if 0 < duration < last.duration - self.ticks(last.stamp, 1):
                last.duration = duration
        return out

    def skip_to(self, time: int) -> None:
        self._left_at = time

    def _is_suspect(self, sample: Sample, source: int) -> bool:
        """Say whether a stamp misses the end of the last frame by about one frame, or a few."""
        return sample.length < 2 * abs(source - self._source_time) <= 9 * sample.length

    def _time_suspect(self, following: Sample | None, out: list[Sample]) -> None:
        """Time the suspect frame. A single wrong stamp must not cause a frame to be dropped."""
        sample, self._suspect = self._suspect, None
        if sample is None or sample.stamp is None:
            return
        source = self.ticks(sample.stamp, sample.stamp.pts)
        if following is not None and following.stamp is not None:
            implied = self.ticks(following.stamp, following.stamp.pts) - sample.length
            early = self._source_time - source
            if 2 * abs(implied - self._source_time) < sample.length:
                source = self._source_time
            elif self._count == 1 and out and early > 0 and 2 * abs(implied - source) < early:
                # The first stamp was the wrong one.
                out[0].dts = out[0].pts = out[0].pts - early
                self._time -= early
                self.shift = max(0, -out[0].pts)
        self._add(sample, source, out)

    def _add(self, sample: Sample, source: int, out: list[Sample]) -> None:
        duration = self._converter.advance(sample.length)
        if not self._correct_drift(sample, source, duration, out):
            self._backlog.add(sample)
            return
        if self._backlog.frames and self._begun:
            sample = self._backlog.swap(sample)
            if self._backlog.frames:
                duration = sample.length * self.timescale // _rate(sample)
        sample.dts = sample.pts = self._time
        sample.duration = duration
        self._time += duration
        self._count += 1
        self._previous = sample
        if self._trimming and 8 * self._time <= -self.timescale:  # the rest primes any decoder
            self._backlog.add(sample)
        elif sample.pts < 0 and not self.clock.edits:
            self._backlog.add(sample)
            if 4 * sample.pts < -self.timescale:  # more than any encoder's priming
                self.drops += 1
                self._report("begins before time 0, so frames are left out")
        elif self._begun:
            out.append(sample)
        else:
            self._begin(sample, out)

    def _begin(self, sample: Sample, out: list[Sample]) -> None:
        """Return the first frame that is wanted, after those since its access point."""
        frames, self._begun = self._backlog.restore(sample), True
        if len(frames) > 1:
            self._time -= sum([frame.length * self.timescale // _rate(frame) for frame in frames])
            self._time = self._time if self.clock.edits else max(self._time, 0)
            self._play(frames, out)
            if self._trimming:
                self.diagnostics.warn(
                    "the audio is cut between access points, so an edit list hides the "
                    "frames that the others need, and browsers may be silent until the next one"
                )
        else:
            out.append(sample)
        if self._trimming:
            self._trimming, self.shift = False, max(0, -frames[0].pts)

    def _play(self, frames: list[Sample], out: list[Sample]) -> None:
        for frame in frames:
            frame.dts = frame.pts = self._time
            frame.duration = frame.length * self.timescale // _rate(frame)
            self._time += frame.duration
        out += frames

    def _describe(self, sample: Sample) -> None:
        description = self._description = sample.description
        assert description.audio is not None
        if self.track_clock is None:
            self.timescale = description.audio.sample_rate
            self.track_clock = TrackClock(self.clock, self.timescale, False, self.diagnostics)
            source = -description.priming
            if (stamp := sample.stamp) is not None:
                stamped = self.ticks(stamp, stamp.pts)
                # A container with a coarse clock has rounded the priming.
                if not source or abs(stamped - source) > self.ticks(stamp, 1):
                    source = stamped
            self._source_time = source
            self._time = self._review_at = self.track_clock.start(source)
            self.track_clock.stamped = stamp is not None
            if self.clock.exact:  # frames lie on a grid that starts at time 0
                self._time = rescale(self._time, 1, sample.length) * sample.length
            self.start = Fraction(self._time, self.timescale)
            self._trimming = self._trims and 4 * self._time < -self.timescale
            self.shift = max(0, -self._time) if self.clock.edits else 0
        self._converter = TickConverter(Fraction(self.timescale, description.audio.sample_rate))

    def _correct_drift(self, sample: Sample, source: int, duration: int, out: list[Sample]) -> bool:
        """Bring the count in line with the source's clock. Return False to drop the frame."""
        track_clock, stamp = self.track_clock, sample.stamp
        assert track_clock is not None
        if stamp is None:
            source = self._source_time + sample.lost * duration
        elif stamp.discard and self._time >= 0:
            if not (self._count or self.clock.edits):  # priming, where a channel begins again
                self._time += duration
            return False
        self._source_time = source + duration
        if self._time >= self._review_at:
            self._review_at = self._time + self.timescale
            self.clock.review(track_clock, self._time)
        returns = track_clock.returns
        error = track_clock.place(source, self._time, stamp is not None) - self._time
        steady = self._steady >= _JITTER_STAMPS or self.clock.exact
        if error != self._error:
            near = 500 * abs(error - self._error) <= self.timescale
            self._steady = self._steady + 1 if near else 0
            self._error = error
        elif not steady and stamp is not None:
            self._steady += 1
        # With frames as long as FLAC's, 3/4 of one is an offset that viewers notice.
        noticed = 25 * abs(error) > self.timescale and 32 * abs(error) > 17 * duration
        if 4 * abs(error) <= (2 if self.clock.exact else 3) * duration and not noticed:
            self._drifting = 0
            return True
        self._drifting = max(self._drifting, 0) + 1 if error > 0 else min(self._drifting, 0) - 1
        count = abs(self._drifting)  # fewer will do if frames are long, as a browser's 60 ms are
        lasts = count >= _JITTER_STAMPS or (count > 2 and 6 * count * duration >= self.timescale)
        if not (steady or lasts or returns) and 5 * abs(error) < self.timescale:
            return True
        if error < 0:
            self.drops += 1
            where = "" if _is_all_sync(sample) else ", but only if an access point follows"
            self._report(f"runs ahead of its timestamps, so frames are left out{where}")
            return False
        if not sample.sap and 4 * error < self.timescale:  # a gap costs all until an access point
            self._report("falls behind its timestamps, and is early until its next access point")
            return True
        self._backlog.frames.clear()  # after a gap, the segmenter waits for an access point
        end, longest = self._time + error, track_clock.longest_fill(self._time)
        before, change = self._previous, self.clock.video_change
        # After a departure, all tracks have a segment that begins here.
        level = self._time == self._left_at
        if self._eager and before and before.description is not sample.description and not level:
            # Audio that breaks off ends before its video. Its settings must change with those.
            old = error if change is None else int(change * self.timescale) - self._time
            old = error if old < -self.timescale else min(old, error)
            if error <= longest and old > 0:
                self._fill(before, duration, old, longest, out)
        if end > self._time:
            self._fill(sample, duration, end - self._time, longest, out)
        return True

    def _fill(self, like: Sample, duration: int, gap: int, longest: int, out: list[Sample]) -> None:
        assert like.description.audio is not None
        silence, converter = like.description.audio.silence, self._converter
        if like.description is not self._description:
            rate = like.description.audio.sample_rate
            converter = TickConverter(Fraction(self.timescale, rate))
            duration = like.length * self.timescale // rate
        if not silence or not duration or gap > min(longest, _LONGEST_FILL * self.timescale):
            if gap <= longest:
                self._report("has gaps, which stay gaps in its timeline")
            self._time += rescale(gap, 1, duration) * duration if self.clock.exact else gap
            if gap > longest:
                self.resumed = Fraction(self._time, self.timescale)
            return
        if not (self.track_clock and self.track_clock.ends_outage(self._time + gap)):
            self._report("has gaps, which are filled with silence")
        for _ in range((gap + duration // 2) // duration):
            sample = Sample(like.description, [silence], len(silence), like.flags, like.length)
            sample.sap, sample.groups = like.sap, like.groups
            sample.dts = sample.pts = self._time
            sample.duration = converter.advance(like.length)
            self._time += sample.duration
            out.append(sample)

    def _report(self, what: str) -> None:
        at = self._time / self.timescale
        self.diagnostics.warn(f"the audio {what} (first at {at:.3f} s)", kind=what)


def _rate(sample: Sample) -> int:
    assert sample.description.audio is not None
    return sample.description.audio.sample_rate


def _is_all_sync(sample: Sample) -> bool:
    assert sample.description.audio is not None
    return sample.description.audio.all_sync


def _is_hidden(sample: Sample) -> bool:
    return sample.stamp is not None and sample.stamp.discard
