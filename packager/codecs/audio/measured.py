"""Finds the frames of the formats that have no header of a fixed size: each must be read into.

Every decision waits for all the bytes it may need, so the cuts in a raw stream change nothing.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import ClassVar, Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import ZEROED, AudioParser, begins_with_zeros, check_size
from packager.codecs.audio.framing import CONTAINER
from packager.codecs.audio.tags import TAG_HEADER, TAG_INITIALS, after_tags, tag_size
from packager.codecs.base import Match, ParserOptions
from packager.diagnostics import Diagnostics, Unheard
from packager.errors import BitstreamError, PackagerError
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.box import Box
from packager.isobmff.reader import read_boxes
from packager.isobmff.tables import Stsd
from packager.limits import ACCESS_UNIT_BYTES
from packager.media import Sample, Stamp

_SYNC_BYTES: Final = 4  # the most that a sync word has
_PROBE_FRAMES: Final = 3
_TS_PACKET: Final = 188


def stsd_of(kind: str, boxes: Iterable[Box]) -> bytes:
    """Return a sample entry as `configure` takes it: in the clear, and with no bit rates."""
    kept = [box for box in boxes if box.kind not in ("sinf", "btrt") and not box.fault]
    return bytes(Stsd(children=[AudioSampleEntry(kind=kind, children=kept)]))


class MeasuredParser(AudioParser):
    """Calls `_frame` with each frame of a stream, or `_sample` with each sample of an MP4 file."""

    SYNC: ClassVar[re.Pattern[bytes]]  # where reading can resume after junk
    START: ClassVar[re.Pattern[bytes]]  # how any frame begins

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._stored: Box | None = None  # the sample entry of an MP4 file
        self._stored_bytes = b""
        self._fresh = False  # no description has been made since that came
        self._rest: list[Buffer] = []  # input that is not settled yet
        self._base = 0  # the offset of that
        self._wanted = 0  # the offset that the input must reach before it is worth looking again
        self._final = False
        self._junk_start = -1
        self._last_size = 0

    @classmethod
    def probe(cls, head: bytes) -> Match:
        start = after_tags(head)
        first = None if CONTAINER.match(head, start) else cls.SYNC.search(head, start)
        if first is None:
            return Match.NO
        parser, view = cls(ParserOptions(), Unheard()), memoryview(head)
        frames, at = 0, first.start()
        with suppress(PackagerError):
            while at < len(head) and (frames < _PROBE_FRAMES or at - first.start() <= _TS_PACKET):
                frames, at = frames + 1, at + parser._measure(view[at:])
            if first.start() == start:
                return Match.CERTAIN if frames > 1 else Match.POSSIBLE
            return Match.LIKELY if frames > _PROBE_FRAMES - (at <= len(head)) else Match.NO
        return Match.NO

    def configure(self, extradata: bytes) -> None:
        """Take an stsd box. Any other configuration is ignored: the frames describe themselves."""
        if extradata[4:8] == b"stsd" and extradata != self._stored_bytes:
            stsd = read_boxes(extradata)[0]
            if isinstance(stsd, Stsd) and stsd.children:
                self._stored, self._stored_bytes, self._fresh = stsd.children[0], extradata, True

    def feed(self, data: Buffer) -> list[Sample]:
        self._push(data, boundary=False)
        return self._release()

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        if data and self._stored is None:
            self._note_stamp(len(data), stamp)
            self._push(data, boundary=True)
        elif data:
            check_size(data)
            self._begin(self._received, stamp)
            self._base = self._received = self._received + len(data)
            if begins_with_zeros(data):
                self._drop(ZEROED)
            else:
                self._take(self._sample, memoryview(data))
        return self._release()

    def flush(self) -> list[Sample]:
        self._final = True
        self._push(b"", boundary=True)
        self._end_junk(self._received)
        return super().flush()

    def _measure(self, data: memoryview) -> int:
        """Return the size of the frame that begins some bytes, or raise a BitstreamError.

        A size past their end may be short of the frame's: it is measured again with that much.
        """
        raise NotImplementedError

    def _frame(self, frame: memoryview) -> None:
        """Take a frame that has been measured."""
        raise NotImplementedError

    def _sample(self, sample: memoryview) -> None:
        """Take a sample of an MP4 file."""
        self._frame(sample)

    def _intact(self, frame: memoryview) -> bool:
        """Say whether a frame that junk follows may be whole."""
        return True

    def _stored_box(self, kind: str) -> Box | None:
        """Return a box of the source's sample entry, unless the stream has changed since."""
        boxes = getattr(self._stored, "children", ()) if self._fresh else ()
        return next((box for box in boxes if box.kind == kind and not box.fault), None)

    def _take(self, taker: Callable[[memoryview], None], frame: memoryview) -> None:
        try:
            taker(frame)
        except BitstreamError as error:
            self._drop(str(error))

    def _push(self, block: Buffer, boundary: bool) -> None:
        self._received += len(block)
        self._rest.append(block)
        if self._received < self._wanted and not boundary:
            if self._base >= self._received:  # inside a tag
                self._rest.clear()
            return
        data = memoryview(block if len(self._rest) == 1 else b"".join(self._rest))
        data = data[len(data) - (self._received - self._base) :]
        while self._base < self._received and (step := self._step(data, boundary)):
            self._base = self._wanted = self._base + step
            data = data[step:]
        self._rest = [data] if data else []
        self._forget_stamps(self._base)

    def _lacks(self, data: memoryview, size: int) -> bool:
        """Say whether so many bytes are yet to come, and if so wait for them."""
        self._wanted = self._base + size
        return len(data) < size and not self._final

    def _step(self, data: memoryview, boundary: bool) -> int:
        """Settle what begins some bytes. Return its size, or 0 if that needs more input."""
        in_step, size = self._junk_start < 0, 0
        if self._lacks(data, _SYNC_BYTES):
            return 0
        if (self.START if in_step else self.SYNC).match(data):
            with suppress(BitstreamError):
                size = self._measure(data)
        elif in_step and data[0] in TAG_INITIALS:
            if self._lacks(data, TAG_HEADER):
                return 0
            if size := tag_size(data, 0):
                return size
        if 0 < size <= ACCESS_UNIT_BYTES:
            followed = boundary and size == len(data)
            if not followed and self._lacks(data, size + _SYNC_BYTES):
                return 0
            followed = followed or self.START.match(data, size) is not None
            if followed or (in_step and size <= len(data) and self._is_whole(data, size)):
                self._end_junk(self._base)
                self._begin(self._base, self._stamp_at(self._base))
                self._last_size = size
                self._take(self._frame, data[:size])
                return size
        if in_step:
            self._junk_start = self._base
        self._check_lead_in(self._base)
        found = self.SYNC.search(data, 1)
        return found.start() if found else max(1, len(data) - _SYNC_BYTES + 1)

    def _is_whole(self, data: memoryview, size: int) -> bool:
        """Say whether a frame that no other follows is whole, or was cut short by the next."""
        inside = self.SYNC.search(data, 1, size + _SYNC_BYTES - 1)
        return inside is None and self._intact(data[:size])

    def _end_junk(self, offset: int) -> None:
        start, self._junk_start = self._junk_start, -1
        if start >= 0:
            self._report_junk(start, offset - start)
            self._lost += round((offset - start) / self._last_size) if self._last_size else 0
