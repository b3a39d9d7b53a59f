"""EVC NAL units in, pictures out."""

from contextlib import suppress
from typing import ClassVar, Final

from packager import limits
from packager.bitstream import BitReader
from packager.bitstream.annexb import split_prefixed
from packager.codecs.base import Match, ParserOptions
from packager.codecs.evc import entry
from packager.codecs.evc import nal_types as types
from packager.codecs.evc.access import OpenGops
from packager.codecs.evc.adaptation import AdaptationSets
from packager.codecs.evc.framing import LengthFraming
from packager.codecs.evc.nal_types import APS, HEADER_SIZE, IDR, PPS, SEI, SPS
from packager.codecs.evc.order import OrderCounter
from packager.codecs.evc.pps import Pps
from packager.codecs.evc.slices import I_SLICE, P_SLICE, SliceHeader
from packager.codecs.evc.sps import Sps
from packager.codecs.nal import sei
from packager.codecs.nal.parameter_sets import Chain, Placement
from packager.codecs.nal.parser import NalParser
from packager.codecs.nal.picture import CLOSED, Picture
from packager.codecs.splitting import Splitter
from packager.codecs.video import VideoMetadata
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, UnsupportedError
from packager.isobmff.evc import EvcC
from packager.media import (
    DEPENDENT,
    DEPENDS_MASK,
    DISPOSABLE,
    INDEPENDENT,
    NOT_REDUNDANT,
    REFERENCED,
    Description,
    Sample,
)

_HIGHEST_PROFILE: Final = 3
_PROBED_UNITS: Final = 2000
_LARGEST_READ_SEI: Final = 1 << 16
_RECORD_UNITS: Final = 16
_LONG_AGO: Final = -(1 << 62)


