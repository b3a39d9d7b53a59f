"""VVC"""

from itertools import pairwise
from typing import Final

from packager.analysis.validation.bindings import VVC
from packager.analysis.validation.rule import Breaches, shall, should, unequal
from packager.analysis.validation.rules.nal import WRONG_DECODER
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.subjects import (
    Access,
    Coded,
    File,
    Gop,
    MovieTrack,
    StoredEntry,
    StoredTable,
    Timed,
    groups_of,
)
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.layers import depth_field
from packager.codecs.vvc.sps import Sps
from packager.isobmff.fragments import Mvex
from packager.isobmff.groups import Sap, Sbgp
from packager.isobmff.items import EntityGroup, Grpl
from packager.isobmff.movie import Tkhd
from packager.isobmff.nal_groups import Stsa
from packager.isobmff.structure import Tyco
from packager.isobmff.vvc import VvcC, VvcStream
from packager.isobmff.vvc_groups import Swtk
from packager.isobmff.vvc_points import Opeg
from packager.mp4.tracks import original_format
from packager.mp4.tree import child, children

_WITH_SLICES: Final = (*VVC, "vvs1")
_STARTS: Final = (types.IDR_W_RADL, types.IDR_N_LP, types.CRA, types.GDR, types.STSA)
_SETS: Final = {types.DCI: "DCI", types.VPS: "VPS", types.SPS: "SPS", types.PPS: "PPS"}
_IN_RECORD: Final = (*_SETS, types.OPI, types.PREFIX_APS, types.PREFIX_SEI)
_OF_A_PICTURE: Final = (*_SETS, types.OPI, *range(types.PICTURE_HEADER, types.PREFIX_SEI))
_IN_MOVIE: Final = 2
_UNJOINED: Final = "Players cannot find the layers of an operating point."


def _slices(access: Access) -> list[tuple[int, int]]:
    """Return the type and the TemporalId of each slice."""
    units = (u for u in access.units if len(u.data) > 1 and types.is_slice(u.kind))
    return [(unit.kind, (unit.data[1] & 7) - 1) for unit in units]


def _single_layer(coded: Coded) -> list[tuple[VvcStream, Sps]]:
    """Pair the record with each SPS. With several layers, it is the VPS that has the values."""
    record = coded.entry.find(VvcC)
    found = [sps for sps in coded.sets.values() if isinstance(sps, Sps)]
    layered = len({sps.nal[0] for sps in found}) > 1 or {"vref", "vreg"} & {*coded.entry.references}
    if record is None or record.stream is None or record.stream.ols_idx or layered:
        return []
    return [(record.stream, sps) for sps in found]


@shall("14496-15 11.3.5", BAD_START, _WITH_SLICES)
def vvc_sync(access: Access) -> Breaches:
    """Every slice of a sync sample is of an IDR, CRA, GDR or STSA picture."""
    if access.sample.is_sync and any(kind not in _STARTS for kind, _ in _slices(access)):
        yield "it is marked as sync, and has a slice of a trailing or leading picture"


@shall("14496-15 11.3.5, 11.4.2", BAD_START, VVC)
def vvc_access_points(gop: Gop) -> Breaches:
    """The sync flag and `sap ` follow Table 14: RASL pictures make SAP 3, and a refresh SAP 4."""
    first, *rest = gop.pictures
    if first.derived is None or not first.derived.sap:
        return
    skips = types.CRA in first.kinds and any(types.RASL in picture.kinds for picture in rest)
    true = 3 if skips else first.derived.sap
    if first.sample.is_sync and true > 2:
        yield f"it is marked as sync, and is a SAP of type {true}"
    for sap in groups_of(first.sample, Sap):
        if sap.sap_type < true:
            yield f"SAP_type is {sap.sap_type}, and the picture's is {true}"


@should("14496-15 11.4.5", "Harmless to most players.", _WITH_SLICES)
def vvc_rap_group(table: StoredTable) -> Breaches:
    """Open access points are marked by `sap `, and not by `rap `."""
    for sbgp in children(table.box, Sbgp):
        if sbgp.grouping_type == "rap ":
            yield sbgp, "it maps samples to `rap `"


