"""Regions of pictures, and HEVC tile tracks (14496-15 4.13, 4.14, 4.18, clause 10, A.7)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, FullBox, Record
from packager.isobmff.fields import array, blob, reserved, uint, when
from packager.isobmff.groups import GroupEntry


class NalMapping(Record):
    """The group of one NAL unit, or of a run of them."""

    nalu_start_number: int = when(
        lambda row: row.parent.rle, uint(lambda row: 8 << row.parent.large_size)
    )
    group_id: int = uint(16)


class Nalm(GroupEntry, kind="nalm"):
    """A map from a sample's NAL units to groups (4.13)."""

    reserved_1: int = reserved(6)
    large_size: int = uint(1)
    rle: int = uint(1)
    entries: Sequence[NalMapping] = array(NalMapping, prefix=lambda entry: 8 << entry.large_size)


def _offset(entry: "Trif") -> bool:
    return bool(entry.rect_region_flag and not entry.full_picture)


class Trif(GroupEntry, kind="trif"):
    """A rectangular region (4.14). The bits after `rect_region_flag` are zero if that is."""

    group_id: int = uint(16)
    rect_region_flag: int = uint(1, 1)
    independent_idc: int = uint(2)
    full_picture: int = uint(1)
    filtering_disabled: int = uint(1)
    has_dependency_list: int = uint(1)
    reserved_1: int = reserved(2)
    horizontal_offset: int = when(_offset, uint(16))
    vertical_offset: int = when(_offset, uint(16))
    region_width: int = when(lambda entry: entry.rect_region_flag, uint(16))
    region_height: int = when(lambda entry: entry.rect_region_flag, uint(16))
    dependency_rect_region_group_id: Sequence[int] = when(
        lambda entry: entry.rect_region_flag and entry.has_dependency_list,
        array(uint(16), prefix=16),
    )


class Pprr(GroupEntry, kind="pprr"):
    """Regions that a supplementary track can replace (4.18)."""

    reserved_1: int = reserved(5)
    region_id_type: int = uint(3)
    num_region_ids_minus1: int = uint(8)
    region_id: Sequence[int] = array(uint(16), lambda entry: entry.num_region_ids_minus1 + 1)


class HvtC(Box, kind="hvtC"):
    """The tier and level of a tile track (10.5.2)."""

    configuration_version: int = uint(8, 1)
    reserved_1: int = reserved(7)
    mcts_tier_flag: int = uint(1)
    mcts_level_idc: int = uint(8)
    reserved_2: int = reserved(8)


class Tstb(FullBox, kind="tstb"):
    """A sub-track made of tile regions (10.4)."""

    tile_group_id: Sequence[int] = array(uint(16), prefix=16)


class Dhec(FullBox, kind="dhec"):
    """The default constructors of extractors, whose widths follow the track's NAL unit lengths."""

    num_entries: int = uint(32)
    constructors: bytes = blob()
