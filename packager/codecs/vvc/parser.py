"""VVC NAL units in, access units out."""

from typing import ClassVar, Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.base import Match, ParserOptions
from packager.codecs.nal.parameter_sets import Chain, Placement
from packager.codecs.nal.parser import LOST, NalParser
from packager.codecs.nal.picture import CLEAN, Picture
from packager.codecs.splitting import Splitter
from packager.codecs.video import VideoMetadata
from packager.codecs.vvc import entry, marks, probe
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.adaptation import AdaptationSets
from packager.codecs.vvc.headers import INTRA, PictureHeader, SliceStart
from packager.codecs.vvc.layers import require_layer
from packager.codecs.vvc.nal_types import GDR, IDR_W_RADL, RASL, TRAIL
from packager.codecs.vvc.order import LayerOrder
from packager.codecs.vvc.pps import Pps
from packager.codecs.vvc.sequences import Active, Sequences
from packager.codecs.vvc.splitting import choose_splitter
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.vps import Dci, Opi, Vps
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.groups import Rap
from packager.isobmff.vvc import VvcC
from packager.media import Description, Sample

_SETS: Final = {types.OPI: Opi, types.DCI: Dci, types.VPS: Vps, types.SPS: Sps, types.PPS: Pps}
_IN_RECORD: Final = (*_SETS, types.PREFIX_APS, types.PREFIX_SEI)


