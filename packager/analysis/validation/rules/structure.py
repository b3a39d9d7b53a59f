"""Boxes and files"""

from collections import Counter
from typing import Final

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import File, MovieTrack, StoredEntry, Timed, Unreadable
from packager.isobmff.box import Box, Container, Fault, FullBox
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fragments import Tfhd
from packager.isobmff.movie import Dinf, Dref, Mdia, Minf, Mvhd
from packager.mp4.tree import child, children

_REFUSED: Final = "Players refuse the file, or the track."
#: The children that a box has exactly one of. A slash joins alternatives.
_MANDATORY: Final = {
    "moov": ("mvhd",),
    "trak": ("tkhd", "mdia"),
    "mdia": ("mdhd", "hdlr", "minf"),
    "minf": ("dinf", "stbl"),
    "stbl": ("stsd", "stts", "stsc", "stsz/stz2", "stco/co64"),
    "moof": ("mfhd",),
    "traf": ("tfhd",),
    "sinf": ("frma",),
    "rinf": ("frma", "schm"),
    "mfra": ("mfro",),
}
_OPTIONAL: Final = ("mvex", "mehd", "edts", "elst", "tref", "ctts", "cslg", "stss", "sdtp", "tfdt")
_MEDIA_HEADERS: Final = {"vide": "vmhd", "soun": "smhd", "hint": "hmhd", "subt": "sthd"}
_BRANDS: Final = ("isom", "avc1", *(f"iso{last}" for last in "23456789abc"))
#: The first brand with each box, by type, parent's type and least version.
_NEEDS_BRAND: Final = {
    ("ctts", "stbl", 1): "iso4",
    ("cslg", "stbl", 0): "iso4",
    ("resv", "stsd", 0): "iso5",
    ("trun", "traf", 1): "iso6",
    ("sgpd", "traf", 0): "iso6",
    ("trep", "mvex", 0): "iso7",
    ("sthd", "minf", 0): "iso8",
    ("elng", "mdia", 0): "iso9",
    ("cslg", "stbl", 1): "iso9",
}


@shall("14496-12 4.2", "Players stop at this place, or refuse the file.")
def box_damaged(fault: Fault) -> Breaches:
    """Each box can be read, and agrees with the boxes that it depends on."""
    yield fault.cause


@shall("14496-12 4.2", "Players stop at this place.")
def file_unreadable(problem: Unreadable) -> Breaches:
    """A file can be read to its end."""
    if problem.what == "file":
        yield problem.cause


@shall("14496-12 6.2.3, 8", _REFUSED)
def box_missing(box: Container) -> Breaches:
    """A container has its mandatory boxes."""
    kinds = {inner.kind for inner in box.children}
    for names in _MANDATORY.get(box.kind, ()):
        if kinds.isdisjoint(names.split("/")):
            yield f"there is no {names} box"


@shall("14496-12 6.2.3, 8", "Players differ in which of the boxes they obey.")
def box_repeated(box: Container) -> Breaches:
    """A box of which there may be only one is not repeated."""
    counts = Counter(inner.kind for inner in box.children)
    for names in (*_MANDATORY.get(box.kind, ()), *_OPTIONAL):
        if (count := sum(counts[name] for name in names.split("/"))) > 1:
            yield f"there are {count} {names} boxes"


@should("14496-12 4.3.1", "Players that go by the first bytes do not recognise the file.")
def ftyp_first(seen: File) -> Breaches:
    """A file with a moov has an ftyp before it and before any media."""
    kinds = [box.kind for box in seen.boxes if box.kind in ("ftyp", "moov", "mdat", "moof")]
    if "moov" in kinds and kinds[0] != "ftyp":
        yield f"there is no ftyp before the {kinds[0]}"


@shall("14496-12 8.2.1", _REFUSED)
def moov_count(seen: File) -> Breaches:
    """A file or an init segment has exactly one moov."""
    counts = Counter(box.kind for box in seen.boxes)
    lone = seen.role == "file" and (counts["meta"] or (counts["moof"] and not counts["ftyp"]))
    if counts["moov"] > 1 or not (counts["moov"] or lone or seen.role == "segment"):
        yield f"there are {counts['moov']} moov boxes"


@shall("14496-12 8.16.2", "Players may ignore it, or take the segment for two.")
def styp_first(seen: File) -> Breaches:
    """A segment that has an styp starts with one."""
    late = [box for box in seen.boxes if box.kind == "styp"]
    if late and seen.boxes[0].kind not in ("styp", "ftyp", "sidx") and seen.role == "segment":
        yield late[0], f"the segment starts with {seen.boxes[0].kind}"


@shall("14496-12 8.2.2, 8.4.2", "Players cannot tell the time of any sample.")
def timescale_zero(header: MovieTrack) -> Breaches:
    """The movie and each track have a timescale."""
    if not header.track.timescale or not header.movie.timescale:
        yield f"the timescale of the {'movie' if header.track.timescale else 'track'} is 0"


