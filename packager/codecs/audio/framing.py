"""Finds the frames of the formats whose headers hold a sync word and a size.

Sync words also occur in payloads and junk, so a header counts only if another follows where it
says. Every decision waits for all the bytes it may need, so the cuts in the input change nothing.
"""

import re
from collections.abc import Callable
from itertools import islice
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

from packager.bitstream import Buffer
from packager.codecs.audio.base import AudioParser
from packager.codecs.audio.tags import (
    ID3V2,
    TAG_HEADER,
    TAG_INITIALS,
    after_tags,
    padding_end,
    tag_size,
)
from packager.codecs.base import Match, ParserOptions
from packager.diagnostics import Diagnostics
from packager.media import Sample, Stamp

_PROBE_FRAMES: Final = 6
_PROBE_WINDOW: Final = 1 << 16
_PROBE_CANDIDATES: Final = 256
_TS_PACKET: Final = 188
#: Containers that may store many frames in a row, with nothing between them.
CONTAINER: Final = re.compile(
    rb"RIFF|RF64|BW64|riff|FORM|caff|\.RMF|OggS|FLV|nut/|\x1aE\xdf\xa3|0&\xb2u|\0\0\x01\xba"
    rb"|DTSHDHDR|....(?:ftyp|styp|moov|moof|mdat|sidx|free|skip|wide)",
    re.DOTALL,
)


@mypyc_attr(native_class=False)
class _Incomplete(Exception):
    """A decision needs bytes that have not come."""


class AudioFraming:
    """How one format marks its frames. A header is handled as one big-endian integer."""

    def __init__(
        self,
        sync: bytes,
        header_bytes: int,
        fixed: int,
        size: Callable[[int], int],
        *,
        constant_rate: bool = False,
    ) -> None:
        self.sync = re.compile(sync + b"|" + ID3V2, re.DOTALL)
        self.header_bytes = header_bytes
        self.fixed = fixed  # the bits that are the same in all frames of one format
        self.size = size  # of the frame with this header, or 0 if it is not valid
        self.constant_rate = constant_rate  # as a rule

    def probe(self, head: bytes) -> Match:
        """Say how well the first bytes of a stream fit."""
        start = after_tags(head)
        if CONTAINER.match(head, start):
            return Match.NO
        frames, end = self._follow(head, start, _TS_PACKET)
        if frames >= _PROBE_FRAMES or (frames >= 2 and end >= len(head)):
            return Match.CERTAIN
        best = Match.POSSIBLE if frames > 1 or (frames and end == len(head)) else Match.NO
        candidates = self.sync.finditer(head, start, start + _PROBE_WINDOW)
        for candidate in islice(candidates, _PROBE_CANDIDATES):
            at = candidate.start()
            if self._follow(head, at, _TS_PACKET)[0] >= _PROBE_FRAMES:
                # Any other container breaks the run with its own headers, sooner or later.
                unbroken = self._follow(head, at, _PROBE_WINDOW)[0] >= _PROBE_FRAMES
                return Match.LIKELY if unbroken else Match.POSSIBLE
        return best

    def _follow(self, data: bytes, position: int, span: int) -> tuple[int, int]:
        """Count the frames in a row, until they are enough and cover more than `span` bytes."""
        frames, far, form = 0, position + span, 0
        while position + self.header_bytes <= len(data):
            if size := tag_size(data, position):
                position += size
                continue
            header = int.from_bytes(data[position : position + self.header_bytes])
            size = self.size(header)
            if not size or (frames and header & self.fixed != form):
                return min(frames, _PROBE_FRAMES - 1), position
            frames, position, form = frames + 1, position + size, header & self.fixed
            if frames >= _PROBE_FRAMES and position > far:
                break
        return frames, position


