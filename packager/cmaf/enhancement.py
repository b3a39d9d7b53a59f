"""A stream that enhances the pictures of another input, and has no times of its own.

Its samples pair off with the base's in decode order, and take their times and their cuts.
"""

from collections import deque
from dataclasses import replace
from fractions import Fraction
from typing import Any, Final, NamedTuple

from packager import limits
from packager.cmaf.header import Header
from packager.cmaf.pictures import DEFAULT_RATE
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import StreamTrack
from packager.codecs.container import ContainerFacts
from packager.errors import InputError
from packager.isobmff.entries import Colr
from packager.media import BASE, LEADING_MASK, NON_SYNC, Description, Sample

#: Bytes of an enhancement that may wait for the base's segment to end.
_WAITING_BYTES: Final = 4 * limits.SEGMENT_BYTES


class _Slot(NamedTuple):
    """A sample of the base, without its bytes."""

    sample: Sample
    refreshes: bool  # it starts afresh, which the enhancement has to do as well
    lost: int


class EnhancementTrack(StreamTrack):
    """Holds whichever of the two streams is ahead, until the other has caught up."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.relative(BASE)  # fails now if there is none
        self._waiting: deque[Sample] = deque()
        self._waiting_bytes = 0
        self._chunks: deque[tuple[Chunk, list[_Slot]]] = deque()
        self._slots = 0  # in those chunks
        self._ended = False
        self._paired = 0
        self._start = 0  # the decode time of the first pair
        self._unenhanced = 0
        self._last: Sample | None = None  # of the base
        self._generation: int | None = None  # of the open segment
        self._merged: tuple[Description, Description, Description] | None = None

    @property
    def base(self) -> StreamTrack:
        """The track that it enhances."""
        base = self.relative(BASE)
        assert isinstance(base, StreamTrack)
        return base

    @property
    def timescale(self) -> int:
        return self.base.timescale

    def header(self, samples: list[Sample]) -> Header:
        return super().header(samples)._replace(shift=self.base.timeline.shift)

    def frame_rate(self, samples: list[Sample]) -> Fraction | None:
        return self.base.frame_rate(samples)

    def take(self, samples: list[Sample]) -> list[Chunk]:
        if samples:
            samples = self._redescribed(samples)  # copies, which `_pair` may time
            self._described = samples[-1].description
            self._waiting += samples
            self._waiting_bytes += sum(sample.size for sample in samples)
        return self.poll()

    def follow(self, chunk: Chunk) -> list[Chunk]:
        """Take a chunk of the base."""
        slots = [
            _Slot(s.share(s.description, []), s.restart and not s.flags & NON_SYNC, s.lost)
            for s in chunk.samples
        ]
        self._chunks.append((chunk._replace(samples=[]), slots))
        self._slots += len(slots)
        return self.poll()

    def poll(self) -> list[Chunk]:
        out: list[Chunk] = []
        while self._chunks:
            chunk, slots = self._chunks[0]
            if not self._ended and len(self._waiting) < sum(1 + slot.lost for slot in slots):
                break
            self._chunks.popleft()
            self._slots -= len(slots)
            self._cut_like(chunk, [s for slot in slots if (s := self._pair(slot))], out)
        most = max(self._slots, len(self._waiting))
        if most > limits.SEGMENT_PARTS or self._waiting_bytes > _WAITING_BYTES:
            raise InputError(
                f"an enhancement and its base are more than {limits.SEGMENT_PARTS} pictures or "
                f"{limits.in_mib(_WAITING_BYTES)} apart, which is the limit; give them in step"
            )
        return out

    def end_input(self) -> list[Chunk]:
        try:
            samples = self.parser.flush()
        except InputError:
            if not self._first_generation:
                raise
            samples = []
        self._ended = True
        return self.take(samples)

    def finish(self) -> None:
        """Hear that the base has ended too."""
        if self._waiting:
            self.diagnostics.warn(
                f"the last {len(self._waiting)} pictures have none in the base, and are left out"
            )
        if self._unenhanced:
            self.diagnostics.warn(f"it ends {self._unenhanced} pictures before its base does")
        self._waiting.clear()

    @property
    def reached(self) -> Fraction | None:
        """Inputs are read at one pace, so the samples that wait must count as time too."""
        last = self._last
        if last is None:
            return len(self._waiting) / DEFAULT_RATE if self._waiting else None
        each = Fraction(last.dts + last.duration - self._start, self._paired)
        return (last.dts + last.duration + each * len(self._waiting)) / self.timescale

    def _next(self) -> Sample:
        sample = self._waiting.popleft()
        self._waiting_bytes -= sample.size
        return sample

    def _pair(self, slot: _Slot) -> Sample | None:
        base, waiting = slot.sample, self._waiting
        for _ in range(slot.lost):
            if waiting and not (slot.refreshes and waiting[0].sap):
                self._next()
        if not waiting:
            self._unenhanced += 1
            return None
        sample = self._next()
        if slot.refreshes and not sample.sap:
            raise InputError(
                f"picture {self._paired + 1} of the base is a key frame, and that of its "
                "enhancement is not: they do not belong together, or one has lost pictures"
            )
        if self._last is None:
            self._start = base.dts
        self._paired += 1
        self._last = base
        sample.dts, sample.pts, sample.duration = base.dts, base.pts, base.duration
        sample.stamp, sample.hidden = base.stamp, base.hidden
        sample.sap = base.sap if sample.sap else 0
        sample.flags |= base.flags & LEADING_MASK
        sample.description = self._merge(sample.description, base.description)
        return sample

    def _merge(self, own: Description, base: Description) -> Description:
        """What an enhancement leaves unsaid of colour and timing is as in its base."""
        merged = self._merged
        if merged is None or merged[0] is not own or merged[1] is not base:
            colours = tuple(base.entry.find_all(Colr))
            described = ContainerFacts(colours).apply(own)
            described = replace(described, frame_rate=base.frame_rate, reorder=base.reorder)
            merged = self._merged = (own, base, described)
        return merged[2]

    def _cut_like(self, chunk: Chunk, samples: list[Sample], out: list[Chunk]) -> None:
        """Copy a chunk of the base, with a further cut wherever a new init segment is needed."""
        start, starts = 0, self._generation is None
        for index, sample in enumerate(samples):
            if self._generation not in (None, sample.description.generation):
                out.append(Chunk(samples[start:index], starts, breaks=starts and chunk.breaks))
                start, starts, chunk = index, True, chunk._replace(breaks=False)
            self._generation = sample.description.generation
        if samples or (self._generation is not None and chunk.ends_part):
            out.append(chunk._replace(samples=samples[start:], starts_segment=starts))
        if chunk.ends_segment:
            self._generation = None
