"""MP3 and MP2: MPEG-1 and -2 audio layers III and II (ISO/IEC 11172-3, 13818-3), and "MPEG 2.5"."""

from functools import cache
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import audio_entry, channel_property, pre_roll, warn_of_browsers
from packager.codecs.audio.framing import AudioFraming, FramedParser
from packager.codecs.audio.tags import after_tags
from packager.codecs.base import Match, ParserOptions
from packager.diagnostics import Diagnostics
from packager.isobmff.audio import Esds
from packager.media import AudioFormat, Description, Sample, Stamp

_MPEG1: Final = 1 << 19
_LAYER_II: Final = 1 << 18
_NO_CRC: Final = 1 << 16
_PADDING: Final = 1 << 9
_MODE: Final = 3 << 6  # both are set for a single channel
_FIXED: Final = 0xFFFE0C00  # syncword, ID, layer and sampling_frequency
_MPEG1_KBPS: Final = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_LAYER_II_KBPS: Final = (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 0)
_MPEG2_KBPS: Final = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_DECODER_DELAY: Final = 529  # which LAME's header leaves out
_ENCODERS_WITH_DELAY: Final = (b"LAME", b"Lavf", b"Lavc")


def _sample_rate(header: int) -> int:
    divisor = (4, 0, 2, 1)[header >> 19 & 3]
    return divisor and (44100, 48000, 32000, 0)[header >> 10 & 3] // divisor


def _length(header: int) -> int:
    return 1152 if header & (_MPEG1 | _LAYER_II) else 576


@cache
def _size(top: int) -> int:
    """Return a frame's size from its header down to the padding bit (11172-3 2.4.3.1)."""
    header = top << 9
    rate = _sample_rate(header)
    mpeg1 = _LAYER_II_KBPS if header & _LAYER_II else _MPEG1_KBPS
    kbps = (mpeg1 if header & _MPEG1 else _MPEG2_KBPS)[header >> 12 & 15]
    return kbps and rate and _length(header) * 125 * kbps // rate + (top & 1)


def _frame_size(header: int) -> int:
    known = header & 0xFFE60000 == 0xFFE20000 or header & 0xFFF60000 == 0xFFF40000
    return _size(header >> 9) if known else 0


def _side_info_end(header: int) -> int:
    sizes = (32, 17) if header & _MPEG1 else (17, 9)
    return 4 + sizes[header & _MODE == _MODE]


def _reaches_back(frame: Buffer, header: int) -> bool:
    """Say whether main_data_begin points into earlier frames."""
    if header & _LAYER_II:
        return False
    start = 4 if header & _NO_CRC else 6
    return int.from_bytes(frame[start : start + 2]) >> (7 if header & _MPEG1 else 8) > 0


def _packed_size(packet: Buffer, header: int) -> int:
    """Return the size of a frame that has all its main data and no padding, or else 0."""
    start = 4 if header & _NO_CRC else 6
    end = _side_info_end(header) + start - 4
    channels = 1 if header & _MODE == _MODE else 2
    granules, step = (2, 59) if header & _MPEG1 else (1, 63)
    side = int.from_bytes(packet[start:end])
    # The fields of each granule and channel come last, and begin with part2_3_length.
    bits = sum(side >> step * (n + 1) - 12 & 0xFFF for n in range(granules * channels))
    return 0 if _reaches_back(packet, header) else end + (bits + 7 >> 3)


def _silence(header: int) -> bytes:
    """Make a frame whose side information or bit allocation is zeros, and so has no sound."""
    header = header & ~_PADDING | _NO_CRC
    return header.to_bytes(4).ljust(_frame_size(header), b"\0")


def _stated_priming(frame: bytes, header: int) -> int | None:
    """Return the delay that a Xing, Info or VBRI frame states, or None for a frame of audio."""
    start = _side_info_end(header)
    if frame[start : start + 4] not in (b"Xing", b"Info"):
        return 0 if frame[36:40] == b"VBRI" else None
    flags = int.from_bytes(frame[start + 4 : start + 8])
    # Frames, bytes, the table of contents and quality are each optional.
    start += 8 + sum(size for bit, size in enumerate((4, 4, 100, 4)) if flags >> bit & 1)
    if frame[start : start + 4] not in _ENCODERS_WITH_DELAY:
        return 0
    return (int.from_bytes(frame[start + 21 : start + 23]) >> 4) + _DECODER_DELAY


