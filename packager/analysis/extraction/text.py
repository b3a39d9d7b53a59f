"""Subtitle tracks as one WebVTT or TTML file, with the cues that samples had cut up joined."""

from collections.abc import Hashable, Iterable, Iterator
from fractions import Fraction
from typing import Final

from packager import limits
from packager.analysis.extraction.streams import ClearFrame, PlainText, Stream
from packager.analysis.extraction.writer import TEXT_CODECS, Writer
from packager.bitstream import Buffer
from packager.codecs.text import TIMESCALE, Cue, PacketReader, Subtitles, TextWriter, read_subtitles
from packager.codecs.text.plain import is_plain
from packager.codecs.text.stpp import DocumentWriter
from packager.codecs.text.wvtt_samples import add_sample, header_of
from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.isobmff.box import Box
from packager.isobmff.text import Tx3g
from packager.mp4.tracks import original_format

_MOST_OPEN: Final = 1024  # cues that wait for an earlier one to end


def _identity(cue: Cue) -> Hashable:
    """The pieces of one cue differ only in their times, and in what depends on those."""
    return cue.text_from(cue.start), cue.settings, cue.identifier


def _documents(stream: PlainText) -> Iterator[bytes]:
    """The WebVTT reader takes segments as one file, to follow their maps and drop repeats."""
    if stream.format != "wvtt":
        yield from stream.documents()
        return
    whole = bytearray()
    for document in stream.documents():
        whole += document.removeprefix(b"\xef\xbb\xbf") + b"\n\n"
        if len(whole) > limits.SEGMENT_BYTES:
            raise InputError(f"the subtitles pass {limits.in_mib(limits.SEGMENT_BYTES)}")
    yield bytes(whole)


class TextTrackWriter(Writer):
    """Any subtitle track can be written in either format."""

    FORMATS = ("webvtt", "ttml")

    def __post_init__(self) -> None:
        self._entry: Box | None = None
        self._reader: PacketReader | None = None
        self._subtitles = Subtitles()
        self._language = ""
        self._waiting: list[Cue] = []  # in order of their start
        self._open: dict[Hashable, int] = {}  # where those that may go on are, in `_waiting`
        self._size = 0
        self._header = b""

    @classmethod
    def formats(cls, stream: Stream) -> tuple[str, ...]:
        return cls.FORMATS[::-1] if stream.format == "stpp" else cls.FORMATS

    def period(self, stream: Stream) -> Iterator[list[Buffer]]:
        if not isinstance(stream, PlainText):
            yield from super().period(stream)
            return
        self._language = stream.track.language
        offset = round(stream.start * TIMESCALE)
        for document in _documents(stream):
            self._subtitles = read_subtitles(document, None, self.diagnostics)
            cues = self._subtitles.cues
            end = max((cue.end for cue in cues), default=0) + offset
            yield self.join(((cue.shifted(offset), None) for cue in cues), end)

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        sample, timescale = frame.sample, frame.sample.track.timescale
        start = round(Fraction(sample.pts * TIMESCALE, timescale))
        end = round(Fraction((sample.pts + sample.duration) * TIMESCALE, timescale))
        reader = self._reader_for(frame)
        sources: list[int | None] = []
        if original_format(frame.entry) == "wvtt":
            try:
                sources = add_sample(reader, frame.data, start, end, sample.offset)
            except BitstreamError as error:
                raise frame.error(error) from None
        else:
            reader.add(frame.data, start, end)
        cues, reader.subtitles.cues = reader.subtitles.cues, []
        offset = round(frame.time * TIMESCALE) - start
        sources = sources or [None] * len(cues)
        moved = (cue.shifted(offset) for cue in cues)
        return self.join(zip(moved, sources, strict=True), end + offset)

    def join(self, cues: Iterable[tuple[Cue, int | None]], until: int) -> list[Buffer]:
        """Take what is shown up to a time, with each cue's source ID if it has one."""
        waiting, before = self._waiting, self._open
        self._open = {}
        for cue, source in cues:
            if cue.end <= cue.start:
                continue
            key = (source, _identity(cue) if source is None else cue.identifier)
            at = before.pop(key, None)
            if at is not None and waiting[at].end >= cue.start:
                waiting[at] = waiting[at]._replace(end=max(cue.end, waiting[at].end))
            else:
                at = len(waiting)
                waiting.append(cue)
                self.count += 1
                self._size += len(cue.text) + 256
            if cue.end >= until:
                self._open[key] = at
        if self.format == "webvtt":
            done = max(min(self._open.values(), default=len(waiting)), len(waiting) - _MOST_OPEN)
            self._open = {key: at - done for key, at in self._open.items() if at >= done}
            return self._webvtt(done) if done else []
        if self._size > limits.SEGMENT_BYTES:
            limit = limits.in_mib(limits.SEGMENT_BYTES)
            raise InputError(f"one TTML document would pass {limit}; extract it as WebVTT")
        return []

    def finish(self) -> list[Buffer]:
        if self.format == "webvtt":
            return self._webvtt(len(self._waiting))
        cues = [cue._replace(number=number) for number, cue in enumerate(self._waiting, 1)]
        end = max((cue.end for cue in cues), default=0)
        language = self._subtitles.language or self._language
        return [DocumentWriter(self._subtitles, language).write(cues, 0, end), b"\n"]

    def _reader_for(self, frame: ClearFrame) -> PacketReader:
        entry = frame.entry
        if self._reader is None or entry is not self._entry:
            extradata = entry.format.body() if isinstance(entry, Tx3g) else b""
            codec = TEXT_CODECS.get(original_format(entry), "")
            if codec == "plain_text" and not is_plain(entry):
                raise UnsupportedError(
                    f"the {entry.kind} track is not plain text, or is compressed"
                )
            if codec == "webvtt":
                extradata = header_of(entry)
            self._entry, self._language = entry, frame.sample.track.language
            self._reader = PacketReader(codec, extradata, self.diagnostics)
            self._subtitles = self._reader.subtitles
        return self._reader

    def _webvtt(self, count: int) -> list[Buffer]:
        writer = TextWriter(self._subtitles, "wvtt", "")
        header = writer.webvtt([])
        cues = writer.webvtt(self._waiting[:count])[len(header) :]
        del self._waiting[:count]
        if self._header:
            if header != self._header:
                self.diagnostics.warn("styles that come after the first cue are left out")
            return [cues]
        self._header = header
        return [b"WEBVTT\n" + header.split(b"\n", 2)[2], cues]  # less the timestamp map of HLS
