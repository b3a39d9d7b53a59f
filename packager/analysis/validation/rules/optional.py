"""Optional boxes"""

from collections import Counter
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Final

from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.spans import references
from packager.analysis.validation.subjects import Access, File, MovieTrack, StoredEntry, StoredTable
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.fragments import Mvex, Sidx
from packager.isobmff.generic_groups import Alst
from packager.isobmff.groups import Sgpd
from packager.isobmff.metadata import Mett, Metx, Uri
from packager.isobmff.picture import Clap
from packager.isobmff.protection import Schm, Sinf, Stvi
from packager.isobmff.sample_info import Stz2, Subs
from packager.isobmff.segments import Leva, Ssix
from packager.isobmff.sound import Chnl, LoudnessInfo
from packager.isobmff.structure import TrackGroup, Trgr
from packager.mp4.tree import child, children

_WRONG_LEVELS: Final = "Players that fetch some levels get samples that they cannot decode."
_WRONG_CUTS: Final = "Players cut the sample in the wrong places."
#: The channels of each ChannelConfiguration of ISO/IEC 23091-3.
_CHANNELS: Final = {
    1: 1,
    2: 2,
    3: 3,
    4: 4,
    5: 5,
    6: 6,
    7: 8,
    9: 3,
    10: 4,
    11: 7,
    12: 8,
    13: 24,
    14: 8,
}
#: The length of stereo_indication_type in each scheme.
_STEREO_LENGTHS: Final = {1: 4, 2: 4, 3: 2}


@shall("14496-12 8.16.3.3", "Seeking lands at the wrong time.")
def sidx_nested(seen: File) -> Breaches:
    """A reference to an index lasts as long as all of that index's references."""
    totals = {
        sidx.span.offset: (sidx, sum(row.subsegment_duration for row in sidx.references))
        for sidx in seen.all(Sidx)
    }
    for sidx in seen.all(Sidx):
        for number, (row, start, _) in enumerate(references(sidx), 1):
            if row.reference_type and start in totals:
                inner, total = totals[start]
                if inner.timescale == sidx.timescale and total != row.subsegment_duration:
                    stated = row.subsegment_duration
                    yield sidx, f"reference {number} lasts {stated}, and its index {total}"


@shall("14496-12 8.8.13.3", _WRONG_LEVELS)
def leva_levels(seen: File) -> Breaches:
    """A leva has two levels or more, each of a track of the movie and of a defined type."""
    leva = child(child(seen.movie.moov, Mvex), Leva)
    if leva is None or not any(box.kind == "moov" for box in seen.boxes):
        return
    if len(leva.levels) < 2:
        yield leva, f"level_count is {len(leva.levels)}"
    for number, level in enumerate(leva.levels, 1):
        if level.track_id not in seen.movie.tracks:
            yield leva, f"level {number} is of track {level.track_id}, which the moov lacks"
        if level.assignment_type > 4:
            yield leva, f"level {number} has the assignment_type {level.assignment_type}"


@shall("14496-12 8.16.4.1", _WRONG_LEVELS)
def ssix_order(seen: File) -> Breaches:
    """Where there is a leva, the levels of a subsegment ascend."""
    for ssix in seen.all(Ssix) if child(child(seen.movie.moov, Mvex), Leva) else ():
        for number, subsegment in enumerate(ssix.subsegments, 1):
            if any(a.level > b.level for a, b in pairwise(subsegment.ranges)):
                yield ssix, f"the levels of subsegment {number} do not ascend"
                break


@shall("14496-12 8.7.7.1", _WRONG_CUTS)
def subs_repeated(table: StoredTable) -> Breaches:
    """The subs boxes of one table or fragment differ in their flags."""
    for flags, count in Counter(box.flags for box in children(table.box, Subs)).items():
        if count > 1:
            yield f"there are {count} subs boxes with the flags {flags}"


@shall(
    "14496-15 5.4.9, 8.4.8, 11.3.6, 12.4.4",
    _WRONG_CUTS,
    ("avc1", "avc3", "hvc1", "hev1", "vvc1", "vvi1", "evc1"),
)
def subsample_units(access: Access) -> Breaches:
    """With flags 0, each sub-sample is whole NAL units with their lengths."""
    divisions = [division for division in access.sample.subsamples if not division.flags]
    if not divisions or access.damage or not access.units:
        return
    sizes = [len(unit.data) for unit in access.units]
    length = (access.sample.size - sum(sizes)) // len(sizes)
    ends = {0, *accumulate(size + length for size in sizes)}
    for end in accumulate(part.subsample_size for part in divisions[0].parts):
        if end not in ends:
            yield f"a sub-sample ends at byte {end}, where no NAL unit does"
            break


