"""How the samples of one or more tracks become the access units of a NAL codec (14496-15)."""

from collections.abc import Sequence
from itertools import chain
from typing import ClassVar

from packager import limits
from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.bitstream import Buffer
from packager.codecs.nal.parameter_sets import record_units
from packager.errors import InputError, UnsupportedError, UsageError
from packager.isobmff.box import Box
from packager.isobmff.reader import spell


class Reconstruction:
    """One codec's rules. A subclass is named in the codec table, and made anew for each Period.

    The defaults suit a stream in one track. The writer does the rest: it places parameter sets,
    and drops the layers, temporal levels and pictures that are not wanted.
    """

    #: The types of the configuration boxes, in the order in which their NAL units are sent.
    RECORDS: ClassVar[tuple[str, ...]] = ()
    #: Bytes in a NAL unit header. Shorter units never reach the methods below.
    HEADER_BYTES: ClassVar[int] = 2
    #: A NAL unit that makes a decoder start afresh. It separates key frames that stand alone.
    END_OF_SEQUENCE: ClassVar[bytes] = b""
    #: Each NAL unit is written after a length of four bytes, and not after a start code.
    LENGTH_PREFIXED: ClassVar[bool] = False
    #: A supplementary track can replace a region of its pictures (4.18).
    MERGES: ClassVar[bool] = False

    def __init__(self, main: Stream, selection: SubstreamSelection) -> None:
        self.main = main
        self.selection = selection

    def streams(self) -> list[Stream]:
        """Return the tracks to read. See `Stream.referenced` and `Stream.referring`."""
        if self.selection.tile is not None:
            raise UsageError(f"track {self.main.name} has no tile tracks to choose from")
        return [self.main]

    def assemble(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        """Return an access unit, from the sample of each track that has one at its time."""
        return [unit for frame in frames for unit in self.units(frame)]

    def configured(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        """Return what the sample entries hold, given the latest sample of each track."""
        records = (record for frame in frames for record in self.records(frame.entry))
        return [unit for record in records for unit in record_units(record)]

    def standing_alone(self, units: list[Buffer]) -> list[Buffer]:
        """Return a key frame's access unit as it must be when only key frames are written."""
        ended = self.END_OF_SEQUENCE in (b"", *units[-1:])
        return units if ended else [*units, self.END_OF_SEQUENCE]

    def crop_to_region(self) -> None:
        """Learn that only one region of each picture will come, and is to decode alone."""
        raise UnsupportedError(f"a region of {spell(self.main.format)} cannot be extracted")

    def finished(self, units: list[Buffer], frames: Sequence[ClearFrame]) -> list[Buffer]:
        """Return an access unit that is about to be written, with all its parameter sets."""
        return units

    def wanted_layers(self) -> frozenset[int] | None:
        """Return the layers to keep, with those that they need, or None for all."""
        return self.selection.layers

    def layer(self, unit: Buffer) -> int:
        """Return a NAL unit's layer."""
        return 0

    def level(self, unit: Buffer) -> int | None:
        """Return a NAL unit's temporal level, if its header has one."""
        return None

    def is_slice(self, unit: Buffer) -> bool:
        """Say whether a NAL unit holds coded picture data."""
        raise NotImplementedError

    def is_parameter_set(self, unit: Buffer) -> bool:
        """Say whether later pictures may need a NAL unit, even if its own picture is dropped."""
        raise NotImplementedError

    def is_prefix(self, unit: Buffer) -> bool:
        """Say whether a NAL unit only extends the header of the next."""
        return False

    def is_delimiter(self, unit: Buffer) -> bool:
        """Say whether a NAL unit has to come first in its access unit."""
        return False

    def records(self, entry: Box) -> list[Box]:
        """Return the configuration boxes of a sample entry."""
        boxes = getattr(entry, "children", ())
        return [box for kind in self.RECORDS for box in boxes if box.kind == kind]

    def length_size(self, frame: ClearFrame) -> int:
        """Return the bytes in a NAL unit's length. A track with no record uses the main one's."""
        for entry in chain([frame.entry], self.main.track.entries):
            for record in self.records(entry):
                return int(getattr(record, "length_size_minus_one", 3)) + 1
        raise InputError(f"the {spell(frame.entry.kind)} sample entry has no {self.RECORDS[0]} box")

    def units(self, frame: ClearFrame, part: Buffer | None = None) -> list[Buffer]:
        """Split a sample, or a part of one. Units too short for a header are padding."""
        size, view, at = (
            self.length_size(frame),
            memoryview(frame.data if part is None else part),
            0,
        )
        units: list[Buffer] = []
        for _ in range(limits.ACCESS_UNIT_PARTS + 1):
            if at == len(view):
                return units
            start = at + size
            at = start + int.from_bytes(view[at:start])
            if at > len(view):
                raise frame.error("a NAL unit is longer than its sample")
            if at - start >= self.HEADER_BYTES:
                units.append(view[start:at])
        raise frame.error(f"it is past the limit of {limits.ACCESS_UNIT_PARTS} NAL units")


def layer_tracks(base: Stream) -> list[Stream]:
    """Return the tracks that add layers to a base. LCEVC names one too, but is another stream."""
    return [stream for stream in base.referring("sbas") if stream.format != "lvc1"]
