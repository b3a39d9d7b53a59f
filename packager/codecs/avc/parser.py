"""H.264 NAL units in, pictures out."""

from typing import TYPE_CHECKING, ClassVar, Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.avc import entry
from packager.codecs.avc.loss import LossDetector
from packager.codecs.avc.order import OrderCounter
from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.slice_order import SliceKey, slice_key, sort_slices
from packager.codecs.avc.slices import (
    IDR,
    INTRA,
    NON_IDR,
    PARTITION_A,
    PARTITIONS_B_AND_C,
    PREFIX,
    SI,
    Slice,
)
from packager.codecs.avc.sps import KNOWN_PROFILES, SPS, SPS_EXTENSION, Sps, read_extension
from packager.codecs.avc.timing import displayed_fields, recovery_frames
from packager.codecs.base import Match, ParserOptions
from packager.codecs.nal import sei
from packager.codecs.nal.parameter_sets import Chain, Placement
from packager.codecs.nal.parser import NalParser
from packager.codecs.nal.picture import CLOSED, GRADUAL, RECOVERY, Picture
from packager.codecs.nal.probe import probe_units
from packager.codecs.splitting import Splitter
from packager.codecs.video import VideoMetadata
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.isobmff.avc import AvcC
from packager.media import (
    DEPENDENT,
    DEPENDS_MASK,
    DISPOSABLE,
    FRAME,
    INDEPENDENT,
    NOT_REDUNDANT,
    REDUNDANT,
    REFERENCED,
    Description,
    Sample,
)

if TYPE_CHECKING:  # few streams need these, so they are imported when one does
    from packager.codecs.avc.layers import Layers
    from packager.codecs.avc.subsequences import SubSequences
    from packager.codecs.avc.switching import SwitchingSplitter

# NAL unit types (Table 7-1), besides those of slices and parameter sets.
_SEI: Final = 6
_DELIMITER: Final = 9
_FILLER: Final = 12
_PREFIXES: Final = (PREFIX, 17, 18)  # 7.4.1.2.3: these may begin an access unit
_ENHANCEMENT: Final = (15, 16, 20, 21)
_DOLBY_RPU: Final = 28
_SUB_SEQUENCE_MESSAGES: Final = frozenset({10, 11, 12})


def _classify(nal: memoryview) -> Match:
    header = nal[0]
    kind, reference = header & 0x1F, header > 0x1F
    if header & 0x80 or not (1 <= kind <= 15 or kind in (19, 20, 21, _DOLBY_RPU)):
        return Match.NO
    if kind == SPS:
        return Match.CERTAIN if Sps(bytes(nal)).profile_idc in KNOWN_PROFILES else Match.NO
    if reference and kind in (_SEI, _DELIMITER, _FILLER):
        return Match.NO
    return Match.POSSIBLE


