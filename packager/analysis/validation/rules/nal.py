"""Every NAL codec"""

from typing import Final

from packager.analysis.validation.bindings import AVC, HEVC, NAL, OUT_OF_BAND
from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.subjects import Access, Entry
from packager.codecs.nal import sei
from packager.errors import BitstreamError

#: By record: the types of parameter sets, of filler data and of SEI, and the header's size.
_TYPES: Final = {
    "avcC": ((7, 8, 13), 12, (6,), 1),
    "hvcC": ((32, 33, 34), 38, (39, 40), 2),
    "vvcC": ((12, 13, 14, 15, 16), 25, (23, 24), 2),
}


def message_types(access: Access) -> set[int]:
    """Return the payload types of a sample's SEI messages."""
    assert access.entry.binding is not None
    _, _, kinds, header = _TYPES[access.entry.binding.record]
    try:
        units = (unit.data[header:] for unit in access.units if unit.kind in kinds)
        return {kind for unit in units for kind, _ in sei.read_messages(unit)}
    except BitstreamError:  # the codec's parser reports it
        return set()


@shall("14496-15 4.2.3, 5.3.2.1.3", "Players refuse the track.", NAL)
def length_size(entry: Entry) -> Breaches:
    """NAL lengths have 1, 2 or 4 bytes, and the same number in every record of an entry."""
    sizes = {
        box.length_size_minus_one + 1
        for box in entry.boxes
        if hasattr(box, "length_size_minus_one")
    }
    if 3 in sizes or len(sizes) > 1:
        yield f"lengths have {' and '.join(map(str, sorted(sizes)))} bytes"


@shall("14496-15 4.3", "Players do not take the track for video.", NAL)
def video_handler(entry: Entry) -> Breaches:
    """A video sample entry is in a track with a visual handler."""
    if entry.header.track.handler not in ("vide", "auxv", "pict"):
        yield f"the handler is {entry.header.track.handler!r}"


@shall(
    "14496-15 5.2, 8.3.1, 11.2.3",
    "Players that rely on the entry, as Apple's do, ignore them and decode wrongly.",
    OUT_OF_BAND,
)
def sets_in_band(access: Access) -> Breaches:
    """The samples of avc1, hvc1 and vvc1 hold no parameter sets."""
    assert access.entry.binding is not None
    kinds = _TYPES[access.entry.binding.record][0]
    if found := {unit.name for unit in access.units if unit.kind in kinds}:
        yield f"it holds {', '.join(sorted(found))} under {access.entry.format}"


@shall("14496-15 5.3.1, 8.3.1, 11.2.3", "It wastes bandwidth.", OUT_OF_BAND)
def filler(access: Access) -> Breaches:
    """The samples of avc1, hvc1 and vvc1 hold no filler data and no filler SEI message."""
    assert access.entry.binding is not None
    if any(unit.kind == _TYPES[access.entry.binding.record][1] for unit in access.units):
        yield "it holds filler data"
    elif sei.FILLER in message_types(access):
        yield "it holds a filler SEI message"


@shall(
    "14496-15 5.4.4, 5.4.5, 8.4.3", "After a seek, the decoder fails or shows damage.", AVC + HEVC
)
def sets_missing(access: Access) -> Breaches:
    """Each parameter set of a slice is in the entry, or in a sample since the last sync sample."""
    for name in access.lacking:
        yield f"{name}, as it needs it, is neither in the entry nor sent since the last sync sample"


@shall("14496-15 6.5.1, 7.6.1, 9.5.1, 13.4.2", "Players cannot join the layers.")
def base_track(entry: Entry) -> Breaches:
    """An LCEVC track names its base with `sbas`, and any track has the timescale of its base."""
    track, tracks = entry.header.track, entry.header.movie.tracks
    if entry.format == "lvc1" and "sbas" not in track.references:
        yield "there is no sbas reference"
    for number in track.references.get("sbas", ()):
        if number in tracks and tracks[number].timescale != track.timescale:
            yield f"the timescale is {track.timescale}, and its base has {tracks[number].timescale}"
