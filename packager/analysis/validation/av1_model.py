"""AV1's decoder model in resource availability mode (AV1 E.5), as the binding runs it (2.3.4)."""

from fractions import Fraction
from typing import Final

from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import Late, StoredEntry
from packager.bitstream import BitReader, Buffer, obu
from packager.codecs.av1.frames import INTRA_ONLY, KEY, Frame, empty_slots, read_frame, store
from packager.codecs.av1.sequence import SequenceHeader
from packager.errors import BitstreamError
from packager.isobmff.av1 import Av1C
from packager.mp4.tracks import StoredSample

_BUFFERS: Final = 10
#: MaxDecodeRate in luma samples a second, by seq_level_idx (AV1 A.3).
_DECODE_RATES: Final = {
    0: 5_529_600,
    1: 10_454_400,
    4: 24_969_600,
    5: 39_938_400,
    8: 77_856_768,
    9: 155_713_536,
    12: 273_715_200,
    13: 547_430_400,
    14: 1_094_860_800,
    15: 1_176_502_272,
    16: 1_176_502_272,
    17: 2_189_721_600,
    18: 4_379_443_200,
    19: 4_706_009_088,
}


class DecoderModel:
    """The slowest decoder of a level. It takes the samples of one entry, from the first."""

    def __init__(
        self, entry: StoredEntry, record: Av1C, first: StoredSample, findings: Findings
    ) -> None:
        self._entry, self._record, self._first, self._findings = entry, record, first, findings
        self._sequence: SequenceHeader | None = None
        self._slots = empty_slots()
        self._samples_due = record.initial_presentation_delay_minus_one + 1
        self._frames_due = 0  # in the buffers, before the first is shown
        self._time = Fraction(0)
        self._first_shown: Fraction | None = None
        self._referenced: list[Frame] = []
        self._unshown: dict[Frame, Fraction] = {}  # and when each is shown

    def add(self, sample: StoredSample, data: Buffer) -> bool:
        """Decode the next sample. Say whether the model can go on."""
        try:
            if self._sequence is None:
                self._read(self._record.config_obus)
            frames = self._read(data)
        except BitstreamError:  # the parser reports it
            return False
        sequence = self._sequence
        if sequence is None or sequence.level not in _DECODE_RATES or not self._first.is_sync:
            return False
        if sequence.layers in sequence.modelled_points or sequence.top_spatial_id:
            self._findings.note(
                "the presentation delay of AV1 with a decoding schedule or spatial layers "
                "was not checked"
            )
            return False
        if self._samples_due:
            self._samples_due -= 1
            self._frames_due += len(frames)
        shown = Fraction(sample.pts - self._first.pts, self._entry.header.track.timescale or 1)
        for frame in frames:
            self._decode(frame, sequence)
            if frame.shown and self._first_shown is not None:
                due = self._unshown[frame.existing or frame] = self._first_shown + shown
                if self._time > due:
                    late = Late(self._record, self._time - due)
                    self._findings.check(late, sample.file.name, sample, self._entry.format)
                    return False
        return True

    def _read(self, data: Buffer) -> list[Frame]:
        frames, view = [], memoryview(data)
        for kind, layer, _, start, end in obu.split_obus(view):
            if kind == obu.SEQUENCE_HEADER:
                self._sequence = SequenceHeader(bytes(view[start:end]))
            elif kind in (obu.FRAME, obu.FRAME_HEADER) and self._sequence:
                frame = read_frame(BitReader(view[:end], start), self._sequence, self._slots, layer)
                store(frame, self._slots)
                frames.append(frame)
        return frames

    def _decode(self, frame: Frame, sequence: SequenceHeader) -> None:
        if frame.existing is None:
            unshown = self._unshown = {f: t for f, t in self._unshown.items() if t > self._time}
            if len({*self._referenced, *unshown}) >= _BUFFERS:
                self._time = min(t for f, t in unshown.items() if f not in self._referenced)
            intra = frame.kind in (KEY, INTRA_ONLY)
            size = (
                frame.upscaled_width * frame.height if intra else sequence.width * sequence.height
            )
            self._time += Fraction(size, _DECODE_RATES[sequence.level])
        # The first frame is a key frame, and so fills every slot.
        self._referenced = self._referenced or [frame] * len(self._slots)
        store(frame, self._referenced)
        waits = self._first_shown is None and not self._samples_due
        if waits and len(set(self._referenced)) >= self._frames_due:
            self._first_shown = self._time
