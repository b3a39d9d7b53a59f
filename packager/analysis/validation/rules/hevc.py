"""HEVC"""

from typing import Final

from packager.analysis.validation.bindings import HEVC
from packager.analysis.validation.rule import Breaches, shall, should, unequal
from packager.analysis.validation.rules.nal import WRONG_DECODER
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.subjects import (
    Access,
    Coded,
    Gop,
    StoredEntry,
    StoredTable,
    groups_of,
)
from packager.codecs.hevc import nal_types as types
from packager.codecs.hevc.reader import hevc_layer
from packager.codecs.hevc.sps import Sps
from packager.codecs.units import Unit
from packager.isobmff.groups import Rap, Sap, Sgpd
from packager.isobmff.hevc import HvcC
from packager.isobmff.nal_groups import Stsa, Sync, Tsas, Tscl
from packager.media import LEADING_DECODABLE, LEADING_MASK
from packager.mp4.tree import children

_IRAP: Final = frozenset(range(types.BLA_W_LP, types.CRA + 1))
_RASL: Final = frozenset((types.RASL_N, types.RASL_R))
_RADL: Final = frozenset((types.RADL_N, types.RADL_N + 1))
_SETS: Final = {types.VPS: "VPS", types.SPS: "SPS", types.PPS: "PPS"}


def _first_slice(access: Access) -> Unit | None:
    slices = (u for u in access.units if 0 <= u.kind < types.VPS and len(u.data) > 2)
    return next((unit for unit in slices if not hevc_layer(unit)), None)


def _count(gop: Gop, kinds: frozenset[int]) -> int:
    """Count the leading pictures of some types, if the GOP starts with an IRAP picture."""
    if gop.pictures[0].kinds.isdisjoint(_IRAP):
        return 0
    return sum(not picture.kinds.isdisjoint(kinds) for picture in gop.pictures)


@shall("14496-15 8.4.3", BAD_START, HEVC)
def hevc_sync(access: Access) -> Breaches:
    """A sync sample is an IDR, CRA or BLA picture."""
    if access.sample.is_sync and (unit := _first_slice(access)) and unit.kind not in _IRAP:
        yield f"it is marked as sync, and is a {unit.name} picture"


@shall(
    "14496-15 8.4.3",
    "Players that start here must drop pictures, and are not told. Older editions allowed this.",
    HEVC,
)
def hevc_sync_rasl(gop: Gop) -> Breaches:
    """A CRA or BLA picture with RASL pictures is not a sync sample."""
    if gop.pictures[0].sample.is_sync and (count := _count(gop, _RASL)):
        yield f"it is marked as sync, and has {count} RASL pictures"


@shall("14496-15 8.4.3; 14496-12 10.4, 10.6", BAD_START, HEVC)
def hevc_access_groups(gop: Gop) -> Breaches:
    """`rap ` counts the RASL pictures, `sap ` follows Table 10, and no RASL is decodable."""
    first, skipped = gop.pictures[0], _count(gop, _RASL)
    if first.kinds.isdisjoint(_IRAP):
        return
    for rap in groups_of(first.sample, Rap):
        if rap.num_leading_samples_known and rap.num_leading_samples != skipped:
            yield f"num_leading_samples is {rap.num_leading_samples}, for {skipped} RASL pictures"
    true = 3 if skipped else 2 if _count(gop, _RADL) else 1
    for sap in groups_of(first.sample, Sap):
        if sap.sap_type < true:
            yield f"SAP_type is {sap.sap_type}, and the picture's is {true}"
    for picture in gop.pictures:
        if picture.kinds & _RASL and picture.sample.flags & LEADING_MASK == LEADING_DECODABLE:
            yield picture.sample, "it is a RASL picture, and is marked as decodable"


@shall("14496-15 8.4.4", "Players mistake the kind of a key frame.", HEVC)
def hevc_sync_group(access: Access) -> Breaches:
    """A member of `sync` has the NAL unit type of its entry, which is that of a sync sample."""
    for entry in groups_of(access.sample, Sync):
        unit = _first_slice(access)
        if unit and (entry.nal_unit_type != unit.kind or unit.kind not in _IRAP):
            yield f"its `sync` entry has the type {entry.nal_unit_type}, and it is {unit.name}"


@shall("14496-15 8.4.4.1", "Players that seek by the group pass over a key frame.", HEVC)
def hevc_sync_coverage(access: Access) -> Breaches:
    """A `sync` entry has every sync sample of its type."""
    sample = access.sample
    if sample.is_sync and not groups_of(sample, Sync) and (unit := _first_slice(access)):
        tables = (box for box in children(sample.container, Sgpd) if box.grouping_type == "sync")
        if any(Sync(nal_unit_type=unit.kind) in box.entries for box in tables):
            yield f"there is a `sync` entry for {unit.name}, and it is not a member"


