"""What PyAV does not tell of an MP4 file, read from the file's own boxes."""

from collections.abc import Callable, Iterator
from typing import Final

from packager.isobmff.box import Box
from packager.isobmff.fragments import Tfhd, Traf, Trun
from packager.isobmff.movie import Tkhd, Trak
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.tables import Stsd
from packager.limits import MIB

#: Returns the bytes at an offset, or fewer than the size asked for if it cannot.
ReadAt = Callable[[int, int], bytes]

#: 14496-12 8.12, and the entries of FairPlay and Audible.
_PROTECTED: Final = ("enc", "drm", "aavd")
_MOST_BOXES: Final = 64
_LARGEST_BOX: Final = 64 * MIB


def _top_level(read: ReadAt) -> Iterator[tuple[bytes, int, int]]:
    """Yield the type, the offset and the size (up to a limit) of the first boxes."""
    position = 0
    for _ in range(_MOST_BOXES):
        head = read(position, 16)
        size = int.from_bytes(head[:4])
        size = int.from_bytes(head[8:]) if size == 1 else size
        if size < 8 or size >> 48:
            return
        yield head[4:8], position, min(size, _LARGEST_BOX)
        position += size


def read_moov(read: ReadAt) -> Box | None:
    """Return the movie box."""
    for kind, position, size in _top_level(read):
        if kind == b"moov":
            return next(iter(read_boxes(read(position, size))), None)
    return None


def sample_entries(moov: Box | None) -> dict[int, Box]:
    """Return each track's first sample entry, by track id."""
    return {
        tkhd.track_id: stsd.children[0]
        for trak in (moov.find_all(Trak) if moov else ())
        if (tkhd := trak.find(Tkhd)) and (stsd := trak.find(Stsd)) and stsd.children
    }


def encrypted_tracks(moov: Box | None) -> set[int]:
    """Return the ids of the tracks with a protected sample entry, which may follow a clear one."""
    return {
        tkhd.track_id
        for trak in (moov.find_all(Trak) if moov else ())
        if (tkhd := trak.find(Tkhd)) and (stsd := trak.find(Stsd))
        if any(entry.kind.startswith(_PROTECTED) for entry in stsd.children)
    }


def moov_fault(read: ReadAt) -> str:
    """Say why a file has no whole movie box, or return "" if it has."""
    kinds = []
    for kind, position, size in _top_level(read):
        if kind == b"moov":
            return "" if read(position + size - 1, 1) else "it is cut short inside its moov box"
        kinds.append(kind)
    if b"moof" in kinds:
        return "it is a media segment with no moov box; put its init segment before it"
    return (
        "it is an MP4 file with no moov box, which says where the samples are: it is cut short, "
        "or its recording was never finished"
    )


def first_offsets(read: ReadAt, fragments: int) -> dict[int, int] | None:
    """Return the composition offset of each track's first sample, or None with no fragments."""
    offsets: dict[int, int] | None = None
    for kind, position, size in _top_level(read):
        if kind == b"mdat" and offsets is None:
            break
        if kind == b"moof":
            offsets = offsets or {}
            for traf in find_all(read_boxes(read(position, size)), Traf):
                if (tfhd := traf.find(Tfhd)) and (trun := traf.find(Trun)):
                    column = trun.sample_composition_time_offset or (0,)
                    offsets.setdefault(tfhd.track_id, column[0])
                    if any(column):
                        fragments = 0  # it is the video that we are after
            fragments -= 1
            if fragments <= 0:
                break
    return offsets
