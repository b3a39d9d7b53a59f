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
#: Seconds by which the wall clock may move against the monotonic one, and still be followed.
_STEP: Final = 0.2
#: Seconds between a channel's time and another that matter to players, and that no delay explains.
_OFF: Final = 1
_FAR: Final = 60
#: No clock gains more than this share of the time. A source that does has sent a burst.
_FASTEST: Final = 0.05
#: Seconds for which a source may stay ahead after a later burst, before the channel's time follows.
_LONGEST_LEAD: Final = 5.0


def _in_ms(seconds: float) -> Fraction:
    return Fraction(round(seconds * 1000), 1000)


class ChannelTime:
    """The time of a channel, which all its sources share.

    It follows the wall clock, but not over a step: players have been told when time 0 was, and
    that must not change. So it may come to be `ahead` of the wall clock, or behind it.
    """

    def __init__(
        self,
        now: Callable[[], float],
        wall: Callable[[], float],
        start_time: Fraction | None,
        end: Callable[[], Fraction],
        diagnostics: Diagnostics,
    ) -> None:
        self.now = now  # monotonic, for intervals
        self.start_time = start_time  # when time 0 was, once that is settled
        self.end = end  # of the media so far
        self.ahead = 0.0
        self._wall = wall
        self._wall_offset = wall() - now()
        self._diagnostics = diagnostics

    @property
    def is_off(self) -> bool:
        """Whether a player that asks anyone else for the time would miss the live edge."""
        return abs(self.ahead) > _OFF

    def date(self) -> float:
        """Return the time as players are told it, in seconds since 1970."""
        now = self.now()
        offset = self._wall() - now
        if self.now() - now < _STEP / 2:  # or this process was held up between the two
            step, self._wall_offset = offset - self._wall_offset, offset
            if abs(step) > _STEP and self.start_time is not None:
                self.ahead -= step
                if self.is_off:
                    self._report(f"the wall clock was stepped by {step:+.1f} s")
        return now + self._wall_offset + self.ahead

    def present(self) -> float:
        """Return the seconds since time 0."""
        return self.date() - float(self.start_time or 0)

    def shift(self, seconds: float) -> None:
        """Move the time, to where the media shows it to be."""
        self.ahead += seconds

    def resume(self, start_time: Fraction | None, published: float) -> None:
        """Carry on from an earlier process, and from no earlier than it had got."""
        reached = max(published, float(start_time + self.end()) if start_time else 0)
        self.shift(max(0, reached - self.date()))
        self.start_time = start_time
        if self.ahead > _FAR:
            self._report("the wall clock is behind the time that the channel had reached")

    def _report(self, cause: str) -> None:
        side = "ahead of" if self.ahead > 0 else "behind"
        self._diagnostics.warn(
            f"{cause}; the channel keeps its own time, "
            f"so its dates are {abs(self.ahead):.0f} s {side} that clock"
        )

    def begin(self, backlog: float) -> Fraction:
        """Return where a source begins that has so many seconds waiting. The first does at 0."""
        if self.start_time is None:
            self.start_time = _in_ms(self.date() - backlog)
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
        self._began: Fraction | None = None
        self._reconnected = False
        self._settled_at = 0.0  # until then, media may be part of the backlog
        self._watch_from: tuple[float, float] | None = None  # wall time and media time
        self._least_lag = 0.0
        self._last_lag: float | None = None  # the least of the watch before, on this connection
        self._lead = 0.0  # seconds by which a burst has put the source ahead, which is no drift
        self._allowed_lead = 0.0

    def set_backlog(self, seconds: float) -> None:
        """Hear how much media came at once when the source was opened."""
        self.backlog = seconds

    def stop_steering(self) -> None:
        """Hear that the source's pace is ours to set, so that it cannot drift."""
        self.steers = False

    def reconnected(self) -> None:
        """Hear that the next access point is the first of a new connection."""
        self._reconnected = True
        self._watch_from = self._last_lag = None
        self._settled_at = self._now() + 2

    def start(self, track: TrackClock, time: Fraction) -> Fraction:
        if self.tracks:
            offset = self.tracks[0].offset
            if abs(time + offset - self.tracks[0].reached) < 30:
                return offset
            return self.tracks[0].reached - time  # the tracks are on different clocks
        self._settled_at = self._now() + 2
        # Files begin together, however far the first has been read.
        files = (peer._began for peer in self._peers if peer.tracks and not peer.steers)
        together = None if self.steers else next(files, None)
        begin = self._began = self._time.begin(self.backlog) if together is None else together
        # Renditions that come from one encoder by different ways keep its alignment.
        shared = (peer.tracks[0].offset for peer in self._peers if peer.tracks)
        near = [offset for offset in shared if abs(time + offset - begin) < 5]
        self.offsets = [near[0] if near else begin - time]
        return self.offsets[0]

    def reach(self, latest: Fraction) -> Fraction:
        return max(latest, _in_ms(self.present() + self._lead)) + self.longest_gap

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
            if played > 1.5 * max(elapsed, _WATCH):
                self._watch_from = None  # this is a burst, or no live source
            elif elapsed >= _WATCH:
                self._watch_from = None
                if played < 1.2 * elapsed:
                    self._steer(Fraction(time, track.timescale), elapsed)

    def _steer(self, time: Fraction, elapsed: float) -> None:
        lag, last = self._least_lag, self._last_lag
        self._last_lag = lag
        if last is None or last - lag > _DEAD_BAND + _FASTEST * elapsed:
            self._accept_lead(-lag if lag < -_DEAD_BAND / 2 else 0)
        if lag < 0:
            lag = min(0, self._last_lag + self._lead)
        if self._leap(time, lag) or abs(lag) < _DEAD_BAND or any(h.steps for h in self.tracks[:1]):
            return
        count = int(min((abs(lag) - _DEAD_BAND / 2) / _NUDGE, elapsed / _NUDGE_EVERY))
        for index in range(count):
            self._step(time + index * _NUDGE_EVERY, _NUDGE if lag > 0 else -_NUDGE)

    def _accept_lead(self, lead: float) -> None:
        """Only dropping audio could take a lead out. So it stays, or the time moves up to it."""
        self._lead = lead
        sources = [peer for peer in self._peers if peer.tracks]
        common = min(peer._lead for peer in sources) - self._allowed_lead
        self._allowed_lead = _LONGEST_LEAD
        if common > _OFF:
            self._time.shift(common)
            for peer in sources:
                peer._fall_back(common)

    def _fall_back(self, seconds: float) -> None:
        self._lead -= seconds
        self._last_lag = (self._last_lag or 0) + seconds
        self._watch_from = None

    def _leap(self, time: Fraction, lag: float) -> bool:
        """A source that is this far behind will not catch up, so what it missed becomes a gap."""
        if lag <= self.longest_gap + Fraction(1, 2):
            return False
        self._watch_from = self._last_lag = None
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
            lead = float(time + self.offsets[0]) - self.present()
            far = abs(lead + self._time.ahead) > _FAR
            if far or (lead > 0 and self._time.ahead):  # the wall clock is known to be wrong
                self._time.shift(lead)
            if far:
                self._diagnostics.warn(
                    "the timestamps are over a minute from the wall clock, so the channel takes "
                    "its time from them; with epoch timing they must count from 1970"
                )
        return self.offsets[0]

    def review(self, track: TrackClock, time: int) -> None:
        """The timestamps tell whether a step has put the wall clock right."""
        lag, ahead = self.present() - time / track.timescale, self._time.ahead
        if abs(lag - ahead) < min(abs(lag) - _OFF, _FAR):
            self._time.shift(-ahead)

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
