"""Switching tracks, of the SP and SI pictures that lead into another stream (14496-15 5.4.8).

An encoder delivers such pictures inside a whole stream. An input is taken for one if its first SP
or SI picture is an SI picture or has sp_for_switch_flag. It switches to the video input before it,
and from the one before that.
"""

from dataclasses import replace
from typing import Final

from packager import limits
from packager.bitstream import BitReader, Buffer
from packager.bitstream.annexb import with_lengths
from packager.codecs.avc.pps import Pps
from packager.codecs.avc.slices import INTRA, SI, SP, Slice
from packager.codecs.avc.sps import Sps
from packager.codecs.avc.tracker import ParameterSetTracker, units_of
from packager.codecs.splitting import Splitter
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.isobmff.avc_tools import SampleDependencies, Sdep
from packager.media import BASE, NON_SYNC, SECOND_BASE, Description, Sample

_FARTHEST: Final = -0x8000  # relative_sample_number has 16 bits


class _Header(Slice):
    """A slice header that keeps its marking operations."""

    __slots__ = ("operations", "switches")

    def __init__(self, nal: Buffer, sps: Sps, pps: Pps) -> None:
        bits = BitReader(nal, 1, True)
        first_mb, kind = bits.ue("first_mb_in_slice"), bits.ue("slice_type", 9) % 5
        bits.ue("pic_parameter_set_id")
        super().__init__(nal[0], bits, first_mb, kind, sps, pps)
        self.operations: list[tuple[int, int, int]] = []
        self.read_marking()
        self.switches = self.read_switch_flag() or kind == SI

    def _note_operation(self, operation: int, first: int, second: int) -> None:
        self.operations.append((operation, first, second))


class _References:
    """The frames that are marked as used for reference (H.264 8.2.5), as sample numbers."""

    def __init__(self) -> None:
        self.short: dict[int, int] = {}  # by frame_num, the oldest first
        self.long: dict[int, int] = {}  # by LongTermFrameIdx

    def mark(self, header: _Header, number: int) -> None:
        """Take a reference frame."""
        frame_num, kept = header.frame_num, self.short
        if header.idr_id >= 0:
            self.short.clear()
            self.long.clear()
        for operation, first, second in header.operations:
            if operation in (1, 3):
                target = (frame_num - first - 1) % (1 << header.sps.frame_num_bits)
                found = self.short.pop(target, None)
                if operation == 3 and found is not None:
                    self.long[second % 16] = found
            elif operation == 2:
                self.long.pop(first, None)
            elif operation == 4:
                self.long = {index: found for index, found in self.long.items() if index < first}
            elif operation == 5:
                self.short.clear()
                self.long.clear()
                frame_num = 0
            else:
                frame_num, kept = first % 16, self.long
        (self.short if kept is self.short else self.long)[frame_num] = number
        while len(self.short) > max(header.sps.max_num_ref_frames - len(self.long), 1):
            del self.short[next(iter(self.short))]


def _headers(tracker: ParameterSetTracker, sample: Sample) -> list[_Header]:
    tracker.describe(sample.description)
    headers = []
    for unit in units_of(sample):
        if not tracker.note(unit) and (chain := tracker.needed(unit)):
            sps, pps = chain[0], chain[-1]
            if type(sps) is not Sps or not isinstance(pps, Pps):
                raise UnsupportedError("SVC and MVC streams have no switching pictures")
            try:
                headers.append(_Header(unit, sps, pps))
            except BitstreamError as error:
                raise InputError(
                    f"a damaged slice header hides the picture's role: {error}"
                ) from None
    return headers


class SwitchingSplitter(Splitter):
    """Leaves a primary stream whole, and keeps only the switching pictures of any other."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self._diagnostics = diagnostics
        self._switches: bool | None = None  # not known yet
        self._held: list[Sample] = []
        self._held_bytes = 0
        self._tracker = ParameterSetTracker()
        self._references = _References()
        self._number = 0
        self._dependencies: list[SampleDependencies] = []
        self._predicted = False

    def hold(self, samples: list[Sample], ended: bool) -> list[Sample]:
        """Keep the parser's samples back until it is known what the stream is."""
        if self._switches is not None:
            return samples
        self._held += samples
        for sample in samples:
            self._held_bytes += sample.size
            headers = [h for h in _headers(self._tracker, sample) if h.kind in (SP, SI)]
            if headers:
                self._switches = any(header.switches for header in headers)
                held, self._held, self._tracker = self._held, [], ParameterSetTracker()
                return held
        if (
            ended
            or self._held_bytes > limits.WAITING_BYTES
            or len(self._held) > limits.WAITING_PICTURES
        ):
            raise UnsupportedError(
                f"the first {len(self._held)} pictures include no SP or SI picture, so there is "
                "nothing to switch at; leave out --split"
            )
        return []

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        if not self._switches:
            return {"": samples}
        self._diagnostics.warn("only the switching pictures of this stream are stored")
        kept = []
        for sample in samples:
            headers = _headers(self._tracker, sample)
            if any(header.switches for header in headers):
                kept.append(self._switching_sample(sample, headers))
            elif sample is samples[0]:
                # A track has no gaps, and a switching picture must have its destination's
                # decoding time. So a sample with no bytes fills the time before it.
                kept.append(sample.share(sample.description, []))
                self._dependencies.append(SampleDependencies())
            if headers and headers[0].reference:
                self._references.mark(headers[0], self._number)
            self._number += 1
        description = self._describe(samples[-1].description)
        for sample in kept:
            sample.description = description
        return {"": kept}

    def _switching_sample(self, sample: Sample, headers: list[_Header]) -> Sample:
        numbers: list[int] = []
        if any(header.kind not in (INTRA, SI) for header in headers):
            self._predicted = True
            frames = (*self._references.short.values(), *self._references.long.values())
            numbers = sorted((frame - self._number for frame in frames), reverse=True)
            if not headers[0].sps.frames_only or min(numbers, default=0) < _FARTHEST:
                raise UnsupportedError(
                    "the sdep box cannot be written for SP pictures that are interlaced, "
                    f"or that refer further back than {-_FARTHEST} pictures"
                )
        self._dependencies.append(SampleDependencies(relative_sample_number=numbers))
        units = units_of(sample)
        if sample.description.entry.kind == "avc3":  # the pictures that brought its sets are gone
            sets = {found.key: found.nal for unit in units for found in self._tracker.needed(unit)}
            units = [*sets.values(), *(unit for unit in units if unit not in sets.values())]
        share = sample.share(sample.description, with_lengths(units))
        share.flags |= NON_SYNC
        return share

    def _describe(self, whole: Description) -> Description:
        description = replace(whole, references=(("swto", (BASE,)),), playable=False, captions=())
        if not self._predicted:
            return description
        return replace(
            description,
            references=(*description.references, ("swfr", (SECOND_BASE,))),
            table_boxes=(Sdep(samples=self._dependencies),),
        )