class EvcParser(NalParser):
    """The EVC codec."""

    title: ClassVar[str] = "EVC"
    header_size: ClassVar[int] = HEADER_SIZE

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._framing = LengthFraming(diagnostics)
        self._counter = OrderCounter()
        self._adaptations = AdaptationSets()
        self._gops = OpenGops(self.maker.add)
        self._intra_order: int | None = None  # of the last intra picture, until one trails it
        self._layered = False  # a picture has had a TemporalId above 0
        self._layered_p = False  # and has been a P picture, in this coded video sequence
        # Of the current picture.
        self._identity = (0, 0, 0)
        self._tiles: set[int] = set()
        self._earliest_used = self._earliest_kept = 0

    @staticmethod
    def probe(head: bytes) -> Match:
        framing = LengthFraming(Diagnostics())
        units = (framing.chunk(head) + framing.finish())[:_PROBED_UNITS]
        chained, end = 0, 0  # the units that follow each other from the first byte
        for index, (nal, offset) in enumerate(units):
            if chained == index and offset == end + 4:
                chained, end = index + 1, offset + len(nal)
            following = [types.type_of(other) for other, _ in units[index + 1 : index + 4]]
            if types.type_of(nal) == SPS and PPS in following and _is_sps(nal):
                return Match.CERTAIN if chained > index else Match.LIKELY
        return Match.POSSIBLE if chained > 3 else Match.NO

    def splitter(self) -> Splitter | None:
        split = self.options.split
        if split == "tiles":
            from packager.codecs.evc.slice_tracks import SliceSplitter

            return SliceSplitter()
        if split:
            raise UnsupportedError(f"EVC can be split by tiles, but not by {split}")
        return None

    def read_record(self, record: bytes) -> tuple[int, list[bytes]]:
        if not record[0]:  # an encoder's headers, as in a raw stream
            return 4, [bytes(nal) for nal, _ in split_prefixed(record, 4)[0]]
        box = EvcC.parse(record)
        if box.configuration_version != 1:
            raise BitstreamError(f"configurationVersion is {box.configuration_version}, not 1")
        # 14496-15 12.3.3.1: units of other types are to be ignored.
        units = [nal for array in box.arrays for nal in array.nal_units if nal]
        known = [nal for nal in units if types.type_of(nal) in (SPS, PPS, APS, SEI)]
        return box.length_size_minus_one + 1, known

    def describe(
        self, placement: Placement, metadata: VideoMetadata, generation: int
    ) -> Description:
        return entry.describe(placement, metadata, generation)

    def flush(self) -> list[Sample]:
        self._read(self._framing.finish())
        self.end_picture()
        self._gops.flush()
        return super().flush()

    def end_picture(self) -> None:
        picture, self.picture = self.picture, None
        if picture is not None:
            self._slices_seen = True
            self._finished_bytes += picture.size
            self._gops.push(picture, self._earliest_used, self._earliest_kept)

    def unit(self, nal: memoryview, offset: int) -> None:
        kind = types.type_of(nal)
        if len(nal) < HEADER_SIZE or not 0 <= kind < 63:
            raise BitstreamError("a NAL unit header is cut short or invalid")
        if kind <= IDR:
            self._slice(nal, offset, kind, types.level_of(nal))
        elif kind == SPS:
            self.parameter_set(nal, Sps)
        elif kind == PPS:
            self.parameter_set(nal, Pps)
        elif kind == APS:
            self._adaptations.define(nal)
            self.prefix(nal, offset)
        elif types.is_suffix(nal):
            self.suffix(nal)
        elif kind == SEI:
            self._sei(nal, offset)
        elif SEI < kind < types.FIRST_UNSPECIFIED:
            self.prefix(nal, offset)
        else:  # 14496-15 12.4.1.1
            self.diagnostics.warn("NAL units of reserved or unspecified types are left out")

    def _samples(self) -> list[Sample]:
        return entry.mark_parameter_sets(super()._samples())

    def _sei(self, nal: memoryview, offset: int) -> None:
        if self._pending and not self._slices_seen and nal in self._pending[:_RECORD_UNITS]:
            return  # the configuration record had it too
        self.prefix(nal, offset)
        if len(nal) < _LARGEST_READ_SEI and len(self.messages) < limits.ACCESS_UNIT_PARTS:
            # EVC has no emulation prevention, so what looks like it must outlast its removal.
            payload = bytes(nal[HEADER_SIZE:]).replace(b"\0\0\3", b"\0\0\3\3")
            with suppress(BitstreamError):  # xeve misstates the size of its list of settings
                self.messages += sei.read_messages(payload)

    def _slice(self, nal: memoryview, offset: int, kind: int, level: int) -> None:
        bits = BitReader(nal, HEADER_SIZE)
        pps_id = bits.ue("slice_pic_parameter_set_id", 63)
        chain = self.store.chains.get(pps_id) or self._chain(pps_id)
        if not chain:
            self.orphan_slice(nal, offset, True)
            return
        sps, pps = chain
        assert isinstance(sps, Sps) and isinstance(pps, Pps)
        header = SliceHeader(bits, kind == IDR, sps, pps)
        identity = (kind, level, header.order_lsb)
        picture = self.picture
        # No flag marks a picture's first slice, but each tile comes only once in a picture.
        fits = identity == self._identity and pps.tiled and header.first_tile not in self._tiles
        if picture is None or picture.sps is not sps or not fits:
            picture = self._begin(offset, kind, level, header, sps)
            self._identity = identity
        self._tiles.add(header.first_tile)
        if kind != IDR:
            self._note_references(picture, header, sps)
        for repeat in self._adaptations.missing(header.adaptations, level):
            self.prefix(memoryview(repeat), offset)
        self.slice(picture, nal, chain)

    def _chain(self, pps_id: int) -> Chain:
        pps = self.store.sets.get((PPS, pps_id))
        if not isinstance(pps, Pps) or (sps := self.store.sets.get((SPS, pps.sps_id))) is None:
            return ()
        chain = self.store.chains[pps_id] = (sps, pps)
        return chain

    def _begin(self, offset: int, kind: int, level: int, header: SliceHeader, sps: Sps) -> Picture:
        if kind == IDR and level:
            raise BitstreamError("an IDR picture has a TemporalId above 0")
        counter = self._counter
        order = counter.restart() if kind == IDR else counter.count(sps, level, header.order_lsb)
        last = self.picture
        if last is not None and order - last.order not in header.kept and _can_go(last):
            last.flags ^= REFERENCED | DISPOSABLE
        picture = self.begin_picture(sps, offset)
        picture.order = self._earliest_used = self._earliest_kept = order
        picture.level = level
        self._tiles.clear()
        picture.flags = INDEPENDENT | NOT_REDUNDANT | REFERENCED
        self._layered = self._layered or level > 0
        if self._layered or sps.reorder:
            picture.groups = entry.level_groups(level)
        if kind == IDR:
            picture.role = CLOSED
            picture.restart = picture.severed = True
            if not sps.counts_order:  # the counts of a fixed sub-GOP only rise from here
                picture.trailing_needed = 0
            self._layered_p = False
        if not level and (kind == IDR or header.slice_type == I_SLICE):
            self._adaptations.forget()
            self._intra_order = None if kind == IDR else order
        elif self._intra_order is not None and order > self._intra_order:
            self._adaptations.forget()  # the leading pictures may have been skipped
            self._intra_order = None
        return picture

    def _note_references(self, picture: Picture, header: SliceHeader, sps: Sps) -> None:
        if header.slice_type != I_SLICE:
            picture.flags = picture.flags & ~DEPENDS_MASK | DEPENDENT
        if sps.has_lists:
            order = picture.order
            self._earliest_used = min(self._earliest_used, order - max(header.used, default=0))
            self._earliest_kept = min(self._earliest_kept, order - max(header.kept, default=0))
            return
        # The lists that a decoder makes itself stop at the last intra picture, except for these.
        self._layered_p = self._layered_p or (picture.level > 0 and header.slice_type == P_SLICE)
        if self._layered_p:
            self._earliest_used = _LONG_AGO


def _can_go(picture: Picture) -> bool:
    """Say whether nothing needs a picture that the next one's lists leave out.

    Without explicit counts, each picture has a part in the counting of the next (8.3.1).
    """
    sps = picture.sps
    explicit = isinstance(sps, Sps) and sps.has_lists and sps.counts_order
    has_set = any(types.type_of(unit) == APS for unit in picture.units)
    return explicit and picture.level > 0 and not has_set


def _is_sps(nal: memoryview) -> bool:
    try:
        return Sps(bytes(nal)).profile_idc <= _HIGHEST_PROFILE
    except BitstreamError:
        return False
