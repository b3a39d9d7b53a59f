"""HEVC NAL units in, pictures out."""

from typing import TYPE_CHECKING, ClassVar, Final

from packager.bitstream import BitReader, Buffer
from packager.codecs import dolby_vision
from packager.codecs.base import Match, ParserOptions
from packager.codecs.hevc import entry, timing
from packager.codecs.hevc import nal_types as types
from packager.codecs.hevc.groups import sync_group, temporal_groups
from packager.codecs.hevc.nal_types import BLA_W_LP, PPS, RADL_N, RASL_N, SPS, VPS
from packager.codecs.hevc.order import OrderCounter
from packager.codecs.hevc.pps import Pps
from packager.codecs.hevc.slices import (
    DEPENDENT_SEGMENT,
    INTRA,
    SliceSegment,
    read_pps_id,
    read_references,
)
from packager.codecs.hevc.sps import Sps
from packager.codecs.hevc.syntax import ReferenceSet
from packager.codecs.hevc.vps import Vps
from packager.codecs.nal.parameter_sets import Chain, Placement
from packager.codecs.nal.parser import LOST, NalParser
from packager.codecs.nal.picture import CLEAN, CLOSED, GRADUAL, ORDINARY, RECOVERY, Picture
from packager.codecs.nal.probe import probe_units
from packager.codecs.splitting import Splitter
from packager.codecs.video import VideoMetadata
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, UnsupportedError
from packager.isobmff.hevc import HvcC
from packager.media import (
    DEPENDENT,
    DEPENDS_MASK,
    DISPOSABLE,
    INDEPENDENT,
    LEADING_DECODABLE,
    LEADING_UNDECODABLE,
    NOT_LEADING,
    NOT_REDUNDANT,
    REFERENCED,
    Description,
    Sample,
)

if TYPE_CHECKING:
    from packager.codecs.hevc.layers import UpperLayers

_HIGHEST_PROFILE: Final = 13
#: Reserved and unspecified types that come before the slices of an access unit (7.4.2.4.4).
_PREFIXES: Final = (*range(41, 45), *range(50, 56))


def _classify(nal: memoryview) -> Match:
    kind = nal[0] >> 1  # with forbidden_zero_bit
    if len(nal) < 2 or nal[0] & 1 or not nal[1] & 7 or nal[1] >> 3 > 7:
        return Match.NO
    if kind == SPS and nal[1] == 1:
        return Match.CERTAIN if Sps(bytes(nal)).profiles[-1].idc <= _HIGHEST_PROFILE else Match.NO
    usual = types.is_slice(kind) or VPS <= kind <= types.SUFFIX_SEI
    return Match.POSSIBLE if usual or kind in (types.DOLBY_RPU, types.DOLBY_LAYER) else Match.NO


