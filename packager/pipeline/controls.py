"""What a live `Session` and a `Channel` both offer."""

from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from fractions import Fraction
from typing import TYPE_CHECKING, Unpack, cast

from packager.bitstream import BytesLike, frozen
from packager.cmaf.header import Labels
from packager.diagnostics import in_channel
from packager.engine.report import Report, Stats
from packager.errors import UsageError
from packager.options.labels import user_labels
from packager.options.profiles import Profile
from packager.options.table import Options
from packager.pipeline.run import Run
from packager.presentation.names import as_track_name
from packager.sinks.choose import Output
from packager.values import Number, as_seconds

if TYPE_CHECKING:
    from packager.cmaf.text import TextTrack
    from packager.events import Event
    from packager.pipeline.live_run import LiveRun
    from packager.pipeline.live_text import SubtitleWriter


def run_of(controls: "Controls") -> Run:
    """Return the run of a session or a channel."""
    return controls._run


class Controls:
    """Cues in, and events, figures and recordings out."""

    _run: Run
    _patience = 0.0  # seconds for which first media is waited for; a Session's caller brings it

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

    def add_text(
        self,
        *,
        name: str | None = None,
        language: str | None = None,
        role: str | None = None,
        label: str | None = None,
    ) -> "SubtitleWriter":
        """Add a subtitle track whose cues are written as they come.

        Add it before the media flows, as players that are already watching do not get it.
        """
        from packager.pipeline.live_text import SubtitleWriter

        self._check_open()
        name = "" if name is None else as_track_name(name)
        track = self._text_track(user_labels(Labels(), language, role, label, None), name)
        return SubtitleWriter(track, self._run, self._offset, self._check_open)

    def _text_track(self, labels: Labels, name: str) -> "TextTrack":
        from packager.codecs.text import Subtitles

        engine = self._run.engine
        if any(stream.reached is not None for stream in engine.streams):
            if not engine.settings.live:
                raise UsageError("add subtitle tracks before writing to any track")
            engine.log.new().warn(
                "subtitles are added after the channel has begun, so players that are already "
                "watching may have to load the channel again to get them"
            )
        return engine.add_text(Subtitles(), labels, len(engine.tracks) + 1, engine.log.new(), name)

    def _offset(self) -> Fraction:
        """Return the presentation's time at time 0 of the caller's."""
        return Fraction(0)

    def _check_open(self) -> None:
        raise NotImplementedError

    async def export(
        self,
        output: Output,
        *,
        start: float | Fraction | datetime | None = None,
        end: float | Fraction | datetime | None = None,
        tracks: str | Sequence[str | int] | None = None,
        decrypt_key: str | Sequence[str] | None = None,
        profile: Profile = "default",
        **options: Unpack[Options],
    ) -> Report:
        """Write a retained range as `package` would write it: one MP4 file, or a presentation.

        A time is a datetime, or seconds before now, such as -30. By default all is written. The
        range is widened to whole segments, and the report's warnings tell what it lacks.
        """
        from packager.pipeline.recorder import export

        run, source = self._live_run("exports"), {"tracks": tracks, "decrypt_key": decrypt_key}
        with in_channel(run.name):
            return await export(run, output, (start, end), profile, source, options, self._patience)

    async def snapshot(self, *, width: int | None = None) -> bytes:
        """Return a JPEG of the newest key frame, at its own size or scaled to a width."""
        from packager.pipeline.recorder import snapshot

        run = self._live_run("snapshots")
        with in_channel(run.name):
            return await snapshot(run, width, self._patience)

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