class Mp3Parser(FramedParser):
    """Each frame is a sample."""

    NAME = "MP3 or MP2 (with a standard bit rate)"
    FRAMING = AudioFraming(
        rb"\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]", 4, _FIXED, _frame_size, constant_rate=True
    )

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._format = 0
        self._channels = 0
        self._tags_before = 0  # `_tag_bytes` at the last frame, or -1 after a Xing frame
        self._priming = 0
        self._smallest = 0  # frame of this generation
        self._packed = False  # each frame has its own main data

    @classmethod
    def probe(cls, head: bytes) -> Match:
        # Cover art can hide every frame, and then MP3 is the best guess.
        hidden = 0 < len(head) <= after_tags(head)
        return Match.POSSIBLE if hidden else cls.FRAMING.probe(head)

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        """Some muxers undo the bit reservoir, and a frame's size is then not that in its header."""
        header = int.from_bytes(data[:4])
        size = 0 if header & _LAYER_II or stamp is None else _frame_size(header)
        usual = not size or (size == len(data) and not self._packed)
        least = 0 if usual else _packed_size(data, header)
        # Ancillary data may follow, but only an exact fit shows that a stream is of this kind.
        if not least or not (least <= len(data) if self._packed else least == len(data)):
            return super().feed_packet(data, stamp)
        self._settle()
        self._begin(self._received, stamp)
        self._base = self._received = self._received + len(data)
        self._packed = True
        self._frame(memoryview(data), header)
        return self._release()

    def _frame(self, frame: memoryview, header: int) -> None:
        # In a container, such a frame has a place in time, and decodes as silence.
        # Its side information is empty, which spares nearly all other frames a closer look.
        if self._stamp is None and not (frame[7] or frame[8] or header & _LAYER_II):
            priming = _stated_priming(bytes(frame), header)
            if priming is not None:
                self._priming = 0 if self._started else priming
                self._tags_before = -1
                return
        channels = 1 if header & _MODE == _MODE else 2
        if header & _FIXED != self._format:
            self._describe(header, channels, False)
        elif channels != self._channels:
            # Any frame may change the mode, and still needs the bit reservoir and the overlap of
            # those before it. So the decoder must run on, unless another file begins here.
            joined = self._tag_bytes != self._tags_before and not _reaches_back(frame, header)
            if joined or channels > self._channels:
                self._describe(header, channels, not joined)
        self._tags_before = self._tag_bytes
        if not self._smallest or len(frame) < self._smallest:
            self._smallest = len(frame)
            self._groups = pre_roll(self._pre_roll(header))
        self._emit([frame], len(frame), _length(header))

    def _pre_roll(self, header: int) -> int:
        """Count the frames of two granules' overlap, and those that their data may lie in."""
        if header & _LAYER_II:  # which has only the delay of its filter bank
            return 1
        overlap, reservoir = (1, 511) if header & _MPEG1 else (2, 255)
        main_data = max(self._smallest - _side_info_end(header) - 3, 1)  # less CRC and padding
        return overlap + (0 if self._packed else -(-reservoir // main_data))

    def _describe(self, header: int, channels: int, revision: bool) -> None:
        self._format, self._channels = header & _FIXED, channels
        if revision and self._description is not None:
            self._priming = self._description.priming
        else:
            self._smallest = 0
        if header & _LAYER_II:
            warn_of_browsers(self.diagnostics, "MP2")
        audio = AudioFormat(_sample_rate(header), channels, silence=_silence(header))
        object_type = 0x6B if header & _MPEG1 else 0x69  # 14496-1 7.2.6.6.2
        self._description = Description(
            kind="audio",
            codec="mp2" if header & _LAYER_II else "mp3",
            codecs=f"mp4a.{object_type:02X}",
            entry=audio_entry("mp4a", audio, Esds.for_audio(object_type)),
            generation=self._generation(revision=revision),
            properties=(channel_property(channels),),
            audio=audio,
            priming=self._priming,
        )
        self._priming = 0
