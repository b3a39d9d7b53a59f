"""Subtitle packets from a container, in the forms that FFmpeg demuxes."""

import re
from collections.abc import Callable
from typing import Final

from packager.codecs.text.encoding import decode, evident_encoding
from packager.codecs.text.model import Cue, Faults, Subtitles, clock, is_language
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, UnsupportedError

#: The codecs that `PacketReader` takes, by FFmpeg's names. It has none for the last.
PACKET_CODECS: Final = frozenset(
    {"subrip", "srt", "ass", "ssa", "webvtt", "mov_text", "ttml", "stpp", "text", "plain_text"}
)

_WIDE: Final = re.compile(r"u(tf)?[-_]?(16|32)", re.IGNORECASE)

#: Takes a packet's bytes, and a cue that holds all else that the container says of it.
Convert = Callable[[bytes, Cue], list[Cue]]


class PacketReader:
    """Collects the cues of one track in `subtitles`. The caller may take them as they come."""

    def __init__(
        self, codec: str, extradata: bytes, diagnostics: Diagnostics, encoding: str | None = None
    ) -> None:
        if codec not in PACKET_CODECS:
            raise UnsupportedError(f"the subtitle codec {codec!r} is not supported")
        self.subtitles = Subtitles()
        self._encoding = encoding
        self._faults = Faults(diagnostics)
        self._faults.place = "the subtitle track's header"
        openers = {
            "ass": self._open_ass,
            "ssa": self._open_ass,
            "webvtt": self._open_webvtt,
            "mov_text": self._open_tx3g,
            "ttml": self._open_ttml,
            "stpp": self._open_ttml,
            "plain_text": self._open_plain,
        }
        self._convert = openers.get(codec, self._open_srt)(extradata)
        self._check_language()

    def add(
        self,
        data: bytes,
        start: int,
        end: int,
        settings: str = "",
        identifier: str = "",
        read: tuple[Cue, Subtitles] | None = None,
    ) -> None:
        """Take a packet that lasts from `start` until `end`, in ms on the track's own clock.

        If its cue has been `read` already, that comes with the styles that it refers to.
        """
        if read is not None:
            self.subtitles.adopt_styles(read[1])
            self.subtitles.add(read[0]._replace(start=start, end=end))
            return
        self._faults.place = f"the subtitle at {clock(start)}"
        try:
            cues = self._convert(data, Cue(start, end, "", settings, identifier))
        except BitstreamError as error:
            self._faults.report(0, str(error))
            return
        finally:
            self._check_language()
        for cue in cues:
            if cue.text and (cue.end > cue.start or self._faults.check_times(0, start, end)):
                self.subtitles.add(cue)

    def _check_language(self) -> None:
        if not is_language(self.subtitles.language):
            self.subtitles.language = ""

    def _text(self, data: bytes) -> str:
        """Decode a packet up to any NUL, after which muxers leave whatever their buffer held."""
        if not _WIDE.match(evident_encoding(data[:12]) or self._encoding or ""):
            data = data.partition(b"\0")[0]
        # Containers prescribe UTF-8, so the option is only for tracks that break that rule.
        valid = "\ufffd" not in data.decode("utf-8", "replace")
        return decode(data, None if valid else self._encoding, self._faults).partition("\0")[0]

    def _open_srt(self, extradata: bytes) -> Convert:
        from packager.codecs.text import srt

        def convert(data: bytes, cue: Cue) -> list[Cue]:
            lines = filter(str.strip, self._text(data).split("\n"))
            return [Cue(cue.start, cue.end, *srt.convert("\n".join(lines), self.subtitles))]

        return convert

    def _open_plain(self, extradata: bytes) -> Convert:
        from packager.codecs.text.markup import TextRun, render

        return lambda data, cue: [Cue(cue.start, cue.end, render([TextRun(self._text(data))]))]

    def _open_webvtt(self, extradata: bytes) -> Convert:
        from packager.codecs.text import webvtt

        webvtt.read(self._text(extradata), self.subtitles, self._faults)

        def convert(data: bytes, cue: Cue) -> list[Cue]:
            cue = cue._replace(text=self._text(data))
            return [webvtt.convert(cue, webvtt.packet_origin(cue), 0, self._faults)]

        return convert

    def _open_ass(self, extradata: bytes) -> Convert:
        from packager.codecs.text import ass

        script = ass.read_header(self._text(extradata), self.subtitles)
        return lambda data, cue: [ass.convert_packet(self._text(data), cue, script, self.subtitles)]

    def _open_tx3g(self, extradata: bytes) -> Convert:
        from packager.codecs.text.tx3g import Tx3gReader

        return Tx3gReader(extradata, self.subtitles, self._text).convert

    def _open_ttml(self, extradata: bytes) -> Convert:
        from packager.codecs.text.ttml import SampleReader

        reader = SampleReader(self.subtitles, self._faults)
        return lambda data, cue: reader.convert(self._text(data), cue.start, cue.end)
