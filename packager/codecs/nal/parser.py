"""Gathers NAL units into access units. A codec subclasses this, and says what each unit is."""

from collections.abc import Callable
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

from packager import limits
from packager.bitstream import Buffer, scan
from packager.bitstream.annexb import Unit, split_annexb
from packager.codecs.base import Parser, ParserOptions
from packager.codecs.nal import sei
from packager.codecs.nal.framing import CORRUPT as CORRUPT
from packager.codecs.nal.framing import NalFraming, has_start_code
from packager.codecs.nal.parameter_sets import (
    Chain,
    ParameterSet,
    ParameterSetStore,
    Placement,
    SequenceSet,
)
from packager.codecs.nal.picture import Picture
from packager.codecs.nal.samples import SampleMaker
from packager.codecs.video import VideoMetadata
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.media import Description, Sample, Stamp

LOST: Final = "pictures missing from the stream"

_LARGEST_SET: Final = 0xFFFF  # configuration records give lengths in 16 bits
_LARGEST_CHUNK: Final = 2 * limits.MIB  # bounds the list of units, however small they are
_ALIGNED: Final = 2  # so many packets in a row do not begin with a unit by chance


@mypyc_attr(allow_interpreted_subclasses=True)
class NalParser(Parser):
    """The framing and bookkeeping of a NAL codec.

    Parameter sets, SEI and the like may come between the slices of one picture, so only the next
    slice tells whether they began a new access unit. Until then they are pending.
    """

    title: ClassVar[str]  # the codec's name in messages
    header_size: ClassVar[int]
    banned_messages: ClassVar[frozenset[int]] = frozenset({sei.FILLER})
    marks_sap_types: ClassVar[bool] = True
    #: The types of the units that come before a slice, and of the SEI unit among them.
    leading_types: ClassVar[frozenset[int]] = frozenset()
    sei_type: ClassVar[int] = -1

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self.store = ParameterSetStore()
        self.picture: Picture | None = None
        self.messages: list[sei.Message] = []  # those of the pending units
        self.maker = SampleMaker(
            options, diagnostics, self.store, self.describe, self.marks_sap_types
        )
        self._pending: list[memoryview] = []
        self._pending_size = 0
        self._set_bytes = 0  # of the parameter sets defined since the current picture began
        self._framing = NalFraming(diagnostics)
        self._stamp: Stamp | None = None  # of the current packet, until a picture takes it
        self._next_stamp: Stamp | None = None  # taken by the units before a picture's first slice
        self._finished_bytes = 0
        self._kept_bytes = 0
        self._read_bytes = 0
        self._sparse = False
        self._delimited = False
        self._slices_seen = False
        self._packets = False
        self._aligned = 0  # packets in a row that began with a unit
        self._joined = False  # one length has been found to cover several units

    # What a codec provides.

    def read_record(self, record: bytes) -> tuple[int, list[bytes]]:
        """Return the NAL length size and the NAL units of a configuration record."""
        raise NotImplementedError

    def unit(self, nal: memoryview, offset: int) -> None:
        """Pass one unit to the methods below. Raise a BitstreamError to have it dropped."""
        raise NotImplementedError

    def type_of(self, nal: memoryview) -> int:
        """Return nal_unit_type, if the codec has `leading_types`."""
        return -1

    def complete(self, picture: Picture) -> None:
        """Fill in what can only be known once a picture has all its units."""

    def awaits_field(self) -> bool:
        """Say whether the current picture is a field, whose pair may come in the next packet."""
        return False

    def starts_picture(self, head: Buffer) -> bool:
        """Say whether a unit of which only the first bytes are known must end the picture."""
        return False

    def describe(
        self, placement: Placement, metadata: VideoMetadata, generation: int
    ) -> Description:
        """Build the description."""
        raise NotImplementedError

    # The Parser interface.

    def configure(self, extradata: bytes) -> None:
        if not extradata:
            return
        framing = self._framing
        self._read(framing.finish())
        if has_start_code(extradata):
            framing.length_size = 0
            units = [bytes(nal) for nal, _ in split_annexb(extradata)]
        else:
            try:
                framing.length_size, units = self.read_record(extradata)
            except BitstreamError as error:
                raise InputError(f"the {self.title} extradata is damaged: {error}") from None
        self._read([(memoryview(nal), framing.fed) for nal in units if nal])

    def carry_on(self, earlier: Parser) -> bool:
        return isinstance(earlier, NalParser) and self.maker.carry_on(earlier.maker)

    def feed(self, data: Buffer) -> list[Sample]:
        view = memoryview(data)
        for start in range(0, len(view), _LARGEST_CHUNK):
            self._read(self._framing.chunk(view[start : start + _LARGEST_CHUNK]))
            self._look_at_unfinished()
        return self._samples()

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        self._packets = True
        splitter = self._framing.splitter
        unfinished = splitter.unit_offset
        units = self._framing.packet(data)
        if self._framing.length_size:
            units = self._separate(units)
        if units and units[0][1] == unfinished:  # it began under the last stamp
            self._read([units.pop(0)])
        if not unfinished or splitter.unit_offset != unfinished:
            self._stamp = stamp
        aligned = self._framing.length_size or has_start_code(data)
        self._aligned = self._aligned + 1 if aligned else 0
        if self._delimited and self._aligned >= _ALIGNED:
            # A PES packet's stamp is for the first delimiter in it (13818-1 2.4.3.7). With none
            # but at its end, the stamp is for the picture whose delimiter was sent ahead.
            later = units if self._framing.splitter.unit_offset else []
            if self._stamp and all(len(nal) > self.header_size + 1 for nal, _ in later):
                self._next_stamp, self._stamp = self._stamp, None
        self._read(units)
        self._look_at_unfinished()
        return self._samples()

    def hasten(self, whole: bool) -> list[Sample]:
        if whole:
            self._read(self._framing.finish())
            if not self.awaits_field():
                self.end_picture()
        self.maker.hasten()
        return self._samples()

    def flush(self) -> list[Sample]:
        self._read(self._framing.finish())
        if (self._pending or self._delimited) and self._aligned < _ALIGNED:
            self.diagnostics.damage("access units with no picture dropped", self._framing.fed)
        self.end_picture()
        self.maker.flush()
        if self.maker.placement is None:
            raise InputError(self._why_nothing())
        return self._samples()

    # What a codec calls.

    def delimiter(self, offset: int) -> None:
        """Take an access unit delimiter. Samples are their own delimiters, so it is not kept."""
        if self._delimited:
            self.diagnostics.damage("doubled access unit delimiters removed", offset)
        self._delimited = True
        self._next_stamp, self._stamp = self._stamp or self._next_stamp, None

    def parameter_set(self, nal: memoryview, parse: Callable[[bytes], ParameterSet]) -> None:
        """Take a parameter set."""
        if len(nal) > _LARGEST_SET:
            raise BitstreamError("a parameter set is larger than 64 KiB")
        self._next_stamp = self._next_stamp or self._stamp
        data = bytes(nal)
        if not self.store.repeats(data):
            self.store.add(parse(data))
            if self.picture is not None:  # its slices keep every set that they use alive
                self._set_bytes += len(data)
                self._check_size(self._set_bytes, 0, self.picture.offset)

    def prefix(self, nal: memoryview, offset: int) -> None:
        """Take a unit that belongs with the next slice."""
        self._next_stamp = self._next_stamp or self._stamp
        self._pending.append(nal)
        self._pending_size += 4 + len(nal)
        self._check_size(self._pending_size, len(self._pending), offset)

    def suffix(self, nal: memoryview) -> None:
        """Take a unit that belongs with the last slice."""
        picture = self.picture
        if picture is not None:
            picture.units.append(nal)
            picture.size += 4 + len(nal)
            self._check_size(picture.size, len(picture.units), picture.offset)

    def sei(self, nal: memoryview, offset: int, is_suffix: bool = False) -> None:
        """Take an SEI unit, without the messages that a sample must not hold."""
        messages = sei.read_messages(nal[self.header_size :])
        kept = [message for message in messages if message[0] not in self.banned_messages]
        if not kept:
            return
        if len(kept) < len(messages):
            nal = memoryview(sei.write_messages(nal[: self.header_size], kept))
        if is_suffix:
            self.suffix(nal)
        else:
            self.prefix(nal, offset)
            if len(self.messages) < limits.ACCESS_UNIT_PARTS:
                self.messages += kept

    def begin_picture(self, sps: SequenceSet, offset: int) -> Picture:
        """End the current picture, and start another. Its first slice must follow."""
        self.end_picture()
        stamp = self._next_stamp
        if not self._delimited:  # otherwise the access unit began at its delimiter
            stamp, self._stamp = self._stamp or stamp, None
        self.picture = Picture(sps, offset, stamp)
        self._set_bytes = 0
        return self.picture

    def slice(self, picture: Picture, nal: memoryview, chain: Chain) -> None:
        """Add a slice to the current picture, after the pending units."""
        units = picture.units
        if not units or chain is not picture.uses[-1][1]:
            picture.uses.append((len(units), chain))
        if self._pending:
            units += self._pending
            picture.size += self._pending_size
            picture.messages += self.messages
            self._clear_pending()
        units.append(nal)
        picture.size += 4 + len(nal)
        self._delimited = False
        self._next_stamp = None
        if picture.size > limits.ACCESS_UNIT_BYTES or len(units) > limits.ACCESS_UNIT_PARTS:
            self._check_size(picture.size, len(units), picture.offset)

    def orphan_slice(self, nal: memoryview, offset: int, first: bool) -> None:
        """Drop a slice whose parameter sets have not come. `first` if it begins a picture."""
        self._slices_seen = True
        self._clear_pending()
        self._delimited = False
        self._next_stamp = None
        if self.maker.placement is None and self.picture is None:
            self.maker.drop(offset, len(nal), int(first))
        else:
            raise BitstreamError("a slice refers to a parameter set that was never sent")

    def end_picture(self) -> None:
        """Finish the current picture, if there is one."""
        picture = self.picture
        if picture is not None:
            self.picture = None
            self._slices_seen = True
            self._finished_bytes += picture.size
            self.complete(picture)
            self.maker.add(picture)

    def _read(self, units: list[Unit]) -> None:
        if self._sparse:
            units = [(memoryview(bytes(nal)), offset) for nal, offset in units]
        for nal, offset in units:
            try:
                self.unit(nal, offset)
            except BitstreamError as error:
                self._delimited = False
                if self.starts_picture(nal[:3]):  # as if it had come in pieces
                    self.end_picture()
                self.diagnostics.damage(CORRUPT, offset, detail=str(error))
        if units:
            self._weigh(units[-1][1] + len(units[-1][0]))
        if not self._slices_seen and self.picture is None:
            self._check_lead_in()

    def _separate(self, units: list[Unit]) -> list[Unit]:
        """Split the units that a muxer gave one length, with start codes between them.

        A unit that comes before a slice is short, unless it hides one. So slices are not searched
        until that has been seen.
        """
        found: list[Unit] = []
        for unit in units:
            nal, offset = unit
            kind = self.type_of(nal)
            marks = scan(nal) if self._joined or kind in self.leading_types else None
            end = marks[0][0] if marks else 0
            # Some encoders do not escape their user data. A whole SEI unit ends in a stop bit.
            if end and (kind != self.sei_type or nal[end - 1] == 0x80):
                self._joined = True
                found += [(nal[:end], offset), *split_annexb(nal, offset)]
            else:
                found.append(unit)
        return found

    def _look_at_unfinished(self) -> None:
        """The last unit may go on in the next input, but need not hold up the picture before it."""
        splitter = self._framing.splitter
        if splitter.unit_offset and self.starts_picture(bytes(splitter.tail[:3])):
            self.end_picture()

    def _weigh(self, read: int) -> None:
        """A view keeps its whole chunk alive. So where most of the input is dropped, copy."""
        if read - self._read_bytes > limits.MIB // 4:
            picture = self.picture
            kept = self._finished_bytes + self._pending_size + (picture.size if picture else 0)
            self._sparse = 2 * (kept - self._kept_bytes) < read - self._read_bytes
            self._kept_bytes, self._read_bytes = kept, read

    def _samples(self) -> list[Sample]:
        out, self.maker.out = self.maker.out, []
        return out

    def _check_lead_in(self) -> None:
        # A first picture may itself be larger than the lead-in, and still be in the splitter.
        if (self._framing.splitter.unit_offset or self._framing.fed) > limits.LEAD_IN_BYTES:
            raise InputError(
                f"no {self.title} picture in the first {limits.in_mib(limits.LEAD_IN_BYTES)}, "
                "which is the limit"
            )

    def _clear_pending(self) -> None:
        self._pending = []
        self._pending_size = 0
        self.messages = []

    def _check_size(self, size: int, units: int, offset: int) -> None:
        if size > limits.ACCESS_UNIT_BYTES or units > limits.ACCESS_UNIT_PARTS:
            raise InputError(
                f"the access unit at byte {offset} is past the limit of "
                f"{limits.in_mib(limits.ACCESS_UNIT_BYTES)} or {limits.ACCESS_UNIT_PARTS} NAL units"
            )

    def _why_nothing(self) -> str:
        if not self._framing.fed:
            return "the stream is empty"
        if not self._slices_seen:
            return f"the stream has no {self.title} pictures"
        if not self.store.chains:
            remedy = ", or give its extradata with the packets" * self._packets
            return (
                f"the {self.title} stream has no parameter sets (SPS and PPS) for its pictures; "
                f"have the encoder repeat its headers{remedy}"
            )
        return f"the {self.title} stream has no key frame or other access point"
