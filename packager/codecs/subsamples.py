"""The sub-samples of NAL video, each a run of NAL units of one sort (14496-12 8.7.7).

14496-15 defines none for MVC and LCEVC, nor does the AV1 binding, and without a definition the box
must not be used (8.7.7.1).
"""

from importlib import import_module
from typing import Final, NamedTuple

from packager.bitstream import Buffer
from packager.codecs.clear_ranges import units_of
from packager.media import Description, Sample

_HEVC_SPARE: Final = frozenset({35, 38, 39, 40})  # delimiter, filler and SEI
_VVC_SPARE: Final = frozenset({20, 23, 24, 25})
_EVC_SPARE: Final = frozenset({28, 29})  # nal_unit_type_plus1 of filler and SEI


class Sort(NamedTuple):
    """What a subs box says of a NAL unit."""

    parameters: int  # codec_specific_parameters
    discardable: bool  # the sample can be decoded without it


class Divider:
    """Takes the samples of one track in decode order."""

    header_size = 2  # of a NAL unit

    def describe(self, description: Description) -> None:
        """Take the description of the next samples."""

    def divide(self, sample: Sample) -> list[tuple[int, Sort]]:
        """Return each sub-sample's size, with its length fields, and its sort."""
        runs: list[tuple[int, Sort]] = []
        for length, unit in units_of(sample.parts):
            size = len(length) + len(unit)
            sort = self.sort(unit, sample) if len(unit) >= self.header_size else Sort(0, False)
            if runs and runs[-1][1] == sort:
                size += runs.pop()[0]
            runs.append((size, sort))
        return runs

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        """Judge the next NAL unit."""
        raise NotImplementedError


def leading_flags(first: bool, second: bool, is_vcl: bool) -> int:
    """Return the three flags with which AVC, HEVC and VVC start their parameters."""
    return first << 31 | second << 30 | is_vcl << 29


class HevcDivider(Divider):
    """14496-15 8.4.8 with flags 0: SubLayerRefNalUnitFlag, RapNalUnitFlag, VclNalUnitFlag."""

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        kind = nal[0] >> 1 & 0x3F
        referenced = kind < 32 and (kind > 14 or kind % 2 == 1)  # H.265 7.4.2.2
        return Sort(leading_flags(referenced, 16 <= kind <= 23, kind < 32), kind in _HEVC_SPARE)


class VvcDivider(Divider):
    """14496-15 11.3.6 with flags 0: rap_nal_unit_flag, gdr_nal_unit_flag, vcl_nal_unit_flag."""

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        kind = nal[1] >> 3
        # A GDR picture that recovers at once starts a sample that is better than a SAP of type 4.
        is_rap = 7 <= kind <= 9 or (kind == 10 and 1 <= sample.sap <= 3)
        return Sort(leading_flags(is_rap, kind == 10, kind <= 11), kind in _VVC_SPARE)


class EvcDivider(Divider):
    """14496-15 12.4.4 with flags 0, which has no parameters."""

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        return Sort(0, nal[0] >> 1 in _EVC_SPARE)


#: By the type of a configuration record, with the one that takes precedence first.
_DIVIDERS: Final = {
    "svcC": "avc.subsamples:SvcDivider",
    "avcC": "avc.subsamples:AvcDivider",
    "hvcC": "subsamples:HevcDivider",
    "lhvC": "subsamples:HevcDivider",
    "vvcC": "subsamples:VvcDivider",
    "evcC": "subsamples:EvcDivider",
}


def divider_for(description: Description) -> Divider | None:
    """Return what divides a track's samples, or None if no standard says how."""
    kinds = {box.kind for box in getattr(description.entry, "children", ())}
    location = next((place for kind, place in _DIVIDERS.items() if kind in kinds), None)
    # The extractors of a dependent track stand for units of every sort.
    if location is None or description.needs or "mvcC" in kinds:
        return None
    module, name = location.split(":")
    divider: Divider = getattr(import_module(f"packager.codecs.{module}"), name)()
    return divider
