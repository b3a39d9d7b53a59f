"""Every NAL codec"""

from typing import Final

from packager.analysis.validation.bindings import AVC, HEVC, NAL, OUT_OF_BAND, VVC
from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.subjects import Access, Coded, StoredEntry
from packager.codecs import load
from packager.codecs.nal import sei
from packager.codecs.units import NalTypes
from packager.errors import BitstreamError

WRONG_DECODER: Final = "Players choose a decoder that cannot decode the stream, or refuse it."


def _types(entry: StoredEntry) -> NalTypes:
    assert entry.codec is not None
    types: NalTypes = load(entry.codec.reader).types
    return types


def message_types(access: Access) -> set[int]:
    """Return the payload types of a sample's SEI messages."""
    types = _types(access.entry)
    try:
        units = (unit.data[types.header_size :] for unit in access.units if unit.kind in types.sei)
        return {kind for unit in units for kind, _ in sei.read_messages(unit)}
    except BitstreamError:  # the codec's parser reports it
        return set()


@shall("14496-15 4.2.3, 5.3.2.1.3", "Players refuse the track.", NAL)
def length_size(entry: StoredEntry) -> Breaches:
    """NAL lengths have 1, 2 or 4 bytes, and the same number in every record of an entry."""
    sizes = {
        box.length_size_minus_one + 1
        for box in entry.boxes
        if hasattr(box, "length_size_minus_one")
    }
    if 3 in sizes or len(sizes) > 1:
        yield f"lengths have {' and '.join(map(str, sorted(sizes)))} bytes"


@shall("14496-15 4.3", "Players do not take the track for video.", NAL)
def video_handler(entry: StoredEntry) -> Breaches:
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
    kinds = _types(access.entry).parameter_sets
    if found := {unit.name for unit in access.units if unit.kind in kinds}:
        yield f"it holds {', '.join(sorted(found))} under {access.entry.format}"


@shall("14496-15 5.3.1, 8.3.1, 11.2.3", "It wastes bandwidth.", OUT_OF_BAND)
def filler(access: Access) -> Breaches:
    """The samples of avc1, hvc1 and vvc1 hold no filler data and no filler SEI message."""
    if any(unit.kind == _types(access.entry).filler for unit in access.units):
        yield "it holds filler data"
    elif sei.FILLER in message_types(access):
        yield "it holds a filler SEI message"


@shall(
    "14496-15 5.4.4, 5.4.5, 8.4.3, 11.3.5, 12.4.3",
    "After a seek, the decoder fails or shows damage.",
    (*AVC, *HEVC, *VVC, "evc1"),
)
def sets_missing(access: Access) -> Breaches:
    """Each parameter set of a slice is in the entry, or in a sample since the last sync sample."""
    for name in access.lacking:
        yield f"{name}, as it needs it, is neither in the entry nor sent since the last sync sample"


@shall(
    "14496-15 8.3.2.1.3, 11.2.4.2.3, 12.3.3",
    "Players may ignore the sets in the samples.",
    ("hev1", "dvhe", "vvi1", "evc1"),
)
def array_completeness(coded: Coded) -> Breaches:
    """An array of parameter sets that is marked as complete has none of its type in the samples."""
    assert coded.entry.binding is not None
    kind, sets = coded.entry.binding.record, _types(coded.entry).parameter_sets
    for record in (box for box in coded.entry.boxes if box.kind == kind):
        for array in getattr(record, "arrays", ()):
            number = array.nal_unit_type
            if array.array_completeness and number in coded.kinds and number in sets:
                yield record, f"the array of type {number} is complete, yet samples hold such units"
