"""EVC and LCEVC (14496-15 clauses 12 and 13)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Record
from packager.isobmff.fields import array, reserved, uint
from packager.isobmff.groups import GroupEntry
from packager.isobmff.hevc import NalArray


class EvcC(Box, kind="evcC"):
    """The EVC decoder configuration record (12.3.3)."""

    configuration_version: int = uint(8, 1)
    profile_idc: int = uint(8)
    level_idc: int = uint(8)
    toolset_idc_h: int = uint(32)
    toolset_idc_l: int = uint(32)
    chroma_format_idc: int = uint(2)
    bit_depth_luma_minus8: int = uint(3)
    bit_depth_chroma_minus8: int = uint(3)
    pic_width_in_luma_samples: int = uint(16)
    pic_height_in_luma_samples: int = uint(16)
    reserved_1: int = reserved(6)
    length_size_minus_one: int = uint(2, 3)
    arrays: Sequence[NalArray] = array(NalArray, prefix=8)


class Pss1(GroupEntry, kind="pss1"):
    """The kinds of parameter set in an EVC sample (12.4.2)."""

    sps_present: int = uint(1)
    pps_present: int = uint(1)
    aps_present: int = uint(1)
    reserved_1: int = reserved(5)


class EvcSlice(Record):
    """The tiles of one slice."""

    tile_id: Sequence[int] = array(uint(16), prefix=16)


class EvsC(Box, kind="evsC"):
    """The configuration of an EVC slice component track (12.5.3)."""

    slices: Sequence[EvcSlice] = array(EvcSlice, prefix=16)


class LvcC(Box, kind="lvcC"):
    """The LCEVC decoder configuration record (13.3.3). Its `array_completeness` is reserved."""

    configuration_version: int = uint(8, 1)
    profile_indication: int = uint(8)
    level_indication: int = uint(8)
    chroma_format_idc: int = uint(2)
    bit_depth_luma_minus8: int = uint(3)
    bit_depth_chroma_minus8: int = uint(3)
    length_size_minus_one: int = uint(2, 3)
    reserved_1: int = reserved(6, 0x3F)
    pic_width_in_luma_samples: int = uint(32)
    pic_height_in_luma_samples: int = uint(32)
    sc_in_stream: int = uint(1)
    gc_in_stream: int = uint(1)
    ai_in_stream: int = uint(1)
    reserved_2: int = reserved(5, 0x1F)
    arrays: Sequence[NalArray] = array(NalArray, prefix=8)
