"""Keeps a source's times in line with the wall clock, by which players find the live edge."""

from collections.abc import Callable
from fractions import Fraction
from typing import Final

from packager.cmaf.clock import Clock, TrackClock
from packager.diagnostics import Diagnostics

_WRAP: Final = Fraction(1 << 33, 90000)
#: Seconds of wall time over which the least lag is taken, so that bursts do not count as drift.
_WATCH: Final = 5.0
#: Seconds of lag, either way, that are left alone.
_DEAD_BAND: Final = 0.25
#: Seconds of one picture that the dead band has room for.
_LONG_PICTURE: Final = 0.1
#: Drift is taken out by this much, this often: far less than a frame, and at most 2%.
_NUDGE: Final = Fraction(1, 250)
_NUDGE_EVERY: Final = Fraction(1, 5)


def _in_ms(seconds: float) -> Fraction:
    return Fraction(round(seconds * 1000), 1000)


class ChannelTime:
    """The wall clock as the time of a channel, which all its sources share."""

    def __init__(
        self, now: Callable[[], float], start_time: Fraction | None, end: Callable[[], Fraction]
    ) -> None:
        self.now = now  # in seconds since 1970
        self.start_time = start_time  # when time 0 was, once that is settled
        self.end = end  # of the media so far

    def present(self) -> float:
        """Return the time now."""
        return self.now() - float(self.start_time or 0)

    def begin(self, backlog: float) -> Fraction:
        """Return where a source begins that has so many seconds waiting. The first does at 0."""
        if self.start_time is None:
            self.start_time = _in_ms(self.now() - backlog)
            return Fraction(0)
        return max(_in_ms(self.present() - backlog), _in_ms(float(self.end()) + 0.1))


class WallClock(Clock):
    """Starts a source at the present, and steers it when it drifts, stalls or jumps."""

    # Short enough that a picture held for this long leaves its segment within the target duration.
    longest_gap = Fraction(1)
    edits = False

    def __init__(self, time: ChannelTime, peers: "list[WallClock]") -> None:
        super().__init__()
        self.backlog = 0.0
        self.steers = True
        self.drift = 0.0  # seconds taken out so far; positive for a source that is slow
        self.present = time.present
        self._time = time
        self._now = time.now
        self._peers = peers
        self._reconnected = False
        self._settled_at = 0.0  # until then, media may be part of the backlog
        self._watch_from: tuple[float, float] | None = None  # wall time and media time
        self._least_lag = 0.0

    def set_backlog(self, seconds: float) -> None:
        """Hear how much media came at once when the source was opened."""
        self.backlog = seconds

    def stop_steering(self) -> None:
        """Hear that the source's pace is ours to set, so that it cannot drift."""
        self.steers = False

    def reconnected(self) -> None:
        """Hear that the next access point is the first of a new connection."""
        self._reconnected = True
        self._watch_from = None
        self._settled_at = self._now() + 2

    def start(self, track: TrackClock, time: Fraction) -> Fraction:
        if self.tracks:
            offset = self.tracks[0].offset
            if abs(time + offset - self.tracks[0].reached) < 30:
                return offset
            return self.tracks[0].reached - time  # the tracks are on different clocks
        begin = self._time.begin(self.backlog)
        # Renditions that come from one encoder by different ways keep its alignment.
        shared = (peer.tracks[0].offset for peer in self._peers if peer.tracks)
        near = [offset for offset in shared if abs(time + offset - begin) < 5]
        self.offsets = [near[0] if near else begin - time]
        return self.offsets[0]

    def reach(self, latest: Fraction) -> Fraction:
        return max(latest, _in_ms(self.present())) + self.longest_gap

    def resume(self, time: Fraction) -> Fraction:
        present = _in_ms(self.present() - self.backlog * (self._now() < self._settled_at))
        return present if self.steers and present - time > self.longest_gap else time

    def review(self, track: TrackClock, time: int) -> None:
        principal = next((other for other in self.tracks if other.is_video), self.tracks[0])
        if track is not principal or not self.steers:
            return
        if self._reconnected and track.stamped:
            self._reconnected = False
            return
        now, at = self.present(), time / track.timescale
        lag = now - at
        if track.is_video and (picture := at - float(track.reached)) > _LONG_PICTURE:
            # A picture may be known to be whole only when the next begins, which is no lag.
            lag -= max(-picture, min(lag, picture))
        if self._reconnected:  # a raw stream has no timestamps to tell of the outage
            self._reconnected = False
            self._leap(Fraction(time, track.timescale), lag - self.backlog)
        elif self._watch_from is None:
            self._watch_from, self._least_lag = (now, at), lag
        else:
            self._least_lag = min(self._least_lag, lag)
            elapsed, played = now - self._watch_from[0], at - self._watch_from[1]
            if elapsed < 0 or played > 1.5 * max(elapsed, _WATCH):
                self._watch_from = None  # the clock was set back, or this is no live source
            elif elapsed >= _WATCH:
                self._watch_from = None
                if played < 1.2 * elapsed:
                    self._steer(Fraction(time, track.timescale), elapsed)

    def _steer(self, time: Fraction, elapsed: float) -> None:
        lag = self._least_lag
        if self._leap(time, lag) or abs(lag) < _DEAD_BAND or any(h.steps for h in self.tracks[:1]):
            return
        count = int(min((abs(lag) - _DEAD_BAND / 2) / _NUDGE, elapsed / _NUDGE_EVERY))
        for index in range(count):
            self._step(time + index * _NUDGE_EVERY, _NUDGE if lag > 0 else -_NUDGE)

    def _leap(self, time: Fraction, lag: float) -> bool:
        """A source that is this far behind will not catch up, so what it missed becomes a gap."""
        if lag <= self.longest_gap + Fraction(1, 2):
            return False
        self._watch_from = None
        self._step(time - Fraction(1, 4), _in_ms(lag))  # early, so that it takes this very picture
        return True

    def _step(self, time: Fraction, size: Fraction) -> None:
        self.drift += float(size)
        self.offsets = [offset + size for offset in self.offsets]
        for track in self.tracks:
            track.plan(time, size)


class EpochClock(WallClock):
    """Takes timestamps as they are, so that any packager of the feed comes to the same times."""

    exact = True

    def __init__(self, time: ChannelTime, diagnostics: Diagnostics) -> None:
        super().__init__(time, [])
        self.steers = False
        self._diagnostics = diagnostics

    def start(self, track: TrackClock, time: Fraction) -> Fraction:
        if not self.tracks:
            self.offsets = [self._wraps(time)]
            if abs(time + self.offsets[0] - _in_ms(self.present())) > 60:
                self._diagnostics.warn(
                    "the timestamps are over a minute from the wall clock, so players will not "
                    "find the live edge; with epoch timing they must count from 1970"
                )
        return self.offsets[0]

    def realign(self, track: TrackClock, time: Fraction, expected: Fraction) -> Fraction:
        if time + track.offset >= expected - 1:
            return track.offset
        if time + self._wraps(time) >= expected - 1:  # a new connection counts its wraps anew
            return self._wraps(time)
        return super().realign(track, time, expected)

    def _wraps(self, time: Fraction) -> Fraction:
        """A transport stream keeps only the low 33 bits of the time."""
        if time > 1000 * _WRAP:
            return Fraction(0)
        return round((_in_ms(self.present()) - time) / _WRAP) * _WRAP
