"""FLAC (RFC 9639) in ISO base media files, from a FLAC file or the packets of any container.

A frame does not state its size, so it ends where the next begins. A header with a right CRC and
the next number is proof enough of that. In any other case the CRC of the whole frame decides.
"""

import re
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import USUAL_LAYOUTS, AudioParser, audio_entry, channel_property
from packager.codecs.audio.coding import running_crc16
from packager.codecs.audio.flac_syntax import (
    LONGEST_HEADER,
    STREAMINFO_BYTES,
    Format,
    FrameHeader,
    StreamInfo,
    read_header,
    silence,
)
from packager.codecs.audio.tags import ID3V2, TAG_HEADER, after_tags, tag_size
from packager.codecs.base import Match, ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.isobmff.audio import DfLa, FlacBlock
from packager.media import AudioFormat, Description, Sample, Stamp

_MARKER: Final = re.compile(rb"fLaC[\0\x80]\0\0\x22")  # with the block header of STREAMINFO
_SYNC: Final = re.compile(rb"\xff[\xf8\xf9]")
_START: Final = re.compile(b"|".join((_SYNC.pattern, _MARKER.pattern, ID3V2)), re.DOTALL)
_LOOK_AHEAD: Final = max(8 + STREAMINFO_BYTES, TAG_HEADER, LONGEST_HEADER)
_MOST_LOST: Final = 64  # frames; a header with a later number is taken for chance
_MOST_ZEROS: Final = 8  # at the end of a frame that no other confirms
_MOST_DOUBTS: Final = 4  # headers in one frame that its CRC rules out


def _largest(header: FrameHeader) -> int:
    """Return a generous bound on a frame's size: twice that of its samples stored verbatim."""
    _, channels, depth = header.format
    return header.length * channels * depth // 4 + 1024


def _next_block(data: Buffer, position: int) -> tuple[bool, int]:
    """Say whether another metadata block follows this one, and where this ends (8.1)."""
    size = int.from_bytes(data[position + 1 : position + 4])
    return not data[position] & 0x80, position + 4 + size