class AvcParser(NalParser):
    """The H.264 codec. A complementary pair of fields becomes one sample, as players expect."""

    title: ClassVar[str] = "H.264"
    header_size: ClassVar[int] = 1
    #: Its pictures may mark earlier ones as unused, and Chromium fails if those are missing.
    starts_open: ClassVar[bool] = False
    # 14496-15 Table 1 also bans the sub-sequence messages.
    banned_messages: ClassVar[frozenset[int]] = _SUB_SEQUENCE_MESSAGES | {sei.FILLER}
    marks_sap_types: ClassVar[bool] = False
    leading_types: ClassVar[frozenset[int]] = frozenset({_SEI, SPS, PPS, _DELIMITER, PREFIX})
    sei_type: ClassVar[int] = _SEI

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._counter = OrderCounter()
        self._first: Slice | None = None  # of the current frame or field
        self._starts: set[int] = set()  # first_mb_in_slice of its other slices
        self._unpaired = False  # the current picture is one field so far
        self._was_reset = False
        self._losses = LossDetector(self._counter, diagnostics)
        self._partitioned = False  # the last slice was a partition A, and was kept
        # The slices of the current frame or field, and their places in `units`, where they may
        # need sorting.
        self._keys: list[tuple[SliceKey, int]] = []
        self._layers: Layers | None = None
        self._sub_sequences: SubSequences | None = None
        self._switching: SwitchingSplitter | None = None

    @staticmethod
    def probe(head: bytes) -> Match:
        return probe_units(head, _classify)

    def splitter(self) -> Splitter | None:
        how = self.options.split
        if how in ("layers", "extractors"):
            from packager.codecs.avc.layer_tracks import LayerSplitter

            return LayerSplitter(how == "extractors")
        if how == "parameter-sets":
            from packager.codecs.avc.set_track import SetSplitter

            return SetSplitter()
        if how == "switching":
            from packager.codecs.avc.switching import SwitchingSplitter

            self._switching = SwitchingSplitter(self.diagnostics)
        elif how:
            raise UnsupportedError(f"H.264 cannot be split into {how}; leave out --split")
        return self._switching

    def flush(self) -> list[Sample]:
        try:
            samples = super().flush()
        except InputError:
            if self._layers and self._layers.lacks_base:
                raise UnsupportedError(
                    "the stream has SVC layers or MVC views but no base layer; "
                    "give a stream that holds both"
                ) from None
            raise
        return samples + self._switching.hold([], True) if self._switching else samples

    def read_record(self, record: bytes) -> tuple[int, list[bytes]]:
        box = AvcC.parse(record)
        if box.configuration_version != 1:  # 14496-15 5.3.2.1.1
            raise BitstreamError(f"configurationVersion is {box.configuration_version}, not 1")
        units = [*box.sequence_parameter_sets, *box.picture_parameter_sets]
        if box.format:
            units += box.format.sequence_parameter_set_extensions
        return box.length_size_minus_one + 1, units

    def describe(
        self, placement: Placement, metadata: VideoMetadata, generation: int
    ) -> Description:
        plain = entry.describe(placement, metadata, generation, self.options.frame_rate)
        if self._layers is None:
            return plain
        return self._layers.survey(placement.sequences[0]).describe(plain, placement)

    def type_of(self, nal: memoryview) -> int:
        return nal[0] & 0x1F

    def starts_picture(self, head: Buffer) -> bool:
        first = self._first
        if first is None or self._needs_next() or len(head) < 2:
            return False
        in_order = not (first.sps.any_order or first.sps.separate_colour_planes)
        at_first_macroblock = head[0] & 0x9F in (NON_IDR, IDR) and head[1] >= 0x80
        return in_order and at_first_macroblock

    def unit(self, nal: memoryview, offset: int) -> None:
        kind = nal[0] & 0x9F  # with forbidden_zero_bit
        if kind == NON_IDR or kind == IDR or kind == PARTITION_A:  # noqa: SIM109 (faster)
            self._partitioned = False
            try:
                self._slice(nal, offset)
            except BitstreamError:
                self._losses.note_dropped(nal)
                raise
        elif kind == _SEI:
            self.sei(nal, offset)
            if not self._pending or self._pending[-1] is not nal:
                self._note_removed_messages(nal)
        elif kind == _DELIMITER:
            self.delimiter(offset)
            if not self._needs_next():
                self.end_picture()
        elif kind == SPS:
            self.parameter_set(nal, Sps)
        elif kind == PPS:
            self.parameter_set(nal, Pps)
        else:
            self._rare_unit(kind, nal, offset)

    def awaits_field(self) -> bool:
        return self._unpaired

    def complete(self, picture: Picture) -> None:
        self._first = None
        self._unpaired = False
        if self._keys:
            self._sort_slices(picture)
        if self._losses.gap:
            self._losses.report(picture)
        if self._layers is not None:
            self._layers.complete(picture)

    def _samples(self) -> list[Sample]:
        samples = super()._samples()
        return samples if self._switching is None else self._switching.hold(samples, False)

    def _note_removed_messages(self, nal: memoryview) -> None:
        messages = sei.read_messages(nal[1:])
        if any(kind in _SUB_SEQUENCE_MESSAGES for kind, _ in messages):
            if self._sub_sequences is None:
                from packager.codecs.avc.subsequences import SubSequences

                self._sub_sequences = SubSequences()
            self._sub_sequences.note(messages)

    def _needs_next(self) -> bool:
        """Say whether the next slice header may still change the current picture."""
        return self._unpaired or self._losses.gap > 0

    def _rare_unit(self, kind: int, nal: memoryview, offset: int) -> None:
        if kind & 0x80:
            raise BitstreamError("forbidden_zero_bit is set")
        if kind == SPS_EXTENSION:
            self.parameter_set(nal, read_extension)
        elif kind in PARTITIONS_B_AND_C:
            if self._partitioned:
                self.suffix(nal)
            elif self.picture is not None:
                raise BitstreamError("a data partition has no partition A")
        elif kind in _PREFIXES:
            self.prefix(nal, offset)
        elif kind in _ENHANCEMENT:
            if self._layers is None:
                from packager.codecs.avc.layers import Layers

                self._layers = Layers(self)
            self._layers.unit(kind, nal, offset, self._first)
        elif kind in (0, 30, 31):
            # In a sample these would be read as aggregators and extractors (14496-15 Annex A).
            raise BitstreamError(f"nal_unit_type {kind} cannot be stored")
        elif kind != _FILLER:  # end markers, auxiliary pictures, Dolby Vision data
            self.suffix(nal)
            if kind == _DOLBY_RPU and self.picture and not self.maker.metadata.dolby_profile:
                from packager.codecs.dolby_vision import rpu_profile

                # Its header is two bytes long, as in HEVC.
                self.picture.dolby_profile = entry.DOLBY_PROFILE * (rpu_profile(nal) == 8)
        elif self._pending and self._pending[-1][0] & 0x1F == PREFIX:  # it was the filler's
            self._pending_size -= 4 + len(self._pending.pop())

    def _slice(self, nal: memoryview, offset: int) -> None:
        bits = BitReader(nal, 1, True)
        first_mb = bits.ue("first_mb_in_slice")
        kind = bits.ue("slice_type", 9) % 5
        pps_id = bits.ue("pic_parameter_set_id", 255)
        chain = self.store.chains.get(pps_id) or self._chain(pps_id)
        if not chain:
            self.orphan_slice(nal, offset, not first_mb)
            return
        sps, pps = chain[0], chain[-1]
        assert isinstance(sps, Sps) and isinstance(pps, Pps)
        header = Slice(nal[0], bits, first_mb, kind, sps, pps)
        picture, first = self.picture, self._first
        continues = first is not None and self._continues(header, first)
        if header.redundant and not continues:
            raise BitstreamError("a redundant slice has no primary picture")
        # All reading comes first, so that a slice that fails leaves no trace.
        resets = (sps.any_order or (header.reference and not continues)) and header.read_marking()
        key = slice_key(header) if sps.any_order else None
        if picture is None or not continues:
            picture = self._begin(header, resets, offset)
        if header.redundant:
            picture.flags = picture.flags & ~NOT_REDUNDANT | REDUNDANT
        elif kind != INTRA and kind != SI and picture.flags & INDEPENDENT:
            self._note_prediction(picture, header)
        self.slice(picture, nal, chain)
        if key is not None:
            self._keys.append((key, len(picture.units) - 1))
        self._partitioned = nal[0] & 0x1F == PARTITION_A

    def _chain(self, pps_id: int) -> Chain:
        sets = self.store.sets
        pps = sets.get((PPS, pps_id))
        if not isinstance(pps, Pps) or (SPS, pps.sps_id) not in sets:
            return ()
        keys = ((SPS, pps.sps_id), (SPS_EXTENSION, pps.sps_id), pps.key)
        chain = self.store.chains[pps_id] = tuple(sets[key] for key in keys if key in sets)
        return chain

    def _continues(self, header: Slice, first: Slice) -> bool:
        """Say whether a slice belongs to the current frame or field."""
        if header.redundant:
            return header.frame_num == first.frame_num
        if header.sps is not first.sps or not header.same_picture(first):
            return False
        if header.sps.separate_colour_planes:  # each plane starts at macroblock 0
            return True
        # Streams joined end to end repeat idr_pic_id, so a repeated position also tells.
        if header.first_mb == first.first_mb or header.first_mb in self._starts:
            return False
        self._starts.add(header.first_mb)
        return True

    def _begin(self, header: Slice, resets: bool, offset: int) -> Picture:
        """Start a frame or a field, and return the picture that holds it."""
        picture, first = self.picture, self._first
        if self._starts:
            self._starts = set()
        if picture is not None and first is not None and self._pairs(header, first, resets):
            self._sort_slices(picture)
            self._unpaired = False
            picture.order = min(picture.order, self._counter.count(header, False))
            picture.length = FRAME
        else:
            if picture is not None and self._losses.gap:
                self._losses.review(picture, header)
            picture = self.begin_picture(header.sps, offset)
            self._open(picture, header, resets)
        if header.first_mb and not header.sps.any_order:
            self.diagnostics.damage("pictures kept without their first slice", offset)
        self._first = header
        return picture

    def _pairs(self, header: Slice, first: Slice, resets: bool) -> bool:
        """Say whether a field completes the one before it (3.29, 3.30)."""
        return (
            self._unpaired
            and header.structure + first.structure == 3
            and header.sps is first.sps
            and header.frame_num == (0 if self._was_reset else first.frame_num)
            and (first.reference or not header.reference)
            and header.idr_id < 0
            and not resets
        )

    def _open(self, picture: Picture, header: Slice, resets: bool) -> None:
        sps, counter = header.sps, self._counter
        picture.flags = (
            INDEPENDENT | NOT_REDUNDANT | (REFERENCED if header.reference else DISPOSABLE)
        )
        picture.restart = resets or header.idr_id >= 0
        gap = 0 if sps.gaps_allowed else counter.gap(header)
        if gap or self._losses.pending:
            self._losses.settle(picture, header, gap)
        picture.order = counter.count(header, resets)
        picture.progress = counter.frames if header.reference else -1
        self._was_reset = resets
        if self._sub_sequences is not None:
            picture.groups = self._sub_sequences.take()
        self._unpaired = bool(header.structure)
        if header.structure:
            picture.length = 1
        elif sps.pic_struct_present:
            picture.length = displayed_fields(self.messages, sps)
        if header.idr_id >= 0:
            picture.role = CLOSED
        elif self.messages and (frames := recovery_frames(self.messages)) >= 0:
            # After a loss the message may be that of the lost picture.
            if header.kind in (INTRA, SI) or not picture.lost:
                picture.role = GRADUAL if frames else RECOVERY
                picture.recovered_at = counter.frames + frames
            # Across a gap order counts say little, and no earlier picture is shown after this.
            picture.restart |= bool(gap) and picture.role == RECOVERY

    def _note_prediction(self, picture: Picture, header: Slice) -> None:
        """Mark a picture that has a predicted slice."""
        if not header.structure or self._unpaired:
            picture.flags = picture.flags & ~DEPENDS_MASK | DEPENDENT
        elif picture.role not in (CLOSED, RECOVERY):
            # A second field may refer only to the intra field before it, or to other pictures.
            picture.flags &= ~DEPENDS_MASK

    def _sort_slices(self, picture: Picture) -> None:
        sort_slices(picture, self._keys)
        self._keys = []