@shall("14496-12 8.2.2.3, 8.3.2.3", "Editors give a new track an ID that is in use.")
def track_id(header: MovieTrack) -> Breaches:
    """A track's ID is above 0, and below next_track_ID."""
    mvhd, number = child(header.movie.moov, Mvhd), header.track.track_id
    if not number:
        yield "the track's ID is 0"
    elif mvhd and mvhd.next_track_id <= number < 0xFFFFFFFF:
        yield mvhd, f"next_track_ID is {mvhd.next_track_id}, and there is a track {number}"


@shall("14496-12 8.3.3.3", "Players cannot find the track that this one needs.")
def track_reference(header: MovieTrack) -> Breaches:
    """A track reference names no ID of 0, and no track twice."""
    for kind, numbers in header.track.references.items():
        # QuickTime leaves 0 in unused places. Lists of tiles or subpictures may repeat.
        if "qt  " not in header.brands and 0 in numbers:
            yield f"the {kind} reference names the track 0"
        elif kind in ("sbas", "cdsc", "hint") and len(set(numbers)) < len(numbers):
            yield f"the {kind} reference names a track twice"


@shall("14496-12 8.4.5, 12", "Strict players refuse the track.")
def media_header(header: MovieTrack) -> Breaches:
    """A track has the media header of its handler."""
    minf = child(child(header.track.trak, Mdia), Minf)
    wanted = _MEDIA_HEADERS.get(header.track.handler)
    if wanted and wanted not in (box.kind for box in children(minf, Box)):
        yield minf, f"the handler is {header.track.handler}, and there is no {wanted}"


@shall("14496-12 8.5.2.3", "Players cannot find the samples.")
def data_reference(entry: StoredEntry) -> Breaches:
    """A sample entry names a data reference that exists."""
    dref = child(child(child(child(entry.header.track.trak, Mdia), Minf), Dinf), Dref)
    if dref and isinstance(entry.box, SampleEntry):
        index = entry.box.data_reference_index
        if not 0 < index <= len(dref.children):
            yield f"data_reference_index is {index}, and the dref has {len(dref.children)}"


@shall("14496-15 5.4.2, 8.4.1; AV1 binding 2.3.1", "Players cannot set up a decoder.")
def configuration_missing(entry: StoredEntry) -> Breaches:
    """A sample entry has exactly one configuration box of its codec."""
    wanted = entry.binding.record if entry.binding else ""
    kinds = [box.kind for box in entry.boxes]
    if wanted and kinds.count(wanted) != 1 and "wave" not in kinds:
        yield f"there are {kinds.count(wanted)} {wanted} boxes"


@shall("14496-12 8.7.4, 8.8.7", "Players cannot set up a decoder for the sample.")
def entry_missing(timed: Timed) -> Breaches:
    """A sample names a sample entry that exists."""
    if timed.sample.entry is None:
        yield f"there is no sample entry {timed.sample.entry_number}"


@shall("14496-12 8.7.5, 8.8.8", "Playback stops here. The file is cut, or its offsets are wrong.")
def sample_outside(timed: Timed) -> Breaches:
    """A sample lies inside its file or segment."""
    sample, file = timed.sample, timed.sample.file
    if not file.holds(sample.offset, sample.size) and not sample.track.is_external(sample.entry):
        yield f"its {sample.size} bytes are not within bytes {file.start} to {file.size}"


@shall("14496-12 8.8.7.1, E.8", "A reader of the older brand would look for samples elsewhere.")
def brand_too_early(seen: File) -> Breaches:
    """No brand before iso5 is claimed where a tfhd has default-base-is-moof."""
    early = [brand for brand in _BRANDS[:5] if brand in seen.brands]
    flagged = (k == "tfhd" and flags & Tfhd.DEFAULT_BASE_IS_MOOF for k, _, flags in seen.kinds)
    if early and any(flagged):
        yield f"default-base-is-moof is used under the brand {early[0]}"


@should("14496-12 E.7 to E.12", "A reader of the brands that are claimed may ignore the box.")
def brand_missing(seen: File) -> Breaches:
    """A file that claims ISO's brands claims one that covers its boxes."""
    claimed = [index for index, brand in enumerate(_BRANDS) if brand in seen.brands]
    if not claimed or not seen.brands.isdisjoint(("cmfc", "cmf2", "dash")):
        return
    for (kind, parent, version), brand in _NEEDS_BRAND.items():
        used = any(k == kind and p == parent and v >= version for k, p, v in seen.kinds)
        if used and claimed[-1] < _BRANDS.index(brand):
            yield f"this {kind} in {parent} needs {brand}, and the latest is {_BRANDS[claimed[-1]]}"


@should("14496-12 6.2.2", "Old players read only version 0.")
def version_needless(box: FullBox) -> Breaches:
    """A header uses 64-bit fields only where its values need them."""
    if box.kind in ("mvhd", "tkhd", "mdhd") and box.version == 1 and not box.least_version():
        yield "it has version 1, and its values fit version 0"