@mypyc_attr(allow_interpreted_subclasses=True)
class FramedParser(AudioParser):
    """Calls `_frame` with each whole frame of a stream, or of packets that are cut anywhere."""

    FRAMING: ClassVar[AudioFraming]

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._rest: list[Buffer] = []  # input that is not settled yet
        self._base = 0  # the offset of that, and of `_data`
        self._wanted = 0  # the offset that the input must reach before it is worth looking again
        self._data = memoryview(b"")
        self._boundary = False  # `_data` ends where a packet or the stream does
        self._final = False
        self._form = -1  # the fixed bits of the last frame
        self._last_size = 0
        self._tag_bytes = 0
        self._padded = False  # zeros here are the padding of a tag
        self._junk_start = -1
        self._junk_header = 0  # what stood there in the place of a header

    @classmethod
    def probe(cls, head: bytes) -> Match:
        return cls.FRAMING.probe(head)

    def configure(self, extradata: bytes) -> None:
        """Ignore a container's configuration: the frames describe themselves."""

    def feed(self, data: Buffer) -> list[Sample]:
        self._push(data)
        return self._release()

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        if data:
            self._note_stamp(len(data), stamp)
            self._boundary = True
            self._push(data)
        return self._release()

    def flush(self) -> list[Sample]:
        self._settle()
        self._finish()
        return super().flush()

    def _settle(self) -> None:
        """Take what has come as if nothing followed it."""
        self._boundary = self._final = True
        self._push(b"")
        self._end_junk(self._received, 0)
        self._final = False

    def _frame(self, frame: memoryview, header: int) -> None:
        """Take one frame, with its header."""
        raise NotImplementedError

    def _intact(self, frame: memoryview) -> bool:
        """Say whether a frame that junk follows may be whole."""
        return True

    def _finish(self) -> None:
        """Deal with what is held back, at the end of the stream."""

    def _push(self, data: Buffer) -> None:
        self._received += len(data)
        self._rest.append(data)
        if self._received < self._wanted and not self._boundary:
            if self._base >= self._received:  # inside a tag
                self._rest.clear()
            return
        self._data = memoryview(data if len(self._rest) == 1 else b"".join(self._rest))
        settled, self._base = self._base, self._received - len(self._data)
        position = self._scan(settled - self._base)
        self._rest = [self._data[position:]] if position < len(self._data) else []
        self._base += position
        self._forget_stamps(self._base)

    def _scan(self, position: int) -> int:
        """Take all that can be settled from a position on, and return where that ends."""
        try:
            while position < len(self._data):
                if self._junk_start < 0:
                    position = self._run(position)
                if position < len(self._data):
                    position = self._step(position)
        except _Incomplete:
            return position
        self._wanted = self._base + position
        return position

    def _run(self, position: int) -> int:
        """Take frames for as long as each has the known form and a header follows it."""
        data, framing = self._data, self.FRAMING
        width, measure, fixed = framing.header_bytes, framing.size, framing.fixed
        header = int.from_bytes(data[position : position + width])
        size = measure(header)
        while size and header & fixed == self._form and position + size <= len(data):
            end = position + size
            following = int.from_bytes(data[end : end + width])  # if short, it has no sync word
            following_size = measure(following)
            if not following_size and not (self._boundary and end == len(data)):
                break
            self._take(position, size, header)
            position, size, header = end, following_size, following
        return position

    def _step(self, position: int) -> int:
        """Settle whatever is at a position, with care, and return where the next thing is."""
        in_step = self._junk_start < 0
        if size := self._tag(position):
            if in_step or self._data[position] == ord("I"):  # ID3v2 is the one hard to mistake
                self._end_junk(self._base + position, 0)
                self._tag_bytes += size
                self._padded = True
                return position + size
        elif self._padded and not self._data[position]:
            return padding_end(self._data, position)
        header = self._header(position)
        size = self.FRAMING.size(header)
        expected = in_step and header & self.FRAMING.fixed == self._form
        if size and (self._confirmed(position, expected) or (expected and self._whole(position))):
            self._end_junk(self._base + position, size)
            self._form = header & self.FRAMING.fixed
            self._take(position, size, header)
            return position + size
        if in_step:
            self._junk_start, self._junk_header = self._base + position, header
            self._padded = False
        self._check_lead_in(self._base + position - self._tag_bytes)
        if match := self.FRAMING.sync.search(self._data, position + 1):
            return match.start()
        return max(position + 1, len(self._data) - TAG_HEADER)

    def _has(self, end: int) -> bool:
        """Say whether the stream reaches a position, once that is known."""
        if end <= len(self._data) or self._final:
            return end <= len(self._data)
        self._wanted = self._base + end
        raise _Incomplete

    def _header(self, position: int) -> int:
        end = position + self.FRAMING.header_bytes
        return int.from_bytes(self._data[position:end]) if self._has(end) else 0

    def _tag(self, position: int) -> int:
        if not self._has(position + 1) or self._data[position] not in TAG_INITIALS:
            return 0
        self._has(position + TAG_HEADER)
        return tag_size(self._data, position)

    def _confirmed(self, position: int, expected: bool) -> bool:
        """Say whether a frame is here, judged by what follows it."""
        framing = self.FRAMING
        header = self._header(position)
        end = position + framing.size(header)
        if end == position or not self._has(end):
            return False
        if (self._boundary and end == len(self._data)) or self._tag(end):
            return True
        following = self._header(end)
        same = not (header ^ following) & framing.fixed
        return (same or expected) and framing.size(following) > 0

    def _whole(self, position: int) -> bool:
        """Say whether a frame that no other follows is whole, or was cut short by the next."""
        end = position + self.FRAMING.size(self._header(position))
        if not self._has(end):
            return False
        self._has(end + TAG_HEADER)
        for match in self.FRAMING.sync.finditer(self._data, position + 1, end + TAG_HEADER):
            start = match.start()
            if start < end and (self._tag(start) or self._confirmed(start, False)):
                return False
        return self._intact(self._data[position:end])

    def _take(self, position: int, size: int, header: int) -> None:
        offset = self._base + position
        self._begin(offset, self._stamp_at(offset) if self._stamps else None)
        self._last_size = size
        self._padded = False
        self._frame(self._data[position : position + size], header)

    def _end_junk(self, offset: int, next_size: int) -> None:
        """Report the junk that ends at an offset, if any does, and count the frames it was."""
        start, self._junk_start = self._junk_start, -1
        if start < 0:
            return
        self._report_junk(start, offset - start)
        if self._last_size:
            self._lose(self._frames_in(offset - start, next_size), offset - start)

    def _frames_in(self, junk: int, next_size: int) -> int:
        framing, header, size = self.FRAMING, self._junk_header, self._last_size
        frames = round(junk / size)
        steady = framing.constant_rate and abs(next_size - size) <= 2  # but for padding
        if steady and frames and abs(junk - frames * size) <= 2 * frames:
            return frames
        cut_short = header & framing.fixed == self._form
        return int(cut_short or framing.size(header & ~framing.fixed | self._form) == junk)

    def _lose(self, frames: int, size: int) -> None:
        """Note that `size` bytes of junk were skipped, in the place of some frames."""
        self._lost += frames
