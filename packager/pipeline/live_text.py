"""Subtitles that come as they are spoken: from a program, or through a pipe."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import partial
from html import escape
from typing import Final

from packager.cmaf.text import TextTrack
from packager.codecs.text import Cue, Subtitles
from packager.codecs.text.files import FILE_BYTES, format_of
from packager.codecs.text.markup import parse, render
from packager.codecs.text.stream import LONGEST_CUE, CueStream
from packager.diagnostics import Diagnostics
from packager.errors import UsageError
from packager.pipeline.run import Run
from packager.sources.base import Source
from packager.values import Number, as_seconds

#: Seconds for which a cue with no end is shown.
_CUE_LENGTH: Final = 4
#: Seconds without a byte after which a pipe has said all for now.
_QUIET: Final = 0.25
#: Cues that may wait for their time in a channel. Then their writer waits.
_MOST_WAITING: Final = 10_000


class SubtitleWriter:
    """One subtitle track of a `Session` or a `Channel`."""

    def __init__(
        self, track: TextTrack, run: Run, offset: Callable[[], Fraction], check: Callable[[], None]
    ) -> None:
        self._track, self._run, self._offset, self._check_open = track, run, offset, check

    @property
    def name(self) -> str:
        """The name of its folder, and its id in the MPD."""
        return self._track.name

    async def write(
        self, text: str, *, start: Number | None = None, end: Number | None = None
    ) -> None:
        """Show plain text from `start`, or from now, until `end`, or for four seconds.

        Times are in seconds, as for `add_scte35`. A cue that comes too late is shown at once.
        """
        self._check_open()
        if not isinstance(text, str) or len(text) > LONGEST_CUE:
            raise UsageError(f"a cue is a str of at most {LONGEST_CUE} characters")
        lead, offset = self._run.engine.lead, self._offset
        if start is not None:
            first = as_seconds(start, "start", zero=True)
        elif lead and lead.reached is not None:
            first = lead.reached - offset()
        else:
            first, offset = Fraction(0), offset if end else partial(_first_picture, self._run)
        last = first + _CUE_LENGTH if end is None else as_seconds(end, "end")
        if last <= first:
            raise UsageError(f"a cue must end after its start, {float(first):.3f} s, not at {end}")
        found = Subtitles()
        found.cues.append(Cue(round(1000 * first), round(1000 * last), _as_cue_text(text)))
        self._track.speak(found, offset)
        await self._run.pause()
        while self._run.settings.live and self._track.waiting > _MOST_WAITING:
            await asyncio.sleep(_QUIET)
            self._check_open()


def _first_picture(run: Run) -> Fraction:
    lead = run.engine.lead
    return (lead.timeline.start if lead and run.settings.live else None) or Fraction(0)


def _as_cue_text(plain: str) -> str:
    return render(parse(escape(plain, quote=False)))


class CuePipe:
    """WebVTT or SRT from a pipe, whose times count from the channel's first picture."""

    def __init__(self, source: Source, path: str, run: Run) -> None:
        self._source, self._path, self._run = source, path, run
        self._head = b""
        self._ended = self._is_file = False

    async def begin(self) -> bytes:
        """Return what is there at once, if it is to be read as a file, or as the start of one."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_QUIET):
                while len(self._head) <= FILE_BYTES and not self._ended:
                    self._head += await self._read()
        self._is_file = not self.is_spoken or (self._ended and b"-->" in self._head)
        return self._head if self._is_file else b""

    @property
    def is_spoken(self) -> bool:
        """Whether it is in a format that can be read as it comes."""
        return format_of(self._head) in (None, "srt", "webvtt")

    async def follow(self, track: TextTrack, encoding: str | None, log: Diagnostics) -> None:
        """Pass on its cues. A named pipe never ends, as each may have a writer of its own."""
        is_srt = format_of(self._head) == "srt" or self._path.lower().endswith(".srt")
        stream, data = CueStream(is_srt, encoding, log), b"" if self._is_file else self._head
        offset = partial(_first_picture, self._run)
        while True:
            track.speak(stream.feed(data) if data else stream.pause(self._ended), offset)
            if self._ended and not self._path:
                return
            await asyncio.sleep(_QUIET * self._ended)
            while track.waiting > _MOST_WAITING:  # noqa: ASYNC110
                await asyncio.sleep(_QUIET)
            data, self._ended = b"", False
            with suppress(TimeoutError):
                async with asyncio.timeout(_QUIET):
                    data = await self._read()

    async def _read(self) -> bytes:
        data = b"".join([packet.data for packet in await self._source.read()])
        self._ended = not data
        return data