class FlacParser(AudioParser):
    """Each frame is a sample."""

    NAME = "FLAC"

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._info = StreamInfo()  # the last that was given
        self._stream: Format = (0, 0, 0)  # and its format
        self._format: Format = (0, 0, 0)  # of the description
        self._longest = 0  # block that the description allows
        self._pieces: list[Buffer] = []  # of the open frame, before `_tail`
        self._tail: Buffer = b""  # input that is not searched yet
        self._position = 0  # the offset at which the search goes on
        self._open: FrameHeader | None = None  # of the frame whose end is sought
        self._start = 0  # of that frame
        self._doubts = 0
        self._in_metadata = False
        self._junk = 0
        self._final = False

    @staticmethod
    def probe(head: bytes) -> Match:
        return Match.CERTAIN if _MARKER.match(head, after_tags(head)) else Match.NO

    def configure(self, extradata: bytes) -> None:
        if not extradata:
            return
        start = 8 if extradata.startswith(b"fLaC") else 0
        if len(extradata) < start + STREAMINFO_BYTES:
            raise InputError("the FLAC configuration has no whole STREAMINFO")
        self._info = StreamInfo.parse(extradata[start : start + STREAMINFO_BYTES])
        self._stream = self._info.format

    def feed(self, data: Buffer) -> list[Sample]:
        self._push(data)
        return self._release()

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        self._note_stamp(len(data), stamp)
        return self.feed(data)

    def flush(self) -> list[Sample]:
        self._final = True
        self._push(b"")
        return super().flush()

    def _push(self, data: Buffer) -> None:
        self._received += len(data)
        view = memoryview(b"".join((self._tail, data)) if self._tail else data)
        base = self._received - len(view)
        end = len(view) if self._final else len(view) - _LOOK_AHEAD
        position = self._position - base
        while position < end:
            if self._open is not None:
                position = self._seek_end(self._open, view, base, position, end)
            elif self._in_metadata:
                self._in_metadata, position = _next_block(view, position)
            else:
                position = self._seek_start(view, base, position, end)
        if self._open is not None:
            if piece := view[max(self._start - base, 0) : position]:
                self._pieces.append(piece)
            if self._final:
                self._close(self._open, self._pieces, sure=False)
        if self._final:
            self._end_junk(self._received)
        self._position, self._tail = base + position, view[position:]
        self._forget_stamps(self._position)

    def _seek_start(self, view: memoryview, base: int, position: int, end: int) -> int:
        """Pass over what is not a frame, up to the next thing that may be."""
        match = _START.search(view, position)
        at = min(match.start(), end) if match else end
        self._junk += at - position
        self._check_lead_in(self._junk)
        if at == end:
            return at
        if view[at] == 0xFF:
            header = read_header(view[at : at + LONGEST_HEADER], self._stream)
            if header is not None:
                self._end_junk(base + at)
                self._begin_frame(header, base + at)
                return at + 1
        elif size := tag_size(view, at):
            return at + size
        elif len(view) - at >= 8 + STREAMINFO_BYTES:
            self.configure(bytes(view[at : at + 8 + STREAMINFO_BYTES]))
            self._in_metadata = True
            return at + 4
        self._junk += 1
        return at + 1

    def _seek_end(
        self, frame: FrameHeader, view: memoryview, base: int, position: int, end: int
    ) -> int:
        """Look at the next sync code, and close the open frame if it ends there."""
        limit = self._start + _largest(frame) - base
        match = _SYNC.search(view, position, min(end, limit) + 1)
        if match is None and end < limit:
            return end
        at = match.start() if match else limit
        header = read_header(view[at : at + LONGEST_HEADER], self._stream) if match else None
        if match and header is None:
            return at + 1
        parts = self._pieces
        if at > 0:
            parts = [*parts, view[max(self._start - base, 0) : at]]
        if header is None:
            return at + self._pass_metadata(self._close(frame, parts, sure=False))
        ahead = header.number - frame.number if header.format == frame.format else 0
        skipped = 0 < ahead <= _MOST_LOST * frame.step
        if not skipped and self._doubts < _MOST_DOUBTS and not _whole_size(b"".join(parts)):
            self._doubts += 1
            return at + 1
        self._close(frame, parts, sure=ahead == frame.step)
        if skipped:
            self._lost += max(round(ahead / frame.step) - 1, 0)
        self._begin_frame(header, base + at)
        return at + 1

    def _begin_frame(self, header: FrameHeader, offset: int) -> None:
        self._open, self._start, self._doubts = header, offset, 0
        self._begin(offset, self._stamp_at(offset))

    def _close(self, header: FrameHeader, parts: list[Buffer], *, sure: bool) -> bytes:
        """Emit or drop the open frame. Return the metadata of another file, if that follows it."""
        self._open, self._pieces, metadata = None, [], b""
        if not sure:
            data = b"".join(parts)
            size = _whole_size(data)
            if not size:
                self._drop("the CRC of the frame is wrong")
                return b""
            # Zeros leave a right CRC right. Two may be the CRC itself, and a few more its data.
            if size - (end := len(data[:size].rstrip(b"\0"))) > _MOST_ZEROS:
                self._report_junk(self._start + end, size - end)
                size = end
            parts = [data[:size]]
            if marker := _MARKER.search(data, size):
                metadata = data[marker.start() :]
        if header.format != self._format or header.length > self._longest:
            self._describe(header)
        self._emit(parts, sum(map(len, parts)), header.length)
        if len(metadata) >= 8 + STREAMINFO_BYTES:
            self.configure(metadata)
        return metadata

    def _pass_metadata(self, metadata: bytes) -> int:
        """Return how far the block that some metadata ends in goes on."""
        position, more = 4, True
        while more and position + 4 <= len(metadata):
            more, position = _next_block(metadata, position)
        self._in_metadata = more and position >= len(metadata) > 0
        return max(position - len(metadata), 0) if metadata else 0

    def _end_junk(self, offset: int) -> None:
        junk, self._junk = self._junk, 0
        if junk:
            self._report_junk(offset - junk, junk)

    def _describe(self, header: FrameHeader) -> None:
        rate, channels, depth = self._format = header.format
        info = self._info
        if info.format != header.format or not 16 <= info.maximum_block_size >= header.length:
            info = StreamInfo(
                sample_rate=rate,
                channels_minus_one=channels - 1,
                bits_per_sample_minus_one=depth - 1,
            )
        if self.options.excerpt:
            info = StreamInfo(
                minimum_block_size=info.minimum_block_size,
                maximum_block_size=info.maximum_block_size,
                sample_rate=rate,
                channels_minus_one=channels - 1,
                bits_per_sample_minus_one=depth - 1,
            )
        self._longest = info.maximum_block_size
        quiet = silence(header.format, header.length, variable=header.step > 1)
        audio = AudioFormat(rate, channels, silence=quiet)
        self._description = Description(
            kind="audio",
            codec="flac",
            codecs="flac",
            entry=audio_entry("fLaC", audio, DfLa(blocks=[FlacBlock(data=info.body())]), depth),
            generation=self._generation(),
            properties=(channel_property(channels, USUAL_LAYOUTS.get(channels, 0)),),
            audio=audio,
        )


def _whole_size(data: bytes) -> int:
    """Return the size of a frame that nothing follows, or only a tag or another file; else 0."""
    for size, crc in enumerate(running_crc16(data), 1):
        if not crc and (size == len(data) or tag_size(data, size) or _MARKER.match(data, size)):
            return size
    return 0