@shall(
    "14496-15 11.4.6, 11.4.7",
    "Players that change frame rate drop the wrong samples.",
    _WITH_SLICES,
)
def vvc_temporal_groups(access: Access) -> Breaches:
    """The index in `tele` is the TemporalId plus 1, and `stsa` holds only STSA pictures."""
    slices = _slices(access)
    for member in access.sample.groups if slices else ():
        index, level = member.number & 0xFFFF, slices[0][1]
        if member.grouping_type == "tele" and index != level + 1:
            yield f"its `tele` index is {index}, and its TemporalId is {level}"
        elif isinstance(member.entry, Stsa) and all(kind != types.STSA for kind, _ in slices):
            yield "it is in `stsa`, and is not an STSA picture"


@shall("14496-15 11.2.4", "Players refuse the track.")
def vvcc_syntax(record: VvcC) -> Breaches:
    """A vvcC has version 0, and arrays only of OPI, DCI, parameter sets and prefix SEI."""
    if record.version:
        yield f"its version is {record.version}; it is a full box, with no configurationVersion"
    for array in record.arrays:
        if array.nal_unit_type not in _IN_RECORD:
            yield f"an array has the NAL unit type {array.nal_unit_type}"


@shall("14496-15 11.3.1.1", "Players are misled about where the parameter sets are.", VVC)
def vvcc_completeness(entry: StoredEntry) -> Breaches:
    """Under vvc1 the arrays of DCI, VPS, SPS and PPS are complete. Under vvi1, not all are."""
    if record := entry.find(VvcC):
        arrays = [array for array in record.arrays if array.nal_unit_type in _SETS]
        complete = {array.nal_unit_type for array in arrays if array.array_completeness}
        others = [_SETS[array.nal_unit_type] for array in arrays if not array.array_completeness]
        if entry.format == "vvc1" and others:
            yield record, f"the {others[0]} array is not marked as complete"
        elif entry.format == "vvi1" and not others and complete >= {types.SPS, types.PPS}:
            yield record, "every array is marked as complete"


@shall("14496-15 11.2.4.2.3", WRONG_DECODER, VVC)
def vvcc_profile(coded: Coded) -> Breaches:
    """With one layer, the tier, level and constraints of a vvcC hold for every SPS."""
    for stream, sps in _single_layer(coded):
        stated, own = stream.native_ptl, sps.ptl
        if own is None:
            continue
        if stated.general_tier_flag < own.tier:
            yield "the tier is Main, and an SPS has High"
        # A track without the highest sub-layers may have a lower level.
        if stated.general_level_idc < own.level and not 0 < stream.num_sublayers < sps.sub_layers:
            yield f"the level is {stated.general_level_idc}, and an SPS has {own.level}"
        aligned = stated.num_bytes_constraint_info == len(own.constraints)
        if aligned and stated.general_constraint_info & ~int.from_bytes(own.constraints):
            yield "it sets a constraint flag that an SPS does not"


@shall("14496-15 11.2.4.2.3", WRONG_DECODER, VVC)
def vvcc_format(coded: Coded) -> Breaches:
    """With one layer, a vvcC has the chroma format, depth and uncropped size of every SPS."""
    for stream, sps in _single_layer(coded):
        fields = [
            ("chroma_format_idc", stream.chroma_format_idc, sps.chroma_format),
            ("bit_depth_minus8", stream.bit_depth_minus8, depth_field(sps.storage)),
            ("max_picture_width", stream.max_picture_width, sps.width),
            ("max_picture_height", stream.max_picture_height, sps.height),
        ]
        yield from unequal(fields, "an SPS")


@shall("14496-15 11.3.2.1, 11.3.3.1", "Players try to show a track that is only a part.")
def vvc_part_track(header: MovieTrack) -> Breaches:
    """A vvs1 or vvcN track is not in the movie, and a vvs1 track has one sample entry."""
    kinds = [entry.kind for entry in header.track.entries]
    tkhd = child(header.track.trak, Tkhd)
    if {"vvs1", "vvcN"} & set(kinds) and tkhd and tkhd.flags & _IN_MOVIE:
        yield tkhd, "track_in_movie is 1"
    if "vvs1" in kinds and len(kinds) > 1:
        yield f"there are {len(kinds)} sample entries"


@shall("14496-15 11.2.2, 11.3.2.1", "The joined stream does not decode.", ("vvs1", "vvcN"))
def vvc_part_units(access: Access) -> Breaches:
    """A vvs1 sample has no unit that is about the whole picture, and a vvcN sample no slice."""
    banned = _OF_A_PICTURE if access.entry.format == "vvs1" else range(types.OPI)
    if found := {unit.name for unit in access.units if unit.kind in banned}:
        yield f"it holds {', '.join(sorted(found))} under {access.entry.format}"


