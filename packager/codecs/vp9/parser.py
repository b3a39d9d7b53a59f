"""The VP9 parser."""

from contextlib import suppress
from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.codecs.base import Match, Parser, ParserOptions
from packager.codecs.ivf import IVF_SIGNATURE, IvfClock
from packager.codecs.vp9.entry import Generation
from packager.codecs.vp9.frames import (
    EXISTING,
    INTRA_ONLY,
    KEY,
    MOST_FRAMES,
    ColourConfig,
    Frame,
    FrameReader,
    Size,
    is_placeholder,
    split_superframe,
    superframe_index,
)
from packager.codecs.vp9.framing import FOURCC, IvfPacket, IvfSplitter
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.isobmff.vp9 import VpcC
from packager.media import (
    DEPENDENT,
    FRAME,
    INDEPENDENT,
    NON_SYNC,
    NOT_LEADING,
    NOT_REDUNDANT,
    REFERENCED,
    Sample,
    Stamp,
)

CORRUPT: Final = "corrupt VP9 frames dropped"
UNDECODABLE: Final = "pictures dropped because no access point comes before them"


class Vp9Parser(Parser):
    """Makes one sample of each picture, with the hidden frames before it. None is reordered."""

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._splitter = IvfSplitter(diagnostics)
        self._clock: IvfClock[IvfPacket] | None = None
        self._reader = FrameReader()
        self._generation: Generation | None = None
        self._stated: VpcC | None = None
        self._rate = options.frame_rate  # or as an IVF file gives it
        self._hidden: list[tuple[Frame, Buffer]] = []  # that wait for a picture
        self._out: list[Sample] = []
        self._has_key = self._has_picture = False
        self._fed = self._dropped_bytes = self._lost = 0

    @staticmethod
    def probe(head: bytes) -> Match:
        is_ours = head.startswith(IVF_SIGNATURE) and head[8:12].upper() == FOURCC
        return Match.CERTAIN if is_ours else Match.NO

    def configure(self, extradata: bytes) -> None:
        # Decoders need none. Only a vpcC says anything that the frames do not.
        with suppress(BitstreamError):
            if extradata.startswith(b"\1\0\0\0"):
                self._stated = VpcC.parse(extradata)

    def carry_on(self, earlier: Parser) -> bool:
        if not isinstance(earlier, Vp9Parser) or earlier._stated != self._stated:
            return False
        self._generation = earlier._generation
        return True

    def feed(self, data: Buffer) -> list[Sample]:
        self._fed += len(data)
        return self._read_ivf(self._splitter.feed(data), False)

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        self._read(data, stamp, self._fed)
        self._fed += len(data)
        out, self._out = self._out, []
        return out

    def flush(self) -> list[Sample]:
        out = self._read_ivf(self._splitter.feed(b"", final=True), True)
        if not self._has_picture:
            cause = "the VP9 stream has no key frame with a picture"
            raise InputError(cause if self._fed else "the stream is empty")
        return out

    def _read_ivf(self, packets: list[IvfPacket], final: bool) -> list[Sample]:
        time_base = self._splitter.time_base
        if self._clock is None and time_base and not self.options.frame_rate:
            self._clock = IvfClock(time_base)
        if clock := self._clock:
            packets = clock.admit(packets, final)
            self._rate = clock.frame_rate
        for packet in packets:
            self._read(packet.data, clock.stamp(packet) if clock else None, packet.offset)
        out, self._out = self._out, []
        if clock:
            clock.rebase(out)
        return out

    def _read(self, data: Buffer, stamp: Stamp | None, offset: int) -> None:
        if len(data) > limits.ACCESS_UNIT_BYTES:
            raise InputError(f"a frame is larger than {limits.in_mib(limits.ACCESS_UNIT_BYTES)}")
        try:
            frames = self._frames(data)
        except BitstreamError as error:
            self.diagnostics.damage(CORRUPT, offset, detail=str(error))
            self._lost += 1
            return
        if not frames:  # an encoder has dropped a picture
            self._lost += 1
            return
        if frames[0][0].kind == KEY:  # it replaces all that hidden frames have left in the slots
            self._has_key, self._hidden = True, []
        elif not self._has_key:
            self._drop(len(data), offset)
            return
        held = self._hidden
        size = len(data) + sum(len(part) for _, part in held)
        if len(held) + len(frames) > MOST_FRAMES or size > limits.ACCESS_UNIT_BYTES:
            self._emit(held, None, None)
            held = []
        if any(frame.shown for frame, _ in frames):
            self._hidden = []
            self._emit(held + frames, None if held else data, stamp)
        else:  # the binding has them in the superframe of the next picture
            self._hidden = held + frames

    def _frames(self, data: Buffer) -> list[tuple[Frame, Buffer]]:
        frames = []
        for part in split_superframe(data)[0]:
            if part and not (is_placeholder(part) and len(data) > 1):
                frame = self._reader.read(part)
                is_known = self._has_key or frame.kind == KEY  # or its header may be misread
                room = len(part) - frame.header_size
                if is_known and frame.kind != EXISTING and not 0 < frame.compressed_size < room:
                    raise BitstreamError("header_size_in_bytes does not fit the frame")
                frames.append((frame, part))
        return frames

    def _drop(self, size: int, offset: int) -> None:
        self.diagnostics.damage(UNDECODABLE, offset)
        self._dropped_bytes += size
        if self._dropped_bytes > limits.NO_ACCESS_POINT_BYTES:
            limit = limits.in_mib(limits.NO_ACCESS_POINT_BYTES)
            raise InputError(f"no key frame in {limit} of pictures, which is the limit")

    def _emit(
        self, pairs: list[tuple[Frame, Buffer]], whole: Buffer | None, stamp: Stamp | None
    ) -> None:
        """Make a sample of some frames, which are `whole` if they came as one packet."""
        frames = [frame for frame, _ in pairs]
        first, shown = frames[0], [frame.size for frame in frames if frame.shown]
        if first.config:  # with spatial layers, the last picture is the one that is seen
            self._restart(first.config, shown[-1] if shown else first.size)
        assert self._generation is not None
        description = self._generation.add(frames, stamp, self._rate)
        parts = [part for _, part in pairs] if whole is None else [whole]
        if len(parts) > 1:
            parts.append(superframe_index(parts))
        # No frame is known to be disposable: the next may use its motion vectors or probabilities.
        flags = NOT_LEADING | NOT_REDUNDANT | REFERENCED * any(frame.refresh for frame in frames)
        if first.kind == KEY:
            flags |= INDEPENDENT
        else:
            flags |= NON_SYNC | DEPENDENT * (first.kind != INTRA_ONLY)
        sample = Sample(description, parts, sum(map(len, parts)), flags, FRAME)
        sample.sap = int(first.kind == KEY)
        sample.restart, sample.refreshes = True, first.kind == KEY
        sample.stamp, sample.hidden = stamp, not shown
        if shown:
            sample.lost = self._lost * (self._has_picture and stamp is None)
            self._lost, self._has_picture = 0, True
        self._out.append(sample)

    def _restart(self, config: ColourConfig, size: Size) -> None:
        last = self._generation
        if last is None or not last.accepts(config, size):
            self._generation = Generation(last.number + 1 if last else 0, config, self._stated)
            if config.subsampling_y > config.subsampling_x:
                self.diagnostics.warn("vpcC has no value for 4:4:0 chroma, so it states 4:4:4")