class VvcParser(NalParser):
    """The VVC codec. Each access unit becomes a sample, with the pictures of all its layers."""

    title: ClassVar[str] = "VVC"
    header_size: ClassVar[int] = 2
    leading_types: ClassVar[frozenset[int]] = frozenset(
        {
            *range(types.OPI, types.SUFFIX_APS),
            types.PICTURE_HEADER,
            types.DELIMITER,
            types.PREFIX_SEI,
        }
    )
    sei_type: ClassVar[int] = types.PREFIX_SEI

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._splitter = choose_splitter(options.split)
        self._sequences = Sequences(self.store)
        self._adaptation = AdaptationSets()
        self._orders: dict[int, LayerOrder] = {}
        self._unit = marks.AccessUnit(None)
        self._delimiter: memoryview | None = None  # these two wait for a slice
        self._header_nal: memoryview | None = None
        self._header: PictureHeader | None = None  # of the current picture, as are the next four
        self._active: Active | None = None
        self._layer = 0
        self._place = (0, 0)  # of its last slice
        self._first_slice = 0  # among the units of the sample
        self._chain: Chain = ()  # of all layers
        self._after_refresh = False
        self._started = False

    @staticmethod
    def probe(head: bytes) -> Match:
        return probe.probe(head)

    def splitter(self) -> Splitter | None:
        return self._splitter

    def read_record(self, record: bytes) -> tuple[int, list[bytes]]:
        # FFmpeg passes the record alone, whose reserved bits are ones; others pass the whole box.
        box = VvcC.parse(record if record[:4] == bytes(4) else bytes(4) + record)
        units = [nal for a in box.arrays if a.nal_unit_type in _IN_RECORD for nal in a.nal_units]
        return box.length_size_minus_one + 1, units

    def describe(
        self, placement: Placement, metadata: VideoMetadata, generation: int
    ) -> Description:
        return entry.describe(placement, metadata, generation)

    def starts_picture(self, head: Buffer) -> bool:
        if len(head) < 3 or head[0] > self._layer:
            return False
        return types.is_slice(types.kind_of(head)) and head[2] >= 0x80

    def type_of(self, nal: memoryview) -> int:
        return nal[1] >> 3 if len(nal) > 1 else -1

    def unit(self, nal: memoryview, offset: int) -> None:
        if len(nal) < 2 or nal[0] & 0x80 or not nal[1] & 7:
            raise BitstreamError("a NAL unit header is cut short, or has a forbidden value")
        kind = nal[1] >> 3
        if nal[0] | 2 == 0x7B and nal[1] == 0xFF:  # LCEVC (23094-2 7.3.2)
            self.suffix(nal)
        elif nal[0] > types.HIGHEST_LAYER:
            self.diagnostics.warn(
                "NAL units of reserved layers, which decoders ignore, are left out"
            )
        elif types.is_slice(kind):
            self._slice(nal, offset, kind)
        elif kind == types.PICTURE_HEADER:
            self._picture_header(nal, offset)
        elif kind == types.PREFIX_APS:
            self._adaptation.define(nal)
            self.prefix(nal, offset)
        elif kind == types.PREFIX_SEI or kind == types.SUFFIX_SEI:
            self.sei(nal, offset, kind == types.SUFFIX_SEI)
        elif kind in _SETS:
            self.parameter_set(nal, _SETS[kind])
        else:
            self._rare_unit(kind, nal, offset)

    def complete(self, picture: Picture) -> None:
        unit, active, sequences = self._unit, self._active, self._sequences
        assert active is not None
        is_point = unit.random_access and not unit.headless
        if active.layered:
            # 7.4.3.10: the delimiter says whether the access unit is whole, which only it can know.
            told = unit.delimiter is not None and unit.delimiter[2] >= 0x80
            is_point = is_point and (told or sequences.is_complete(active, unit.layers))
            picture.sps = sequences.stacked(active, unit.layers, is_point and picture.restart)
            self._chain = picture.join_chains(self._chain, lambda member: member.key[0])
            if unit.delimiter is not None and unit.random_access:  # 7.4.2.4.3 demands this one
                picture.units.insert(0, unit.delimiter)
                picture.size += 4 + len(unit.delimiter)
                picture.uses = [(at + bool(at), chain) for at, chain in picture.uses]
        if is_point:
            unit.mark_access_point(picture, active.sps.field_sequence)
            self._after_refresh = picture.role == CLEAN and unit.kinds & 1 << GDR > 0
        picture.flags = unit.flags(self._after_refresh and not is_point)
        self._time(picture, active)
        if active.sps.sub_layers > 1:
            picture.groups = unit.temporal_groups(picture.level)
        if self._splitter is not None:
            self._splitter.prepare(picture, active)

    def _samples(self) -> list[Sample]:
        return _finish(super()._samples())

    def _time(self, picture: Picture, active: Active) -> None:
        sps, counts_fields = active.sps, False
        if picture.messages or sps.field_sequence:
            picture.length, counts_fields = marks.display(picture.messages, sps)
        if picture.sps.frame_rate is None and (picture.role or picture.restart):
            rates = (each.picture_rate for each in self._unit.layers.values())
            rate = max(filter(None, rates), default=active.vps.picture_rate if active.vps else None)
            picture.sps.frame_rate = marks.frame_rate(rate, counts_fields)

    def _rare_unit(self, kind: int, nal: memoryview, offset: int) -> None:
        if kind == types.DELIMITER:
            self.delimiter(offset)
            self.end_picture()
            self._delimiter = nal if len(nal) > 2 else None
        elif kind == types.RESERVED_PREFIX:
            self.prefix(nal, offset)
        elif kind not in types.SUFFIXES:  # decoders ignore these, and readers discard them (11.3.1)
            self.diagnostics.warn("NAL units of reserved or unspecified types are left out")
        elif kind != types.FILLER:
            self._suffix(kind, nal)

    def _suffix(self, kind: int, nal: memoryview) -> None:
        if kind == types.SUFFIX_APS:
            self._adaptation.define_suffix(nal, self.picture is not None)
        elif kind != types.RESERVED_SUFFIX:
            for layer, order in self._orders.items():
                order.ended |= layer == nal[0] or kind == types.END_OF_BITSTREAM
        self._unit.needed = True  # without this unit, what follows would decode differently
        self.suffix(nal)

    def _picture_header(self, nal: memoryview, offset: int) -> None:
        if self._header_nal is not None:
            self.diagnostics.damage("picture headers with no slices dropped", offset)
        if nal[0] <= self._layer:
            self.end_picture()
        self._header_nal, self._header = nal, None

    def _slice(self, nal: memoryview, offset: int, kind: int) -> None:
        bits = BitReader(nal, 2, True)
        alone = bits.flag("sh_picture_header_in_slice_header_flag")
        header, picture, waiting = self._header, self.picture, self._header_nal
        if alone or waiting is not None:
            self._header = self._header_nal = None
            self._first(nal, offset, bits, None if alone else waiting)
        elif header is None or picture is None or nal[0] != self._layer:
            if not self._started:
                self._orphan(nal, offset, False)
                return
            raise BitstreamError("a slice has no picture header")
        else:
            start = SliceStart(bits, kind, header, False)
            if (start.subpicture, start.address) <= self._place:
                self._header = None
                raise BitstreamError("a slice begins a picture whose header is lost")
            if self._unit.leading:
                self._unit.lead(kind)
            self._add(picture, nal, header, start)

    def _first(
        self, nal: memoryview, offset: int, bits: BitReader, header_nal: memoryview | None
    ) -> None:
        """Take a picture's first slice. All reading comes first, so a failure leaves no trace."""
        layer, kind, level = nal[0], nal[1] >> 3, (nal[1] & 7) - 1
        source = bits if header_nal is None else BitReader(header_nal, 2, True)
        header = PictureHeader(source)
        active = self._sequences.activate(header.pps_id)
        if active is None:
            self._orphan(nal, offset, True)
            return
        header.read_rest(source, active)
        start = SliceStart(bits, kind, header, header_nal is None)
        if active.vps is not None:
            require_layer(active.vps, layer)
        if active.pps.mixed_types and kind > RASL:  # some of its subpictures are not IRAP
            kind = TRAIL
        if kind >= IDR_W_RADL and (level or header.gradual != (kind == GDR)):
            raise BitstreamError(
                "an IRAP or GDR slice contradicts its TemporalId or picture header"
            )
        picture = self._begin(active, header, start, (layer, kind, level), offset)
        if header_nal is not None:
            self.prefix(header_nal, offset)
            self._header = header
        self._first_slice = -1
        self._add(picture, nal, header, start)

    def _begin(
        self,
        active: Active,
        header: PictureHeader,
        start: SliceStart,
        identity: tuple[int, int, int],
        offset: int,
    ) -> Picture:
        """Start a picture, in a new access unit unless it is a higher layer of the current one."""
        layer, kind, level = identity
        order = self._orders.get(layer) or self._orders.setdefault(layer, LayerOrder())
        picture = self.picture
        span = 1 << active.sps.order_lsb_bits
        if picture is not None and layer > self._layer and picture.order % span == header.order_lsb:
            order.count(kind, level, header, start, picture.order)
        else:
            picture = self.begin_picture(active.sps, offset)
            picture.order = picture.progress = order.count(kind, level, header, start, None)
            picture.level, picture.restart, picture.hidden = level, True, True
            self._unit, self._delimiter = marks.AccessUnit(self._delimiter), None
            if kind >= IDR_W_RADL or (not self._started and start.slice_type == INTRA):
                self._adaptation.access_point()
            if order.lost:
                picture.lost = order.lost
                self.diagnostics.damage(LOST, offset, count=order.lost)
        picture.restart &= order.restart
        picture.hidden &= header.hidden or order.hidden
        unit = self._unit
        if start.subpicture or start.address:  # it keeps its time, but is no place to start
            self.diagnostics.damage("pictures that lack their first slice", offset)
            unit.headless = True
        unit.layers[layer] = active.sps
        unit.kinds |= 1 << kind
        unit.needed |= not header.unreferenced
        unit.recovery = max(unit.recovery, header.recovery)
        unit.lead(order.leading)
        self._started |= kind >= IDR_W_RADL
        self._active, self._layer = active, layer
        self._adaptation.begin_picture(layer, level, order.leading)
        return picture

    def _add(
        self, picture: Picture, nal: memoryview, header: PictureHeader, start: SliceStart
    ) -> None:
        unit, adaptation, active = self._unit, self._adaptation, self._active
        assert active is not None
        self.slice(picture, nal, active.chain)
        self._place = (start.subpicture, start.address)
        used = start.adaptation
        if self._first_slice < 0:
            self._first_slice = len(picture.units) - 1
            used = header.adaptation + used
        if start.slice_type != INTRA and not IDR_W_RADL <= nal[1] >> 3 < GDR:
            unit.intra = False
        if adaptation.arrived:
            adaptation.carry()
            unit.needed = True
        for copy in adaptation.copies(used):
            picture.units.insert(self._first_slice, memoryview(copy))
            picture.size += 4 + len(copy)
            unit.needed = True

    def _orphan(self, nal: memoryview, offset: int, first: bool) -> None:
        self._adaptation.arrived = []
        self._delimiter = None
        self.orphan_slice(nal, offset, first)


def _finish(samples: list[Sample]) -> list[Sample]:
    """Apply the rules in which VVC differs from the other NAL codecs."""
    for sample in samples:
        if sample.sap == 3:  # 14496-15 11.4.5: `sap ` takes the place of `rap `
            sample.groups = tuple(g for g in sample.groups if not isinstance(g.entry, Rap))
        parts = sample.parts
        if parts[1][1] >> 3 >= types.OPI:  # parameter sets may have gone before a delimiter
            for at in range(3, len(parts), 2):
                if parts[at][1] >> 3 == types.DELIMITER:
                    parts[: at + 1] = parts[at - 1 : at + 1] + parts[: at - 1]
                if not types.OPI <= parts[at][1] >> 3 <= types.PPS:
                    break
    return samples