@shall("14496-15 11.3.2.1", "Harmless to most players.", ("vvs1",))
def vvc_subpicture_offset(timed: Timed) -> Breaches:
    """The samples of a vvs1 track have no composition offset."""
    if offset := timed.sample.pts - timed.sample.dts:
        yield f"its composition offset is {offset}"


def _entity_groups(file: File) -> list[EntityGroup]:
    if not any(box.kind == "meta" for box in file.boxes):
        return []
    lists = (grpl for meta in file.file.boxes("meta") for grpl in children(meta, Grpl))
    return [group for grpl in lists for group in children(grpl, EntityGroup)]


@shall("14496-15 11.5.3", _UNJOINED)
def vvcb_members(file: File) -> Breaches:
    """A `vvcb` group lists every track of its stream, and first the one with `vopi`."""
    tracks = file.movie.tracks
    for group in _entity_groups(file) if file.role == "file" else ():
        if group.kind != "vvcb" or not group.entity_id:
            continue
        first, listed = group.entity_id[0], set(group.entity_id)
        others = {n for n, track in tracks.items() if first in track.references.get("vref", ())}
        if wrong := (listed - tracks.keys()) | (others - listed):
            yield group, f"the track {min(wrong)} is not in both the group and the stream"
        # The group's description may also be in the fragments.
        elif "vopi" not in tracks[first].group_descriptions and not child(file.movie.moov, Mvex):
            yield group, f"the first track, {first}, has no `vopi` group"


@should("14496-15 11.6.1", _UNJOINED)
def vvcb_missing(file: File) -> Breaches:
    """A file with several tracks of one VVC stream has a `vvcb` or an `opeg` group."""
    tracks = file.movie.tracks
    named = (number for track in tracks.values() for number in track.references.get("vref", ()))
    if file.role == "file" and any(number in tracks for number in named):
        kinds = {group.kind for group in _entity_groups(file)}
        if kinds.isdisjoint(("vvcb", "opeg")):
            yield "tracks have a vref reference, and no entity group lists them"


@shall("14496-15 11.5.2", _UNJOINED)
def opeg_members(file: File) -> Breaches:
    """An `opeg` group has the brand unif, tracks that name it by `vreg`, and indexes in range."""
    tracks = file.movie.tracks
    for group in _entity_groups(file) if file.role == "file" else ():
        if not isinstance(group, Opeg):
            continue
        combinations = (tyco for etyp in file.file.boxes("etyp") for tyco in children(etyp, Tyco))
        if not any("unif" in tyco.compatible_brands for tyco in combinations):
            yield group, "no etyp box has the brand unif"
        naming = {n for n, t in tracks.items() if group.group_id in t.references.get("vreg", ())}
        if wrong := naming.symmetric_difference(group.entity_id):
            yield group, f"it and the vreg references disagree about the track {min(wrong)}"
        if any(
            point.ols_loop_entry_idx >= len(group.layer_sets)
            or max(point.entity_idx, default=0) >= len(group.entity_id)
            for point in group.operating_points
        ):
            yield group, "an operating point names a layer set or a track that is not listed"


@shall("14496-15 11.5.4", "A player that switches tracks fails to decode.")
def swtk_members(file: File) -> Breaches:
    """A `swtk` group has VVC tracks with one length size, and none is wider than one above it."""
    tracks = file.movie.tracks
    for group in _entity_groups(file) if file.role == "file" else ():
        if not isinstance(group, Swtk):
            continue
        ranked = []
        for number, rank in zip(group.entity_id, group.track_switch_hierarchy_id, strict=False):
            entries = tracks[number].entries if number in tracks else ()
            if not entries or original_format(entries[0]) not in VVC:
                yield group, f"{number} is not the ID of a VVC track"
            ranked += [(rank, record) for entry in entries for record in children(entry, VvcC)]
        if len({record.length_size_minus_one for _, record in ranked}) > 1:
            yield group, "its tracks differ in the size of NAL unit lengths"
        widths: dict[int, int] = {}  # the greatest of each rank
        for rank, record in ranked:
            width = record.stream.max_picture_width if record.stream else 0
            widths[rank] = max(width, widths.get(rank, 0))
        if any(low > high > 0 for low, high in pairwise(map(widths.__getitem__, sorted(widths)))):
            yield group, "a track has wider pictures than any of a higher rank"
