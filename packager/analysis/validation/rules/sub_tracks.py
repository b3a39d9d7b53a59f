"""Sub-tracks, tiers and maps of NAL units"""

from collections import Counter
from typing import Final

from packager.analysis.validation.bindings import AVC, LAYERED_AVC
from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.subjects import Access, MovieTrack, StoredEntry
from packager.isobmff.picture import Seii
from packager.isobmff.protection import Schm, Sinf
from packager.isobmff.structure import Stsg
from packager.isobmff.tiers import Ldep, Mvif, Scif, Scnm, Stti
from packager.isobmff.tiles import Nalm, Trif, Tstb
from packager.mp4.annotations import descriptions
from packager.mp4.sub_tracks import entries_of, sub_tracks, tier_groups, unit_groups
from packager.mp4.tree import child, children

_WRONG_PART: Final = "Readers that take a part of the track get the wrong data."
_PRIMARY: Final = {"scif": ("tiri", "svdr", "svpr"), "mvif": ("vwid", "tiri", "ldep", "svpr")}


@shall("14496-12 8.14.4, 8.14.5", "Readers cannot tell the sub-tracks apart.")
def sub_track_boxes(header: MovieTrack) -> Breaches:
    """A strk has one stri and one strd, and no other of its track has its ID."""
    found = sub_tracks(header.track)
    numbers = Counter(part.number for part in found)
    for part in found:
        kinds = [box.kind for box in part.box.children]
        for kind in (kind for kind in ("stri", "strd") if kinds.count(kind) != 1):
            yield part.box, f"it has {kinds.count(kind)} {kind} boxes"
        if part.number and numbers[part.number] > 1:
            yield part.box, f"{numbers[part.number]} sub-tracks have the ID {part.number}"


@shall("14496-12 8.14.6; 14496-15 10.4.2", _WRONG_PART)
def sub_track_members(header: MovieTrack) -> Breaches:
    """The groups, tile regions and tiers that a sub-track names are described."""
    track, found = header.track, sub_tracks(header.track)
    regions = {entry.group_id for entry in entries_of(track, "trif") if isinstance(entry, Trif)}
    tiers = set(tier_groups(track).values())
    for box in (box for part in found for box in part.definitions):
        absent: set[int] = set()
        if isinstance(box, Stsg):
            sgpd = track.group_descriptions.get(box.grouping_type)
            count = len(sgpd.entries) if sgpd else 0
            absent = {n for n in box.group_description_index if count < n <= 0x10000}
        elif isinstance(box, Tstb) and regions:  # otherwise fragments may describe them
            absent = set(box.tile_group_id) - regions
        elif isinstance(box, Stti):
            absent = set(box.tier_id) - tiers
        if absent:
            yield box, f"it names {min(absent)}, which the track does not describe"


@shall("14496-15 6.5.3, 7.2, 7.6.3", _WRONG_PART, (*AVC, *LAYERED_AVC))
def tier_description(entry: StoredEntry) -> Breaches:
    """Each group of a tier has a primary one with the mandatory boxes, and needs known tiers."""
    track = entry.header.track
    groups = tier_groups(track)
    tiers = set(groups.values())
    for group in entries_of(track, "scif", "mvif"):
        if not isinstance(group, Scif | Mvif):
            continue
        name = f"group {group.group_id}"
        if group.group_id == group.primary_group_id:
            for kind in sorted(set(_PRIMARY[group.kind]) - {box.kind for box in group.children}):
                yield f"{name} has no {kind} box"
        elif group.group_id not in groups:
            yield f"{name} has no primary definition"
        for ldep in children(group, Ldep):
            if absent := set(ldep.dependency_tier_id) - tiers:
                yield f"{name} depends on tier {min(absent)}, which the track does not describe"


@shall("14496-15 4.13, 4.14.3, 7.2", _WRONG_PART)
def nal_map(access: Access) -> Breaches:
    """A `nalm` or `scnm` entry has a row for each NAL unit, and names groups that are described."""
    sample, names = access.sample, [unit.name for unit in access.units]
    for member in sample.groups:
        entry = member.entry
        if not isinstance(entry, Nalm | Scnm) or access.damage or "AGGREGATOR" in names:
            continue
        ids = unit_groups(entry, [name == "PREFIX" for name in names])
        linked = (member.parameter or 0).to_bytes(4).decode("latin-1")
        kinds = (linked,) if isinstance(entry, Nalm) else ("scif", "mvif")
        local = descriptions(sample.container) if sample.container.kind == "traf" else {}
        described = entries_of(sample.track, *kinds)
        described += (each for kind in kinds if kind in local for each in local[kind].entries)
        if ids is None:
            yield f"its {entry.kind} entry does not fit its {len(names)} NAL units"
        elif absent := set(ids) - {0, *(getattr(each, "group_id", 0) for each in described)}:
            yield f"its {entry.kind} entry names group {min(absent)}, which is not described"


@shall("14496-15 4.10, 4.11", "Players cannot tell which messages they must obey.")
def sei_scheme(entry: StoredEntry) -> Breaches:
    """The scheme aSEI has a seii box, and a seii outside a scheme requires no message."""
    for rinf in children(entry.box, Sinf):
        if (schm := child(rinf, Schm)) and schm.scheme_type == "aSEI" and not rinf.find(Seii):
            yield rinf, "there is no seii box"
    if (seii := entry.find(Seii)) and seii.required_sei_id:
        yield seii, f"it requires message {seii.required_sei_id[0]}"
