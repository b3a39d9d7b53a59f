"""VVC's sample groups and entity groups, but for operating points (14496-15 11.4, 11.5)."""

from collections.abc import Sequence

from packager.isobmff.box import Record
from packager.isobmff.fields import array, blob, count, fourcc, nested, reserved, uint, when
from packager.isobmff.groups import GroupEntry
from packager.isobmff.items import EntityGroup


class Dcfi(GroupEntry, kind="dcfi"):
    """Decoding capability information."""

    dci_nal_unit: bytes = blob(prefix=16)


class Pase(GroupEntry, kind="pase"):
    """A parameter set."""

    ps_nal_unit: bytes = blob(prefix=16)


class Aud(GroupEntry, kind="aud "):
    """An access unit delimiter."""

    aud_nal_unit: bytes = blob(3)


class Eos(GroupEntry, kind="eos "):
    """End of sequence NAL units."""

    num_eos_nal_unit_minus1: int = uint(8)
    eos_nal_unit: Sequence[bytes] = array(blob(2), lambda entry: entry.num_eos_nal_unit_minus1 + 1)


class Eob(GroupEntry, kind="eob "):
    """An end of bitstream NAL unit."""

    eob_nal_unit: bytes = blob(2)


class FirstSubpicture(Record):
    """The ID and region of the first subpicture."""

    subpic_id: int = uint(16)
    group_id: int = when(lambda row: row.parent.rect_region_flag, uint(16))


class LaterSubpicture(Record):
    """The ID, unless IDs are continuous, and the region of a later subpicture."""

    subpic_id: int = when(lambda row: not row.parent.continuous_id_flag, uint(16))
    group_id: int = when(lambda row: row.parent.rect_region_flag, uint(16))


class Spid(GroupEntry, kind="spid"):
    """Subpicture IDs."""

    rect_region_flag: int = uint(1)
    reserved_1: int = reserved(2)
    continuous_id_flag: int = uint(1)
    num_subpics_minus1: int = count(12, "later")
    first: FirstSubpicture = nested(FirstSubpicture)
    later: Sequence[LaterSubpicture] = when(
        lambda entry: entry.rect_region_flag or not entry.continuous_id_flag,
        array(LaterSubpicture, lambda entry: entry.num_subpics_minus1),
    )


class IdRewriting(Record):
    """Where in a parameter set the subpicture IDs are."""

    subpic_id_len_minus1: int = uint(4)
    subpic_id_bit_pos: int = uint(12)
    start_code_emul_flag: int = uint(1)
    pps_sps_subpic_id_flag: int = uint(1)
    pps_id: int = when(lambda row: row.pps_sps_subpic_id_flag, uint(6))
    sps_id: int = when(lambda row: not row.pps_sps_subpic_id_flag, uint(4))
    reserved_1: int = when(lambda row: not row.pps_sps_subpic_id_flag, reserved(2))


class Spor(GroupEntry, kind="spor"):
    """The order of the subpicture tracks."""

    subpic_id_info_flag: int = uint(1)
    subp_track_ref_idx: Sequence[int] = array(uint(16), prefix=15)
    rewriting: IdRewriting | None = when(lambda e: e.subpic_id_info_flag, nested(IdRewriting))


class Sulm(GroupEntry, kind="sulm"):
    """A map of the subpicture layout."""

    group_id_info_4cc: str = fourcc()
    entry_count_minus1: int = uint(16)
    group_id: Sequence[int] = array(uint(16), lambda entry: entry.entry_count_minus1 + 1)


class MixedPair(Record):
    """Two subpicture tracks whose NAL unit types may differ."""

    mix_subp_track_idx1: int = uint(16)
    mix_subp_track_idx2: int = uint(16)


class Minp(GroupEntry, kind="minp"):
    """Pictures with mixed NAL unit types."""

    pairs: Sequence[MixedPair] = array(MixedPair, prefix=16)
    pps_mix_nalu_types_in_pic_bit_pos: int = uint(10)
    pps_id: int = uint(6)


class RegionSet(Record):
    """Regions that are alternatives."""

    num_regions_in_set: int = count(16, "group_id")
    alternate_region_set_id: int = uint(16)
    group_id: Sequence[int] = array(uint(16), lambda row: row.num_regions_in_set)


class Rror(GroupEntry, kind="rror"):
    """The order of rectangular regions. The printed syntax has one region too few."""

    subpic_id_info_flag: int = uint(1)
    reserved_1: int = reserved(7)
    alternate_region_sets: Sequence[RegionSet] = array(RegionSet, prefix=16)
    num_regions_minus1: int = uint(16)
    region_id: Sequence[int] = array(uint(16), lambda entry: entry.num_regions_minus1 + 1)
    rewriting: IdRewriting | None = when(lambda e: e.subpic_id_info_flag, nested(IdRewriting))


class Spli(GroupEntry, kind="spli"):
    """The level of a set of subpictures."""

    level_idc: int = uint(8)


class SubpictureGroup(EntityGroup):
    """What the entity groups of subpicture tracks start with."""

    level_is_present_flag: int = uint(1)
    level_is_static_flag: int = uint(1)
    reserved_1: int = reserved(6)
    level_idc: int = when(lambda box: box.level_is_present_flag, uint(8))
    level_info_entity_idx: int = when(lambda box: not box.level_is_static_flag, uint(32))


class Acgl(SubpictureGroup, kind="acgl", inside="grpl"):
    """Subpicture tracks of which any few can be merged."""

    num_active_tracks: int = uint(16)


class Amgl(SubpictureGroup, kind="amgl", inside="grpl"):
    """Subpicture tracks of which a few from each subgroup can be merged."""

    num_subgroup_ids: int = count(16, "num_active_tracks")
    track_subgroup_id: Sequence[int] = array(
        uint(lambda box: 16 if box.num_subgroup_ids >> 8 else 8), lambda box: len(box.entity_id)
    )
    num_active_tracks: Sequence[int] = array(uint(16), lambda box: box.num_subgroup_ids)


class Swtk(EntityGroup, kind="swtk", inside="grpl"):
    """Tracks that can be switched between."""

    track_switch_hierarchy_id: Sequence[int] = array(uint(16), lambda box: len(box.entity_id))
