"""What a live `Session` and a `Channel` both offer."""

from collections.abc import AsyncIterator
from fractions import Fraction
from typing import TYPE_CHECKING, cast

from packager.bitstream import BytesLike, frozen
from packager.engine.report import Stats
from packager.errors import UsageError
from packager.pipeline.run import Run
from packager.values import Number, as_seconds

if TYPE_CHECKING:
    from packager.events import Event
    from packager.pipeline.live_run import LiveRun


def run_of(controls: "Controls") -> Run:
    """Return the run of a session or a channel."""
    return controls._run


class Controls:
    """Cues in, and events and figures out."""

    _run: Run

    @property
    def stats(self) -> Stats:
        """The figures of the origin's /metrics, as they are now."""
        return self._live_run("stats").stats()

    def events(self) -> "AsyncIterator[Event]":
        """Return what happens from this call until the channel ends. See `packager.events`."""
        return self._live_run("events").publisher.events.subscribe()

    def add_scte35(self, section: BytesLike, *, time: Number | None = None) -> None:
        """Announce a splice_info_section in a live channel, and start a segment where it applies.

        `time` is in seconds: on the clock of a Session's timestamps, or as in a Channel's events.
        By default it is the time in the section or, if that has none, now.
        """
        self._add_event("scte_35", section, time)

    def add_id3(self, tag: BytesLike, *, time: Number | None = None) -> None:
        """Send an ID3 tag in a live channel, at a time as for `add_scte35`."""
        if bytes(frozen(tag)[:3]) != b"ID3":
            raise UsageError("an ID3 tag begins with the bytes ID3")
        self._add_event("timed_id3", tag, time)

    def _add_event(self, codec: str, data: BytesLike, time: Number | None) -> None:
        self._live_run("cues")
        seconds = None if time is None else as_seconds(time, "time", zero=True)
        self._cue(codec, bytes(frozen(data)), seconds)

    def _cue(self, codec: str, data: bytes, time: Fraction | None) -> None:
        raise NotImplementedError

    def _live_run(self, what: str) -> "LiveRun":
        if not self._run.settings.live:
            raise UsageError(f"{what} need a live session; use the live or low-latency profile")
        return cast("LiveRun", self._run)