class HevcParser(NalParser):
    """The HEVC codec. Each picture of the base layer starts a sample, even if it is a field."""

    title: ClassVar[str] = "HEVC"
    header_size: ClassVar[int] = 2
    splices_open: ClassVar[bool] = True
    leading_types: ClassVar[frozenset[int]] = frozenset(
        {VPS, SPS, PPS, types.DELIMITER, types.PREFIX_SEI}
    )
    sei_type: ClassVar[int] = types.PREFIX_SEI

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._counter = OrderCounter()
        self._kind = 0  # of the current picture, as are the next two
        self._order_lsb = 0
        self._address = 0
        self._has_dolby_layer = False
        self._top_level = 0  # the highest TemporalId seen in this coded video sequence
        self._irap_order = 0
        self._after_recovery = False  # the latest access point is not an IRAP picture
        self._unreadable = 0  # non-reference pictures whose first slice was dropped
        self._upper: UpperLayers | None = None  # once a unit of another layer has come

    @staticmethod
    def probe(head: bytes) -> Match:
        return probe_units(head, _classify)

    def read_record(self, record: bytes) -> tuple[int, list[bytes]]:
        box = HvcC.parse(record)
        # 14496-15 8.3.2.1.1: arrays of other types are to be ignored.
        kinds = (VPS, SPS, PPS, types.PREFIX_SEI)
        units = [nal for a in box.arrays if a.nal_unit_type in kinds for nal in a.nal_units]
        return box.length_size_minus_one + 1, units

    def describe(
        self, placement: Placement, metadata: VideoMetadata, generation: int
    ) -> Description:
        base = entry.describe(placement, metadata, generation, self.options, self._has_dolby_layer)
        return base if self._upper is None else self._upper.describe(base, placement)

    def complete(self, picture: Picture) -> None:
        if self._upper is not None:
            self._upper.complete(picture)

    def splitter(self) -> Splitter | None:
        split = self.options.split
        if split == "layers":
            from packager.codecs.hevc.layer_tracks import LayerSplitter

            return LayerSplitter()
        if split == "tiles":
            from packager.codecs.hevc.tile_tracks import TileSplitter

            return TileSplitter(self.diagnostics)
        if split:
            raise UnsupportedError(f"HEVC can be split by layers or tiles, but not by {split}")
        return None

    def spliced(self, point: Sample) -> Sample:
        """A CRA picture becomes a BLA picture, which restarts the order counts (8.1.3)."""
        point = point.copy()
        point.parts = list(point.parts)
        for index in range(1, len(point.parts), 2):  # each unit follows its length
            unit = point.parts[index]
            if unit[0] >> 1 == types.CRA:
                point.parts[index] = bytes([types.BLA_W_RADL << 1 | unit[0] & 1]) + bytes(unit[1:])
                point.refreshes = True
        cra, bla = sync_group(types.CRA), sync_group(types.BLA_W_RADL)
        point.groups = tuple(bla if group is cra else group for group in point.groups)
        return point

    def type_of(self, nal: memoryview) -> int:
        return nal[0] >> 1

    def starts_picture(self, head: Buffer) -> bool:
        # A slice segment of the base layer, with first_slice_segment_in_pic_flag.
        in_base_layer = len(head) > 2 and not head[0] & 1 and head[1] < 8
        return in_base_layer and types.is_slice(head[0] >> 1) and head[2] >= 0x80

    def unit(self, nal: memoryview, offset: int) -> None:
        if len(nal) < 2:
            raise BitstreamError("a NAL unit ends inside its header")
        head, level = nal[0], nal[1] - 1
        kind = head >> 1
        if head & 0x81 or not 0 <= level <= 6:
            self._layered_unit(head, nal, offset)
        elif types.is_slice(kind):
            try:
                self._slice(nal, offset, kind, level)
            except BitstreamError:
                # The loss of a reference picture shows in the next reference picture set.
                if kind < BLA_W_LP and not kind & 1 and (len(nal) < 3 or nal[2] >= 0x80):
                    self._unreadable += 1
                raise
        elif kind == types.PREFIX_SEI or kind == types.SUFFIX_SEI:
            self.sei(nal, offset, kind == types.SUFFIX_SEI)
        elif kind == types.DELIMITER:
            self.delimiter(offset)
            self.end_picture()
        elif kind == PPS:
            self.parameter_set(nal, Pps)
        elif kind == SPS:
            self.parameter_set(nal, Sps)
        elif kind == VPS:
            self.parameter_set(nal, Vps)
        else:
            self._rare_unit(kind, nal, offset)

    def _layered_unit(self, head: int, nal: memoryview, offset: int) -> None:
        """Take a unit whose header is not that of a valid unit of the base layer."""
        if head & 0x80 or not nal[1] & 7:
            raise BitstreamError("forbidden_zero_bit is set, or nuh_temporal_id_plus1 is 0")
        if head | 2 == 0x7B and nal[1] == 0xFF:  # LCEVC (23094-2 7.3.2)
            self.suffix(nal)
            return
        if self._upper is None:
            from packager.codecs.hevc import layers

            self._upper = layers.UpperLayers(self)
        self._upper.unit(nal, offset)

    def _rare_unit(self, kind: int, nal: memoryview, offset: int) -> None:
        picture = self.picture
        if kind < VPS or kind in (types.AGGREGATOR, types.EXTRACTOR):
            # Decoders ignore all these, but a file reader would act on the last two (Annex A).
            self.diagnostics.warn("NAL units of reserved or unspecified types are left out")
        elif kind in _PREFIXES:
            self.prefix(nal, offset)
        elif kind != types.FILLER:
            self.suffix(nal)
        if kind in (types.END_OF_SEQUENCE, types.END_OF_BITSTREAM):
            self._counter.end_sequence()
            if picture is not None:  # without this unit, what follows would decode differently
                picture.flags = picture.flags & ~DISPOSABLE | REFERENCED
        elif picture is not None and kind == types.DOLBY_RPU:
            picture.dolby_profile = dolby_vision.rpu_profile(nal)
        elif kind == types.DOLBY_LAYER:
            self._has_dolby_layer = True

    def _slice(self, nal: memoryview, offset: int, kind: int, level: int) -> None:
        bits = BitReader(nal, 2, True)
        pps_id = read_pps_id(bits, kind)
        first = nal[2] >= 0x80
        chain = self.store.chains.get(pps_id) or self._chain(pps_id)
        if not chain:
            self.orphan_slice(nal, offset, first)
            return
        sps, pps = chain[-2], chain[-1]
        assert isinstance(sps, Sps) and isinstance(pps, Pps)
        segment = SliceSegment(bits, kind, first, sps, pps)
        picture = self.picture
        if first or picture is None or not self._continues(picture, segment, kind, sps, pps):
            if segment.slice_type == DEPENDENT_SEGMENT:
                raise BitstreamError("a dependent slice segment has no slice to depend on")
            if level and kind >= BLA_W_LP:
                raise BitstreamError("an IRAP picture has a TemporalId above 0")
            # All reading comes first, so that a slice that fails leaves no trace.
            references = read_references(bits, kind, sps)
            picture = self.begin_picture(sps, offset)
            self._place(picture, segment, kind, level, references, sps)
            self._mark(picture, kind, level, sps, chain)
            if not first:
                self._mark_headless(picture)
        self._address = segment.address
        if segment.slice_type < INTRA and kind < BLA_W_LP:
            picture.flags = picture.flags & ~DEPENDS_MASK | DEPENDENT
        self.slice(picture, nal, chain)

    def _chain(self, pps_id: int) -> Chain:
        sets = self.store.sets
        pps = sets.get((PPS, pps_id))
        if not isinstance(pps, Pps) or not isinstance(sps := sets.get((SPS, pps.sps_id)), Sps):
            return ()
        vps = sets.get((VPS, sps.vps_id))
        if vps is None:
            self.diagnostics.warn("the stream lacks its VPS, without which some players refuse it")
        chain = self.store.chains[pps_id] = (sps, pps) if vps is None else (vps, sps, pps)
        return chain

    def _continues(
        self, picture: Picture, segment: SliceSegment, kind: int, sps: Sps, pps: Pps
    ) -> bool:
        """Say whether a later segment is of the current picture, and not one with a lost start."""
        return (
            kind == self._kind
            and sps is picture.sps
            and (segment.order_lsb == self._order_lsb or segment.slice_type == DEPENDENT_SEGMENT)
            # Addresses are in raster order, and segments in tile order.
            and (segment.address > self._address or pps.tiles or sps.separate_colour_planes)
        )

    def _place(
        self,
        picture: Picture,
        segment: SliceSegment,
        kind: int,
        level: int,
        references: ReferenceSet,
        sps: Sps,
    ) -> None:
        """Fill in where a picture lies in the stream."""
        counter = self._counter
        self._kind, self._order_lsb = kind, segment.order_lsb
        picture.order = picture.progress = counter.count(
            kind, level, segment.order_lsb, sps.order_lsb_bits, references
        )
        picture.restart = counter.restart
        picture.hidden = segment.hidden
        picture.level = level
        if counter.lost or self._unreadable:
            if counter.lost:
                self.diagnostics.damage(LOST, picture.offset, count=counter.lost)
            # A picture that lost its first slice but has this one is not missing.
            picture.lost = counter.lost + max(0, self._unreadable - bool(segment.address))
            self._unreadable = 0
        if self.messages or sps.timing.field_sequence:
            picture.length = timing.displayed_fields(self.messages, sps)

    def _mark(self, picture: Picture, kind: int, level: int, sps: Sps, chain: Chain) -> None:
        """Fill in what a picture depends on and offers."""
        if kind >= BLA_W_LP:
            self._mark_irap(picture, kind, sps)
        elif self.messages and kind < RADL_N:
            self._mark_recovery(picture)
        if sps.frame_rate is None and (picture.role or picture.restart):
            vps = chain[0]
            sps.frame_rate = timing.frame_rate(
                sps, vps if isinstance(vps, Vps) else None, self.messages
            )
        if level > self._top_level or picture.restart:
            self._top_level = level
        # Higher sub-layers may refer to a sub-layer non-reference picture.
        top = level >= sps.sub_layers - 1 and level == self._top_level
        flags = DISPOSABLE if top and kind < BLA_W_LP and not kind & 1 else REFERENCED
        # A leading picture whose IRAP picture is lost does not lead the one before that.
        if RADL_N <= kind < BLA_W_LP and picture.order < self._irap_order:
            flags |= LEADING_DECODABLE if kind < RASL_N else LEADING_UNDECODABLE
        elif not self._after_recovery:  # after one, only the order tells which pictures lead
            flags |= NOT_LEADING
        picture.flags = flags | INDEPENDENT | NOT_REDUNDANT
        if 1 < sps.sub_layers > level:
            picture.groups = temporal_groups(kind, level, sps.profiles[level], sps.nested)

    def _mark_irap(self, picture: Picture, kind: int, sps: Sps) -> None:
        """14496-15 Table 10. The pictures that follow settle the SAP type."""
        picture.role = CLEAN if kind in (types.CRA, BLA_W_LP) else CLOSED
        picture.severed = picture.restart
        picture.sync_group = sync_group(kind)
        # Leading pictures precede all trailing ones, except perhaps one field (7.4.2.2).
        if kind in (types.IDR_N_LP, types.BLA_N_LP) or not (sps.reorder or picture.role == CLEAN):
            picture.trailing_needed = 0
        else:
            picture.trailing_needed = 1 + sps.timing.field_sequence
        self._after_recovery = False
        self._irap_order = picture.order

    def _mark_recovery(self, picture: Picture) -> None:
        count = timing.recovery_count(self.messages)
        if count is not None and not picture.level:
            picture.role = GRADUAL if count > 0 else RECOVERY
            picture.recovered_at = picture.order + count
            self._after_recovery = count <= 0
            self._counter.allow_start(picture.order)

    def _mark_headless(self, picture: Picture) -> None:
        """A picture without its first slice keeps its time, but is no place to start."""
        self.diagnostics.damage("pictures that lack their first slice", picture.offset)
        picture.role = ORDINARY
        picture.flags &= ~DEPENDS_MASK