@shall("14496-12 8.7.3.3", "Players refuse the track.")
def stz2_field_size(stz2: Stz2) -> Breaches:
    """Compact sample sizes have 4, 8 or 16 bits."""
    if stz2.field_size not in (4, 8, 16):
        yield f"field_size is {stz2.field_size}"


@shall("14496-12 10.3.3", "Players that use the sequence show nothing.")
def alst_first_output(sgpd: Sgpd) -> Breaches:
    """The first sample that a startup sequence puts out is one of its own."""
    for entry in sgpd.entries:
        count = len(entry.sample_offset) if isinstance(entry, Alst) else 0
        if isinstance(entry, Alst) and count and not 1 <= entry.first_output_sample <= count:
            yield f"first_output_sample is {entry.first_output_sample}, of {count} samples"


@shall("14496-12 12.1.4", "Players ignore the aperture, or refuse the track.")
def clap_outside(entry: StoredEntry) -> Breaches:
    """A clean aperture has positive denominators, and lies inside the picture."""
    clap, box = entry.find(Clap), entry.box
    if clap is None or not isinstance(box, VisualSampleEntry):
        return
    for side, axis, whole in (("width", "horiz", box.width), ("height", "vert", box.height)):
        names = (f"clean_aperture_{side}", f"{axis}_off")
        if not all(getattr(clap, f"{name}_d") for name in names):
            yield clap, "a denominator is 0"
            return
        size, offset = (Fraction(getattr(clap, f"{n}_n"), getattr(clap, f"{n}_d")) for n in names)
        if size + 2 * abs(offset) > whole:
            yield clap, f"a {side} of {size} at the offset {offset} does not fit in {whole}"


@shall("14496-12 8.15.3, 8.15.4", "Players cannot tell how to show the pictures.")
def restricted_scheme(entry: StoredEntry) -> Breaches:
    """A resv entry has a rinf, and the scheme stvi has its box, of the right length."""
    rinf = next((box for box in children(entry.box, Sinf) if box.kind == "rinf"), None)
    if rinf is None:
        yield from ["there is no rinf box"] * (entry.box.kind == "resv")
    elif (schm := child(rinf, Schm)) and schm.scheme_type == "stvi":
        stvi = rinf.find(Stvi)
        length = len(stvi.stereo_indication_type) if stvi else 0
        if stvi is None:
            yield rinf, "there is no stvi box"
        elif length != _STEREO_LENGTHS.get(stvi.stereo_scheme, length):
            yield stvi, f"scheme {stvi.stereo_scheme} has an indication of {length} bytes"


@shall("14496-12 12.2.4.1", "Players send channels to the wrong speakers.")
def chnl_count(entry: StoredEntry) -> Breaches:
    """A defined layout, less the channels that it omits, has the entry's count of channels."""
    chnl, stated = entry.find(Chnl), getattr(entry.box, "channelcount", 0)
    if chnl and chnl.stream_structure == 1 and chnl.defined_layout in _CHANNELS:
        count = _CHANNELS[chnl.defined_layout] - chnl.omitted_channels_map.bit_count()
        if count != stated:
            yield chnl, f"it has {count} channels, and the entry {stated}"


@shall("14496-12 12.2.7.3", "Players ignore the loudness.")
def loudness_reliability(info: LoudnessInfo) -> Breaches:
    """The reliability of a loudness value is from 0 to 3."""
    for row in info.entries:
        worst = max([row.reliability_for_tp, *(each.reliability for each in row.measurements)])
        if worst > 3:
            yield f"a reliability is {worst}"


@shall("14496-12 12.3.3", "Players cannot tell what the metadata is.")
def metadata_form(entry: StoredEntry) -> Breaches:
    """A metadata entry names its form, in a track with the handler `meta`."""
    box, handler = entry.box, entry.header.track.handler
    if box.kind not in ("mett", "metx", "urim"):
        return
    uri = entry.find(Uri)
    named = (isinstance(box, Mett) and box.mime_format) or (isinstance(box, Metx) and box.namespace)
    if not (named or (uri and uri.uri)):
        yield "it has no MIME type, namespace or URI"
    if handler != "meta":
        yield f"the handler is {handler!r}"


@shall("14496-12 8.3.4", "Players miss some of the track's groups.")
def trgr_repeated(header: MovieTrack) -> Breaches:
    """A track has one trgr at most, and is in each group once."""
    boxes = children(header.track.trak, Trgr)
    groups = [(g.kind, g.track_group_id) for box in boxes for g in children(box, TrackGroup)]
    if len(boxes) > 1 or len(set(groups)) < len(groups):
        yield f"there are {len(boxes)} trgr boxes, with {len(groups)} groups"
