"""The sub-samples of AVC (14496-15 5.4.9) and of SVC (clause 6)."""

from contextlib import suppress
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.avc.header_size import SliceHeaders
from packager.codecs.avc.layer_slices import EXTENDED_HEADER, Extension, LayerSlice
from packager.codecs.avc.slices import PARTITIONS_B_AND_C, SLICE_EXTENSION, Slice
from packager.codecs.clear_ranges import parameter_sets_of
from packager.codecs.subsamples import Divider, Sort, leading_flags
from packager.errors import BitstreamError
from packager.media import Description, Sample

_SPARE: Final = frozenset({6, 9, 12})  # SEI, delimiter and filler
_PREFIX: Final = 14
#: The SVC header's idr_flag and priority_id, and its dependency_id to discardable_flag.
_SVC_FIELDS: Final = 0x7F7FF8


class AvcDivider(Divider):
    """RefPicFlag, RedPicFlag and VclNalUnitFlag."""

    header_size = 1

    def __init__(self) -> None:
        self._headers = SliceHeaders()
        self._known: set[bytes] = set()
        self._slice: Slice | None = None  # the last

    def describe(self, description: Description) -> None:
        # A revision must not bring back a set that one in the samples has replaced.
        for nal in parameter_sets_of(description):
            if nal not in self._known:
                self._known.add(nal)
                self._headers.size(nal)

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        kind = nal[0] & 0x1F
        return self._sort(nal, 1 <= kind <= 5)

    def _sort(self, nal: Buffer, is_vcl: bool) -> Sort:
        kind = nal[0] & 0x1F
        if kind not in PARTITIONS_B_AND_C:  # their header is in partition A
            self._slice = None
            with suppress(BitstreamError):  # the parser has reported it
                self._slice = self._headers.start(nal)
        redundant = is_vcl and self._slice is not None and self._slice.redundant > 0
        return Sort(leading_flags(nal[0] > 0x1F, redundant, is_vcl), redundant or kind in _SPARE)


class SvcDivider(AvcDivider):
    """Adds the fields of the header extension. A prefix NAL unit goes with the slice after it."""

    def __init__(self) -> None:
        super().__init__()
        self._prefix: int | None = None
        self._stores_base = False

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        kind = nal[0] & 0x1F
        extended = kind in (_PREFIX, SLICE_EXTENSION) and len(nal) >= EXTENDED_HEADER
        parameters, discardable = self._sort(nal, extended or 1 <= kind <= 5)
        prefix, self._prefix = self._prefix, None
        if extended:
            self._note_base(nal)
            fields = Extension.of(nal).bits & _SVC_FIELDS | self._stores_base << 1
            self._prefix = fields if kind == _PREFIX else None
        else:
            fields = (kind == 5) << 22 if prefix is None or kind > 5 else prefix
        return Sort(parameters | fields, discardable)

    def _note_base(self, nal: Buffer) -> None:
        """Read store_ref_base_pic_flag. Slices of a higher quality take that of quality 0."""
        header = self._slice
        if not isinstance(header, LayerSlice):
            self._stores_base = nal[0] > 0x1F and bytes(nal[EXTENDED_HEADER:][:1]) >= b"\x80"
        elif not header.quality:
            self._stores_base = False
            if header.reference and not header.subset.restricts_headers:
                with suppress(BitstreamError):
                    header.read_marking()
                    self._stores_base = header.bits.flag("store_ref_base_pic_flag")