@shall("14496-15 8.4.5 to 8.4.7", "Players that change frame rate drop the wrong samples.", HEVC)
def hevc_temporal_groups(access: Access) -> Breaches:
    """`tscl` has a sample's TemporalId, and `tsas` and `stsa` hold only such pictures."""
    sample = access.sample
    if not sample.groups or not (unit := _first_slice(access)):
        return
    level = (unit.data[1] & 7) - 1
    for layer in groups_of(sample, Tscl):
        if layer.temporal_layer_id != level:
            yield f"its `tscl` entry has the layer {layer.temporal_layer_id}, and it has {level}"
    record = access.entry.find(HvcC)
    # In a nested stream, and at an IRAP picture, a decoder can always switch up.
    if unit.kind not in _IRAP and not (record and record.temporal_id_nested):
        if groups_of(sample, Tsas) and unit.kind & ~1 != types.TSA_N:
            yield f"it is in `tsas`, and is {unit.name}"
        if groups_of(sample, Stsa) and unit.kind & ~1 not in (types.TSA_N, types.STSA_N):
            yield f"it is in `stsa`, and is {unit.name}"


@shall("14496-15 8.4.7.1", "Harmless to most players.", HEVC)
def hevc_stsa_nested(table: StoredTable) -> Breaches:
    """There is no `stsa` entry where temporalIdNested is 1."""
    records = [record for entry in table.entries for record in children(entry, HvcC)]
    if records and all(record.temporal_id_nested for record in records):
        for sgpd in children(table.box, Sgpd):
            if sgpd.grouping_type == "stsa" and sgpd.entries:
                yield sgpd, "temporalIdNested is 1"


@shall("14496-15 8.3.2.1.1", WRONG_DECODER, HEVC)
def hvcc_profile(coded: Coded) -> Breaches:
    """The profile, tier, level and flags of an hvcC hold for every SPS."""
    record = coded.entry.find(HvcC)
    for sps in (sps for sps in coded.sets.values() if isinstance(sps, Sps)) if record else ():
        assert record is not None
        own, idc = sps.profiles[-1], record.general_profile_idc
        stated = (record.general_tier_flag, record.general_level_idc)
        if idc != own.idc and not own.compatibility >> 31 - idc & 1:
            yield record, f"the profile is {idc}, and an SPS has {own.idc}"
        elif stated[0] < own.tier or stated < (own.tier, own.level):
            yield record, f"tier and level are {stated}, and an SPS has {own.tier, own.level}"
        elif record.general_profile_compatibility_flags & ~own.compatibility:
            yield record, "it sets a compatibility flag that an SPS does not"
        elif record.general_constraint_indicator_flags & ~own.constraints:
            yield record, "it sets a constraint flag that an SPS does not"


@shall("14496-15 8.3.2.1", WRONG_DECODER, HEVC)
def hvcc_format(coded: Coded) -> Breaches:
    """The chroma format, bit depths, segmentation and nesting of an hvcC hold for every SPS."""
    record = coded.entry.find(HvcC)
    for sps in (sps for sps in coded.sets.values() if isinstance(sps, Sps)) if record else ():
        assert record is not None
        least = record.min_spatial_segmentation_idc
        fields = [
            ("chroma_format_idc", record.chroma_format_idc, sps.video.chroma_format),
            ("the luma depth", record.bit_depth_luma_minus8 + 8, min(sps.video.bit_depth, 15)),
            ("the chroma depth", record.bit_depth_chroma_minus8 + 8, min(sps.chroma_depth, 15)),
            ("the segmentation", least, min(least, sps.timing.min_spatial_segmentation)),
        ]
        if record.temporal_id_nested and sps.sub_layers > 1:
            fields.append(("temporalIdNested", 1, int(sps.nested)))
        yield from ((record, message) for message in unequal(fields, "an SPS"))


@shall("14496-15 8.4.1.1.1", "Apple's players refuse the track.", ("hvc1", "dvh1"))
def hvcc_incomplete(entry: StoredEntry) -> Breaches:
    """Under hvc1, the hvcC has the SPS and PPS, and marks each array of sets as complete."""
    if record := entry.find(HvcC):
        for array in record.arrays:
            if array.nal_unit_type in _SETS and not array.array_completeness:
                yield record, f"the {_SETS[array.nal_unit_type]} array is not marked as complete"
        for kind in (types.SPS, types.PPS):
            if not any(a.nal_unit_type == kind and a.nal_units for a in record.arrays):
                yield record, f"there is no {_SETS[kind]}"


@should("14496-15 8.3.2.1.1", "Players ignore the array.")
def hvcc_arrays(record: HvcC) -> Breaches:
    """The arrays of an hvcC hold only parameter sets and SEI."""
    for array in record.arrays:
        if array.nal_unit_type not in (*_SETS, types.PREFIX_SEI, types.SUFFIX_SEI):
            yield f"an array has the NAL unit type {array.nal_unit_type}"
